"""What can be wrong with axes whose every value is right by itself."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from drivers.contract import Capabilities, Refused
from ioc.config.axes import asyn_link
from ioc.config.controllers import ControllerDraft, driver_fault
from ioc.config.draft import Draft, Given, given_speed, resolution
from ioc.config.model import Origins
from ioc.config.problems import Place, Report, nearest
from ioc.config.written import Written
from ioc.motor.fields import FIELDS, FOLLOWED_LINKS, linked_pv
from ioc.motor.settings import is_step_size
from ioc.motor.speeds import CLAMPED

MAX_NAME_LENGTH = 60  # that of a record in EPICS base

_ILLEGAL_IN_NAME = re.compile(r"""[^!-~]|["'.$\\]""")
_ROUNDING = 1e-9


class Claim(NamedTuple):
    """A name that the files give. With no suffixes, it only starts the names of a group."""

    stem: str
    suffixes: Sequence[str]
    place: Place
    key: str


def name_fault(name: str) -> str | None:
    """Why this cannot be a PV name or the start of one."""
    if illegal := _ILLEGAL_IN_NAME.search(name):
        return f"a PV name cannot hold {illegal[0]!r}, as {name!r} does"
    if len(name) > MAX_NAME_LENGTH:
        return f"the PV name {name} is longer than {MAX_NAME_LENGTH} characters"
    return None


def check_names(
    prefix: str,
    util_prefixes: Mapping[str, Written],
    controllers: Mapping[str, ControllerDraft],
    axes: Sequence[Draft],
    claims: Iterable[Claim],
    report: Report,
) -> Origins:
    """Each name that the files give must be legal, and given once. Return where each is given.

    The PVs that are named after them are known only to `ioc.pvs`, which checks those.
    """
    owners: dict[str, str] = {}
    origins: Origins = {}

    def claim(stem: str, suffixes: Sequence[str], place: Place, key: str) -> None:
        if fault := name_fault(stem) if stem or "" not in suffixes else "a PV name cannot be empty":
            report.error(place, key, fault)
        origins.setdefault(stem if "" in suffixes else f"{stem}:", []).append((key, place))
        owner = f"{key} at {place}"
        for name in (stem + suffix for suffix in suffixes):
            if name in owners and owners[name] is not owner:
                report.error(place, key, f"the PV {name} already belongs to {owners[name]}")
                return
            owners[name] = owner

    for name, controller in controllers.items():
        if controller.config:
            claim(prefix + name, (), controller.place, f"controllers.{name}")
    for each in claims:
        claim(*each)
    for axis in axes:
        claim(axis.name, ("",), axis.place, axis.key)
        for alias, place in axis.aliases.items():
            claim(alias, ("",), place, alias)
    for stem, record in util_prefixes.items():
        origins.setdefault(stem, []).append((record.name, record.place))
    return origins


def check_resolution(axis: Draft, report: Report) -> None:
    values, steps = axis.values, axis.fields.get("SREV")
    if steps and float(steps.value) < 0:
        given, cause = steps, f"{steps.value} is negative; put the sign in MRES or UREV"
    elif axis.sound and not is_step_size(step := resolution(values)):
        given = axis.fields["UREV" if values.get("UREV") else "MRES"]
        cause = f"the step size cannot be {step:g}"
    else:
        return
    report.error(given.place, given.key, cause)
    axis.sound = False


def check_against_hardware(
    controllers: Mapping[str, ControllerDraft], axes: Sequence[Draft], report: Report
) -> None:
    """Make each axis on its trial controller, and ask what it can do."""
    users: dict[tuple[str, int], Draft] = {}
    notes: defaultdict[str, list[tuple[Place, str]]] = defaultdict(list)
    for axis in axes:
        if axis.controller is None or axis.channel is None:
            continue
        controller, channel = controllers[axis.controller], int(axis.channel.value)
        _, place, key = axis.channel
        if (first := users.setdefault((axis.controller, channel), axis)) is not axis:
            cause = f"channel {channel} of {axis.controller} is already used by {first.name}"
            report.error(place, key, f"{cause} at {(first.channel or first).place}")
        elif controller.config and channel >= (count := controller.config.driver.channels):
            cause = f"{channel} is not in 0..{count - 1}, the channels of {axis.controller}"
            report.error(place, key, cause)
        elif controller.trial and axis.sound:
            try:
                capabilities = controller.trial.add_axis(channel, axis.parameters).capabilities
            except Refused as error:
                report.error(axis.place, axis.key, str(error))
                continue
            except Exception as error:
                report.error(axis.place, axis.key, driver_fault(error))
                continue
            if axis.power and axis.power.auto_power and not capabilities.enable:
                cause = f"{axis.controller} cannot switch its power"
                report.error(*axis.power_keys["auto_power"], cause)
            for kind, given, text in _check_speeds(axis, capabilities, report):
                notes[kind].append((given.place, f"{given.key}: {text}"))
    for alike in notes.values():
        report.notice_alike(alike)


def note_links(axes: Sequence[Draft], report: Report) -> None:
    """Links that load, and would then hold the axis or mislead it."""
    names = {name for axis in axes for name in (axis.name, *axis.aliases)}
    notes: defaultdict[str, list[tuple[Place, str]]] = defaultdict(list)
    for axis in axes:
        for link in axis.fields.keys() & FOLLOWED_LINKS:
            value, place, key = axis.fields[link]
            record, _, field = linked_pv(str(value)).partition(".")
            if record in names and field and field not in FIELDS:
                like = f"; did you mean {near}?" if (near := nearest(field, FIELDS)) else ""
                notes[link].append(
                    (place, f"{key} cannot connect: there is no field {field}{like}")
                )
        if (urip := axis.fields.get("URIP")) and urip.value:
            if not linked_pv(str(axis.values.get("RDBL", ""))):
                notes["URIP"].append((urip.place, f"{urip.key}: with no RDBL the axis cannot move"))
            elif not axis.values.get("RRES"):
                notes["RRES"].append((urip.place, f"{urip.key}: with no RRES the readback stays 0"))
    for kind in sorted(notes):
        report.notice_alike(notes[kind])


def note_limits(axes: Sequence[Draft], report: Report) -> None:
    notes = []
    for axis in axes:
        for names in (("DLLM", "DHLM"), ("LLM", "HLM")):
            low, high = map(axis.fields.get, names)
            if low and high and float(low.value) > float(high.value):
                notes.append((low.place, f"{low.key} is above {names[1]}, so the axis cannot move"))
    if notes:
        report.notice_alike(notes)


def note_addresses(axes: Sequence[Draft], report: Report) -> None:
    """With no controllers, take each ADDR as it stands. A TOML file may yet rebind a clash."""
    users: dict[tuple[str, object], Draft] = {}
    for axis in axes:
        if link := asyn_link(axis):
            port, axis.channel = link
            first = users.setdefault((port, axis.channel.value), axis)
            if first is not axis:
                clash = f"{axis.name} is on the same channel as {first.name}"
                report.notice(axis.channel.place, f"{clash}, {axis.fields['OUT'].value}")


def _check_speeds(
    axis: Draft, can: Capabilities, report: Report
) -> Iterator[tuple[str, Given, str]]:
    """Report each impossible speed that would be used, and drop the others. Yield notes by kind."""
    values = axis.values
    step = abs(resolution(values))
    speed = partial(given_speed, values)
    (base_name, base), (top_name, top) = speed("VBAS"), speed("VMAX")
    slowest, fastest = can.min_steps_per_s * step, can.max_steps_per_s * step
    unit = f"{str(values.get('EGU', '')).strip() or 'units'}/s"
    unused = {
        "BVEL": "there is no backlash" * (abs(float(values.get("BDST", 0))) < step),
        "HVEL": "homing is off" * (axis.options.homing == "off"),
    }
    for field in CLAMPED:
        name, asked = speed(field)
        actual = min(max(asked, base, 0), top if top > 0 else math.inf)
        bound = base_name if actual > asked else top_name
        possible = slowest * (1 - _ROUNDING) <= actual <= fastest * (1 + _ROUNDING)
        if asked == 0 or possible:
            if field == "VELO" and asked and not math.isclose(actual, asked):
                yield bound, axis.fields[name], f"{bound} makes it {actual:.6g} {unit}"
            elif field == "VELO" and 0 < top < slowest * (1 - _ROUNDING):
                yield (
                    "slow",
                    axis.fields[top_name],
                    f"it is below the slowest, {slowest:.6g} {unit}",
                )
            continue
        cause = f"{actual:.6g} {unit}"
        if actual != asked:
            cause += f" (as limited by {bound})"
        cause += (
            f" is {actual / step:.6g} steps/s, but {axis.controller} can do"
            f" {can.min_steps_per_s:.6g} to {can.max_steps_per_s:.6g} steps/s:"
            f" {slowest:.6g} to {fastest:.6g} {unit} at MRES {step:.6g}"
        )
        given = axis.fields[name]
        if reason := unused.get(field):
            axis.forget(field)
            yield field, given, f"{cause}. It follows VELO instead, since {reason}"
        else:
            report.error(given.place, given.key, cause)
