"""How the cases reach a PV over pvAccess. They use Channel Access's words, translated here."""

import asyncio
from collections.abc import Callable
from functools import cache
from typing import Any

from p4p.client.asyncio import Context, Disconnected, RemoteError

ERRORS = (RemoteError, Disconnected)
LACKS = {"monitor-deadbands"}
# pvAccess tells a client neither its rights, nor more of an alarm's status than its class.
UNKNOWN_ATTRIBUTES = {"write", "status"}

PLACES = {
    "severity": "alarm.severity",
    "enums": "value.choices",
    "units": "display.units",
    "precision": "display.precision",
    "lower_disp_limit": "display.limitLow",
    "upper_disp_limit": "display.limitHigh",
    "lower_ctrl_limit": "control.limitLow",
    "upper_ctrl_limit": "control.limitHigh",
    "lower_alarm_limit": "valueAlarm.lowAlarmLimit",
    "lower_warning_limit": "valueAlarm.lowWarningLimit",
    "upper_warning_limit": "valueAlarm.highWarningLimit",
    "upper_alarm_limit": "valueAlarm.highAlarmLimit",
}
# As base shows each of these over Channel Access.
TYPES = {"s": "string", "f": "float", "h": "short", "ab": "char", "B": "char"}
TYPES |= {"d": "double", "I": "double", "i": "long", "H": "long"}


@cache
def context() -> Context:
    return Context("pva", nt=False)


def is_menu(value: Any) -> bool:
    return bool(value.getID().startswith("epics:nt/NTEnum"))


def plain(value: Any, attribute: str, as_text: bool = False) -> Any:
    if attribute == "type":
        return "enum" if is_menu(value) else TYPES[value.type()["value"]]
    if attribute:
        return value[PLACES[attribute]]
    if is_menu(value):
        return value["value.choices"][value["value.index"]] if as_text else value["value.index"]
    if value.type()["value"] == "ab":
        return value["value"].tobytes().partition(b"\0")[0].decode()
    return str(value["value"]) if as_text else value["value"]


async def exists(pv: str) -> bool:
    try:
        await asyncio.wait_for(context().get(pv), 3)
    except TimeoutError:
        return False
    return True


async def read(pv: str, attribute: str, as_text: bool) -> Any:
    return plain(await asyncio.wait_for(context().get(pv), 2), attribute, as_text)


async def write(pv: str, value: Any, wait: bool) -> str:
    def fill(put: Any) -> None:
        """It is the client that converts a text, and that refuses one which it cannot."""
        if is_menu(put):
            index = put["value.choices"].index(value) if isinstance(value, str) else value
            put.unmark()
            put["value.index"] = index
        else:
            put.unmark()
            put["value"] = memoryview(f"{value}\0".encode()).cast("b") if pv[-1] == "$" else value

    try:
        await asyncio.wait_for(context().put(pv, fill, wait=wait), 60)
    except (*ERRORS, ValueError, RuntimeError) as error:
        return repr(error)
    return "done"


def monitor(pv: str, attribute: str, record: Callable[[Any], None]) -> Any:
    async def take(value: Any) -> None:
        record(plain(value, attribute))

    return context().monitor(pv, take, request="record[queueSize=100]")


def disconnect() -> None:
    context().close()
    context.cache_clear()
