"""Axes with no controller: an instrument's virtual axes, and a database's Soft Channel motors."""

from collections.abc import Collection
from dataclasses import replace

from ioc.config import power
from ioc.config.draft import Draft
from ioc.config.files import report_faults
from ioc.config.problems import Report, nearest
from ioc.config.toml_table import Table
from ioc.motor.fields import FIELDS

_NO_HARDWARE = {
    **dict.fromkeys(("controller", "channel", *power.KEYS), "it has no controller of its own"),
    **dict.fromkeys(
        "homing home_forward_position home_reverse_position home_travel".split(),
        "it cannot be homed",
    ),
}
_MEANINGLESS = {
    "soft": _NO_HARDWARE,
    "virtual": {
        **_NO_HARDWARE,
        "HVEL": _NO_HARDWARE["homing"],
        **dict.fromkeys("DTYP CNEN PCOF ICOF DCOF".split(), _NO_HARDWARE["controller"]),
        **dict.fromkeys("UEIP ERES URIP RDBL RRES RSTM".split(), "its motors give its position"),
        **dict.fromkeys("SREV UREV S SBAS SMAX SBAK".split(), "it has no shaft that turns"),
    },
}


def meaningful(table: Table, draft: Draft, axis_keys: Collection[str]) -> Table:
    """Refuse the keys that such an axis cannot have, and give the table without them."""
    reasons = _MEANINGLESS[draft.kind]
    for key in table.entries:
        if key in reasons:
            table.error(key, f"has no meaning on a {draft.kind} axis: {reasons[key]}")
    rest = table.without(reasons)
    rest.refuse_unknown([key for key in axis_keys if key not in reasons])
    return rest


def make_soft(record: Draft, report: Report) -> None:
    """Take up the fields that act only on a soft motor."""
    record.kind = "soft"
    record.options = replace(record.options, strict=True)  # a miss is its only sign of a fault
    for name, given in record.soft_fields.items():
        field, text = FIELDS[name], str(given.value)
        if not text.strip() or report_faults(text, given.place, report):
            continue
        try:
            if not field.choices and len(text.encode()) > field.length:
                raise ValueError(f"the link is longer than {field.length} bytes")
            record.fields[name] = given._replace(value=field.parse(text))
        except ValueError as error:
            report.error(given.place, given.key, str(error), nearest(text, field.choices))
