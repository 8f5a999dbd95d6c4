"""What a motor has been told to do, against which replies are judged; and what it does untold."""

import asyncio
from dataclasses import dataclass, field

from drivers.clock import now
from drivers.slcan.board import Board
from drivers.slcan.protocol import Command
from drivers.slcan.switch_watch import SwitchWatch
from drivers.slcan.transport import Reading

FLAGS_LAG_S = 0.1  # the status word may not show a move that has only just been accepted
# Drift is so many quick samples that all go one way, which dither hardly ever does...
SAMPLES, SAMPLE_S = 6, 0.02
# ...or, if too slow for that, so many strides one way, each wider than any dither.
STRIDES, STRIDE_WITHIN_S = 3, 5.0
STILL_S = (0.15, 3.0)  # the shortest and longest time with no headway that ends it


@dataclass
class Search:
    """A board may keep `cal` from an earlier search, so that one cut short looks like a success."""

    mode: int
    repeatable: bool  # a second one from its end comes back to the same place
    watch: SwitchWatch
    unvouched: bool = False  # `cal` was set before it, and has not been seen clear
    ends: list[int] = field(default_factory=list)


@dataclass
class Motion:
    """With no arguments, motion that something else has started."""

    target: int | None = None
    direction: int = 0
    steps_per_s: float = 0.0
    home_still_s: float = 0.0  # for a home search: how long a standstill shows that it is over
    search: Search | None = None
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


class Drift:
    """Tells motion that the status word does not show from dither, and from a single shove.

    A stage may coast or sag with its servo off, and a calibration may not set the move flag.
    """

    def __init__(self, board: Board) -> None:
        self.moving = False
        self._board = board
        self._mark: Reading | None = None  # where it last stood, or has got to
        self._direction = self._strides = 0
        self._still_s = 0.0

    def rests_at(self, reading: Reading | None) -> None:
        self.moving, self._mark, self._direction = False, reading, 0

    async def look(self, reading: Reading, dither: int) -> Reading:
        """Take a reading, and more if need be; return the last. `dither` is from peak to peak."""
        mark = self._mark = self._mark or reading
        step, taken_s = reading.value - mark.value, reading.time - mark.time
        if self.moving and step * self._direction > 0:
            self._advance(mark, reading, dither)
        elif abs(step) > dither:
            onward = (
                sign(step) == self._direction and abs(step) * STRIDE_WITHIN_S > dither * taken_s
            )
            self._strides = self._strides + 1 if onward else 1
            self.moving, self._mark, self._direction = False, reading, sign(step)
            if self._strides < STRIDES:
                return await self._look_closely(reading, dither)
            self._advance(mark, reading, dither)
        elif self.moving and taken_s > self._still_s:
            self.rests_at(reading)
        return reading

    async def _look_closely(self, first: Reading, dither: int) -> Reading:
        last, direction = first, 0
        for _ in range(SAMPLES):
            await asyncio.sleep(SAMPLE_S)
            before, last = last, await self._board.confirmed(Command.RP, quick=True)
            direction = direction or sign(last.value - before.value)
            if (last.value - before.value) * direction <= 0:
                return await self._board.confirmed(Command.RP, first=last)
        self._advance(first, last, dither)
        return last

    def _advance(self, start: Reading, end: Reading, dither: int) -> None:
        step = end.value - start.value
        stride_s = dither * (end.time - start.time) / abs(step)
        self._still_s = min(max(stride_s, STILL_S[0]), STILL_S[1])
        self.moving, self._mark, self._direction = True, end, sign(step)


def sign(number: int) -> int:
    return (number > 0) - (number < 0)
