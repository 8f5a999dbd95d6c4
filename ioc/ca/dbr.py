"""A channel's value and metadata to and from each DBR type."""

import math
import struct
from enum import IntEnum
from typing import Any

import numpy as np
from caproto import EPICS2UNIX_EPOCH, ChannelType

from ioc.ca import wire
from ioc.channels.channel import FLOAT_MAX, Channel
from ioc.channels.errors import PutRefused
from ioc.channels.group import View
from ioc.channels.text import from_c_string
from ioc.channels.values import Kind


class Form(IntEnum):
    """A DBR type is 7 * its form + its element's type."""

    PLAIN, STATUS, TIME, GRAPHIC, CONTROL = range(5)


_STRING, _SHORT, _FLOAT, _ENUM, _CHAR, _LONG, _DOUBLE = range(7)
NATIVE = {
    **{Kind.STRING: _STRING, Kind.SHORT: _SHORT, Kind.FLOAT: _FLOAT, Kind.ENUM: _ENUM},
    **{Kind.CHAR: _CHAR, Kind.LONG: _LONG, Kind.DOUBLE: _DOUBLE},
}
_ELEMENTS = ("40s", "h", "f", "H", "B", "i", "d")
_DTYPES = tuple(np.dtype(name) for name in ("S40", ">i2", ">f4", ">u2", "u1", ">i4", ">f8"))
_RANGES = {
    _SHORT: (-(2**15), 2**15 - 1),
    _ENUM: (0, 2**16 - 1),
    _CHAR: (0, 255),
    _LONG: (-(2**31), 2**31 - 1),
}
_STRING_BYTES, _UNITS_BYTES, _CHOICE_BYTES, _CHOICES = 39, 7, 25, 16
_EPOCH = int(EPICS2UNIX_EPOCH)


def _metadata_format(form: int, element: int) -> str:
    if form == Form.PLAIN:
        return ">"
    if form == Form.TIME:
        return ">hhII" + {_SHORT: "2x", _ENUM: "2x", _CHAR: "3x", _DOUBLE: "4x"}.get(element, "")
    if form == Form.STATUS or element == _STRING:
        return ">hh" + {_CHAR: "x", _DOUBLE: "4x"}.get(element, "")
    if element == _ENUM:
        return ">hhh" + f"{_CHOICE_BYTES + 1}s" * _CHOICES
    precision = "h2x" if element in (_FLOAT, _DOUBLE) else ""
    limits = _ELEMENTS[element] * (6 if form == Form.GRAPHIC else 8)
    return f">hh{precision}8s{limits}" + ("x" if element == _CHAR else "")


_METADATA = [struct.Struct(_metadata_format(form, each)) for form in Form for each in range(7)]
# One number with its status and time, in a single call: nearly all traffic.
_SCALARS = {
    data_type: struct.Struct(metadata.format + _ELEMENTS[data_type % 7]).pack
    for data_type, metadata in enumerate(_METADATA[: 7 * Form.GRAPHIC])
    if data_type % 7 != _STRING
}
READABLE = frozenset(
    (*range(len(_METADATA)), int(ChannelType.STSACK_STRING), int(ChannelType.CLASS_NAME))
)


def encode(view: View, data_type: int, count: int) -> tuple[int, bytes]:
    """Return the element count and the payload. A count of 0 asks for as many as there are.

    Raises ValueError if the value is a text that is no number.
    """
    channel = view.channel
    if view.count == 1 and not view.uncut and (pack := _SCALARS.get(data_type)):
        alarm = channel.alarm
        try:
            if data_type < 7:
                return 1, pack(channel.value)
            if data_type < 14:
                return 1, pack(alarm.status, alarm.severity, channel.value)
            seconds = int(channel.timestamp)
            nanoseconds = int((channel.timestamp - seconds) * 1e9)
            return 1, pack(
                alarm.status, alarm.severity, seconds - _EPOCH, nanoseconds, channel.value
            )
        except (struct.error, OverflowError, TypeError):
            pass  # the value needs converting
    if data_type >= len(_METADATA):
        return 1, _special(view, data_type)
    form, element = divmod(data_type, 7)
    value = view.part if view.uncut else channel.value
    data = _strings(channel, value) if element == _STRING else _numbers(view, value, element)
    size = _DTYPES[element].itemsize
    # caproto lets a text outgrow its PV, and gives all of it to a client that names no count.
    whole = channel.kind is Kind.CHAR and isinstance(value, np.ndarray)
    count = count or (len(data) // size if whole else min(len(data) // size, view.count))
    # libca ignores an event with no payload, so an empty array still carries one element.
    data = data[: count * size].ljust(max(count, 1) * size, b"\0")
    return count, _METADATA[data_type].pack(*_metadata(channel, form, element)) + data


def blank(data_type: int, count: int) -> bytes:
    """The payload of a read that failed."""
    if data_type >= len(_METADATA):
        return bytes(48)
    return bytes(_METADATA[data_type].size + max(count, 1) * _DTYPES[data_type % 7].itemsize)


def _special(view: View, data_type: int) -> bytes:
    if data_type == ChannelType.CLASS_NAME:
        record_type = view.record.get_field("RTYP")
        return _strings(record_type, record_type.value)
    alarm = view.channel.alarm
    text = _strings(view.channel, view.part if view.uncut else view.channel.value)
    return struct.pack(">4h40s", alarm.status, alarm.severity, 1, 0, text)


def _metadata(channel: Channel, form: int, element: int) -> tuple[Any, ...]:
    alarm = (channel.alarm.status, channel.alarm.severity)
    if form == Form.PLAIN:
        return ()
    if form == Form.TIME:
        seconds, fraction = divmod(max(channel.timestamp - _EPOCH, 0), 1)
        return (*alarm, int(seconds), int(fraction * 1e9))
    if form == Form.STATUS or element == _STRING:
        return alarm
    if element == _ENUM:
        choices = [wire.cut(choice, _CHOICE_BYTES) for choice in channel.choices[:_CHOICES]]
        return (*alarm, len(choices), *choices, *[b""] * (_CHOICES - len(choices)))
    properties = channel.properties
    low, high = properties.limits
    limits = (high, low, *reversed(properties.alarm_limits))
    if form == Form.CONTROL:
        limits += (properties.control_limits or properties.limits)[::-1]
    precision = [_fit(properties.precision, _SHORT)] if element in (_FLOAT, _DOUBLE) else []
    units = wire.cut(properties.units, _UNITS_BYTES)
    return (*alarm, *precision, units, *(_fit(limit, element) for limit in limits))


def _fit(number: float, element: int) -> float:
    """The nearest number that this type holds. Nothing wraps round."""
    if element in _RANGES:
        low, high = _RANGES[element]
        return 0 if math.isnan(number) else int(min(max(number, low), high))
    if element == _FLOAT and abs(number) > FLOAT_MAX:
        return math.copysign(math.inf, number)
    return number


def _numbers(view: View, value: Any, element: int) -> bytes:
    if view.count == 1 and not view.uncut and not isinstance(value, np.ndarray):
        number = float(value.strip() or 0) if isinstance(value, str) else value
        return struct.pack(">" + _ELEMENTS[element], _fit(number, element))
    if isinstance(value, str):
        value = wire.cut(value, view.count - 1) + b"\0"
    if isinstance(value, bytes):
        if element == _CHAR:
            return value
        value = list(value)
    array = np.asarray(value, dtype=float)
    if element in _RANGES:
        array = np.nan_to_num(array).clip(*_RANGES[element])
    with np.errstate(over="ignore"):
        return array.astype(_DTYPES[element]).tobytes()


def _strings(channel: Channel, value: Any) -> bytes:
    if isinstance(value, bytes):
        value = value.partition(b"\0")[0].decode(errors="ignore")
    elements = value if np.ndim(value) else [value]
    return b"".join(
        wire.cut(as_text(channel, each), _STRING_BYTES).ljust(_STRING_BYTES + 1, b"\0")
        for each in elements
    )


def as_text(channel: Channel, value: Any) -> str:
    """One element as text: an enum by its name, a float to the channel's precision."""
    if isinstance(value, str):
        return value
    if channel.kind not in (Kind.FLOAT, Kind.DOUBLE):
        index = int(value)
        return channel.choices[index] if 0 <= index < len(channel.choices) else str(index)
    precision = min(max(channel.properties.precision, 0), 17)
    return f"{value:.{precision}{'f' if abs(value) < 1e16 else 'e'}}"


def decode(view: View, data_type: int, count: int, payload: bytes) -> Any:
    """What a client wrote, as a number, a text or a list of them. Raises PutRefused."""
    view = view.uncut or view
    if data_type >= len(_METADATA):
        raise PutRefused(f"DBR type {data_type} cannot be written")
    element, data = data_type % 7, payload[_METADATA[data_type].size :]
    if count > view.count or (count == 0 and view.count == 1):
        raise PutRefused(f"{count} elements were sent, and the PV holds {view.count}")
    size = _DTYPES[element].itemsize
    # A client sends a single string only as far as its NUL.
    if len(data) < (1 if (element, count) == (_STRING, 1) else count * size):
        raise PutRefused(f"the message is too short for {count} elements")
    if element == _STRING:
        values: Any = [from_c_string(data[at : at + size]) for at in range(0, count * size, size)]
    else:
        values = struct.unpack_from(f">{count}{_ELEMENTS[element]}", data)
    if view.count == 1:
        return values[0]
    if not view.channel.text_bytes:
        return list(values)
    if element == _STRING and count == 1:
        return values[0]
    try:
        return from_c_string(bytes(values))
    except (TypeError, ValueError):
        raise PutRefused("a long text takes characters, or one string") from None
