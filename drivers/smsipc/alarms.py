"""The status bits, and the load indicator, in words for an operator. No I/O."""

from functools import cache

from drivers.smsipc.channel import Reading
from drivers.smsipc.protocol import SWITCHES, Status

FULL_SPEED = 0.85  # of the nominal one, leaving room for jitter in the sample times
CRAWL_FULL_STEPS_PER_S = 200  # a turn a second: a stepper stops from this within a step
RAMP_MARGIN = 4  # the formula for the ramp is a guess
LATCHING = Status.HARDWARE_ERROR | Status.OVERCURRENT

_FAULTS = {
    SWITCHES: "both limit switches are open: release the emergency stop, or plug in the cable",
    Status.OVERHEATED: "the power stage is over 90 C: let it cool",
    Status.UNDERVOLTAGE: "the motor supply is below 12 V: switch it on",
    Status.OPEN_PHASE: "a motor phase is open: check the motor cable",
    Status.HARDWARE_ERROR: "the card has had a hardware error: write 1 to its Reset",
    Status.OVERCURRENT: "overcurrent: look for a short, then write 1 to the card's Reset",
}


@cache
def fault_words(status: Status, powered: bool) -> str:
    if status & Status.MOVING or not powered:
        status &= ~Status.OPEN_PHASE  # it is inferred from the current, so holds only at standstill
    return "; ".join(words for bits, words in _FAULTS.items() if bits in status)


def jolt_words(steps_per_s: float, microsteps: int, start_steps_per_s: float = 0.0) -> str:
    """Of a stop with no ramp from this speed."""
    if steps_per_s <= max(CRAWL_FULL_STEPS_PER_S * microsteps, start_steps_per_s):
        return ""
    return f"it stopped from {steps_per_s:.0f} steps/s with no ramp, and may have lost steps"


class StallWatch:
    """The load indicator is low on the ramps too, so it counts only at a measured full speed."""

    def __init__(self, steps_per_s: float) -> None:
        self._steps_per_s = steps_per_s
        self._last_low: Reading | None = None

    def stalled(self, counter: Reading, load_is_low: bool) -> bool:
        """Return whether the load was low at both ends of a stretch run at full speed."""
        last, self._last_low = self._last_low, counter if load_is_low else None
        if last is None or not load_is_low:
            return False
        expected_steps = self._steps_per_s * (counter.sampled_at - last.sampled_at)
        return abs(counter.value - last.value) >= FULL_SPEED * expected_steps
