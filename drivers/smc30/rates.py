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

# The start rate is kept odd, and the ramp off its power-on value: see `memory`.
SLOWEST_START, FASTEST_START = MIN_RATE + 1, MAX_START_RATE - 1
USUAL_RAMP_STEPS = PowerOn.RAMP_STEPS + 1


class Rates(NamedTuple):
    start: int
    top: int
    ramp_steps: int | None  # with a start rate no lower than the top rate, there is no ramp


@lru_cache(maxsize=64)
def rates_for(profile: Profile, framing: Framing) -> Rates:
    top = framing.nearest("T", _within(profile.steps_per_s, MIN_RATE, MAX_TOP_RATE))
    start = _within(profile.start_steps_per_s, 0, top)
    start = _within(start | 1 if start == top else (start - 1) | 1, SLOWEST_START, FASTEST_START)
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
    start, top, ramp_steps = rates_for(profile, framing)
    if ramp_steps is None:
        return Profile(top, profile.steps_per_s2, top)
    return Profile(top, (top**2 - start**2) / (2 * ramp_steps), start)


def _within(value: float, low: int, high: int) -> int:
    return round(min(max(value, low), high))
