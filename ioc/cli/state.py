"""`motorioc state`."""

import shlex
import sys
import time
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import click

from drivers.links.link import Links
from ioc.channels.text import printable
from ioc.cli.options import PATH, state_dir_option
from ioc.cli.output import fail, load_or_exit
from ioc.config.model import AxisConfig, Beamline
from ioc.motor import derived, settings
from ioc.motor.fields import FIELDS, SAVED, FieldValue
from ioc.state import autosave, merge, places
from ioc.state.location import state_folder
from ioc.state.store import REAL, SIMULATED, Saved, Setting, Store, StoreError, read


class _Commands(click.Group):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """A bare TOML file is the configuration, as for `run`, and a bare folder the state's."""
        return super().parse_args(ctx, [self._in_full(*pair) for pair in pairwise(["", *args])])

    def _in_full(self, before: str, word: str) -> str:
        if word.startswith("-") or before in ("-c", "--config", "--state-dir"):
            return word
        if word.endswith(".toml"):
            return f"--config={word}"
        return f"--state-dir={word}" if Path(word).is_dir() and word not in self.commands else word


def _choosing(function: Callable[..., None]) -> Callable[..., None]:
    config = click.option("--config", "-c", type=PATH, help="The beamline's TOML file.")
    sim = click.option("--sim", is_flag=True, help="The state of simulated runs.")
    return config(state_dir_option(sim(click.pass_context(function))))


@dataclass(frozen=True)
class _Choice:
    """The options may stand before the subcommand or after it."""

    config: Path | None
    state_dir: Path | None
    sim: bool


@click.group(cls=_Commands, invoke_without_command=True)
@_choosing
def command(context: click.Context, **choice: Any) -> None:
    """Show, import and export saved state. Name the beamline's TOML file, or its state folder."""
    context.obj = _Choice(**choice)
    if context.invoked_subcommand is None:
        context.invoke(show)


@command.command()
@_choosing
def show(context: click.Context, **choice: Any) -> None:
    """List each saved position, setting and taught place, as `motorioc state` alone does."""
    _, path = _locate(context, _Choice(**choice), to_read=True)
    print(path)
    for owner, saved in sorted(_read(path).items()):
        if saved.settings or saved.position or saved.imported_dial is not None:
            print(f"{owner}  (saved {time.strftime('%F %T', time.localtime(saved.time))})")
            if position := _describe(saved):
                print(f"  {position}")
            for name, setting in saved.settings.items():
                if places.instrument_of(owner):
                    place, motor = places.place_and_motor(name)
                    print(f"  {printable(place)} is taught: {motor} at {setting.value:.10g}")
                    continue
                menu = FIELDS[name].choices if name in FIELDS else ()
                print(f"  {name} = {menu[int(setting.value)] if menu else setting.value!r}")


@command.command("import")
@click.argument("files", type=PATH, nargs=-1, required=True)
@_choosing
def import_(context: click.Context, files: Sequence[Path], **choice: Any) -> None:
    """Take positions and settings from autosave FILES, the later winning. Stop the IOC first."""
    beamline, path = _locate(context, _Choice(**choice), to_read=False)
    try:
        found = _sorted(autosave.read_entries(files), beamline)
        if not (found.fields or found.taught):
            whose = f" of {beamline.source}" if beamline else ""
            raise autosave.AutosaveError(f"None of the {len(found.unused)} PVs is an axis{whose}")
        with closing(Store(path)) as store:
            store.write(_imported(found, beamline, store.state))
    except (autosave.AutosaveError, StoreError) as error:
        fail(f"{error}\nNothing was imported.")
    if found.unused:
        print(f"Not used ({len(found.unused)} PVs):", *found.unused, sep="\n  ")
    count = sum(map(len, found.fields.values()))
    taught = {(o, places.place_and_motor(k)[0]) for o, keys in found.taught.items() for k in keys}
    also = f", and {len(taught)} taught place{'s' * (len(taught) > 1)}," if taught else ""
    print(f"Imported {count} values of {len(found.fields)} axes{also} into {path}")


@command.command()
@click.argument("file", type=PATH, required=False)
@_choosing
def export(context: click.Context, file: Path | None, **choice: Any) -> None:
    """Write an autosave FILE, or print it.

    With --config it has all settings, and otherwise those that were changed.
    """
    beamline, path = _locate(context, _Choice(**choice), to_read=True)
    state, remarks = _read(path), []
    fields_by_axis = _effective_fields(beamline, state)
    for axis, fields in fields_by_axis.items():
        saved = state.get(axis, Saved())
        position = saved.position
        if saved.imported_dial is not None:
            fields["DVAL"] = saved.imported_dial
        elif position and (position.doubt or position.moving):
            remarks.append(f"{axis}.DVAL is left out: {_describe(saved)}")
            print(remarks[-1], file=sys.stderr)
        elif position and position.steps is not None:
            fields["DVAL"] = position.steps * float(fields["MRES"])
    if beamline:
        virtual = set(_virtual_axes(beamline))
    else:
        virtual = {
            axis for axis, fields in fields_by_axis.items() if fields.keys() <= derived.SAVED
        }
    data = autosave.export(fields_by_axis | _taught(beamline, state), remarks, virtual).encode()
    try:
        file.write_bytes(data) if file else sys.stdout.buffer.write(data)
    except OSError as error:
        fail(f"cannot write {file}: {error.strerror}")


def _locate(context: click.Context, late: _Choice, to_read: bool) -> tuple[Beamline | None, Path]:
    early: _Choice = context.obj
    config, folder = late.config or early.config, late.state_dir or early.state_dir
    beamline = load_or_exit(config) if config else None
    folder = state_folder(beamline, folder) if beamline else folder
    if folder is None:
        typed = shlex.join(["motorioc", *sys.argv[1:]])
        fail(f"Say whose state, as in:\n  {typed} --config FILE.toml\n  {typed} --state-dir DIR")
    path = folder / (SIMULATED if late.sim or early.sim else REAL)
    if to_read and not path.exists():
        if not (folder / SIMULATED).exists():
            fail(f"There is no saved state at {path}")
        path = folder / SIMULATED
        print(f"Only simulated runs have saved state in {folder}; using that", file=sys.stderr)
    return beamline, path


def _read(path: Path) -> dict[str, Saved]:
    try:
        return read(path)
    except StoreError as error:
        fail(error)


def _virtual_axes(beamline: Beamline) -> dict[str, AxisConfig]:
    of_instruments = (axis for instrument in beamline.instruments for axis in instrument.axes)
    return {axis.name: axis for axis in (*beamline.soft_axes, *of_instruments)}


def _configured_places(beamline: Beamline) -> dict[str, dict[str, float]]:
    return {
        places.owner(it.name): places.as_settings(it.positioner.places, it.positioner.motors)
        for it in beamline.instruments
        if it.positioner
    }


def _sorted(entries: list[autosave.Entry], beamline: Beamline | None) -> autosave.Imported:
    if beamline is None:
        return autosave.sort_entries(entries, None)
    virtual = _virtual_axes(beamline)
    axes = (*beamline.axes, *virtual.values())
    names = {name: axis.name for axis in axes for name in (axis.name, *axis.aliases)}
    without_able = {axis.name for axis in axes if not axis.serves_able}
    return autosave.sort_entries(
        entries, names, without_able, virtual, _configured_places(beamline)
    )


def _imported(
    found: autosave.Imported, beamline: Beamline | None, state: dict[str, Saved]
) -> dict[str, Saved]:
    """The rows that the import changes."""
    # With no configuration, a real axis that has never run may have passed for a virtual one.
    reset = (owner for owner in found.reset & state.keys() if not state[owner].position)
    state = state | {owner: replace(state[owner], settings={}) for owner in reset}
    known, rows = _effective_fields(beamline, state), {}
    for name, axis in (_virtual_axes(beamline) if beamline else {}).items():
        known[name] = {**axis.fields, **known[name]}
    for name, fields in found.fields.items():
        rows[name] = autosave.merged(state.get(name, Saved()), fields, known.get(name, {}))
    for owner, taught in found.taught.items():
        new = {key: Setting(at) for key, at in taught.items()}
        rows[owner] = Saved(state.get(owner, Saved()).settings | new)
    return rows


def _taught(beamline: Beamline | None, state: dict[str, Saved]) -> dict[str, dict[str, FieldValue]]:
    if beamline is None:
        return {
            owner: {key: setting.value for key, setting in saved.settings.items()}
            for owner, saved in state.items()
            if places.instrument_of(owner)
        }
    return {
        owner: _still_saved(owner, state, given, given)
        for owner, given in _configured_places(beamline).items()
    }


def _still_saved(
    owner: str, state: dict[str, Saved], names: Container[str], given: Mapping[str, FieldValue]
) -> dict[str, FieldValue]:
    stored = state.get(owner, Saved()).settings
    return merge.still_valid(owner, {n: s for n, s in stored.items() if n in names}, given)


def _effective_fields(
    beamline: Beamline | None, state: dict[str, Saved]
) -> dict[str, dict[str, FieldValue]]:
    """Each axis's settings as an IOC would start with them, as far as they can be known.

    Of a virtual axis only those that a client has chosen, since the rest may follow its motors.
    """
    result: dict[str, dict[str, FieldValue]] = {}
    if beamline is None:
        for owner, saved in state.items():
            fields = {name: s.value for name, s in saved.settings.items() if name in FIELDS}
            if fields or saved.position or saved.imported_dial is not None:
                result[owner] = ({"MRES": saved.step_size} if saved.step_size else {}) | fields
        return result
    for axis in beamline.axes:
        if axis.controller is None:
            continue
        config = beamline.controllers[axis.controller]
        controller = config.driver(config.settings, Links())
        can = controller.add_axis(axis.channel, axis.parameters).capabilities
        kept = _still_saved(axis.name, state, FIELDS, axis.fields)
        values = settings.configured(axis.fields, can)
        settings.overlay(values, kept, can)
        # Until a controller has been asked, CNEN is only a guess.
        names = [name for name in SAVED if name != "CNEN" or name in kept]
        result[axis.name] = {name: values[name] for name in names} | settings.chosen(values, names)
    for name, axis in _virtual_axes(beamline).items():
        result[name] = _still_saved(name, state, derived.SAVED, axis.fields)
    return result


def _describe(saved: Saved) -> str:
    position = saved.position
    if saved.imported_dial is not None:
        return f"dial {saved.imported_dial:.10g}, imported"
    if not position or position.steps is None:
        return ""
    words = [f"{position.steps} steps", f"dial {position.steps * (saved.step_size or 1):.10g}"]
    words += ["homed"] * position.homed + ["in motion or just moved"] * position.moving
    return ", ".join(words + [f"UNKNOWN: {printable(position.doubt)}"] * bool(position.doubt))
