"""Channel filters: what may follow a field in a name, and what it does to reads and monitors."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Protocol, TypeVar

MAX_CHARACTERS = 200

_VALUE_OR_LOG, _PROPERTY = 3, 8
_INDEX = r"\s*[-+]?(?:0[xX][0-9a-fA-F]+|[0-9]+)"
_RANGE = re.compile(rf"\[(?:({_INDEX})|({_INDEX})?:(?:({_INDEX})?:)?({_INDEX})?)\]")
# No filter takes anything deeper, and json5 is slow to refuse deep nesting.
_MAP_OF_MAPS = re.compile(r"\{(?:[^{}\[\]]|\{[^{}\[\]]*\})*\}\s*")

_Elements = TypeVar("_Elements", bound=Sequence[Any])
_Options = list[tuple[str, Any]]


class Gate(Protocol):
    def passes(self, value: object, events: int) -> bool:
        """Whether this event goes on to the client."""


class Deadband:
    def __init__(self, size: float, in_percent: bool) -> None:
        self._size, self._in_percent = size, in_percent
        self._band = size
        self._last: float | None = None

    def passes(self, value: Any, events: int) -> bool:
        if isinstance(value, str) or hasattr(value, "__len__"):
            return True
        value = float(value)
        moved = self._last is None or _distance(self._last, value) > self._band
        if moved:
            self._last = value
        passes = bool(events if moved else events & ~_VALUE_OR_LOG)
        if passes and self._in_percent:
            self._band = value * self._size / 100  # as in base, a negative value has no band
        return passes


def _distance(old: float, new: float) -> float:
    if math.isfinite(old) and math.isfinite(new):
        return abs(new - old)
    return 0 if old == new or (math.isnan(old) and math.isnan(new)) else math.inf


class Decimation:
    def __init__(self, every: int) -> None:
        self._every = every
        self._seen = 0

    def passes(self, value: object, events: int) -> bool:
        if events & _PROPERTY:
            return True
        first, self._seen = self._seen == 0, (self._seen + 1) % self._every
        return first


@dataclass(frozen=True)
class Span:
    """The end is included, and a negative index counts from the back."""

    start: int = 0
    step: int = 1
    end: int = -1

    def within(self, length: int) -> slice:
        start, end = (max(i + length, 0) if i < 0 else i for i in (self.start, self.end))
        return slice(start, end + 1, max(self.step, 1))


@dataclass(frozen=True)
class Filters:
    spans: tuple[Span, ...] = ()
    gates: tuple[Callable[[], Gate], ...] = ()  # each monitor makes its own

    def cut(self, elements: _Elements) -> _Elements:
        part: Any = elements
        for span in self.spans:
            part = part[span.within(len(part))]
        return part  # type: ignore[no-any-return]

    def for_capacity(self, capacity: int) -> tuple["Filters", int]:
        """The filters that count on a PV of so many elements, and how many they leave of them."""
        spans = []
        for span in self.spans:
            if capacity > 1:
                spans.append(span)
                capacity = len(range(capacity)[span.within(capacity)])
        return Filters(tuple(spans), self.gates), capacity


NO_FILTERS = Filters()


@lru_cache(maxsize=256)
def parse_filters(text: str) -> Filters:
    """Read `[start:step:end]`, then a JSON5 map; either may be missing. Raises ValueError."""
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"the filters have more than {MAX_CHARACTERS} characters")
    spans: list[Span] = []
    gates: list[Callable[[], Gate]] = []
    if found := _RANGE.match(text):
        only, start, step, end = found.groups()
        spans.append(Span(*map(_integer, (only or start or 0, step or 1, only or end or -1))))
        text = text[found.end() :]
    for name, options in _read_map(text) if text else ():
        if not isinstance(options, list):
            raise ValueError(f"the options of {name} are not a map")
        if name == "arr":
            given = {_option(key, "s", "i", "e"): _integer(value) for key, value in options}
            spans.append(Span(given.get("s", 0), given.get("i", 1), given.get("e", -1)))
        elif name == "dbnd":
            gates.append(_deadband(options))
        elif name == "dec":
            gates.append(_decimation(options))
        else:
            raise ValueError(f"the filter {name!r} is not supported")
    return Filters(tuple(spans), tuple(gates))


def _read_map(text: str) -> _Options:
    if not _MAP_OF_MAPS.fullmatch(text):
        raise ValueError(f"{text!r} is not a map of filters")
    import json5  # most IOCs never need it

    pairs: _Options = json5.loads(text, object_pairs_hook=list)
    return pairs


def _option(key: str, *names: str) -> str:
    """Base lets a name be cut short."""
    for name in names:
        if name.startswith(key):
            return name
    raise ValueError(f"{key!r} is not one of {', '.join(names)}")


def _number(value: object) -> float:
    if not isinstance(value, int | float | str):
        raise ValueError(f"{value!r} is not a number")
    return float(value)


def _integer(value: object) -> int:
    if isinstance(value, str):  # as C reads it: 0x10 and 020 are both 16
        value = int(value, 8 if re.fullmatch(r"\s*[-+]?0[0-9]+", value) else 0)
    if not -(2**31) <= (number := _number(value)) < 2**31:
        raise ValueError(f"{value} is out of range")
    return int(number)


def _deadband(options: _Options) -> Callable[[], Gate]:
    size, mode = 0.0, "abs"
    for key, value in options:
        name = _option(key, "d", "m", "abs", "rel")
        if name != "m":
            size, mode = _number(value), mode if name == "d" else name
        elif type(value) is int and value in (0, 1):
            mode = ("abs", "rel")[value]
        else:
            mode = _option(str(value), "abs", "rel")
    return partial(Deadband, size, mode == "rel")


def _decimation(options: _Options) -> Callable[[], Gate]:
    every = {_option(key, "n"): value for key, value in options}.get("n")
    if type(every) is not int or _integer(every) < 1:
        raise ValueError("dec needs a whole number n of at least 1")
    return partial(Decimation, every)
