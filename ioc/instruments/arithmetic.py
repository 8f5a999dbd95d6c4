"""The language of formulas and conditions: what may be written, and the bounds of each part.

Text is parsed, never run. Every number is a float and there are no loops, so the cost of an
evaluation is bounded by the length of the text.
"""

import ast
import difflib
import keyword
import math
import operator
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from ioc.instruments import intervals
from ioc.instruments.intervals import Interval, monotonic

MAX_LENGTH = 1000
MAX_DEPTH = 50


class FormulaError(ValueError):
    """The text is not a formula or a condition. The message says why."""


class Operation(NamedTuple):
    value: Callable[..., float]
    bounds: Callable[..., Interval]
    arguments: int | None = 1
    """None for two or more."""


def _smooth(function: Callable[[float], float]) -> Operation:
    return Operation(function, monotonic(function))


def _whole(function: Callable[[float], int]) -> Operation:
    def value(x: float) -> float:
        return float(function(x))

    return Operation(value, monotonic(value, exact=True))


CONSTANTS = {"pi": math.pi, "tau": math.tau, "e": math.e}
OPERATORS: dict[type[ast.AST], Operation] = {
    ast.Add: Operation(operator.add, intervals.add, 2),
    ast.Sub: Operation(operator.sub, intervals.subtract, 2),
    ast.Mult: Operation(operator.mul, intervals.multiply, 2),
    ast.Div: Operation(operator.truediv, intervals.divide, 2),
    ast.Mod: Operation(operator.mod, intervals.modulo, 2),
    # Unlike **, math.pow refuses to give a complex number.
    ast.Pow: Operation(math.pow, intervals.power, 2),
    ast.USub: Operation(operator.neg, intervals.negate),
    ast.UAdd: Operation(operator.pos, lambda a: a),
}
FUNCTIONS: dict[str, Operation] = {
    "abs": Operation(abs, intervals.absolute),
    "min": Operation(min, intervals.least, None),
    "max": Operation(max, intervals.greatest, None),
    "sqrt": Operation(math.sqrt, monotonic(math.sqrt, exact=True)),
    "hypot": Operation(math.hypot, intervals.hypot, 2),
    "pow": OPERATORS[ast.Pow],
    "exp": _smooth(math.exp),
    "log": _smooth(math.log),
    "log10": _smooth(math.log10),
    "sin": Operation(math.sin, intervals.sin),
    "cos": Operation(math.cos, intervals.cos),
    "tan": Operation(math.tan, intervals.tan),
    "asin": _smooth(math.asin),
    "acos": _smooth(math.acos),
    "atan": _smooth(math.atan),
    "atan2": Operation(intervals.bearing, intervals.atan2, 2),
    "sinh": _smooth(math.sinh),
    "cosh": Operation(math.cosh, intervals.cosh),
    "tanh": _smooth(math.tanh),
    "degrees": Operation(math.degrees, monotonic(math.degrees, exact=True)),
    "radians": Operation(math.radians, monotonic(math.radians, exact=True)),
    "floor": _whole(math.floor),
    "ceil": _whole(math.ceil),
    "round": _whole(round),
}


def check_name(name: str) -> None:
    if not (name.isascii() and name.isidentifier()) or keyword.iskeyword(name):
        raise FormulaError(
            f"{name!r} cannot be a name in a formula: use letters, digits and underscores, "
            "with no digit first, and no word such as 'in' or 'lambda'"
        )


def parse(text: str) -> ast.expr:
    """The tree of one expression, whose parts are yet to be checked."""
    if len(text) > MAX_LENGTH:
        raise FormulaError(f"it has {len(text)} characters, and {MAX_LENGTH} is the most")
    if "#" in text:
        # Once the lines are joined, a comment would silently swallow those after it.
        raise FormulaError("it cannot hold a comment (#)")
    line = " ".join(text.split())
    if not line:
        raise FormulaError("it is empty")
    too_deep = FormulaError(f"it nests more than {MAX_DEPTH} operations")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(line, mode="eval").body
    except (SyntaxError, ValueError) as error:
        reason = error.msg if isinstance(error, SyntaxError) else error
        raise FormulaError(f"{line!r} does not parse: {reason}") from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise too_deep
    return tree


def _unknown(kind: str, name: str, known: Iterable[str]) -> FormulaError:
    by_lower = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    hint = f"did you mean {by_lower[close[0]]!r}?" if close else f"there are {', '.join(known)}"
    return FormulaError(f"unknown {kind} {name!r}; {hint}")


def _operation(node: ast.expr) -> tuple[Operation, list[ast.expr]]:
    """What an inner node does, and to what."""
    match node:
        case ast.BinOp(left, op, right) if type(op) in OPERATORS:
            return OPERATORS[type(op)], [left, right]
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return OPERATORS[type(op)], [operand]
        case ast.BinOp(op=ast.BitXor()):
            raise FormulaError("write a power with **, not ^")
        case ast.Call(ast.Name(name), operands, []):
            if name not in FUNCTIONS:
                raise _unknown("function", name, FUNCTIONS)
            wanted = FUNCTIONS[name].arguments
            if len(operands) != wanted if wanted else len(operands) < 2:
                count = {1: "1 argument", 2: "2 arguments", None: "2 or more arguments"}[wanted]
                raise FormulaError(f"{name} takes {count}, not {len(operands)}")
            return FUNCTIONS[name], operands
    raise FormulaError(
        f"{ast.unparse(node)!r} is not arithmetic: "
        "use numbers, names, + - * / % ** and functions such as sqrt(x)"
    )


def check(node: ast.expr, names: Sequence[str]) -> list[str]:
    """Refuse all but arithmetic on `names`, and make its numbers floats. Gives each name's uses."""
    if isinstance(node, ast.Name):
        if node.id not in names and node.id not in CONSTANTS:
            raise _unknown("name", node.id, names)
        return [node.id] if node.id in names else []
    if isinstance(node, ast.Constant) and type(node.value) in (int, float):
        assert isinstance(node.value, int | float)
        if node.value > 1e308:
            raise FormulaError("it holds a number that is too large")
        node.value = float(node.value)
        return []
    return [name for operand in _operation(node)[1] for name in check(operand, names)]


def _closure(node: ast.expr, names: Sequence[str], bounds: bool) -> Callable[[Any], Any]:
    if isinstance(node, ast.Name) and node.id in names:
        return operator.itemgetter(names.index(node.id))
    if isinstance(node, ast.Name | ast.Constant):
        number = CONSTANTS[node.id] if isinstance(node, ast.Name) else node.value
        constant = (number, number) if bounds else number
        return lambda _: constant
    operation, operands = _operation(node)
    apply = operation.bounds if bounds else operation.value
    parts = [_closure(operand, names, bounds) for operand in operands]
    first, last = parts[0], parts[-1]
    if len(parts) == 1:
        return lambda inputs: apply(first(inputs))
    if len(parts) == 2:
        return lambda inputs: apply(first(inputs), last(inputs))
    return lambda inputs: apply(*[part(inputs) for part in parts])


def value_of(node: ast.expr, names: Sequence[str]) -> Callable[[Sequence[float]], float]:
    """Checked arithmetic, as a function of the names' values."""
    return _closure(node, names, bounds=False)


def bounds_of(node: ast.expr, names: Sequence[str]) -> Callable[[Sequence[Interval]], Interval]:
    """Checked arithmetic, as a function of the names' finite ranges."""
    return _closure(node, names, bounds=True)
