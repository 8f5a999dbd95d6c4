"""What a record makes of its drive's reports. This is the poller's `Listener`."""

import logging

from drivers.clock import now
from drivers.contract import AxisStatus
from ioc.motor import coordinates, settings
from ioc.motor.health import Stop
from ioc.motor.motion import Motion
from ioc.motor.parts import Part, State
from ioc.motor.steps import Cause, Define, Phase, Run, Shortfall
from ioc.motor.trace import Trace

log = logging.getLogger("motorioc")


class Reports(Part):
    def __init__(self, state: State, motion: Motion) -> None:
        super().__init__(state)
        self.trace, self._motion = Trace(), motion
        self._connected_once = False
        self._lose_sight()

    @property
    def sample_time(self) -> float:
        if self._health.offline or self._values.uses_outside_encoder:
            return now()
        return self._readback.status.time

    def started(self) -> None:
        self.trace.begin(now(), self._values.readback)
        self._motion.started()
        self._poster.publish()

    def sampled(self, status: AxisStatus) -> None:
        phase = self._motion.phase
        # A sample during a definition may be from before it; `ended` brings the one that counts.
        if phase is Phase.DEFINING or (phase is Phase.IDLE and not self._readback.is_news(status)):
            return
        self._readback.observe(status)
        self.trace.add(self.sample_time, self._values.readback)
        if phase is Phase.IDLE:
            self._watch_idle(status)
        else:
            self._motion.watch(status)
        self._values.status_update = 0
        if status.moving or phase in (Phase.IDLE, Phase.PAUSED):
            self._poster.publish()  # the last sample of a step goes out with `ended`

    def ended(self, status: AxisStatus, refusal: str, cause: Cause = Cause.FAULT) -> None:
        step, position = self._motion.step, self._position
        if isinstance(step, Define):
            self._defined(step, status, refusal)
        if status.moving or (status.homed and not isinstance(step, Run)):
            position.lose_sight()  # as when a stop has come too late to end a search
        position.searching, position.moving = False, status.moving
        self._health.stop = Stop.NOT_OBEYED if status.moving else Stop.SETTLED
        self._motion.ended(refusal, cause)
        self._poster.publish()

    def lost(self, reason: str) -> None:
        self._health.offline = reason
        self._values.status_update = 0
        if isinstance(step := self._motion.step, Define):
            self._position.distrust(
                f"the controller was lost while taking the count {step.position}"
            )
            self._position.moving = False
        self._lose_sight()
        self._motion.abandon(Shortfall(Cause.UNAVAILABLE, "Interrupted: the controller was lost"))
        self._poster.publish()

    def recover(self, status: AxisStatus, kept: bool, objection: str) -> int | None:
        can, position, show = self._drive.capabilities, self._position, self._readback.as_user
        count, message = None, ""
        position.change_controller(status, can, show)
        if not kept or position.imported:
            mode = self._values.restore_mode
            count, message = position.restore(status, can, mode, objection, show)
        elif not self._connected_once:
            message = position.adopt(status, can, show)
        if position.doubt and not (kept and self._connected_once):
            log.error("%s: position unknown: %s", self._values.name, position.doubt)
        if message:
            self._health.report(message)
        return count

    def regained(self, status: AxisStatus) -> None:
        values, first = self._values, not self._connected_once
        self._connected_once, self._position.imported = True, False
        self._health.offline, self._health.stop = "", Stop.SETTLED
        settings.follow_tolerance(values, self._drive.capabilities)
        self._readback.observe(status)
        self._position.moving = status.moving
        coordinates.sync_target(values)
        if first:
            values.limit_violated = bool(coordinates.side_outside(values, values.dial_readback))
        self._watch_idle(status)
        self._poster.publish()

    def _defined(self, step: Define, status: AxisStatus, refusal: str) -> None:
        superseded = self._motion.redefining and self._readback.status.position != step.position
        if superseded and not refusal:
            return
        error = abs(status.position - step.position)
        if refusal or error > self._drive.capabilities.tolerance_steps:
            self._position.distrust(f"the controller did not take the count {step.position}")
        else:
            self._position.define(status.position)
            if step.provisional:
                self._position.distrust("the counter was preset to give a home search room")
        self._readback.observe(status)

    def _lose_sight(self) -> None:
        self._position.lose_sight()
        if self._position.moving:
            self._drive.ensure_stopped()  # a jog or a program has no one left to end it

    def _watch_idle(self, status: AxisStatus) -> None:
        if not status.moving:
            if self._position.moving:
                coordinates.sync_target(self._values)
            self._position.moving, self._health.stop = False, Stop.SETTLED
        elif self._health.stop is not Stop.NOT_OBEYED:
            if not self._health.outcome_alarm:
                self._health.outcome = ""
            self._motion.follow_external()
