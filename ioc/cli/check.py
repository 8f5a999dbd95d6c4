"""`motorioc check`: validate a file and list its axes."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

from ioc.channels.text import printable
from ioc.cli.output import fail, load_or_exit
from ioc.config import ConfigError
from ioc.config.draft import resolution
from ioc.config.macros import parse_definitions
from ioc.config.model import AxisConfig, Beamline
from ioc.config.others import others_database
from ioc.motor.fields import FIELDS, FieldValue

_COLUMNS = ("DESC", "EGU", "MRES", "VELO", "DLLM", "DHLM")


def command(
    file: Annotated[Path, typer.Argument(help="A TOML, database or substitutions file.")],
    macros: Annotated[
        list[str] | None,
        typer.Option("--macros", "-m", metavar="A=B,C=D", help="Define macros. May be repeated."),
    ] = None,
    include_path: Annotated[
        list[Path] | None,
        typer.Option(
            "--include", "-I", metavar="DIR", help="Look for templates here too. May be repeated."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
    others: Annotated[
        Path | None,
        typer.Option(
            "--others",
            metavar="OUT.db",
            help="Write the records that motorioc does not serve, for an IOC beside it.",
        ),
    ] = None,
) -> None:
    """Validate a configuration or an EPICS database, and list its axes. Touches no hardware."""
    try:
        definitions = parse_definitions(",".join(macros or ()))
    except ValueError as error:
        fail(f"--macros: {error}")
    beamline = load_or_exit(file, definitions, include_path or ())
    if others:
        _write_others(beamline, others)
    if as_json:
        print(json.dumps({"axes": [_describe(axis) for axis in beamline.axes]}, indent=2))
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


def _fields(axis: AxisConfig) -> dict[str, FieldValue]:
    fields = {
        name: FIELDS[name].choices[int(value)] if FIELDS[name].choices else value
        for name, value in axis.fields.items()
    }
    if axis.device_type is not None:
        fields["DTYP"] = axis.device_type
    return fields | {"MRES": resolution(axis.fields)}


def _describe(axis: AxisConfig) -> dict[str, object]:
    return {
        "name": axis.name,
        "controller": axis.controller,
        "channel": None if axis.controller is None else axis.channel,
        "aliases": axis.aliases,
        "fields": _fields(axis),
    }


def _table(beamline: Beamline) -> str:
    """Plain columns that never wrap or cut a name, so that they can be searched and pasted."""
    binding = ("CONTROLLER", "CHANNEL") if beamline.controllers else ("DTYP", "OUT")
    columns = ("AXIS", *binding, *_COLUMNS)
    rows = [list(columns)]
    for axis in beamline.axes:
        cells = dict(
            _fields(axis), AXIS=axis.name, CONTROLLER=axis.controller, CHANNEL=axis.channel
        )
        rows.append([_cell(cells.get(column, "")) for column in columns])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    count = len(beamline.axes)
    total = f"{beamline.source}: {count} {'axis' if count == 1 else 'axes'}, no errors"
    return "\n".join([*lines, total] if count else [total])


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.8g}"
    return printable(" ".join(str(value).split())) or "-"
