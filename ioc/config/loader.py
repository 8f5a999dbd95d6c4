"""Read a file of any kind into a `Beamline`."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from ipaddress import IPv4Network
from pathlib import Path
from typing import TYPE_CHECKING

from drivers.parameter import Access, Parameter
from drivers.text import TextError, read_text
from ioc.config import checks, neighbours, power
from ioc.config.access import AccessFile, note_groups
from ioc.config.axes import Binder
from ioc.config.controllers import ControllerDraft, read_controllers
from ioc.config.draft import Draft
from ioc.config.groups import read_groups
from ioc.config.instruments import Instruments
from ioc.config.macros import Macros, parse_definitions
from ioc.config.model import Beamline
from ioc.config.problems import ConfigError, Place, Problem, Report
from ioc.config.rules import read_rules
from ioc.config.toml_table import Table, parse_toml

if TYPE_CHECKING:
    from ioc.config.database import Database

_PATH_LENGTH = 4096
_PREFIX = Parameter("prefix", str, Access.CONFIG, "The start of PV names", length=255)
_STATE_DIR, _PUT_LOG, _ACCESS_FILE = (
    Parameter(name, str, Access.CONFIG, "A path", length=_PATH_LENGTH, path=True)
    for name in ("state_dir", "put_log", "access_file")
)
_PVA = Parameter("pva", bool, Access.CONFIG, "Also serve pvAccess")
_FILE = Parameter("file", str, Access.CONFIG, "what to load", required=True, length=_PATH_LENGTH)
_TOP_KEYS = (
    "prefix",
    "state_dir",
    "pva",
    "writers",
    "put_log",
    "access_file",
    "access_macros",
    "controllers",
    "defaults",
    "axes",
    "load",
    "instruments",
    "rules",
    "groups",
)
_LOAD_KEYS = ("file", "macros", "include_path")

_FIRST_STATEMENT = re.compile(r"^[^\S\n]*([^#\s].*)", re.MULTILINE)
_TOML_STATEMENT = re.compile(r"""\[|[\w."'-]+\s*=""")
_EPICS_STATEMENT = re.compile(r"(g?record|alias|include|substitute|file|global|pattern)\b")


def load(path: Path, macros: Mapping[str, str] = {}, include_path: Sequence[Path] = ()) -> Beamline:
    """Read a TOML file, a database or a substitutions file, or raise `ConfigError`.

    `macros` and `include_path` apply to every database that is read.
    """
    try:
        text = read_text(path)
    except TextError as error:
        raise ConfigError([Problem(path, error.line, "", error.cause)]) from None
    if not text.strip():
        raise ConfigError([Problem(path, None, "", "the file is empty")])
    report = Report()
    if not _is_toml(path, text):
        return _load_database(path, text, Macros(macros), include_path, report)
    top = parse_toml(text, path, report)
    if top is None:
        report.raise_errors()
    assert top is not None
    return _load_toml(top, Macros(macros), include_path)


def _is_toml(path: Path, text: str) -> bool:
    """Suffixes mislead, so one counts only if the first statement says nothing."""
    first = _FIRST_STATEMENT.search(text)
    if first and _TOML_STATEMENT.match(first[1]):
        return True
    return path.suffix.lower() == ".toml" and not (first and _EPICS_STATEMENT.match(first[1]))


def _new_database(folder: Path, report: Report) -> "Database":
    from ioc.config.database import Database  # lark is slow to import, and TOML has no use for it

    return Database(folder, report)


def _load_database(
    path: Path, text: str, macros: Macros, include_path: Sequence[Path], report: Report
) -> Beamline:
    database = _new_database(Path(), report)
    database.load_text(path, text, macros, include_path)
    axes = database.motors(path)
    checks.note_addresses(axes, report)
    if not axes:
        report.notice(Place(path), "there is no motor record")
    bare = {axis.kind for axis in axes} != {"soft"}
    return _finish(Beamline(path, "", {}, (), bare=bare), {}, axes, database, report)


def _load_toml(top: Table, macros: Macros, include_path: Sequence[Path]) -> Beamline:
    report = top.report
    top.refuse_unknown(_TOP_KEYS)
    prefix = top.text(_PREFIX)
    if fault := checks.name_fault(prefix):
        top.error("prefix", fault)
        prefix = ""
    writers = _read_writers(top)
    put_log, state_dir = _read_path(top, _PUT_LOG), _read_path(top, _STATE_DIR)
    controllers = read_controllers(top)
    binder = Binder(prefix, controllers, report)
    instruments = Instruments(top, prefix)
    database = _read_loads(top, macros, include_path)
    records = database.motors(top.file) if database else []
    # Without its prefix, a table may not find the record that it is meant for.
    all_loaded = database is None or (database.complete and prefix == top.entries.get("prefix", ""))
    axes = binder.bind(top, records + instruments.axes, all_loaded, instruments.doubtful)
    rules = read_rules(top, instruments.connect(axes, all_loaded))
    claims = list(instruments.claims())
    for table in (*top.named_tables("rules"), *top.named_tables("groups")):
        claims.append(checks.Claim(prefix + table.name, (), table.place(), table.key()))
    tables = [*top.named_tables("instruments"), *top.named_tables("rules")]
    guarded = [(str(table.entries.get("ASG", "")), table.place("ASG")) for table in tables]
    groups = tuple(read_groups(top, prefix))
    if not axes and not claims:
        report.notice(top.place(), "there is no axis")
    configs = {name: draft.config for name, draft in controllers.items() if draft.config}
    beamline = Beamline(top.file, prefix, configs, (), writers, put_log, state_dir)
    beamline = _with_access(replace(beamline, groups=groups, pva=bool(top.get(_PVA))), top, macros)
    beamline = _finish(beamline, controllers, axes, database, report, claims, guarded)
    return replace(beamline, instruments=instruments.finish(), rules=rules)


def _finish(
    beamline: Beamline,
    controllers: Mapping[str, ControllerDraft],
    axes: Sequence[Draft],
    database: "Database | None",
    report: Report,
    claims: Sequence[checks.Claim] = (),
    guarded: Sequence[tuple[str, Place]] = (),
) -> Beamline:
    """Check the axes against each other, the hardware and the site's other records."""
    records = database.records.written if database else {}
    for axis in axes:
        checks.check_resolution(axis, report)
    neighbours.settle_switches(records, axes, report)
    runs = bool(controllers or claims) or any(axis.kind == "soft" for axis in axes)
    util = neighbours.motor_util_prefixes(records, beamline.prefix if runs else None)
    origins = checks.check_names(beamline.prefix, util, controllers, axes, claims, report)
    power.check_brakes(axes, report)
    checks.check_against_hardware(controllers, axes, report)
    report.raise_errors()
    checks.note_links(axes, report)
    checks.note_limits(axes, report)
    if runs:
        named = [(it.config.asg, it.place) for it in controllers.values() if it.config]
        named += [(str(it.value), it.place) for axis in axes if (it := axis.fields.get("ASG"))]
        named += [(it.asg, it.places["class"]) for it in beamline.groups]
        named += guarded
        note_groups(named, beamline.access_rules, report)
    return replace(
        beamline,
        axes=tuple(axis.finish() for axis in axes if axis.kind == "real"),
        soft_axes=tuple(axis.finish() for axis in axes if axis.kind == "soft"),
        notices=tuple(report.notices),
        util_prefixes=tuple(util),
        origins=origins,
        left_over=partial(neighbours.left_over, records, axes) if records else None,
        files=(beamline.source, *beamline.files, *(database.files.paths if database else ())),
        breaktables=tuple(database.breaktables) if database else (),
    )


def _with_access(beamline: Beamline, top: Table, macros: Macros) -> Beamline:
    path, own = _read_path(top, _ACCESS_FILE), _read_macros(top, "access_macros")
    if "access_macros" in top.entries and "access_file" not in top.entries:
        top.error("access_macros", "there is no access_file")
    if path is None or own is None:
        return beamline
    file = AccessFile(path, macros.given(own))
    rules = file.read(top.report)
    if rules and rules.traps and beamline.put_log is None:
        top.report.notice(top.place("access_file"), "TRAPWRITE logs nothing without a put_log")
    return replace(beamline, access_file=file, access_rules=rules, files=(path,))


def _read_path(top: Table, parameter: Parameter) -> Path | None:
    path = top.get(parameter)
    if path == "":
        top.error(parameter.name, "the path is empty")
    return Path(str(path)) if path else None


def _read_writers(top: Table) -> tuple[IPv4Network, ...] | None:
    if "writers" not in top.entries:
        return None
    networks = []
    for text, place in top.texts("writers"):
        try:
            networks.append(IPv4Network(text.strip()))
        except ValueError as error:
            cause = f"{text!r} is not an IPv4 address or a subnet such as 10.0.5.0/24 ({error})"
            top.report.error(place, "writers", cause)
    return tuple(networks)


def _read_loads(top: Table, macros: Macros, include_path: Sequence[Path]) -> "Database | None":
    if top.entries.get("load", []) == []:
        return None
    tables = list(top.listed_tables("load"))
    database = _new_database(top.file.parent, top.report)
    database.complete = bool(tables)
    for table in tables:
        table.refuse_unknown(_LOAD_KEYS)
        name, own = table.get(_FILE), _read_macros(table)
        if name is None or own is None:
            database.complete = False
            continue
        scope = macros.given(own)
        folders = [
            table.resolve(database.files.expand_name(folder, scope, place) or "")
            for folder, place in table.texts("include_path")
        ]
        database.load(str(name), table.place("file"), scope, (*folders, *include_path))
    return database


def _read_macros(table: Table, key: str = "macros") -> dict[str, str] | None:
    macros = table.entries.get(key, {})
    try:
        if isinstance(macros, str):
            return parse_definitions(macros)
        if not isinstance(macros, dict):
            raise ValueError('write { A = "x", B = "y" } or "A=x,B=y"')
        for name, value in macros.items():
            if type(value) not in (str, int, float):
                raise ValueError(f"the value of {name} is neither text nor a number")
    except ValueError as error:
        table.error(key, str(error))
        return None
    return {name: str(value) for name, value in macros.items()}
