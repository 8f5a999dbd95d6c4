"""A formula from a configuration file. It is data: parsed once, checked, and never run as code."""

import ast
import math
from collections.abc import Sequence

from simpleeval import SimpleEval

from ioc.instruments import arithmetic
from ioc.instruments.intervals import UNDEFINED, Interval
from ioc.instruments.kinematics import NoSolution, finite_box, listed

_NODES = (ast.Constant, ast.Name, ast.UnaryOp, ast.BinOp, ast.Call)


class Formula:
    """Arithmetic on `names`, whose values are given in that order. Raises FormulaError."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text = " ".join(text.split())
        self.names = tuple(names)
        for name in self.names:
            arithmetic.check_name(name)
        self._tree = arithmetic.parse(text)
        self.used = frozenset(arithmetic.check(self._tree, self.names))
        self._bounds = arithmetic.bounds_of(self._tree, self.names)
        self._evaluator = SimpleEval(
            operators={kind: each.value for kind, each in arithmetic.OPERATORS.items()},
            functions={name: each.value for name, each in arithmetic.FUNCTIONS.items()},
            names=dict(arithmetic.CONSTANTS),
        )
        self._evaluator.nodes = {kind: self._evaluator.nodes[kind] for kind in _NODES}

    def __call__(self, values: Sequence[float]) -> float:
        """A finite float, or NoSolution."""
        self._evaluator.names.update(zip(self.names, map(float, values), strict=True))
        try:
            result: float = self._evaluator.eval(self.text, self._tree)
        except UNDEFINED as error:
            reason = _reason(error)
        else:
            if math.isfinite(result):
                return result
            reason = "the result is not finite"
        raise NoSolution(f"{self.text} has no value at {listed(self.names, values)}: {reason}")

    def bounds(self, ranges: Sequence[Interval]) -> Interval:
        """Bounds on the value, or NoSolution if it may have none somewhere within the ranges."""
        try:
            return self._bounds(finite_box(ranges))
        except UNDEFINED as error:
            box = ", ".join(
                f"{name} from {low:.7g} to {high:.7g}"
                for name, (low, high) in zip(self.names, ranges, strict=True)
            )
            raise NoSolution(f"{self.text} may have no value for {box}: {_reason(error)}") from None


def _reason(error: Exception) -> str:
    if isinstance(error, ZeroDivisionError):
        return "division by zero"
    if isinstance(error, OverflowError):
        return "the result is too large"
    return "a function or a power is outside its domain"
