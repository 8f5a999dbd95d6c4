"""A rule's condition: whether it holds at a point, by how much, and whether all over a box."""

from __future__ import annotations

import ast
import copy
import heapq
import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from ioc.instruments import arithmetic
from ioc.instruments.arithmetic import FormulaError
from ioc.instruments.intervals import UNDEFINED, Interval, closed

MAX_SPLITS = 48
# The margin of `a < b` where a equals b. So a condition holds exactly where its margin is >= 0.
_JUST_BREACHED = -math.ulp(0.0)
_OPPOSITES: dict[type[ast.cmpop], type[ast.cmpop]] = {
    ast.Lt: ast.GtE,
    ast.LtE: ast.Gt,
    ast.Gt: ast.LtE,
    ast.GtE: ast.Lt,
    ast.Eq: ast.NotEq,
    ast.NotEq: ast.Eq,
}


class _Clause(NamedTuple):
    margin: Callable[[Sequence[float]], float]
    floor: Callable[[Sequence[Interval]], float]
    """A lower bound on the margin."""
    used: frozenset[str]
    tangled: frozenset[str]
    """The names whose second use can make the floor too low. Only these are worth bisecting."""
    parts: tuple[_Clause, ...] = ()
    every: bool = False
    """Whether all of the parts must hold, or one."""

    def flattened(self, only_every: bool) -> list[_Clause]:
        if not self.parts or (only_every and not self.every):
            return [self]
        return [leaf for part in self.parts for leaf in part.flattened(only_every)]


class Condition:
    """Comparisons of formulas, joined by `and`, `or` and `not`. Raises FormulaError.

    Values and ranges are given in the order of `names`; a range's ends may be infinite. Where
    any part is undefined, or a value is not a number, the condition does not hold, and its margin
    is minus infinity.
    """

    def __init__(self, text: str, names: Sequence[str]) -> None:
        self.text = " ".join(text.split())
        self.names = tuple(names)
        for name in self.names:
            arithmetic.check_name(name)
        self._take(_clause(arithmetic.parse(text), self.names, negated=False))

    def _take(self, clause: _Clause) -> Condition:
        self._clause, self.used = clause, clause.used
        self._tangled = [i for i, name in enumerate(self.names) if name in clause.tangled]
        return self

    @property
    def conjuncts(self) -> list[Condition]:
        """The conditions that must all hold for this one to."""
        return [copy.copy(self)._take(part) for part in self._clause.flattened(only_every=True)]

    def comparisons(self, values: Sequence[float]) -> list[float]:
        """The margin of each comparison in it."""
        leaves = self._clause.flattened(only_every=False)
        return [copy.copy(self)._take(leaf).margin(values) for leaf in leaves]

    def holds(self, values: Sequence[float]) -> bool:
        return self.margin(values) >= 0

    def margin(self, values: Sequence[float]) -> float:
        """How far the condition is from breaking, or if negative, how far it is breached.

        A comparison's is the difference of its sides; `and` takes the least, `or` the greatest.
        """
        if not all(map(math.isfinite, values)):
            return -math.inf
        try:
            return self._clause.margin(values)
        except UNDEFINED:
            return -math.inf

    def surely_holds(self, ranges: Sequence[Interval]) -> bool:
        """Whether it holds all over the box. It may err, but only toward False."""
        return self._search(ranges, sign_only=True) >= 0

    def least_margin(self, ranges: Sequence[Interval]) -> float:
        """A number that the margin is nowhere below, in the box."""
        return self._search(ranges, sign_only=False)

    def _floor(self, box: Sequence[Interval]) -> float:
        try:
            return self._clause.floor(box)
        except UNDEFINED:
            return -math.inf

    def _search(self, ranges: Sequence[Interval], *, sign_only: bool) -> float:
        """Halve whichever piece of the box has the lowest floor, and give the lowest left."""
        try:
            whole = closed(ranges)
        except ValueError:
            return -math.inf
        floor = self._floor(whole)
        if sign_only and floor >= 0:
            return floor
        pieces = [(floor, whole)]
        for _ in range(MAX_SPLITS):
            floor, box = pieces[0]
            sides = [i for i in self._tangled if box[i][0] < _middle(box[i]) < box[i][1]]
            if not sides or (sign_only and floor >= 0):
                break
            found = self.margin([_middle(side) for side in box])
            if found <= floor or (sign_only and found < 0):
                break
            index = self._best_side(box, sides, whole)
            (low, high), middle = box[index], _middle(box[index])
            heapq.heappop(pieces)
            for side in (low, middle), (middle, high):
                half = _with(box, index, side)
                heapq.heappush(pieces, (max(floor, self._floor(half)), half))
        return pieces[0][0]

    def _best_side(self, box: list[Interval], sides: list[int], whole: list[Interval]) -> int:
        """The side whose width lowers the floor most; or else the one that was halved least."""

        def promise(index: int) -> tuple[float, float]:
            (low, high), middle = box[index], _middle(box[index])
            left = (high - low) / (whole[index][1] - whole[index][0])
            return self._floor(_with(box, index, (middle, middle))), left

        return max(sides, key=promise) if len(sides) > 1 else sides[0]


def _middle(side: Interval) -> float:
    return (side[0] + side[1]) / 2


def _with(box: list[Interval], index: int, side: Interval) -> list[Interval]:
    return [*box[:index], side, *box[index + 1 :]]


def _clause(node: ast.expr, names: Sequence[str], *, negated: bool) -> _Clause:
    """`not` is carried down to the comparisons, so that only lower bounds are ever needed."""
    match node:
        case ast.UnaryOp(ast.Not(), operand):
            return _clause(operand, names, negated=not negated)
        case ast.BoolOp(op, operands):
            clauses = [_clause(operand, names, negated=negated) for operand in operands]
            return _joined(clauses, every=isinstance(op, ast.And) != negated)
        case ast.Compare(first, ops, others) if all(type(op) in _OPPOSITES for op in ops):
            clauses = [
                _comparison(left, _OPPOSITES[type(op)] if negated else type(op), right, names)
                for left, op, right in zip([first, *others], ops, others, strict=False)
            ]
            return _joined(clauses, every=not negated)
    raise FormulaError(
        f"{ast.unparse(node)!r} is not a condition: "
        "compare with < <= > >= == or !=, and join comparisons with 'and', 'or' and 'not'"
    )


def _joined(clauses: list[_Clause], *, every: bool) -> _Clause:
    if len(clauses) == 1:
        return clauses[0]
    pick = min if every else max
    margins, floors = [each.margin for each in clauses], [each.floor for each in clauses]
    uses = [name for each in clauses for name in each.used]
    tangled = frozenset(name for each in clauses for name in each.tangled)
    return _Clause(
        lambda values: pick([margin(values) for margin in margins]),
        lambda box: pick([floor(box) for floor in floors]),
        frozenset(uses),
        # Each side of an `and` must hold all over the box, but those of an `or` may share it out.
        tangled if every else tangled | _repeated(uses),
        tuple(clauses),
        every,
    )


def _comparison(
    left: ast.expr, kind: type[ast.cmpop], right: ast.expr, names: Sequence[str]
) -> _Clause:
    if kind in (ast.Lt, ast.LtE):
        left, right = right, left
    excess: ast.expr = ast.BinOp(left, ast.Sub(), right)
    uses = arithmetic.check(excess, names)
    if kind in (ast.Eq, ast.NotEq):
        excess = ast.Call(ast.Name("abs"), [excess], [])
    if kind is ast.Eq:
        excess = ast.UnaryOp(ast.USub(), excess)
    value, bounds = arithmetic.value_of(excess, names), arithmetic.bounds_of(excess, names)
    at_zero = _JUST_BREACHED if kind in (ast.Lt, ast.Gt, ast.NotEq) else 0.0

    def margin(values: Sequence[float]) -> float:
        result = value(values)
        if not math.isfinite(result):
            raise OverflowError("the result is too large")
        return result or at_zero

    return _Clause(margin, lambda box: bounds(box)[0] or at_zero, frozenset(uses), _repeated(uses))


def _repeated(uses: list[str]) -> frozenset[str]:
    return frozenset(name for name, count in Counter(uses).items() if count > 1)
