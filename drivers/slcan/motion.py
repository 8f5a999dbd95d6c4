"""What a motor has been told to do, against which the board's replies are judged."""

from dataclasses import dataclass, field

from drivers.clock import now
from drivers.slcan.transport import Reading

FLAGS_LAG_S = 0.1  # the status word may not show a move that has only just been accepted


@dataclass
class Motion:
    """With no arguments, motion that something else has started."""

    target: int | None = None
    direction: int = 0
    steps_per_s: float = 0.0
    home_still_s: float = 0.0  # for a home search: how long a standstill shows that it is over
    halted: bool = False  # stopped by us, so only the settling is left
    accepted_at: float | None = None  # and not stopped since, so it should reach its goal
    settling_since: float | None = None
    still: tuple[int, int, float] | None = None  # between which counts a search stands, since when
    standing: bool = False
    last: Reading = field(default_factory=lambda: Reading(0, now()))

    @property
    def homing(self) -> bool:
        return self.home_still_s > 0

    @property
    def accepted(self) -> bool:
        return self.accepted_at is not None

    @property
    def only_just_accepted(self) -> bool:
        return self.accepted_at is not None and now() < self.accepted_at + FLAGS_LAG_S

    @property
    def settling(self) -> bool:
        """Whether only one of the driver's waits is left, each of which has its bound."""
        return self.standing or self.settling_since is not None

    def note_moving(self) -> None:
        self.settling_since, self.still, self.standing = None, None, False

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

    def stands_still(self, reading: Reading, dither: int) -> bool:
        count = reading.value
        low, high, since = self.still or (count, count, reading.time)
        low, high = min(low, count), max(high, count)
        self.standing = self.still is not None and high - low <= dither
        if not self.standing:
            low, high, since, self.settling_since = count, count, reading.time, None
        self.still = low, high, since
        return reading.time - since >= self.home_still_s
