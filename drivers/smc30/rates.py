"""A profile in the controller's terms: start rate S, top rate T and ramp R."""

from functools import lru_cache
from typing import NamedTuple

from drivers.contract import Profile
from drivers.smc30.protocol import (
    MAX_RAMP_STEPS,
    MAX_START_RATE,
    MAX_TOP_RATE,
    MIN_RATE,
    Framing,
    PowerOn,
)

# The start rate is kept odd, and both it and the ramp off their power-on values: see `memory`.
SLOWEST_START, FASTEST_START = MIN_RATE + 1, MAX_START_RATE - 1
USUAL_RAMP_STEPS = PowerOn.RAMP_STEPS + 1
START_CLEARANCE = 3  # more than a rate near the power-on one may be rounded by


class Rates(NamedTuple):
    start: int
    top: int
    ramp_steps: int | None  # with a start rate no lower than the top rate, there is no ramp

    @property
    def profile(self) -> Profile:
        if self.ramp_steps is None:
            return Profile(self.top, 1, self.top)
        return Profile(self.top, (self.top**2 - self.start**2) / (2 * self.ramp_steps), self.start)

    @property
    def ramp_s(self) -> float:
        return 2 * (self.ramp_steps or 0) / (self.start + self.top)


def reads_as(reading: int, rate: int) -> bool:
    """The controller may give back a rate as its timer rounds it, the coarser the faster."""
    return abs(reading - rate) <= 1 + min(rate**2 / 30_000, rate / 10)


def can_be_marker(start_rate: int) -> bool:
    return abs(start_rate - PowerOn.START_RATE) >= START_CLEARANCE


@lru_cache(maxsize=64)
def rates_for(profile: Profile, framing: Framing) -> Rates:
    top = framing.nearest("T", _within(profile.steps_per_s, MIN_RATE, MAX_TOP_RATE))
    start = _within(profile.start_steps_per_s, 0, top)
    start = _within(start | 1 if start == top else (start - 1) | 1, SLOWEST_START, FASTEST_START)
    if not can_be_marker(start):
        start = PowerOn.START_RATE + (START_CLEARANCE if start >= top else -START_CLEARANCE)
    if start >= top:
        return Rates(start, top, None)
    # Only R, in steps, covers the whole range: RS ends at 30000 steps/s², and RT counts in 10 ms.
    ramp = _within((top**2 - start**2) / (2 * max(profile.steps_per_s2, 1e-9)), 1, MAX_RAMP_STEPS)
    ramp = USUAL_RAMP_STEPS if ramp == PowerOn.RAMP_STEPS else framing.nearest("R", ramp)
    return Rates(start, top, ramp)


def homing_rates(profile: Profile, framing: Framing) -> Rates:
    """A search runs at the start rate."""
    speed = min(profile.steps_per_s, FASTEST_START)
    return rates_for(Profile(speed, profile.steps_per_s2, speed), framing)


def quantised(profile: Profile, framing: Framing) -> Profile:
    rates = rates_for(profile, framing)
    if rates.ramp_steps is None:
        return Profile(rates.top, profile.steps_per_s2, rates.top)
    return rates.profile


def _within(value: float, low: int, high: int) -> int:
    return round(min(max(value, low), high))
