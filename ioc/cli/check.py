"""`motorioc check`: validate a file and list its axes."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

import click

from ioc import pva
from ioc.channels.text import printable
from ioc.cli.options import PATH
from ioc.cli.output import fail, load_or_exit, survey_or_exit
from ioc.config import ConfigError
from ioc.config.draft import given_speed, resolution
from ioc.config.instrument_model import InstrumentConfig, RuleConfig
from ioc.config.macros import parse_definitions
from ioc.config.model import AxisConfig, Beamline
from ioc.config.others import others_database
from ioc.motor.fields import FIELDS, FieldValue

_COLUMNS = ("DESC", "EGU", "MRES", "VELO", "DLLM", "DHLM")


@click.command()
@click.argument("file", type=PATH)
@click.option(
    "--macros", "-m", multiple=True, metavar="A=B,C=D", help="Define macros. May be repeated."
)
@click.option(
    "--include",
    "-I",
    "include_path",
    type=PATH,
    multiple=True,
    metavar="DIR",
    help="Look for templates here too. May be repeated.",
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, not a table.")
@click.option(
    "--others",
    type=PATH,
    metavar="OUT.db",
    help="Write the records that motorioc does not serve, for an IOC beside it.",
)
def command(
    file: Path,
    macros: Sequence[str],
    include_path: Sequence[Path],
    as_json: bool,
    others: Path | None,
) -> None:
    """Validate a configuration or an EPICS database, and list its axes. Touches no controller.

    FILE is a TOML, database or substitutions file.
    It imports and constructs any `groups`, and so runs their code.
    """
    try:
        definitions = parse_definitions(",".join(macros))
    except ValueError as error:
        fail(f"--macros: {error}")
    beamline, _ = survey_or_exit(load_or_exit(file, definitions, include_path))
    if beamline.pva and not pva.is_installed():
        print(f"{file}: note: {pva.MISSING}", file=sys.stderr)
    if others:
        _write_others(beamline, others)
    if as_json:
        print(json.dumps(_document(beamline), indent=2))
    else:
        encoding = sys.stdout.encoding or "utf-8"
        print(_table(beamline).encode(encoding, "replace").decode(encoding))


def _write_others(beamline: Beamline, path: Path) -> None:
    try:
        text, notes = others_database(beamline)
        if path.exists() and any(map(path.samefile, beamline.files)):
            fail(f"{path} is one of the files that were read: choose another name")
        path.write_text(text, encoding="utf-8")
    except ConfigError as error:
        fail(f"{error}\n{path} was not written: give each macro a value")
    except OSError as error:
        fail(f"cannot write {path}: {error.strerror}")
    for note in notes:
        print(f"{path}: note: {note}", file=sys.stderr)


def _given(axis: AxisConfig) -> dict[str, FieldValue]:
    fields = {
        name: FIELDS[name].choices[int(value)] if FIELDS[name].choices else value
        for name, value in axis.fields.items()
    }
    if axis.device_type is not None:
        fields["DTYP"] = axis.device_type
    return fields


def _fields(axis: AxisConfig) -> dict[str, FieldValue]:
    return _given(axis) | {"MRES": resolution(axis.fields)}


def _in_order(beamline: Beamline) -> list[InstrumentConfig]:
    return sorted(beamline.instruments, key=lambda instrument: instrument.order)


def _document(beamline: Beamline) -> dict[str, object]:
    more = {
        "soft_axes": [_describe(axis) for axis in beamline.soft_axes],
        "instruments": [_describe_instrument(it, beamline.prefix) for it in _in_order(beamline)],
        "rules": [_describe_rule(rule, beamline.prefix) for rule in beamline.rules],
    }
    axes = [_describe(axis) for axis in beamline.axes]
    return {"axes": axes} | {key: items for key, items in more.items() if items}


def _describe_instrument(instrument: InstrumentConfig, prefix: str) -> dict[str, object]:
    described: dict[str, object] = {
        "name": prefix + instrument.name,
        "type": instrument.kind,
        "motors": [str(motor) for motor in instrument.motors],
        "axes": [
            {"name": axis.name, "aliases": axis.aliases, "fields": _given(axis)}
            for axis in instrument.axes
        ],
    }
    if instrument.positioner:
        described["positions"] = instrument.positioner.places
    return described


def _describe_rule(rule: RuleConfig, prefix: str) -> dict[str, object]:
    return {
        "name": prefix + rule.name,
        "motors": dict(zip(rule.condition.names, map(str, rule.motors), strict=True)),
        "require": rule.condition.text,
        "message": rule.message,
    }


def _describe(axis: AxisConfig) -> dict[str, object]:
    return {
        "name": axis.name,
        "controller": axis.controller,
        "channel": None if axis.controller is None else axis.channel,
        "aliases": axis.aliases,
        "fields": _fields(axis),
    }


def _table(beamline: Beamline) -> str:
    prefix = beamline.prefix
    binding = ("CONTROLLER", "CHANNEL") if beamline.controllers else ("DTYP", "OUT")
    axes = _axis_rows(beamline.axes, ("AXIS", *binding, *_COLUMNS))
    soft = _axis_rows(beamline.soft_axes, ("SOFT", "OUT", "RDBL", *_COLUMNS))
    instruments = [("INSTRUMENT", "TYPE", "MOTORS", "AXES OR PLACES")]
    for it in _in_order(beamline):
        made = [axis.name.removeprefix(f"{prefix}{it.name}:") for axis in it.axes]
        made += it.positioner.places if it.positioner else ()
        motors = ", ".join(map(str, it.motors))
        instruments.append((prefix + it.name, it.kind, motors, ", ".join(made)))
    rules = [("RULE", "MOTORS", "REQUIRE")]
    for rule in beamline.rules:
        motors = ", ".join(map("{}={}".format, rule.condition.names, rule.motors))
        rules.append((prefix + rule.name, motors, rule.condition.text))
    counts = [_count(len(beamline.axes), "axis", "axes")]
    for items, one, many in (
        (beamline.soft_axes, "soft axis", "soft axes"),
        (beamline.instruments, "instrument", "instruments"),
        (beamline.rules, "rule", "rules"),
        (beamline.groups, "group", "groups"),
    ):
        counts += [_count(len(items), one, many)] if items else []
    tables = "\n".join(_aligned(rows) for rows in (axes, soft, instruments, rules) if rows[1:])
    return f"{tables}{beamline.source}: {', '.join(counts)}, no errors"


def _count(count: int, one: str, many: str) -> str:
    return f"{count} {one if count == 1 else many}"


def _axis_rows(axes: Sequence[AxisConfig], columns: Sequence[str]) -> list[Sequence[object]]:
    rows: list[Sequence[object]] = [columns]
    for axis in axes:
        cells = dict(_fields(axis), CONTROLLER=axis.controller, CHANNEL=axis.channel)
        cells["VELO"] = given_speed(axis.fields, "VELO")[1] or cells.get("VELO", "")
        rows.append([axis.name, *(cells.get(column, "") for column in columns[1:])])
    return rows


def _aligned(rows: Sequence[Sequence[object]]) -> str:
    """Plain columns that never wrap or cut a name, so that they can be searched and pasted."""
    texts = [[_cell(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    return "".join("  ".join(map(str.ljust, row, widths)).rstrip() + "\n" for row in texts)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.8g}"
    return printable(" ".join(str(value).split())) or "-"
