"""What a motor has been told to do, against which the board's replies are judged."""

import math
from dataclasses import dataclass, field

from drivers.clock import now
from drivers.slcan.transport import Reading

TRUST_FOR_S = 0.25  # how long one sign of motion is taken to hold


@dataclass
class Motion:
    """With no arguments, motion that something else has started."""

    target: int | None = None
    direction: int = 0
    steps_per_s: float = 0.0
    home_still_s: float = 0.0  # for a home search: how long a standstill shows that it is over
    halted: bool = False  # stopped by us, so only the settling is left
    accepted: bool = False  # and not stopped since, so it should reach its goal
    ramp_ends_at: float = math.inf
    seen_moving_at: float = -math.inf
    settling_since: float | None = None
    still: Reading | None = None  # where a home search was first seen standing
    last: Reading = field(default_factory=lambda: Reading(0, now()))

    @property
    def homing(self) -> bool:
        return self.home_still_s > 0

    @property
    def surely_moving(self) -> bool:
        return now() < min(self.ramp_ends_at, self.seen_moving_at + TRUST_FOR_S)

    def note_moving(self) -> None:
        self.seen_moving_at, self.settling_since, self.still = now(), None, None

    def settling_for_s(self) -> float:
        if self.settling_since is None:
            self.settling_since = now()
        return now() - self.settling_since

    def plausible(self, reading: Reading, slack: int) -> bool:
        """Return whether the motor can have got there from the last reading."""
        step = reading.value - self.last.value
        reach = 1.2 * self.steps_per_s * (reading.time - self.last.time)
        beyond = 0 if self.target is None else (reading.value - self.target) * self.direction
        return abs(step) <= reach + slack and max(beyond, -step * self.direction) <= slack

    def stands_still(self, reading: Reading, slack: int) -> bool:
        if self.still is None or abs(reading.value - self.still.value) > slack:
            self.still, self.settling_since = reading, None
        return reading.time - self.still.time >= self.home_still_s
