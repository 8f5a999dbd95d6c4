"""When a move will end. Only speed depends on this: the controller is always asked."""

import math
from dataclasses import dataclass

from drivers.contract import Profile

STEP_FRACTION = 0.002  # of a round trip
MISS_WEIGHT = 100
MISSES_TO_LEAP = 3
FIRST_PATIENCE = 8  # hits in a row before the steps grow, until a miss has shown where the end is


def travel_time_s(steps: float, profile: Profile) -> float:
    """The duration of a trapezoidal move from rest to rest."""
    top, acceleration = profile.steps_per_s, profile.steps_per_s2
    start = min(profile.start_steps_per_s, top)
    peak = min(top, math.sqrt(acceleration * abs(steps) + start**2))
    cruise = abs(steps) - (peak**2 - start**2) / acceleration
    return 2 * (peak - start) / acceleration + cruise / top


@dataclass
class _Lesson:
    correction_s: float
    streak: int = 0  # hits in a row if positive, misses if negative
    patience: int = FIRST_PATIENCE
    late_s: float = 0.0  # the least overrun in this run of misses


class Predictor:
    """Learns how much earlier or later than its profile says it is best to ask.

    A poll that finds the move over moves the next one a little earlier. One that comes too early
    has wasted a whole transaction, and moves it later by `MISS_WEIGHT` times as much. Moves are
    grouped by duration, since ramps, speeds and latency each err in their own way.
    """

    def __init__(self) -> None:
        self._lessons: dict[int, _Lesson] = {}
        self._step_s = 0.0

    def correction_s(self, nominal_s: float, round_trip_s: float) -> float:
        self._step_s = STEP_FRACTION * max(round_trip_s, 0.002)
        # The question takes time to arrive, and the move began before its command was answered.
        first_guess = _Lesson(-round_trip_s / 3)
        return self._lessons.setdefault(_group(nominal_s), first_guess).correction_s

    def learn(self, nominal_s: float, last_moving_s: float | None, done_s: float) -> None:
        """Take when the axis was last found moving, if it was once due, and when done.

        Both count from the nominal end to the sending of the poll.
        """
        lesson = self._lessons[_group(nominal_s)]
        if last_moving_s is None:
            lesson.streak = max(lesson.streak, 0) + 1
            step_s = self._step_s * 2 ** min(max(lesson.streak - lesson.patience, 0), 10)
            lesson.correction_s = max(min(lesson.correction_s, done_s) - step_s, -nominal_s)
        else:
            lesson.streak, lesson.patience = min(lesson.streak, 0) - 1, 2 * MISS_WEIGHT
            lesson.correction_s += MISS_WEIGHT * self._step_s
            # One very late end is a hiccup of the host; several in a row are the controller.
            first = lesson.streak == -1
            lesson.late_s = last_moving_s if first else min(lesson.late_s, last_moving_s)
            if lesson.streak <= -MISSES_TO_LEAP and lesson.late_s > lesson.correction_s:
                self._lessons[_group(nominal_s)] = _Lesson(lesson.late_s)


def _group(nominal_s: float) -> int:
    return round(2 * math.log2(nominal_s + 0.005))
