"""How far, which way and how long a motion may go, also while no position can be read."""

import math

from drivers.contract import AxisStatus, Capabilities
from drivers.polling.prediction import travel_time_s
from ioc.motor.steps import Leg, Run

STUCK_S = 3.0  # with no change of position; more at speeds of a few steps a second
SLACK_STEPS = 10
SERVO_LAG_S = 0.5  # of travel: a servo may sag or overshoot, which a step counter cannot
# A factor on the predicted time, and seconds on top. A prediction can be far out, so it counts
# for little while the axis is seen to get on.
UNSEEN = (2, 5.0)
SEEN = (10, 30.0)
BOTH_ACTIVE = "Homing: both limit switches are active"


class Bounds:
    """Of one step, from the moment at which it is taken to have begun."""

    def __init__(self, step: Leg | Run, start: AxisStatus, can: Capabilities, time: float) -> None:
        self._step, self._start, self._can, self._began = step, start, can, time
        speed, acceleration = step.profile.steps_per_s, step.profile.steps_per_s2
        self._braking = speed**2 / (2 * acceleration)
        self._slack = SLACK_STEPS + 2 * can.tolerance_steps + can.encoder * speed * SERVO_LAG_S
        self._slack += start.moving * self._braking
        visible = can.tolerance_steps + 5
        self._patience_s = STUCK_S + can.settle_s + travel_time_s(visible, step.profile)
        if isinstance(step, Leg):
            self._direction = 1 if step.target > start.position else -1
            self._reach: float = abs(step.target - start.position)
        else:
            self._direction, self._reach = step.direction, step.travel or math.inf
        self._nominal_s = travel_time_s(self._reach, step.profile) + can.settle_s
        self._travelled = 0.0
        self._mark, self._marked_at = start.position, time  # where it last got on
        self._seen_at = time
        self._last = start

    def astray(self, status: AxisStatus) -> str:
        """Say how the count has left its way, if it has."""
        if self._searching:
            return ""  # a search may turn round, and may set the counter
        made = (status.position - self._start.position) * self._direction
        if made < -self._slack:
            return f"it ran {-made} steps the wrong way"
        if made > self._reach + self._slack:
            return f"it ran {made - self._reach:.0f} steps past its target"
        return ""

    def stands_short(self, status: AxisStatus) -> bool:
        """Take a sample, and say whether it has come to a halt that its controller does not own to.

        Some need several samples to be sure. Motors that must keep in step cannot wait for that.
        """
        last, self._last = self._last, status
        made = abs(status.position - self._start.position)
        due = self._step.profile.steps_per_s * (status.time - last.time)
        cruising = self._braking < made < self._reach - self._braking - self._slack
        return cruising and status.position == last.position and due > 4

    @property
    def spent_at(self) -> float:
        """When a search will have gone its whole travel, if no sample shows it to be slower."""
        left = self._reach + self._braking - self._travelled
        return self._seen_at + left / self._step.profile.steps_per_s

    def breach(self, status: AxisStatus, time: float) -> str:
        """Take a sample, and say why the motion must be stopped, if it must."""
        self._note(status)
        if crossed := self._crossed_switch(status):
            return crossed
        if not status.moving or status.settling:
            return ""
        if self._searching and status.high_switch and status.low_switch:
            return BOTH_ACTIVE
        speed, unseen_s = self._step.profile.steps_per_s, time - self._seen_at
        if self._searching and time > self.spent_at:
            beyond = isinstance(self._step, Run) and self._step.beyond
            return str(beyond or self._hinted("Homing has found nothing within home_travel"))
        if (still_s := self._seen_at - self._marked_at) > self._patience_s:
            return self._hinted(f"Stuck: no progress for {still_s:.0f} s")
        if _exceeds(unseen_s, self._nominal_s, UNSEEN) or _exceeds(
            time - self._began, self._nominal_s, SEEN
        ):
            return self._hinted(
                f"Overdue: still under way after {time - self._began:.0f} s, "
                f"where {self._nominal_s:.1f} s should do"
            )
        end = self._can.max_position if self._direction > 0 else self._can.min_position
        room = (end - status.position) * self._direction
        if math.isinf(self._reach) and room < speed + self._braking:
            return "Stopped before the end of the controller's counter"
        return ""

    @property
    def _searching(self) -> bool:
        return isinstance(self._step, Run) and self._step.search

    def _note(self, status: AxisStatus) -> None:
        self._seen_at = max(self._seen_at, status.time)
        steps = abs(status.position - self._mark)
        if steps > self._can.tolerance_steps or status.settling:
            # A search that sets the counter has not travelled by that much.
            possible = self._step.profile.steps_per_s * (self._seen_at - self._marked_at)
            self._travelled += min(steps, 2 * possible)
            self._mark, self._marked_at = status.position, self._seen_at

    def _crossed_switch(self, status: AxisStatus) -> str:
        """The controller does not stop for the switch that it takes to be behind the stage."""
        start, up = self._start, self._direction > 0
        ahead, behind = (status.high_switch, status.low_switch)[:: self._direction]
        left = abs(status.position - start.position) > self._slack
        was_on_it = start.low_switch if up else start.high_switch
        if behind and left and not (ahead or was_on_it or self._searching):
            return "Stopped: the limit switch behind the stage came on. Are the switches swapped?"
        return ""

    def _hinted(self, reason: str) -> str:
        return f"{reason}; {self._can.stuck_hint}" if self._can.stuck_hint else reason


def _exceeds(taken_s: float, nominal_s: float, allowance: tuple[int, float]) -> bool:
    return taken_s > allowance[0] * nominal_s + allowance[1]
