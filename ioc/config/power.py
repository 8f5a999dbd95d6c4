"""An axis's keys for automatic power and for its brake."""

from collections.abc import Sequence

from drivers.contract import Access, Parameter
from ioc.config.draft import Draft
from ioc.config.model import BrakeConfig, PowerConfig
from ioc.config.problems import Report
from ioc.config.toml_table import Table

_AUTO = Parameter("auto_power", bool, Access.CONFIG, "The power is on only for motion")
_DELAYS = tuple(
    Parameter(name, float, Access.CONFIG, "In seconds", low=0, high=86400)
    for name in ("power_on_delay_s", "power_off_delay_s")
)
_BRAKE = (
    Parameter("release", str, Access.CONFIG, "the PV that frees it", required=True, length=255),
    Parameter("released", str, Access.CONFIG, "The PV that confirms it", length=255),
    Parameter("timeout_s", float, Access.CONFIG, "For the confirmation", low=0.001, high=3600),
)
KEYS = (*(each.name for each in (_AUTO, *_DELAYS)), "brake")


def read_power(table: Table, draft: Draft) -> None:
    auto_power, brake = bool(table.get(_AUTO)), _read_brake(table)
    on_delay_s, off_delay_s = (float(table.get(delay) or 0) for delay in _DELAYS)
    if auto_power or brake:
        draft.power = PowerConfig(auto_power, on_delay_s, off_delay_s, brake)
        draft.power_keys = {key: (table.place(key), table.key(key)) for key in KEYS}
    elif not table.entries.keys() & {_AUTO.name, "brake"}:
        for delay in _DELAYS:
            if delay.name in table.entries:
                text = f"{table.key(delay.name)} has no effect without auto_power or a brake"
                table.report.notice(table.place(delay.name), text)


def check_brakes(axes: Sequence[Draft], report: Report) -> None:
    users: dict[str, Draft] = {}
    for axis in axes:
        if axis.power and (brake := axis.power.brake):
            first = users.setdefault(brake.release.removesuffix(".VAL"), axis)
            if first is not axis:
                cause = f"{brake.release} is already the brake of {first.name}"
                cause += f", which would close it while {axis.name} moves"
                report.error(*axis.power_keys["brake"], cause)


def _read_brake(table: Table) -> BrakeConfig | None:
    if "brake" not in table.entries:
        return None
    inner = table.inner("brake", '{ release = "PLC:Air", released = "PLC:AirOk", timeout_s = 5 }')
    if inner is None:
        return None
    inner.refuse_unknown([each.name for each in _BRAKE])
    values, all_right = inner.settings(_BRAKE)
    pvs = {k: str(values[k]).removeprefix("ca://") for k in ("release", "released") if k in values}
    for key, name in pvs.items():
        if not name or not all("!" <= letter <= "~" for letter in name):
            inner.error(key, f"{values[key]!r} is not the name of a PV")
    if not all_right:
        return None
    timeout_s = float(values.get("timeout_s", BrakeConfig.timeout_s))
    return BrakeConfig(pvs["release"], pvs.get("released"), timeout_s)
