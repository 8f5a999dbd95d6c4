"""Interval arithmetic: bounds on what a calculation gives while its inputs stay within ranges.

The bounds hold for the calculation as floats do it. Addition, multiplication and division round
monotonically, so their bounds are exact; those of the math library's functions are widened a
little. Whatever may be undefined or infinite within the ranges raises one of `UNDEFINED`.
"""

import math
from collections.abc import Callable, Sequence

Interval = tuple[float, float]
"""Low, then high."""

UNDEFINED = (ArithmeticError, ValueError)
FAR = 1e30
"""Stands for the open end of a range: beyond any stage, and still far from overflow."""

_SLACK = 1e-15  # a few units in the last place
_INF = math.inf


def closed(ranges: Sequence[Interval]) -> list[Interval]:
    """The ranges with finite ends. Raises ValueError for one that is reversed or not a number."""
    box = []
    for low, high in ranges:
        if not -_INF < low <= high < _INF:
            if not low <= high or low == _INF or high == -_INF:
                raise ValueError(f"{low} to {high} is not a range")
            low = min(-FAR, high) if low == -_INF else low
            high = max(FAR, low) if high == _INF else high
        box.append((low, high))
    return box


def _finite(low: float, high: float) -> Interval:
    if low > -_INF and high < _INF:
        return low, high
    raise OverflowError("the result is too large")


def _around(*values: float) -> Interval:
    low, high = min(values), max(values)
    return _finite(low - abs(low) * _SLACK, high + abs(high) * _SLACK)


def add(a: Interval, b: Interval) -> Interval:
    return _finite(a[0] + b[0], a[1] + b[1])


def subtract(a: Interval, b: Interval) -> Interval:
    return _finite(a[0] - b[1], a[1] - b[0])


def negate(a: Interval) -> Interval:
    return -a[1], -a[0]


def multiply(a: Interval, b: Interval) -> Interval:
    corners = a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]
    return _finite(min(corners), max(corners))


def _not_zero(a: Interval) -> None:
    if a[0] <= 0 <= a[1]:
        raise ZeroDivisionError("division by zero")


def divide(a: Interval, b: Interval) -> Interval:
    _not_zero(b)
    corners = a[0] / b[0], a[0] / b[1], a[1] / b[0], a[1] / b[1]
    return _finite(min(corners), max(corners))


def modulo(a: Interval, b: Interval) -> Interval:
    _not_zero(b)
    if b[0] == b[1] and a[1] - a[0] < abs(b[0]) and a[0] // b[0] == a[1] // b[0]:
        low, high = a[0] % b[0], a[1] % b[0]
        if low <= high:
            return low, high
    return min(b[0], 0.0), max(b[1], 0.0)


def absolute(a: Interval) -> Interval:
    if a[0] >= 0:
        return a
    return negate(a) if a[1] <= 0 else (0.0, max(-a[0], a[1]))


def _at_corners(function: Callable[[float, float], float], a: Interval, b: Interval) -> Interval:
    if a[0] == a[1] and b[0] == b[1]:
        value = function(a[0], b[0])
        return _finite(value, value)
    return _around(*[function(x, y) for x in a for y in b])


def power(base: Interval, exponent: Interval) -> Interval:
    if exponent[0] < 0:
        _not_zero(base)
    if exponent[0] == exponent[1] and exponent[0] % 1 == 0:
        if exponent[0] % 2 == 0:
            base = absolute(base)
    elif base[0] < 0:
        raise ValueError("a negative number to a fractional power")
    return _at_corners(math.pow, base, exponent)


def least(*ranges: Interval) -> Interval:
    lows, highs = zip(*ranges, strict=True)
    return min(lows), min(highs)


def greatest(*ranges: Interval) -> Interval:
    lows, highs = zip(*ranges, strict=True)
    return max(lows), max(highs)


def monotonic(
    function: Callable[[float], float], *, exact: bool = False
) -> Callable[[Interval], Interval]:
    """The bounds of a function that only rises, or only falls, over a domain with no holes."""

    def bounds(a: Interval) -> Interval:
        first, last = function(a[0]), function(a[1])
        if exact or a[0] == a[1]:
            return _finite(min(first, last), max(first, last))
        return _around(first, last)

    return bounds


def _may_hold(a: Interval, phase: float, period: float) -> bool:
    """Whether the range may hold `phase` plus some whole number of periods."""
    first, last = (a[0] - phase) / period, (a[1] - phase) / period
    doubt = 1e-12 * max(1.0, abs(first), abs(last))
    return math.ceil(first - doubt) <= last + doubt


def _wave(function: Callable[[float], float], crest: float) -> Callable[[Interval], Interval]:
    ends = monotonic(function)

    def bounds(a: Interval) -> Interval:
        low, high = ends(a)
        if a[0] == a[1]:
            return low, high
        return (
            -1.0 if _may_hold(a, crest + math.pi, math.tau) else max(low, -1.0),
            1.0 if _may_hold(a, crest, math.tau) else min(high, 1.0),
        )

    return bounds


sin = _wave(math.sin, math.pi / 2)
cos = _wave(math.cos, 0.0)
_tan = monotonic(math.tan)
_cosh = monotonic(math.cosh)


def tan(a: Interval) -> Interval:
    if a[0] != a[1] and _may_hold(a, math.pi / 2, math.pi):
        raise ValueError("the tangent of a right angle")
    return _tan(a)


def cosh(a: Interval) -> Interval:
    return _cosh(absolute(a))


def hypot(a: Interval, b: Interval) -> Interval:
    return _at_corners(math.hypot, absolute(a), absolute(b))


def bearing(y: float, x: float) -> float:
    """atan2, blind to the sign of a zero, which no range can express."""
    return math.atan2(y + 0.0, x + 0.0)


def atan2(y: Interval, x: Interval) -> Interval:
    if x[0] < 0 and y[0] < 0 <= y[1]:
        return -math.pi, math.pi
    return _at_corners(bearing, y, x)
