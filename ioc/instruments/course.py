"""The line along which a convoy's motors go together, for the rules to judge."""

import math
from collections.abc import Callable, Mapping, Sequence

from ioc.instruments.intervals import Interval
from ioc.instruments.rules import Rule
from ioc.instruments.watched import Box, OwnReal, Real
from ioc.motor import coordinates
from ioc.motor.ticket import Ticket

MAX_BOXES = 2000  # some 30 ms
FINEST = 8  # pieces to one lag


class _Track:
    """One motor's part. The ramps delay all alike, so it runs at one speed."""

    def __init__(self, real: Real, ticket: Ticket) -> None:
        values, self._real = real.values, real
        self.start, self.end = values.readback, real.end_for(ticket.target)
        self._backlash = values.backlash * coordinates.direction(values) * (self.start != self.end)
        self._speed = real.speed_at(ticket.speed, ticket.ramp_s)
        self.takes_s = abs(self.end - self.start) / self._speed
        pace, ramp_s = real.pace(), real.ramp_at(ticket.speed, ticket.ramp_s)
        # The third poll keeps a sample that is merely late from counting as out of step.
        self.lag_s = pace.lag_s + pace.poll_s + ramp_s * bool(self.takes_s)
        # With FRAC its first leg ends so far from the target, and its retries take their own time.
        self._miss = (values.fraction - 1) * (self.end - self.start)
        self._past = self.end + max(values.fraction - 1, 0) * self._backlash  # after the backlash
        self._keeps_step = real.keeps_step(ticket)

    def between(self, first_s: float, last_s: float) -> Interval:
        if not self._keeps_step:
            first_s, last_s = 0, self.takes_s
        passed = [self._at(first_s), self._at(last_s)]
        if abs(self.end - passed[1]) <= abs(self._backlash):
            passed += [self._past, self.end - self._backlash]
        if self._backlash and abs(self.end - passed[0]) < abs(self._backlash):
            passed.append(self.end - self._backlash)
        if self._miss and abs(self.end - passed[1]) <= abs(self._miss):
            short = self.end - math.copysign(self._miss, self.end - self.start)
            passed += [short, self.end, self.end + self._miss]
        return self._real.around(*passed)

    def _at(self, time_s: float) -> float:
        if time_s >= self.takes_s:
            return self.end
        return self.start + math.copysign(self._speed * max(time_s, 0), self.end - self.start)


def objection(rules: Sequence[Rule], tickets: Mapping[Real, Ticket]) -> str:
    """Any motor may fall behind by as long as it takes to notice that, and to stop the rest."""
    tracks = {real: _Track(real, ticket) for real, ticket in tickets.items()}
    ends = {real: track.end for real, track in tracks.items() if track.takes_s}
    if not ends:
        return ""
    lag_s = max(tracks[real].lag_s for real in ends)
    total_s = max(track.takes_s for track in tracks.values())

    def way(passes: Callable[[Box], bool], others: Box) -> bool:
        pieces = [(0.0, total_s)]
        for _ in range(MAX_BOXES):
            first, last = pieces.pop()
            box = {real: track.between(first - lag_s, last) for real, track in tracks.items()}
            if not passes({**others, **box}):
                if last - first < lag_s / FINEST:
                    return False
                pieces += [(first, (first + last) / 2), ((first + last) / 2, last)]
            if not pieces:
                return True
        return False

    sweeps = {real: track.between(-lag_s, total_s) for real, track in tracks.items()}
    concerned = (rule for rule in rules if not ends.keys().isdisjoint(rule.reals))
    return next(filter(None, (rule.objection(ends, sweeps, way) for rule in concerned)), "")


def line_up(rules: Sequence[Rule], tickets: Mapping[Real, Ticket]) -> None:
    """A motor that could not make its move alone trails those that could.

    It starts after them and stops before them, so a cable that fails in between harms nothing.
    """

    def could_go_alone(real: Real, track: _Track) -> bool:
        ends, sweeps = {real: track.end}, {real: track.between(0, track.takes_s)}
        return not any(rule.objection(ends, sweeps) for rule in rules if real in rule.reals)

    tracks = {real: _Track(real, t) for real, t in tickets.items() if isinstance(real, OwnReal)}
    movers = {real: track for real, track in tracks.items() if track.takes_s}
    if len(movers) > 1:
        leaders = [tickets[real] for real, track in movers.items() if could_go_alone(real, track)]
        for real in movers:
            if tickets[real] not in leaders:
                tickets[real].leaders = leaders
