"""The site's records that are not axes: which of them this IOC stands in for, and which remain."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace

from ioc.config.draft import Draft, Given
from ioc.config.macros import MARK
from ioc.config.model import MOTOR_UTIL
from ioc.config.problems import Report
from ioc.config.written import Written
from ioc.motor.fields import FOLLOWED_LINKS, linked_pv

Records = Mapping[str, Written]


def motor_util_prefixes(records: Records, own_prefix: str | None) -> dict[str, Written]:
    """Where the files load motorUtil. In another IOC its `allstop` would stop nothing."""
    found = {}
    for name, record in records.items():
        prefix = name.removesuffix("allstop")
        if prefix not in (name, own_prefix) and record.kind == "bo" and MARK not in name:
            whole = all(prefix + suffix in records for suffix in MOTOR_UTIL)
            if whole or not (record.links or record.needs_driver):
                found[prefix] = record
    return found


def settle_switches(records: Records, axes: Sequence[Draft], report: Report) -> None:
    """Our `_able` stands in for the usual one. One that does more or other stays the site's."""
    doubts = []
    for axis in axes:
        for name in (axis.name, *axis.aliases):
            if (record := records.get(f"{name}_able")) is None:
                continue
            if doubt := _unlike_ours(record, name, axis, records):
                axis.serves_able = False
                doubts.append(
                    (record.place, f"{record.name} {doubt}, so it is left to another IOC")
                )
            elif record.get("VAL") in ("1", "Disable"):
                for field in ("DISP", "DISA"):
                    axis.fields.setdefault(field, Given(1, record.place, f"{record.name}.VAL"))
    report.notice_alike(doubts)


def left_over(
    records: Records, axes: Sequence[Draft], served: Collection[str], report: Report
) -> tuple[Written, ...]:
    """The records that this IOC does not serve. Notes tell of those that it takes over."""
    names = {axis.name for axis in axes}
    switches = {n for axis in axes if axis.serves_able for n in (axis.name, *axis.aliases)}
    others, usual = [], []
    for name, record in records.items():
        stem = name.removesuffix("_ableput")
        if record.kind == "motor" and name in names:
            continue
        if stem != name and stem in switches and _only_disables(record, stem):
            usual.append(record)
        elif name not in served:
            others.append(_without_served_aliases(record, served, report))
        elif loss := _loss(record):
            report.notice(record.place, f"this IOC serves {name} itself, and {loss}")
        else:
            usual.append(record)
    report.notice_alike([(it.place, f"this IOC stands in for {it.name}") for it in usual])
    _note_links(axes, others, report)
    return tuple(others)


def _unlike_ours(record: Written, axis_name: str, axis: Draft, records: Records) -> str:
    if record.kind not in ("bo", "bi") or record.needs_driver:
        return f"is no plain switch ({record.get('DTYP') or record.kind})"
    if record.get("ZNAM").lower().startswith("dis") or axis.values.get("DISV", 1) != 1:
        return "does not disable with 1"
    relay = records.get(f"{axis_name}_ableput")
    usual = {f"{axis_name}.DISP", f"{axis_name}.DISA"}
    if relay is None or _only_disables(relay, axis_name):
        usual.add(f"{axis_name}_ableput.A")
    more = (f"has {f} {pv}" for f, pv in record.links.items() if f != "OUT" or pv not in usual)
    return next(more, "")


def _only_disables(record: Written, axis_name: str) -> bool:
    return set(record.links.values()) <= {f"{axis_name}.DISP", f"{axis_name}.DISA"}


def _loss(record: Written) -> str:
    """What goes with a record whose name is one of ours."""
    if not record.name.endswith(("_able", "-MsgTxt", *MOTOR_UTIL)):
        return f"this {record.kind} record is dropped: rename it if it is needed"
    links = {} if record.name.endswith("_able") else record.links
    lost = [*(f"{f} {pv}" for f, pv in links.items()), *(f"alias {a}" for a in record.aliases)]
    return f"drops its {', '.join(lost)}" if lost else ""


def _without_served_aliases(record: Written, served: Collection[str], report: Report) -> Written:
    kept = {alias: place for alias, place in record.aliases.items() if alias not in served}
    for alias, place in record.aliases.items():
        if alias not in kept:
            report.notice(place, f"this IOC serves {alias} itself, not as a name of {record.name}")
    return record if len(kept) == len(record.aliases) else replace(record, aliases=kept)


def _note_links(axes: Sequence[Draft], others: Iterable[Written], report: Report) -> None:
    """A link to a skipped record will not connect, and a lost SDIS disables its axis."""
    skipped = {name for record in others for name in (record.name, *record.aliases)}
    for link in FOLLOWED_LINKS:
        dead = []
        for axis in axes:
            given = axis.fields.get(link)
            if given is None or (link == "RDBL" and not axis.values.get("URIP")):
                continue
            if (target := linked_pv(str(given.value)).partition(".")[0]) in skipped:
                text = f"{given.key} links to the skipped record {target}: serve it from another"
                text += f' IOC (see check --others), or set {link} = "" for the axis in TOML'
                dead.append((given.place, text))
        report.notice_alike(dead)
