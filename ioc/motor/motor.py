"""One motor: what it makes of the controller's reports, and how it tells its observers."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace

from drivers.clock import now
from drivers.contract import Axis, AxisStatus
from ioc.channels.text import printable
from ioc.motor import coordinates
from ioc.motor.bounds import Bounds
from ioc.motor.fields import Condition, Spmg
from ioc.motor.health import Health
from ioc.motor.motion import Drive, Motion
from ioc.motor.options import AxisOptions
from ioc.motor.plans import Planner
from ioc.motor.position import Position
from ioc.motor.settings import PutError
from ioc.motor.steps import Cause, Define, Leg, Phase, Plan, Run, Shortfall
from ioc.motor.values import Values

log = logging.getLogger("motorioc")

BUTTONS = ("JOGF", "JOGR", "HOMF", "HOMR")
MESSAGE = "message"  # stands among the changed fields when the message has changed

Observer = Callable[[Iterable[str]], None]


class Motor:
    def __init__(
        self, values: Values, axis: Axis, drive: Drive, options: AxisOptions, position: Position
    ) -> None:
        self.values, self.axis, self.drive = values, axis, drive
        self.options, self.position = options, position
        self.health = Health()
        self.planner = Planner(values, axis, options, position)
        self.motion = Motion(values, self.planner, position, drive, self.finish)
        self.message = ""
        self.observers: list[Observer] = []
        self.after_finish: Callable[[Shortfall | None], None] = lambda _: None  # raises DMOV
        self.power_pending = 0  # CNEN puts that the controller has not yet confirmed
        self.actions_pending = 0  # the driver's own actions, which may change the count
        self._outside_reading: float | None = None
        self._connected_once = False
        self._count_sample = self.status  # the latest while a new count is being defined
        self._count_superseded = False
        self._show(replace(self.status, position=position.steps or 0))
        coordinates.sync_target(values)
        self._lose_sight()
        self.publish()

    @property
    def may_be_moving(self) -> bool:
        return self.health.may_be_moving(self.position)

    @property
    def status(self) -> AxisStatus:
        return self.planner.status

    @property
    def jog_direction(self) -> int:
        direction: int = self.values["JOGF"] - self.values["JOGR"]
        return direction

    @property
    def homing(self) -> bool:
        return bool(self.values["HOMF"] or self.values["HOMR"]) and not self.motion.aborting

    @property
    def redefining(self) -> bool:
        """Whether the counter is taking a value that a client gave it. Nothing moves meanwhile."""
        return self.motion.phase is Phase.DEFINING and not self.planner.has_moved

    def publish(self) -> None:
        """Tell the observers what has changed, with DMOV first if it fell and last if it rose."""
        values, health, facts = self.values, self.health, (self.values, self.status, self.position)
        values.status_bits = health.status_bits(*facts, self.axis.capabilities)
        values.condition, values.severity = health.alarm(*facts)
        message = printable(health.message(*facts))
        if message != self.message:
            self.message = message
            values["AMSG"] = message.encode()[:39].decode(errors="ignore")
            values.repost(MESSAGE)
        if not values.changed:
            return
        changed, values.changed = list(values.changed), {}
        if "DMOV" in changed:
            changed.remove("DMOV")
            changed.insert(len(changed) if values.done else 0, "DMOV")
        for observer in self.observers:
            observer(changed)

    def report(self, message: str, alarm: Condition | None = None) -> None:
        self.health.outcome, self.health.outcome_alarm = message, alarm
        if message:
            log.warning("%s: %s", self.values.name, printable(message))

    def report_shortfall(self, shortfall: Shortfall) -> None:
        alarm = None
        if shortfall.cause is Cause.FAULT:
            alarm = Condition.STATE
        elif shortfall.cause is Cause.RECALLED:
            if self.health.outcome_alarm:
                return  # about another request, which has failed all the same
        elif self.options.strict:
            alarm = Condition.SOFT
        self.values.limit_violated |= shortfall.cause in (Cause.LIMIT, Cause.COUNTER)
        self.report(f"{shortfall} (at {self.values.show(self.values.readback)})", alarm)

    def refused(self, field: str, reason: str) -> PutError:
        """Say in the message and the log why a put was refused."""
        complaint = self.health.complaint = f"{field} refused: {reason}"
        log.warning("%s: %s", self.values.name, printable(complaint))
        self.publish()
        return PutError(complaint)

    def begin(self) -> None:
        """Show that a request is under way."""
        self.values.done = False
        self.publish()

    def finish(self, shortfall: Shortfall | None) -> None:
        values = self.values
        for button in BUTTONS:
            values[button] = 0
        if shortfall:
            self.report_shortfall(shortfall)
            if shortfall.cause is not Cause.MISSED:
                coordinates.sync_target(values)
        if values.go_mode == Spmg.MOVE and self.planner.has_moved:
            values.go_mode = values["LSPG"] = Spmg.PAUSE
        self.planner.has_moved = False
        values.moving = values.raw_velocity = 0
        self.after_finish(shortfall)

    def halt(self, why: str, cause: Cause) -> None:
        """Stop whatever is under way, and forget the target."""
        values = self.values
        self.health.stop_waits = bool(self.health.offline)
        if self.motion.phase in (Phase.IDLE, Phase.PAUSED):
            self.drive.ensure_stopped()
        if self.motion.phase is not Phase.IDLE and not self.redefining:
            short_of = f", short of {values.show(values.target)}" if self.motion.is_move else ""
            self.motion.abort(Shortfall(cause, f"Stopped by {why}{short_of}"))

    def redefine(self, steps: int) -> None:
        """Give the counter a new value. The readback shows it at once, so it is never half way."""
        self.position.moving, self._count_superseded = True, self.redefining
        self._show(replace(self.status, position=steps))
        self.begin()
        self.motion.start(iter([Define(steps)]))

    def presume_moving(self) -> None:
        """The controller is about to be told something that may set the motor going."""
        self.position.moving = True

    def show_readback(self) -> None:
        self._show(self.status)

    def outside_reading(self, reading: float | None, link: str) -> None:
        """Take the value of the outside encoder; None if it is not to be had."""
        self._outside_reading = reading
        lost = self.values.uses_outside_encoder and reading is None
        was_lost = self.health.encoder_lost
        self.health.encoder_lost = f"The readback link RDBL '{link}' is lost" if lost else ""
        if lost:
            self.motion.abort(Shortfall(Cause.UNAVAILABLE, self.health.encoder_lost))
        self.show_readback()
        if was_lost and not lost and self.motion.phase is Phase.IDLE:
            coordinates.sync_target(self.values)
        self.publish()

    # What the drive reports:

    def started(self) -> None:
        step = self.motion.step
        if isinstance(step, Leg | Run):
            self.motion.bounds = Bounds(step, self.status, self.axis.capabilities, now())
            self.values.moving = True
            sign = 1 if self.values.commanded_up else -1
            self.values.raw_velocity = sign * round(step.profile.steps_per_s)
            self.publish()

    def sampled(self, status: AxisStatus) -> None:
        values, phase = self.values, self.motion.phase
        if phase is Phase.IDLE and not self._is_news(status):
            self.planner.status = status
            return
        if phase is Phase.DEFINING:
            self._count_sample = status  # shown by `ended`; this may be from before the definition
            return
        self._observe(status)
        if phase is Phase.IDLE:
            self._watch_idle(status)
        else:
            self._watch_motion(status)
        values.status_update = 0
        if status.moving or phase in (Phase.IDLE, Phase.PAUSED):
            self.publish()  # the last sample of a step goes out with `ended`

    def ended(self, refusal: str) -> None:
        step, status = self.motion.step, self.status
        superseded, self._count_superseded = self._count_superseded, False
        if isinstance(step, Define) and (refusal or not superseded):
            status = self._count_sample
            error = abs(status.position - step.position)
            if refusal or error > self.axis.capabilities.tolerance_steps:
                self.position.distrust(f"the controller did not take the count {step.position}")
            else:
                self.position.define(status.position)
                if step.provisional:
                    self.position.distrust("the counter was preset to give a home search room")
            self._observe(status)
        if status.moving or (status.homed and not isinstance(step, Run)):
            self.position.lose_sight()  # as when a stop has come too late to end a search
        self.position.searching = False
        self.position.moving = self.health.unstoppable = status.moving
        self.motion.ended(refusal)
        self.publish()

    def lost(self, reason: str) -> None:
        self.health.offline = reason
        self.values.status_update = 0
        if isinstance(step := self.motion.step, Define):
            self.position.distrust(
                f"the controller was lost while taking the count {step.position}"
            )
            self.position.moving = False
        self._lose_sight()
        self.motion.abandon(Shortfall(Cause.UNAVAILABLE, "Interrupted: the controller was lost"))
        self.publish()

    def recover(self, status: AxisStatus, kept: bool, objection: str) -> int | None:
        can, position = self.axis.capabilities, self.position
        count, message = None, ""
        if not kept or position.imported:
            mode = self.values.restore_mode
            count, message = position.restore(status, can, mode, objection, self._as_user)
        elif not self._connected_once:
            message = position.adopt(status, can, self._as_user)
        if position.doubt and not (kept and self._connected_once):
            log.error("%s: position unknown: %s", self.values.name, position.doubt)
        if message:
            self.report(message)
        return count

    def regained(self, status: AxisStatus) -> None:
        values, first = self.values, not self._connected_once
        self._connected_once, self.health.offline = True, ""
        self.health.stop_waits = self.health.unstoppable = False
        self.position.imported = False
        self._observe(status)
        self.position.moving = status.moving
        coordinates.sync_target(values)
        if first:
            values.limit_violated = bool(coordinates.side_outside(values, values.dial_readback))
        self._watch_idle(status)
        self.publish()

    def _lose_sight(self) -> None:
        self.position.lose_sight()
        if self.position.moving:
            self.drive.ensure_stopped()  # a jog or a program has no one left to end it

    def _is_news(self, status: AxisStatus) -> bool:
        """Most idle samples are not, and this is all that they cost."""
        return bool(
            self.values.status_update
            or self.position.moving
            or self.position.microsteps != self.axis.capabilities.microsteps
            or status.enabled != self.values.powered
            or status != self.status
        )

    def _observe(self, status: AxisStatus) -> None:
        doubted, fault = self.position.doubt, self.status.fault
        self.position.moving |= bool(self.actions_pending) and status != self.status
        self.position.observe(status, self.axis.capabilities, self._as_user)
        if self.position.doubt and not doubted:
            log.error("%s: position unknown: %s", self.values.name, self.position.doubt)
        if status.fault and not fault:
            log.error("%s: %s", self.values.name, status.fault)
        if status.moving and status.position != self.values.counter:
            self.values.travelling_up = status.position > self.values.counter
        self._show(status)

    def _show(self, status: AxisStatus) -> None:
        values, self.planner.status = self.values, status
        values.counter = status.position
        if self.axis.capabilities.encoder:
            values.encoder_counter = status.position
        if not values.uses_outside_encoder:
            coordinates.set_readback(values, status.position * values.step_size)
        elif self._outside_reading is not None:
            coordinates.set_readback(values, self._outside_reading * values.outside_step_size)
        values.moving = status.moving
        if not status.moving:
            values.raw_velocity = 0
        switches = (status.low_switch, status.high_switch)
        values.raw_low_switch, values.raw_high_switch = switches
        values.low_switch, values.high_switch = switches[:: coordinates.raw_sense(values)]
        values.at_home = status.at_home
        if not self.power_pending and not self.health.offline:
            values.powered = status.enabled

    def _watch_idle(self, status: AxisStatus) -> None:
        if not status.moving:
            if self.position.moving:
                coordinates.sync_target(self.values)
            self.position.moving = self.health.unstoppable = False
        elif not self.health.unstoppable:
            self.health.outcome = ""
            self.values.done = False
            self.motion.follow_external(self._sync())

    def _sync(self) -> Plan:
        coordinates.sync_target(self.values)
        yield from ()

    def _watch_motion(self, status: AxisStatus) -> None:
        motion, bounds = self.motion, self.motion.bounds
        astray = bounds.astray(status) if bounds else ""
        if (status.fault or astray) and self.position.moving:
            if not self.axis.capabilities.encoder:
                self.position.distrust(astray or "steps may have been lost to a fault")
            motion.abort(Shortfall(Cause.FAULT, f"Stopped: {status.fault or astray}"))
        elif bounds and (reason := status.cut_short or bounds.breach(status, now())):
            motion.abort(Shortfall(Cause.FAULT, reason))
        elif motion.phase is Phase.EXTERNAL and status.moving and self._leaves_soft_limits():
            motion.abort(Shortfall(Cause.LIMIT, "Stopped: it was running beyond the soft limits"))
        elif motion.phase is Phase.JOGGING and status.moving and self.jog_direction:
            try:
                self.planner.check_jog(self.jog_direction)
            except Shortfall as shortfall:
                motion.abort(shortfall)

    def _leaves_soft_limits(self) -> bool:
        values = self.values
        if self.position.doubt and not values.uses_outside_encoder:
            return False
        heading = coordinates.raw_sense(values) * (1 if values.travelling_up else -1)
        return coordinates.side_outside(values, values.dial_readback) == heading

    def _as_user(self, steps: int) -> str:
        return self.values.show(coordinates.to_user(self.values, steps * self.values.step_size))
