"""Write the records that this IOC does not serve, as a database for an IOC beside it."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping

from ioc.config.macros import faults, unmarked
from ioc.config.model import AxisConfig, Beamline
from ioc.config.problems import Report
from ioc.config.written import Item, Written
from ioc.motor.fields import linked_pv

GUARD = "$(MODULES=#)"

_TYPES_OF_BASE = frozenset(
    """aSub aai aao ai ao bi bo calc calcout compress dfanout event fanout histogram int64in
    int64out longin longout lsi lso mbbi mbbiDirect mbbo mbboDirect permissive printf sel seq state
    stringin stringout sub subArray waveform""".split()
)
_HEAD = f"""\
# The records that motorioc does not serve. Written by `motorioc check --others`.
# EPICS base skips a line that starts with {GUARD}: that record needs another module.
# An IOC that has the modules loads those too, with the macros "MODULES=".
"""
# What the motor module's templates tell its drivers. Without one, they still mirror the record.
_FOR_THE_DRIVER = re.compile(r"@asyn\(.*\)\s*MOTOR_REC_\w+")
_STARTS_MOTION = frozenset("VAL DVAL RVAL RLV TWF TWR JOGF JOGR HOMF HOMR".split())
_ESCAPE_OR_UNSAFE = re.compile(r'\\.|["\t]')


def others_database(beamline: Beamline) -> tuple[str, list[str]]:
    """Return the text and notes about it, or raise `ConfigError` for undefined macros."""
    report, lines = Report(), [_HEAD, *(f"{unmarked(table)}\n" for table in beamline.breaktables)]
    every = _every_axis(beamline)
    axes = {name: axis.name for axis in every for name in (axis.name, *axis.aliases)}
    read_by_axes = _read_by_axes(beamline)
    needs: Counter[str] = Counter()
    warnings: list[str] = []
    for record in beamline.others:
        items = dict(record.items)
        need = _need(record)
        if need and record.links.get("DOL") and _FOR_THE_DRIVER.fullmatch(record.get("OUT")):
            need = ""
            items = {key: it for key, it in items.items() if it.name not in ("DTYP", "OUT")}
        for item in _changes(record, axes, read_by_axes):
            items[item.keyword, item.name] = item
            if item.name == "SCAN":
                warnings += _repeated_writes(record)
        warnings += _new_motion(record, axes)
        text = _lines(record, items.values())
        if need:
            needs[need] += 1
        else:
            used = [record.name, *record.aliases]
            used += (it.name + it.text for it in items.values() if it.keyword == "field")
            for reference, cause in faults("".join(used)):
                report.error(record.place, reference, cause)
        lines += [*(GUARD * bool(need) + unmarked(line) for line in text), ""]
    report.raise_errors()
    notes = [f"wrote {len(beamline.others)} record{'s' * (len(beamline.others) != 1)}"]
    if needs:
        counts = ", ".join(f"{count} {need}" for need, count in needs.most_common())
        notes.append(f'these need more than EPICS base, and load only with "MODULES=": {counts}')
    return "\n".join(lines), notes + warnings


def _need(record: Written) -> str:
    """The record type or the device support that base lacks."""
    if record.kind not in _TYPES_OF_BASE:
        return record.kind
    return unmarked(record.get("DTYP")) if record.needs_driver else ""


def _every_axis(beamline: Beamline) -> tuple[AxisConfig, ...]:
    virtual = (axis for instrument in beamline.instruments for axis in instrument.axes)
    return (*beamline.axes, *beamline.soft_axes, *virtual)


def _read_by_axes(beamline: Beamline) -> dict[str, set[str]]:
    """The flags of the links by which axes read each record."""
    flags: dict[str, set[str]] = {}
    # A soft motor only monitors its RDBL, in a C IOC too.
    with_encoder = {axis.name for axis in beamline.axes if axis.fields.get("URIP")}
    for axis in _every_axis(beamline):
        for field in ("SDIS", "RDBL") if axis.name in with_encoder else ("SDIS",):
            link = str(axis.fields.get(field, ""))
            flags.setdefault(linked_pv(link).partition(".")[0], set()).update(link.split()[1:])
    return flags


def _changes(record: Written, axes: Collection[str], read: dict[str, set[str]]) -> Iterator[Item]:
    """What keeps a link's meaning, now that it goes over Channel Access."""
    for field, pv in record.links.items():
        if _is_forward(record, field) and (target := pv.partition(".")[0]) in axes:
            yield Item("field", field, f"{target}.PROC")
    names = [name for name in (record.name, *record.aliases) if name in read]
    if not names or record.needs_driver:
        return
    flags = {flag for name in names for flag in read[name]}
    if "PP" in flags and record.get("SCAN") in ("", "0", "Passive"):
        yield Item("field", "SCAN", ".1 second")  # reading it no longer processes it
    elif not (record.get("UDFS") or flags & {"MS", "MSS", "MSI"}):
        yield Item("field", "UDFS", "NO_ALARM")  # until first processed, it would hold the axis


def _is_forward(record: Written, field: str) -> bool:
    return field == "FLNK" or (record.kind == "fanout" and field.startswith("LNK"))


def _outputs(record: Written) -> dict[str, str]:
    """The links by which a record writes or processes others."""
    return {f: pv for f, pv in record.links.items() if f.startswith(("OUT", "LNK", "FLNK"))}


def _new_motion(record: Written, axes: Mapping[str, str]) -> Iterator[str]:
    """Within an IOC a write without PP only sets the field. Over Channel Access it also acts."""
    outputs = _outputs(record)
    forward = {field for field in outputs if _is_forward(record, field)}
    processed = {axes.get(outputs[field].partition(".")[0]) for field in forward}
    for field, pv in outputs.items():
        name, _, written = pv.partition(".")
        if name not in axes or axes[name] in processed or (written or "VAL") not in _STARTS_MOTION:
            continue
        link = record.get(field)
        if not (link.startswith("{") or {"PP", "CA"} & set(link.split()[1:])):
            yield (
                f"{unmarked(record.name)}.{field} writes {pv} without PP. In the motor's own IOC"
                " that starts no move, but from another it does: remove the link, or add PP"
            )


def _repeated_writes(record: Written) -> Iterator[str]:
    if outputs := ", ".join(f"{field} {unmarked(pv)}" for field, pv in _outputs(record).items()):
        yield (
            f"{unmarked(record.name)} is scanned, since an axis reads it with PP, so its {outputs}"
            " may act ten times a second"
        )


def _lines(record: Written, items: Collection[Item]) -> list[str]:
    body = [f"alias({_quoted(alias)})" for alias in record.aliases]
    for item in items:
        name = item.name if item.keyword == "field" else _quoted(item.name)
        body.append(f"{item.keyword}({name}, {item.text if item.is_json else _quoted(item.text)})")
    return [f"record({record.kind}, {_quoted(record.name)}) {{", *(f"    {b}" for b in body), "}"]


def _quoted(text: str) -> str:
    escapes = {'"': r"\"", "\t": r"\t"}
    return f'"{_ESCAPE_OR_UNSAFE.sub(lambda found: escapes.get(found[0], found[0]), text)}"'
