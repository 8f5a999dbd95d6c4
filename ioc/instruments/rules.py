"""A condition on motors' positions, which no motion of ours may break.

Each motor is taken to be anywhere between where it is and where it has been told to go, whatever
the others do. So the rule also holds if any of them is stopped early.
"""

import logging
import math
from collections.abc import Callable, Mapping, Sequence

from ioc.channels.loop import Callbacks, Soon
from ioc.instruments.conditions import Condition
from ioc.instruments.intervals import Interval
from ioc.instruments.kinematics import NoSolution
from ioc.instruments.watched import ANYWHERE, Box, Derived, Real

log = logging.getLogger("motorioc")

ROUNDING = 1e-9
PIECES = 32  # in which the way out of a breach is judged

# Whether every box along a way passes a test. It is given the test, and the other motors' box.
Way = Callable[[Callable[[Box], bool], Box], bool]

_RESCALING = frozenset(("OFF", "DIR", "MRES", "BDST", "FRAC"))


class Rule:
    def __init__(
        self, name: str, condition: Condition, terms: Sequence[Real | Derived], message: str
    ) -> None:
        self.name, self._terms, self._message = name, terms, message
        self.reals = tuple(dict.fromkeys(real for term in terms for real in term.reals))
        self.overridden = False
        self.unknown = "its motors have not been seen"  # why it cannot be told whether it holds
        self.breach = ""
        self.on_change = Callbacks()
        self._names = condition.names
        # What must hold together is judged apart: each part minds only its own motors.
        self._parts = {
            part: {
                real
                for name, term in zip(self._names, terms, strict=True)
                for real in term.reals
                if name in part.used
            }
            for part in condition.conjuncts
        }
        self._floors = dict.fromkeys(self._parts, 0.0)  # below which a margin must not sink
        self._sweeps: dict[Real, Interval] = {}  # at the last look
        self._shaken = False  # something has changed that no check has allowed for
        self._look_soon = Soon(self._review)

    def override(self, lifted: bool, by: str) -> None:
        if lifted != self.overridden:
            state = "overridden" if lifted else "in force again"
            log.warning("The rule %s is %s, by %s", self.name, state, by)
        if self.overridden and not lifted:
            for real in self.reals:
                if real.sweep == ANYWHERE:
                    real.interrupt(f"the rule {self.name}, which is in force again")
        self.overridden, self._shaken = lifted, True
        self._review()

    def notice(self, fields: Sequence[str]) -> None:
        """These fields of one of its motors have changed."""
        self._shaken |= not _RESCALING.isdisjoint(fields)
        self._look_soon()

    def objection(self, ends: Mapping[Real, float], sweeps: Box, way: Way | None = None) -> str:
        """Why these motors may not go to `ends`, within `sweeps`; or more exactly, along `way`."""
        if self.overridden:
            return ""
        if unknown := self._why_unknown():
            return f"the rule {self.name}: {unknown}"
        box = {real: sweeps.get(real) or real.sweep for real in self.reals}
        troubled = [
            part
            for part, reals in self._parts.items()
            if not reals.isdisjoint(ends) and self._least(part, box, sign_only=True) < 0
        ]
        here = self._here()
        breached = [part for part in self._parts if self._least(part, here) < 0]
        if not (troubled or breached):
            return ""
        there = here | {real: (end, end) for real, end in ends.items()}
        if breached and not any(self._lessens(part, here, there) for part in breached):
            return f"the rule {self.name}, whose breach this would not lessen: {self._words(box)}"
        for part in troubled:
            passes = self._test(part)
            if not (passes(box) or (way and way(passes, box))):
                return f"the rule {self.name}: {self._words(box)}"
            if part in breached and self._relapses(part, here, ends, box):
                return f"the rule {self.name}, whose breach would grow again: {self._words(box)}"
        return ""

    def _test(self, part: Condition) -> Callable[[Box], bool]:
        """From a breach, or from within a servo's dither of one, it must only get no worse."""
        floor = self._least(part, self._resting())
        if floor >= 0 or math.isinf(floor):
            return lambda box: self._least(part, box, sign_only=True) >= 0
        return lambda box: self._least(part, box) >= floor * (1 + ROUNDING)

    def _lessens(self, part: Condition, here: Box, there: Box) -> bool:
        try:
            before, after = ([low for low, _ in self._ranges(box)] for box in (here, there))
        except NoSolution:
            return False
        if part.margin(after) != part.margin(before):
            return part.margin(after) > part.margin(before)
        # Of the sides of an `or`, only the nearest counts in the margin.
        pairs = list(zip(part.comparisons(before), part.comparisons(after), strict=True))
        return any(a < b for a, b in pairs) and not any(b < min(a, 0) for a, b in pairs)

    def _relapses(self, part: Condition, here: Box, ends: Mapping[Real, float], box: Box) -> bool:
        """Whether the way out of a breach leads on into another, as on the far side of a gap."""
        alone = len(ends) == 1
        lines = {real: (here[real][0], end) for real, end in ends.items()}
        if alone:  # then its backlash and its overshoot count too
            lines = {real: (at, box[real][end > at]) for real, (at, end) in lines.items()}

        def piece(*nodes: int) -> Box:
            """Nodes count back from the end, which must not be rounded into a breach."""
            spans = {
                real: [end + (at - end) * node / PIECES for node in nodes]
                for real, (at, end) in lines.items()
            }
            return {**here, **{real: (min(span), max(span)) for real, span in spans.items()}}

        best = -math.inf
        for node in reversed(range(PIECES)):
            margin = self._least(part, piece(node))
            if alone and best == 0:  # it is out, and what lies between two nodes counts too
                margin = self._least(part, piece(node + 1, node), sign_only=True)
            if margin < best * (1 + ROUNDING):
                return True
            best = min(margin, 0)
        return False

    def _ranges(self, box: Box) -> list[Interval]:
        return [term.range_in(box) for term in self._terms]

    def _least(self, part: Condition, box: Box, sign_only: bool = False) -> float:
        try:
            ranges = self._ranges(box)
        except NoSolution:
            return -math.inf
        return part.surely_holds(ranges) - 1 if sign_only else part.least_margin(ranges)

    def _here(self) -> dict[Real, Interval]:
        return {real: (real.values.readback,) * 2 for real in self.reals}

    def _resting(self) -> Box:
        return {real: real.around(real.values.readback) for real in self.reals}

    def _why_unknown(self) -> str:
        return next(filter(None, (real.unknown for real in self.reals)), "")

    def _words(self, box: Box) -> str:
        def shown(term: Real | Derived) -> str:
            try:
                low, high = term.range_in(box)
            except NoSolution:
                return "undefined"
            if (low, high) == ANYWHERE:
                return "anywhere, since it moves with no target"
            return f"{low + 0.0:.6g}" if low == high else f"{low + 0.0:.6g} to {high + 0.0:.6g}"

        values = (f"{n} = {shown(t)}" for n, t in zip(self._names, self._terms, strict=True))
        return f"{self._message} ({', '.join(values)})"

    def _review(self) -> None:
        was_broken, here = bool(self.breach), self._here()
        self.unknown = self._why_unknown()
        margins = {} if self.unknown else {part: self._least(part, here) for part in self._parts}
        self.breach = self._words(here) if any(m < 0 for m in margins.values()) else ""
        if self.breach and not was_broken:
            log.error("The rule %s is broken: %s", self.name, self.breach)
        worse = [self._has_sunk(part, margin) for part, margin in margins.items()]
        threat = self._threat() or self._out_of_step()
        if not self.overridden:
            reason = self.unknown or (self.breach if any(worse) else "")
            for real in self.reals:
                # A motor that runs by itself is stopped only for what it has done.
                if reason or (threat and real.sweep != ANYWHERE):
                    real.interrupt(f"the rule {self.name}: {reason or threat}")
        self.on_change()

    def _has_sunk(self, part: Condition, margin: float) -> bool:
        sunk = margin < self._floors[part] * (1 + ROUNDING)
        floor = self._least(part, self._resting()) if margin < 0 else 0.0
        # A move that was allowed may give back some of what it has gained, as backlash does.
        if sunk or not any(real.is_vouched_for for real in self._parts[part]):
            self._floors[part] = floor if sunk else max(floor, self._floors[part])
        return sunk

    def _threat(self) -> str:
        """Whether what was allowed has become unsafe, as when another IOC's motor sets out."""
        before, self._sweeps = self._sweeps, {real: real.sweep for real in self.reals}
        shaken, self._shaken = self._shaken, False
        strays = {
            real
            for real, sweep in self._sweeps.items()
            if shaken or _has_strayed(real, sweep, before.get(real))
        }
        # Another IOC's motor has its order for a while before DMOV shows it.
        if self.unknown or all(r.values.done and not r.is_vouched_for for r in self.reals):
            return ""
        for part, reals in self._parts.items():
            if not reals.isdisjoint(strays) and not self._test(part)(self._sweeps):
                return self._words(self._sweeps)
        return ""

    def _out_of_step(self) -> str:
        """Whether an instrument's motors must stop now, since one is not seen to keep up."""
        ahead = {real: stretch for real in self.reals if (stretch := real.stretch_ahead)}
        if self.unknown or not ahead:
            return ""
        box = self._here() | ahead
        for part, reals in self._parts.items():
            if len(reals & ahead.keys()) > 1 and not self._test(part)(box):
                return f"its motors are out of step. {self._words(box)}"
        return ""


def _has_strayed(real: Real, sweep: Interval, before: Interval | None) -> bool:
    if real.stretch_ahead:
        return False  # it is watched for keeping step
    # Its targets have been judged, but not a jump of its readback, as at the end of homing.
    low, high = real.around(real.values.readback) if real.is_vouched_for else sweep
    slack = 2 * real.wander + abs(real.values.step_size) * 1e-6
    return before is None or low < before[0] - slack or high > before[1] + slack


class RuleGuard:
    """Stands before the moves of one of our motors. This is a record's `Guard`."""

    def __init__(self, real: Real, rules: Sequence[Rule]) -> None:
        self._real, self._rules = real, rules

    @property
    def lag_s(self) -> float:
        return self._real.pace().lag_s

    @property
    def in_force(self) -> str:
        return next((f"the rule {rule.name}" for rule in self._rules if not rule.overridden), "")

    def objection(self, way: Sequence[float], afresh: bool = False) -> str:
        real = self._real
        (low, high), (first, last) = real.sweep, real.around(*way)
        if low <= first and last <= high and real.is_vouched_for and not afresh:
            return ""  # it has been judged already
        if (low, high) == ANYWHERE:
            low, high = real.around(real.values.readback)  # it is judged again once it has stopped
        ends, sweeps = {real: way[-1]}, {real: (min(low, first), max(high, last))}
        return next(filter(None, (rule.objection(ends, sweeps) for rule in self._rules)), "")
