"""The [axes.NAME] tables, and the binding of every axis to a channel of a controller."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, get_args, get_type_hints

from drivers.contract import Access, Parameter
from ioc.config import power
from ioc.config.controllers import ControllerDraft, read_parameters
from ioc.config.defaults import DEFAULTS, Defaults
from ioc.config.derived_axes import make_soft, meaningful
from ioc.config.draft import SECTION, SOFT_FIELDS, Draft, Given
from ioc.config.problems import Report, nearest
from ioc.config.toml_table import Table
from ioc.motor.fields import COMMANDS, FIELDS, INERT, Field, FieldValue, Kind
from ioc.motor.options import AxisOptions
from ioc.motor.twins import IN_TURNS

_CONTROLLER = Parameter("controller", str, Access.CONFIG, "Its controller's name", length=255)
_CHANNEL = Parameter("channel", int, Access.CONFIG, "Its channel, from 0", low=0)
_OPTIONS = tuple(
    Parameter(name, type(getattr(AxisOptions, name)), Access.CONFIG, "", choices=get_args(kind))
    for name, kind in get_type_hints(AxisOptions).items()
)
_KEYS = (
    *(it.name for it in (_CONTROLLER, _CHANNEL, DEFAULTS, SECTION, *_OPTIONS)),
    "aliases",
    *power.KEYS,
    *FIELDS,
)
_MAGNITUDES = frozenset(
    (*IN_TURNS, *IN_TURNS.values(), *"JVEL HVEL ACCL ACCS BACC JAR DLY RTRY".split())
)
_ASYN = re.compile(
    r"\s*@asyn\s*\(\s*([^\s,()]+)(?:[\s,]+(-?\d+|0[xX][\da-fA-F]+)(?:[\s,][^)]*)?)?\)"
)


def asyn_link(draft: Draft) -> tuple[str, Given] | None:
    """The PORT and the ADDR of a record's OUT, if that is "@asyn(PORT,ADDR)"."""
    out = draft.fields.get("OUT")
    found = _ASYN.match(str(out.value)) if out else None
    if not out or not found:
        return None
    address = found[2] or "0"
    return found[1], out._replace(value=int(address, 16 if "x" in address.lower() else 10))


class Binder:
    """Joins the axes of a TOML file and the records that it loads to its controllers."""

    def __init__(
        self, prefix: str, controllers: Mapping[str, ControllerDraft], report: Report
    ) -> None:
        self._prefix, self._controllers, self._report = prefix, controllers, report

    def bind(
        self, top: Table, records: list[Draft], all_loaded: bool, doubtful: tuple[str, ...]
    ) -> list[Draft]:
        """Return every axis. `records` are those loaded, and the virtual axes.

        A table may be meant for one that an error has lost: unless `all_loaded`, or if its name
        starts with one of `doubtful`.
        """
        by_name = {name: record for record in records for name in (*record.aliases, record.name)}
        overrides: dict[str, Table] = {}
        new_axes = []
        defaults = Defaults(top)
        for own in top.named_tables("axes"):
            table, whole = defaults.under(own)
            draft = self._record_for(table, by_name, overrides)
            unbound = "controller" not in table.entries
            if draft and draft.is_soft_channel and unbound and not asyn_link(draft):
                make_soft(draft, self._report)
            if draft is None:
                if unbound and any(
                    f"{it}{table.name}".startswith(doubtful) for it in ("", self._prefix)
                ):
                    continue
                draft = Draft(self._prefix + table.name, table.place(), table.key())
                new_axes.append(draft)
                if unbound and all_loaded and whole:
                    self._report_no_controller(table, by_name)
            draft.sound &= whole
            self._read(table, draft, complete=whole and (all_loaded or draft.name in by_name))
        for table in defaults.unused():
            self._report.notice(table.place(), f"no axis uses [{table.key()}]")
        for record in records:
            if record.name in overrides or record.kind == "virtual":
                continue
            if record.is_soft_channel:
                make_soft(record, self._report)
            else:
                self._bind_to_out(record, None)
        return records + new_axes

    def _record_for(
        self, table: Table, by_name: Mapping[str, Draft], overrides: dict[str, Table]
    ) -> Draft | None:
        exact, prefixed = by_name.get(table.name), by_name.get(self._prefix + table.name)
        if exact and prefixed and exact is not prefixed:
            cause = f"could mean the record {exact.name} or the record {prefixed.name}"
            table.refuse(cause)
        record = exact or prefixed
        if record and (first := overrides.setdefault(record.name, table)) is not table:
            cause = f"{record.name} is already overridden at line {first.place().line}"
            table.refuse(cause)
        return record

    def _report_no_controller(self, table: Table, records: Mapping[str, Draft]) -> None:
        if not records:
            table.error("controller", "missing (the NAME of a [controllers.NAME])")
            return
        like = nearest(table.name, records) or nearest(self._prefix + table.name, records)
        virtual = " or virtual axis" * any(it.kind == "virtual" for it in records.values())
        cause = f"missing, and no loaded record{virtual} has this axis's name"
        table.error("controller", cause, like)

    def _read(self, table: Table, draft: Draft, complete: bool) -> None:
        if draft.kind != "real":
            table = meaningful(table, draft, _KEYS)
        fields = _read_fields(table, draft)
        layers = (layer.entries for layer in reversed(table.layers or (table,)))
        draft.override(*({name: fields[name] for name in it if name in fields} for it in layers))
        draft.aliases.update(table.texts("aliases"))
        options: dict[str, Any] = table.settings(_OPTIONS)[0]
        draft.options = replace(draft.options, **options)
        if isinstance(section := table.get(SECTION), str):
            draft.section = section
        if draft.kind != "real":
            return
        power.read_power(table, draft)
        self._read_binding(table, draft, complete)
        controller = self._controllers.get(draft.controller or "")
        if controller and controller.config:
            axis_type = controller.config.driver.axis_type
            draft.parameters, all_right = read_parameters(table, axis_type, _KEYS)
            draft.sound &= all_right
        else:  # which lower-case keys are right depends on the driver
            table.refuse_unknown(_KEYS, [key for key in table.entries if not key.islower()])

    def _read_binding(self, table: Table, draft: Draft, complete: bool) -> None:
        name, channel = table.get(_CONTROLLER), table.get(_CHANNEL)
        if channel is not None:
            draft.channel = Given(channel, table.place("channel"), table.key("channel"))
        if name in self._controllers:
            draft.controller = str(name)
        elif isinstance(name, str):
            cause = f"there is no [controllers.{name}]"
            table.error("controller", cause, nearest(name, self._controllers))
        if any(
            key in table.entries and value is None
            for key, value in (("controller", draft.controller), ("channel", channel))
        ):
            return
        if draft.key == draft.name:  # a record, whose OUT says whatever the table does not
            self._bind_to_out(draft, table)
        elif draft.controller and channel is None and complete:
            self._use_only_channel(draft, table)

    def _bind_to_out(self, draft: Draft, table: Table | None) -> None:
        link, out = asyn_link(draft), draft.fields.get("OUT")
        if draft.controller is None:
            remedy = f'give [axes."{draft.name}"] a controller and a channel'
            if link and link[0] in self._controllers:
                draft.controller = link[0]
            elif link:
                cause = f"there is no [controllers.{link[0]}]: add it, or {remedy}"
                like = nearest(link[0], self._controllers)
                self._report.error(link[1].place, link[1].key, cause, like)
            elif draft.sound:
                cause = f"{out.value!r} is not @asyn(PORT,ADDR)" if out else "missing"
                place = out.place if out else draft.place
                self._report.error(place, f"{draft.name}.OUT", f"{cause}: {remedy}")
        if draft.controller is None or draft.channel:
            return
        if link:
            self._use_address(draft, self._controllers[draft.controller], link[1])
        elif table:
            self._use_only_channel(draft, table)

    def _use_address(self, draft: Draft, controller: ControllerDraft, address: Given) -> None:
        if controller.config is None:
            return
        first, count = controller.first_channel, controller.config.driver.channels
        channel = int(address.value) - first
        if 0 <= channel < count:
            draft.channel = address._replace(value=channel)
            return
        cause = f"ADDR {address.value} is not in {first}..{first + count - 1}"
        cause += f", the channels of {draft.controller}"
        if first == 0 and channel == count:
            cause += "; if this file counts from 1, give the controller first_channel = 1"
        self._report.error(address.place, address.key, cause)

    def _use_only_channel(self, draft: Draft, table: Table) -> None:
        config = self._controllers[draft.controller or ""].config
        if config and config.driver.channels == 1:
            draft.channel = Given(0, table.place(), table.key())
        elif config:
            table.error("channel", f"missing (0..{config.driver.channels - 1})")


def _read_fields(table: Table, draft: Draft) -> dict[str, Given]:
    fields = {}
    live = ("OUT", *SOFT_FIELDS) if draft.kind == "soft" else ()
    for name, value in table.entries.items():
        if field := FIELDS.get(name):
            try:
                parsed = _parse_field(field, value, live)
            except ValueError as error:
                like = nearest(value, field.choices) if isinstance(value, str) else None
                table.error(name, str(error), None if like == value else like)
                draft.sound = False
            else:
                fields[name] = Given(parsed, table.place(name), table.key(name))
    return fields


def _parse_field(field: Field, value: object, live: Collection[str]) -> FieldValue:
    """`live` are the fields that act on this axis, though not on most."""
    if not field.writable:
        raise ValueError("this field is read-only")
    if field.name in COMMANDS:
        raise ValueError("this field is a command, which no file may give")
    if isinstance(value, bool) and not {"Yes", "YES", "Enable"} & set(field.choices[:2]):
        expected = ", ".join(field.choices) or ("text" if field.kind is Kind.STRING else "a number")
        raise ValueError(f"true and false have no meaning here; it takes {expected}")
    if field.kind is Kind.STRING and isinstance(value, str) and len(value.encode()) > field.length:
        raise ValueError(f"the text is longer than {field.length} bytes")
    parsed = field.parse(value)
    if field.name in INERT and field.name not in live and parsed != field.default:
        raise ValueError(f"cannot be set: {INERT[field.name]}")
    if field.name in _MAGNITUDES and float(parsed) < 0:
        raise ValueError(f"{value} is negative")
    return field.choices[0] if field.name == "DTYP" else parsed
