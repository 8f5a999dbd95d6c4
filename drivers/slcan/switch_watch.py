"""Bounds on a home search by its switches. The board leaves its switch for as long as it reads as
pressed, which a broken wire always does, and the manual does not say that it heeds the other one.
"""

from drivers.contract import Profile
from drivers.slcan.protocol import CREEP, HIGH, LOW
from drivers.slcan.transport import Reading

LEAVE_WITHIN_S = 5.0  # of travel at the search's speed, as in the record's own homing
CHATTER_STEPS = 10  # beyond dither, within which a switch that is being left may come on again
NAMES = {LOW: "low", HIGH: "high"}
WIRING = "; see the wiring, limit_switches and inverted_switches"
BOTH_ACTIVE = f"both limit switches are active{WIRING}"


class SwitchWatch:
    def __init__(self, sought: int, profile: Profile, switches: int, start: int) -> None:
        self._sought, self._other = sought, (LOW | HIGH) ^ sought
        # In time, not steps, since a search may set the counter. It may overshoot by a ramp.
        ramp_s = profile.steps_per_s / profile.steps_per_s2
        self._patience_s = CREEP * (LEAVE_WITHIN_S + ramp_s)
        self._pressed_since: float | None = None
        self._leaving_other = bool(switches & self._other)
        self._mark = start  # or where it left the other switch

    def breach(self, switches: int, reading: Reading, dither: int) -> str:
        """Take a sample of the heeded switches, and say why the search must end, if it must."""
        if switches == LOW | HIGH:
            return f"Homing: {BOTH_ACTIVE}"
        if not switches & self._other:
            self._leaving_other = False
        elif self._leaving_other:
            self._mark = reading.value
        elif abs(reading.value - self._mark) > dither + CHATTER_STEPS:
            return f"Homing met the {NAMES[self._other]} switch; are the switches swapped?"
        if not switches & self._sought:
            self._pressed_since = None
        elif self._pressed_since is None:
            self._pressed_since = reading.time
        elif reading.time - self._pressed_since > self._patience_s:
            side, taken_s = NAMES[self._sought], self._patience_s
            return f"Homing: the {side} switch is still active after {taken_s:.0f} s{WIRING}"
        return ""
