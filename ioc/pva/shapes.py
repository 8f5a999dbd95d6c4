"""A view as the normative type that QSRV2 would give it, and a put's value out of that type."""

import math
from functools import cache
from typing import Any

import numpy as np
from p4p import Type, Value

from ioc.channels.errors import PutRefused
from ioc.channels.group import View
from ioc.channels.text import from_c_string
from ioc.channels.values import Condition, Kind

Fields = dict[str, Any]

_CODES = {
    Kind.STRING: "s",
    Kind.CHAR: "B",
    Kind.SHORT: "h",
    Kind.LONG: "i",
    Kind.FLOAT: "f",
    Kind.DOUBLE: "d",
    Kind.ENUM: "H",
}
_UNSIGNED_CODES = {16: "H", 32: "I", 64: "L"}
_MENU = "menu"
_RANGES = {code: (int(np.iinfo(code).min), int(np.iinfo(code).max)) for code in "bBhHiIL"}
_FORMS = ["Default", "String", "Binary", "Decimal", "Hex", "Exponential", "Engineering"]
_ALARM_LEVELS = ("lowAlarm", "lowWarning", "highWarning", "highAlarm")
# pvAccess has only the class of a condition: none, device, driver, record or database.
_CLASSES: dict[int, int] = {
    Condition[name]: number
    for number, names in enumerate(
        (
            "NO_ALARM",
            "READ WRITE HIHI HIGH LOLO LOW STATE COS HWLIMIT",
            "COMM TIMEOUT UDF",
            "CALC SCAN LINK SOFT BAD_SUB",
            "DISABLE SIMM READ_ACCESS WRITE_ACCESS",
        )
    )
    for name in names.split()
}
_UNDEFINED_CLASS = 6


@cache
def _type(code: str, is_array: bool) -> Type:
    def struct(members: list[Any], name: str | None = None) -> tuple[Any, ...]:
        return ("S", name, members)

    menu = struct([("index", "i"), ("choices", "as")], "enum_t")
    stamp = struct([("secondsPastEpoch", "l"), ("nanoseconds", "i"), ("userTag", "i")], "time_t")
    members = [
        ("value", menu if code == _MENU else "a" * is_array + code),
        ("alarm", struct([("severity", "i"), ("status", "i"), ("message", "s")], "alarm_t")),
        ("timeStamp", stamp),
    ]
    if code == _MENU:
        return Type([*members, ("display", struct([("description", "s")]))], "epics:nt/NTEnum:1.0")
    texts = [("description", "s"), ("units", "s")]
    if code == "s":
        members.append(("display", struct(texts)))
    else:
        limits = [("limitLow", code), ("limitHigh", code)]
        levels = [(f"{level}Limit", code) for level in _ALARM_LEVELS]
        levels += [(f"{level}Severity", "i") for level in _ALARM_LEVELS]
        members += [
            ("display", struct([*limits, *texts, ("precision", "i"), ("form", menu)])),
            ("control", struct([*limits, ("minStep", code)])),
            ("valueAlarm", struct([("active", "?"), *levels, ("hysteresis", "d")])),
        ]
    return Type(members, f"epics:nt/NTScalar{'Array' * is_array}:1.0")


class Shape:
    def __init__(self, view: View) -> None:
        self._view = view
        self._is_array = view.count != 1
        self._holds_many = (view.uncut or view).count > 1
        if view.kind is Kind.CHAR and self._holds_many:
            self._code = "b"  # what clients take for a long text
        elif view.kind is Kind.ENUM and not self._holds_many:
            self._code = _MENU
        else:
            self._code = _UNSIGNED_CODES.get(view.channel.unsigned_bits, _CODES[view.kind])
        self._type = _type(self._code, self._is_array)

    def pack(self, fields: Fields) -> Value:
        """Only these fields are marked as changed."""
        return Value(self._type, fields)

    def reading(self) -> Fields:
        channel = self._view.channel
        seconds, fraction = divmod(channel.timestamp, 1)
        return {
            "value.index" if self._code == _MENU else "value": self._value(),
            **self.alarm(),
            "timeStamp.secondsPastEpoch": int(seconds),
            "timeStamp.nanoseconds": int(fraction * 1e9),
        }

    def alarm(self) -> Fields:
        channel = self._view.channel
        status = channel.alarm.status
        name = Condition(status).name if status and status in _CLASSES else ""
        return {
            "alarm.severity": int(channel.alarm.severity),
            "alarm.status": _CLASSES.get(status, _UNDEFINED_CLASS),
            "alarm.message": channel.alarm_text or name,
        }

    def properties(self, description: str) -> Fields:
        channel = self._view.channel
        fields: Fields = {"display.description": description}
        if self._code == _MENU:
            return fields | {"value.choices": list(channel.choices)}
        shown = channel.properties
        fields["display.units"] = shown.units
        if self._code == "s":
            return fields
        control = shown.control_limits or shown.limits
        for group, (low, high) in (("display", shown.limits), ("control", control)):
            fields[f"{group}.limitLow"] = self._number(low)
            fields[f"{group}.limitHigh"] = self._number(high)
        for level, limit in zip(_ALARM_LEVELS, shown.alarm_limits, strict=True):
            fields[f"valueAlarm.{level}Limit"] = self._number(limit)
        return fields | {"display.precision": shown.precision, "display.form.choices": _FORMS}

    def _value(self) -> Any:
        view = self._view
        value = view.part if view.uncut else view.channel.value
        if not self._holds_many:
            return value if self._code == "s" else self._number(value)
        if self._code == "s":
            return list(value) if self._is_array else next(iter(value), "")
        if isinstance(value, str):
            value = value.encode() + b"\0"
        if isinstance(value, bytes):
            value = np.frombuffer(value, np.uint8)
        elements = np.asarray(value).astype(self._code)
        return elements if self._is_array else next(iter(elements.tolist()), 0)

    def _number(self, number: float) -> float:
        if self._code in ("f", "d"):
            return float(number)
        low, high = _RANGES.get(self._code, _RANGES["i"])
        return 0 if math.isnan(number) else int(min(max(number, low), high))

    def unpack(self, sent: Value) -> Any:
        """What a client wrote, as a number, a text or a list of them. Raises PutRefused."""
        field = "value.index" if self._code == _MENU else "value"
        if not sent.changed(field):
            raise PutRefused(f"the put has no {field}, and nothing else can be written")
        try:
            value = sent[field]
        except UnicodeDecodeError:
            raise PutRefused("the text is not UTF-8") from None
        if not self._holds_many:
            return value
        elements = np.atleast_1d([] if value is None else value)
        if self._code == "b":
            elements = elements.astype(np.uint8)
            if self._view.channel.text_bytes:
                return from_c_string(elements.tobytes())
        return elements.tolist()
