"""CALC expressions, with the precedence and the arithmetic of EPICS base on x86-64."""

import math
import operator
import random
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

LETTERS = "ABCDEFGHIJKLMNOPQRSTU"
MAX_NESTING = 80
_INT_MIN = -(2**31)

_Function = Callable[..., float]


class CalcError(ValueError):
    pass


class _Call(NamedTuple):
    function: _Function
    arguments: int


_Step = float | str | _Call  # a number, a variable, or a function of the results before it


@dataclass(frozen=True)
class Calc:
    text: str
    inputs: frozenset[str]  # the letters that it uses
    _steps: tuple[_Step, ...]

    def evaluate(self, values: Mapping[str, float], previous: float = 0.0) -> float:
        """A letter with no value is 0, and `previous` is VAL. Never raises."""
        stack: list[float] = []
        for step in self._steps:
            if isinstance(step, _Call):
                first = len(stack) - step.arguments
                stack[first:] = [float(step.function(*stack[first:]))]
            elif isinstance(step, str):
                stack.append(float(previous if step == "VAL" else values.get(step, 0)))
            else:
                stack.append(step)
        return stack[0]


def compile_calc(text: str) -> Calc:
    """Raises CalcError."""
    steps = tuple(_Compiler(text).compile())
    return Calc(text, frozenset(s for s in steps if isinstance(s, str)) - {"VAL"}, steps)


def _as_in_c(function: _Function, numpy_name: str) -> _Function:
    """Where Python raises, C and numpy give NaN or an infinity."""

    def call(*arguments: float) -> float:
        try:
            return function(*arguments)
        except (ArithmeticError, ValueError):
            import numpy as np

            with np.errstate(all="ignore"):
                return float(getattr(np, numpy_name)(*arguments))

    return call


def _signed(bits: int) -> int:
    return (bits - _INT_MIN) % 2**32 + _INT_MIN


def _integer(number: float) -> int:
    return int(number) if _INT_MIN - 1 < number < 2**31 else _INT_MIN


def _bits(number: float) -> int:
    """Bit 31 may be given by a negative number or by a large positive one."""
    if number < 0:
        return _integer(number)
    return _signed(int(number)) if number < 2**63 else 0


def _remainder(left: float, right: float) -> float:
    divisor = _integer(right)
    return int(math.fmod(_integer(left), divisor)) if divisor else math.nan


def _extreme(choose: Callable[[Iterable[float]], float]) -> _Function:
    return lambda *numbers: math.nan if any(map(math.isnan, numbers)) else choose(numbers)


def _whole(function: Callable[[float], int]) -> _Function:
    return lambda x: math.copysign(function(x), x) if math.isfinite(x) else x


_POWER = _as_in_c(math.pow, "power")
# From the loosest to the tightest. All group from the left, and a prefix binds tighter still.
_LEVELS: tuple[dict[str, _Function], ...] = (
    {
        "||": lambda a, b: bool(a or b),
        **dict.fromkeys(("|", "OR"), lambda a, b: _bits(a) | _bits(b)),
        "XOR": lambda a, b: _bits(a) ^ _bits(b),
    },
    {
        "&&": lambda a, b: bool(a and b),
        **dict.fromkeys(("&", "AND"), lambda a, b: _bits(a) & _bits(b)),
        "<<": lambda a, b: _signed(_bits(a) << _bits(b) % 32),
        ">>": lambda a, b: _bits(a) >> _bits(b) % 32,
        ">>>": lambda a, b: _bits(a) % 2**32 >> _bits(b) % 32,
    },
    {
        **dict.fromkeys(("=", "=="), operator.eq),
        **dict.fromkeys(("#", "!="), operator.ne),
        "<": operator.lt,
        "<=": operator.le,
        ">": operator.gt,
        ">=": operator.ge,
    },
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": _as_in_c(operator.truediv, "divide"), "%": _remainder},
    {"^": _POWER, "**": _POWER},
)
_INFIX = {
    name: (level, each) for level, names in enumerate(_LEVELS) for name, each in names.items()
}
_OF_ONE: dict[str, _Function] = {
    "-": operator.neg,
    "!": operator.not_,
    **dict.fromkeys(("~", "NOT"), lambda x: ~_bits(x)),
    "ABS": abs,
    "CEIL": _whole(math.ceil),
    "FLOOR": _whole(math.floor),
    "NINT": lambda x: _integer(x + 0.5 if x >= 0 else x - 0.5),
    "ISINF": lambda x: math.copysign(1, x) if math.isinf(x) else 0,
    **dict.fromkeys(("SQR", "SQRT"), _as_in_c(math.sqrt, "sqrt")),
    **dict.fromkeys(("LN", "LOGE"), _as_in_c(math.log, "log")),
    "LOG": _as_in_c(math.log10, "log10"),
    "ACOS": _as_in_c(math.acos, "arccos"),
    "ASIN": _as_in_c(math.asin, "arcsin"),
    **{
        name.upper(): _as_in_c(getattr(math, name), name)
        for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "ATAN": math.atan,
}
_OF_TWO: dict[str, _Function] = {
    "ATAN2": lambda x, y: math.atan2(y, x),  # the other way round from C
    "FMOD": _as_in_c(math.fmod, "fmod"),
}
_OF_MANY: dict[str, _Function] = {
    "MAX": _extreme(max),
    "MIN": _extreme(min),
    "FINITE": lambda *numbers: all(map(math.isfinite, numbers)),
    "ISNAN": lambda *numbers: any(map(math.isnan, numbers)),
}
_OPERANDS: dict[str, _Step] = {
    **{name: name for name in (*LETTERS, "VAL")},
    "PI": math.pi,
    "D2R": math.pi / 180,
    "R2D": 180 / math.pi,
    **dict.fromkeys(("INF", "INFINITY"), math.inf),
    "NAN": math.nan,
    "RNDM": _Call(random.random, 0),
}


def _longest_of(*names: str) -> re.Pattern[str]:
    return re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))


# Names need no space between them: AANDB is A AND B.
_OPERAND = _longest_of("(", *_OPERANDS, *_OF_ONE, *_OF_TWO, *_OF_MANY)
_OPERATOR = _longest_of(*_INFIX, *"?:,)", ":=")
_NUMBER = re.compile(r"0X[0-9A-F]+|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:E[-+]?[0-9]+)?")


class _Compiler:
    def __init__(self, text: str) -> None:
        self._rest = text.upper().strip()
        self._steps: list[_Step] = []

    def compile(self) -> list[_Step]:
        self._expression(0)
        if self._next_operator() == ":=":
            raise CalcError("an access rule may not assign with :=")
        if self._rest:
            raise self._expected("an operator")
        return self._steps

    def _expected(self, what: str) -> CalcError:
        where = f"`{self._rest[:20]}`" if self._rest else "the end"
        return CalcError(f"expected {what} at {where}")

    def _skip(self, word: str) -> None:
        if not self._rest.startswith(word):
            raise self._expected(f"'{word}'")
        self._rest = self._rest[len(word) :].lstrip()

    def _next_operator(self) -> str:
        found = _OPERATOR.match(self._rest)
        return found[0] if found else ""

    def _expression(self, depth: int) -> None:
        self._infix(0, depth)
        if self._next_operator() == "?":
            for mark in "?:":
                self._skip(mark)
                self._expression(depth + 1)
            self._steps.append(_Call(lambda test, yes, no: yes if test else no, 3))

    def _infix(self, lowest: int, depth: int) -> None:
        self._operand(depth)
        while (name := self._next_operator()) in _INFIX and _INFIX[name][0] >= lowest:
            level, function = _INFIX[name]
            self._skip(name)
            self._infix(level + 1, depth + 1)
            self._steps.append(_Call(function, 2))

    def _operand(self, depth: int) -> None:
        if depth > MAX_NESTING:
            raise CalcError(f"it is nested past the limit of {MAX_NESTING} levels")
        found = _NUMBER.match(self._rest) or _OPERAND.match(self._rest)
        if not found:
            raise self._expected("a number, a letter from A to U or a function")
        word = found[0]
        self._skip(word)
        if found.re is _NUMBER:
            self._steps.append(_number(word))
        elif word in _OPERANDS:
            self._steps.append(_OPERANDS[word])
        elif word == "(":
            self._expression(depth + 1)
            self._skip(")")
        else:
            count = self._arguments(depth + 1)
            wanted = count if word in _OF_MANY else 2 if word in _OF_TWO else 1
            if count != wanted:
                raise CalcError(f"{word} is given {count} values, and takes {wanted}")
            self._steps.append(_Call((_OF_ONE | _OF_TWO | _OF_MANY)[word], count))

    def _arguments(self, depth: int) -> int:
        """A single argument needs no parentheses."""
        if not self._rest.startswith("("):
            self._operand(depth)
            return 1
        count = 0
        while count == 0 or self._next_operator() == ",":
            self._skip("," if count else "(")
            self._expression(depth)
            count += 1
        self._skip(")")
        return count


def _number(word: str) -> float:
    if word.startswith("0X"):
        if (bits := int(word, 16)) < 2**32:
            return float(_signed(bits))
    elif math.isfinite(number := float(word)):
        return number
    raise CalcError(f"the number {word[:20]} is too large")
