"""A stage on a motor: ramps, switches, and a true position that no counter can redefine."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from drivers.clock import now

NO_TRIP = (-math.inf, math.inf)

Then = Callable[[bool], None]


@dataclass(frozen=True, slots=True)
class _Segment:
    """A stretch of constant acceleration, in one direction."""

    time: float
    position: float
    velocity: float
    acceleration: float
    duration: float

    def at(self, elapsed: float) -> tuple[float, float]:
        velocity = self.velocity + self.acceleration * elapsed
        return self.position + (self.velocity + velocity) / 2 * elapsed, velocity

    def time_to(self, position: float, direction: int) -> float | None:
        distance = (position - self.position) * direction
        if distance <= 0:
            return 0.0
        speed = self.velocity * direction
        square = speed**2 + 2 * self.acceleration * direction * distance
        if math.isinf(distance) or square < 0:
            return None
        elapsed = 2 * distance / (speed + math.sqrt(square))
        return elapsed if elapsed <= self.duration + 1e-9 else None


class Stage:
    """Positions are steps from the centre of travel.

    Motion is worked out when someone looks, so an idle or unwatched stage costs nothing, and a
    switch acts at its exact position however late the event loop runs. Read any property of the
    stage before state that a `then` callback changes.
    """

    def __init__(self) -> None:
        self.low_switch: float = -5000
        self.high_switch: float = 5000
        self.home_mark: float = 0
        self.starts = 0  # of motion from rest
        self.travel = 0.0  # steps in either direction, for tests of moves made twice
        self._demand = 0.0
        self._velocity = 0.0
        self._slip = 0.0
        self._jammed_at: float | None = None
        self._segments: list[_Segment] = []
        self._goal, self._trip = 0.0, NO_TRIP
        self._end_time = 0.0
        self._end = (0.0, 0.0, False)  # position, velocity, tripped
        self._then: Then | None = None
        self._event_time: float | None = None

    @property
    def position(self) -> int:
        """Where the stage really is."""
        self.advance()
        return round(self._demand - self._slip if self._jammed_at is None else self._jammed_at)

    @property
    def demand(self) -> int:
        """Where the motor has been driven to. Differs from `position` once the stage has jammed."""
        self.advance()
        return round(self._demand)

    @property
    def velocity(self) -> float:
        self.advance()
        return self._velocity

    @property
    def moving(self) -> bool:
        self.advance()
        return bool(self._segments)

    @property
    def at_low_switch(self) -> bool:
        return self.position <= self.low_switch

    @property
    def at_high_switch(self) -> bool:
        return self.position >= self.high_switch

    @property
    def jammed(self) -> bool:
        return self._jammed_at is not None

    @property
    def time(self) -> float:
        """Now; inside a `then` callback, the moment at which the motion ended."""
        return now() if self._event_time is None else self._event_time

    def move_to(
        self,
        demand: float,
        speed: float,
        acceleration: float,
        start_speed: float = 0.0,
        *,
        trip: tuple[float, float] = NO_TRIP,
        then: Then | None = None,
    ) -> None:
        """Drive from the present velocity to rest at `demand`, which may be infinite.

        Motion ends early when the true position, going down, reaches `trip[0]` or, going up,
        `trip[1]`. `then` is told whether it tripped, and may start the next motion, which after a
        trip carries on from the velocity there; otherwise the stage stops dead.
        """
        self.advance()
        floor = min(start_speed, speed)
        position, velocity = self._demand, self._velocity
        ramps: list[tuple[float, float, float]] = []
        braking = math.copysign(max(velocity**2 - floor**2, 0) / (2 * acceleration), velocity)
        if velocity and (demand - position - braking) * velocity < 0:
            ramps += _ramp(
                velocity, math.copysign(min(floor, abs(velocity)), velocity), acceleration
            )
            position, velocity = position + braking, 0.0
        sign, distance = math.copysign(1, demand - position), abs(demand - position)
        if distance:
            first = max(abs(velocity), floor)
            top = min(speed, math.sqrt(acceleration * distance + (first**2 + floor**2) / 2))
            ramped = (abs(top**2 - first**2) + top**2 - floor**2) / (2 * acceleration)
            ramps += _ramp(sign * first, sign * top, acceleration)
            ramps.append((sign * top, 0.0, max(distance - ramped, 0) / top))
            ramps += _ramp(sign * top, sign * floor, acceleration)
        self._plan(ramps, demand, trip, then)

    def brake(
        self,
        acceleration: float,
        stop_speed: float = 0.0,
        *,
        trip: tuple[float, float] = NO_TRIP,
        then: Then | None = None,
    ) -> None:
        """Ramp down to `stop_speed`, and stop."""
        velocity = self.velocity
        last = math.copysign(min(stop_speed, abs(velocity)), velocity)
        distance = math.copysign((velocity**2 - last**2) / (2 * acceleration), velocity)
        self._plan(_ramp(velocity, last, acceleration), round(self._demand + distance), trip, then)

    def halt(self) -> None:
        """Stop dead, and forget `then`."""
        self.advance()
        self._segments, self._then = [], None
        self._demand, self._velocity = round(self._demand), 0.0

    def jam(self, jammed: bool = True) -> None:
        """Block the stage, so that the motor's demand runs on without it; or free it."""
        position = self.position
        self._jammed_at = position if jammed else None
        self._slip = round(self._demand) - position
        self._replan()

    def push_to(self, position: int) -> None:
        """Move the stage by hand, which no step counter notices."""
        self._slip = self.demand - position
        if self.jammed:
            self._jammed_at = position
        self._replan()

    def advance(self) -> None:
        """Catch up with the clock, calling `then` for each motion that has ended."""
        if self._event_time is not None or not self._segments:
            return
        time = now()
        while self._segments and time >= self._end_time:
            self._follow(self._end_time)
            self._demand, self._velocity, tripped = self._end
            then, self._then, self._segments = self._then, None, []
            self._event_time = self._end_time
            try:
                if then:
                    then(tripped)
            finally:
                self._event_time = None
            if not self._segments:
                self._velocity = 0.0
        if self._segments:
            self._follow(time)

    def _follow(self, time: float) -> None:
        while True:
            segment = self._segments[0]
            position, self._velocity = segment.at(min(time - segment.time, segment.duration))
            self.travel += abs(position - self._demand)
            self._demand = position
            if len(self._segments) == 1 or time < self._segments[1].time:
                return
            del self._segments[0]

    def _plan(
        self,
        ramps: list[tuple[float, float, float]],
        end: float,
        trip: tuple[float, float],
        then: Then | None,
    ) -> None:
        at_rest = not self._segments and self._event_time is None
        time, position = self.time, self._demand
        # The empty first segment gives even a motion of no length an end, and so its callback.
        self._segments, self._then = [_Segment(time, position, 0, 0, 0)], then
        self._goal, self._trip = end, trip
        for velocity, acceleration, duration in ramps:
            segment = _Segment(time, position, velocity, acceleration, duration)
            self._segments.append(segment)
            if math.isinf(duration):
                break
            time, position = time + duration, segment.at(duration)[0]
        self._find_end()
        self.starts += at_rest and self._end_time > self.time

    def _find_end(self) -> None:
        """Work out when and where the motion under way will end, by a trip or at its goal."""
        self._end = (self._goal, 0.0, False)
        for segment in self._segments:
            self._end_time = segment.time + segment.duration
            if self.jammed or not (segment.velocity or segment.acceleration):
                continue
            direction = 1 if (segment.velocity or segment.acceleration) > 0 else -1
            edge = self._trip[direction > 0] + self._slip
            if (elapsed := segment.time_to(edge, direction)) is not None:
                self._end_time = segment.time + elapsed
                position = edge if elapsed else round(segment.position)
                self._end = (position, segment.at(elapsed)[1], True)
                return

    def _replan(self) -> None:
        """The stage has slipped against the motor, so it meets its switches at another time."""
        if self._segments:
            first = self._segments[0]
            elapsed = min(self.time - first.time, first.duration)
            self._segments[0] = _Segment(
                self.time, *first.at(elapsed), first.acceleration, first.duration - elapsed
            )
            self._find_end()


def _ramp(first: float, last: float, acceleration: float) -> list[tuple[float, float, float]]:
    """Return velocity, acceleration and duration, unless there is no change to make."""
    if first == last:
        return []
    return [(first, math.copysign(acceleration, last - first), abs(last - first) / acceleration)]
