"""Between steps/s and the card's speed, ramp and prescaler codes. No I/O."""

import math
from dataclasses import dataclass
from functools import lru_cache

from drivers.contract import Profile

CLOCK_HZ = 16e6
DEFAULT_PRESCALER = 3
MAX_SPEED_CODE = 255
CLOSE_ENOUGH = 0.01  # of the speed; within this, the ramp decides


@dataclass(frozen=True, slots=True)
class Codes:
    prescaler: int
    speed: int = 1
    ramp: int = 1

    @property
    def steps_per_s(self) -> float:
        return self.speed * CLOCK_HZ / (65536 << self.prescaler)

    @property
    def steps_per_s2(self) -> float:
        return self.ramp * CLOCK_HZ**2 / (1 << 2 * self.prescaler + 29)


@lru_cache(maxsize=1024)
def choose_codes(profile: Profile, prescalers: range, max_ramp_code: int) -> Codes:
    """The prescaler scales both speed and ramp. Meet the speed first, then the ramp."""

    def nearest(prescaler: int) -> Codes:
        unit = Codes(prescaler)
        return Codes(
            prescaler,
            round(min(max(profile.steps_per_s / unit.steps_per_s, 1), MAX_SPEED_CODE)),
            round(min(max(profile.steps_per_s2 / unit.steps_per_s2, 1), max_ramp_code)),
        )

    def errors(codes: Codes) -> tuple[float, float, float]:
        speed_error = _error(codes.steps_per_s, profile.steps_per_s)
        ramp_error = _error(codes.steps_per_s2, profile.steps_per_s2)
        return max(speed_error, CLOSE_ENOUGH), ramp_error, speed_error

    return min(map(nearest, prescalers), key=errors)


def _error(actual: float, wanted: float) -> float:
    return abs(math.log(actual / min(max(wanted, 1e-3), 1e9)))
