"""The types of a PV's value and alarm, and what a put of a number may hold."""

import math
from collections.abc import Sequence
from enum import Enum, IntEnum


class Kind(Enum):
    STRING = "string"
    CHAR = "char"
    SHORT = "short"
    LONG = "long"
    FLOAT = "float"
    DOUBLE = "double"
    ENUM = "enum"


class Severity(IntEnum):
    NO_ALARM = 0
    MINOR = 1
    MAJOR = 2
    INVALID = 3


class Condition(IntEnum):
    """The alarm status."""

    NO_ALARM, READ, WRITE, HIHI, HIGH, LOLO, LOW, STATE, COS, COMM, TIMEOUT = range(11)
    HWLIMIT, CALC, SCAN, LINK, SOFT, BAD_SUB, UDF, DISABLE, SIMM = range(11, 20)
    READ_ACCESS, WRITE_ACCESS = 20, 21


_RANGES = {Kind.CHAR: (0, 255), Kind.SHORT: (-(2**15), 2**15 - 1), Kind.LONG: (-(2**31), 2**31 - 1)}


def parse_number(kind: Kind, value: object, choices: Sequence[str], infinite: bool) -> float:
    """A number or its text as this type; of a menu, the index of a choice. Raises ValueError."""
    if kind is Kind.ENUM:
        return _choice(value, choices)
    number = as_number(value)
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise ValueError(f"{value} is not a finite number")
    if kind not in _RANGES:
        return number
    low, high = _RANGES[kind]
    if not low <= number <= high or number != int(number):
        raise ValueError(f"{value} is not a whole number from {low} to {high}")
    return int(number)


def _choice(value: object, choices: Sequence[str]) -> int:
    if isinstance(value, str) and value.strip() in choices:
        return choices.index(value.strip())
    try:
        index = as_number(value)
    except ValueError:
        index = -1
    if index not in range(len(choices)):
        raise ValueError(f"{value!r} is not one of {', '.join(choices)}")
    return int(index)


def as_number(value: object) -> float:
    if not isinstance(value, int | float | str):
        raise ValueError(f"{value!r} is not a number")
    try:
        if isinstance(value, str) and ("x" in value.lower() or "_" in value):
            return float(int(value.replace("_", "?"), 16))
        return float(value)
    except (ValueError, OverflowError):
        hint = "; the decimal mark is a point" if "," in str(value) else ""
        raise ValueError(f"{value!r} is not a number{hint}") from None
