"""Requests for motion: which are accepted, in what order, and when their puts complete."""

import asyncio
import logging
import math
from collections import deque
from typing import NamedTuple

from ioc.motor import coordinates
from ioc.motor.fields import FIELDS, Spmg
from ioc.motor.motor import BUTTONS, Motor
from ioc.motor.settings import PutError
from ioc.motor.steps import Cause, Leg, Phase, Shortfall

log = logging.getLogger("motorioc")

MAX_QUEUED = 100
POSITIONS = ("VAL", "DVAL", "RVAL", "RLV")
TARGETS = (*POSITIONS, "TWF", "TWR")
JOGS = ("JOGF", "JOGR")

Completion = asyncio.Future[None] | None


class _Request(NamedTuple):
    field: str
    value: float
    completion: Completion
    # As they were at the put: a calibration that waits its turn must never become a move.
    calibrating: bool
    offset_frozen: bool


class Requests:
    def __init__(self, motor: Motor) -> None:
        self._motor, self._values = motor, motor.values
        self._queue: deque[_Request] = deque()
        self._taking = False
        motor.after_finish = self._take_next

    def submit(self, field: str, value: float, waits: bool) -> Completion:
        motor, values = self._motor, self._values
        completion = asyncio.get_running_loop().create_future() if waits else None
        calibrating = values.calibrating and field in TARGETS
        request = _Request(field, value, completion, calibrating, bool(values.offset_frozen))
        # What is barred now is refused now: by its turn the bar might have been lifted.
        held = values.go_mode == Spmg.STOP or not values.powered
        barred = values.disabled or (held and not calibrating)
        if barred or not (motor.redefining or (waits and (motor.waiting or self._queue))):
            self._apply(request)
        elif len(self._queue) < MAX_QUEUED:
            self._queue.append(request)
        else:
            raise PutError(f"{MAX_QUEUED} puts are waiting already")
        return completion

    def _take_next(self, shortfall: Shortfall | None) -> None:
        # A stop has emptied the queue itself; what is in it now was asked for afterwards.
        if shortfall and shortfall.cause is not Cause.HALTED:
            self.drop_queued()
        if self._taking:
            return  # a request that is over at once would otherwise recurse
        motor, self._taking = self._motor, True
        while self._queue and not motor.waiting and not motor.redefining:
            request = self._queue.popleft()
            try:
                if self._values.puts_disabled:
                    raise PutError("puts are disabled by DISP")
                self._apply(request)
            except PutError as error:
                refusal = motor.refused(request.field, str(error))
                if request.completion:
                    request.completion.set_exception(refusal)
            motor.publish()
        self._taking = False

    def drop_queued(self, field: str | None = None) -> None:
        dropped = [put for put in self._queue if field in (None, put.field)]
        self._queue = deque(put for put in self._queue if field not in (None, put.field))
        for put in dropped:
            log.warning("%s: dropped the queued %s=%g", self._values.name, put.field, put.value)
            if put.completion:
                put.completion.set_result(None)

    def _apply(self, request: _Request) -> None:
        motor, field, completion = self._motor, request.field, request.completion
        if self._values.disabled:
            self._motor.refused(field, "the axis is disabled")
        elif motor.homing:
            raise PutError("the axis is homing")
        else:
            try:
                if field in TARGETS:
                    self._new_target(request)
                elif field in JOGS:
                    self._jog(field)
                else:
                    self._home(field)
            except Shortfall as shortfall:
                self._decline(field, shortfall)
            else:
                if completion and not self._values.done:
                    motor.waiting.append(completion)
                    return
        if completion:
            completion.set_result(None)

    def _decline(self, field: str, shortfall: Shortfall) -> None:
        """Forget the request. DMOV still pulses, since ophyd would wait for it for ever."""
        motor, values = self._motor, self._values
        pulse = values.done and field not in JOGS
        motor.report_shortfall(shortfall)
        if pulse:
            motor.begin()
            values.done = True
            motor.publish()
        if shortfall.cause is Cause.COUNTER:
            raise PutError(str(shortfall))

    def _require_connection(self) -> None:
        if self._motor.health.offline:
            raise Shortfall(Cause.UNAVAILABLE, "The request was refused")

    def _require_ready(self, may_pause: bool = False) -> None:
        motor, values, status = self._motor, self._values, self._motor.status
        self._require_connection()
        if motor.health.encoder_lost:
            raise Shortfall(Cause.UNAVAILABLE, "The request was refused")
        if status.fault and not status.stalled:
            raise Shortfall(Cause.UNAVAILABLE, f"Refused: {status.fault}")
        if not values.powered:
            raise Shortfall(Cause.FAULT, "Refused: the motor's power is off (CNEN)")
        if values.go_mode == Spmg.STOP or (values.go_mode == Spmg.PAUSE and not may_pause):
            mode = FIELDS["SPMG"].choices[values.go_mode]
            raise Shortfall(Cause.BLOCKED, f"Refused: SPMG is {mode}")

    def _accept(self, button: str = "") -> None:
        for field in BUTTONS:
            self._values[field] = field == button
        self._values.limit_violated = False
        self._motor.report("")

    def _new_target(self, request: _Request) -> None:
        motor, values, field, value = self._motor, self._values, request.field, request.value
        user: float | None = None
        if field in ("DVAL", "RVAL"):
            dial = value * (values.step_size if field == "RVAL" else 1)
        else:
            change = {"RLV": value, "TWF": values.tweak, "TWR": -values.tweak}
            # During a stop or a jog, VAL still holds a target that has been given up.
            start = values.target if values.done or motor.motion.is_move else values.readback
            user = start + change[field] if field in change else value
            dial = coordinates.to_dial(values, user)
        if request.calibrating:
            self._calibrate(dial, user, request.offset_frozen)
            return
        self._require_ready(may_pause=True)
        if motor.position.doubt and not values.uses_outside_encoder:
            raise Shortfall(Cause.UNAVAILABLE, "The move was refused")
        legs = motor.planner.legs_to(dial)
        self._accept()
        coordinates.set_target(values, dial, user)
        motor.begin()
        self._head_for(legs)

    def _head_for(self, legs: list[Leg]) -> None:
        motor, motion, step = self._motor, self._motor.motion, self._motor.motion.step
        plan = motor.planner.move()
        if not motion.is_move or not isinstance(step, Leg):
            motion.start(plan, pausable=True)
            return
        way = 1 if self._values.commanded_up else -1
        goal = legs[0].target if legs else motor.status.position
        further = (goal - step.target) * way >= 0
        if further and goal != motor.status.position and motor.axis.capabilities.retarget:
            motion.retarget(plan)
            return
        deadband = abs(self._values.backlash) + self._values.retry_deadband
        deadband *= self._values.new_target_factor / abs(self._values.step_size)
        overshoots = (step.target - goal) * way > deadband
        motion.start(
            plan, pausable=True, stop_first=overshoots and bool(self._values.stops_for_new_target)
        )

    def _calibrate(self, dial: float, user: float | None, offset_frozen: bool) -> None:
        motor, values, can = self._motor, self._values, self._motor.axis.capabilities
        if motor.motion.phase is not Phase.IDLE:
            raise PutError("a position cannot be set while the axis is moving")
        if not math.isfinite(dial):
            raise PutError(f"{dial} is not a position")
        self._require_connection()
        # When the counter is what went wrong, the offset is still right and must stay.
        keeps_offset = offset_frozen or (motor.position.doubt and not values.uses_outside_encoder)
        if user is not None and not keeps_offset:
            self._accept()
            motor.begin()
            coordinates.calibrate(values, user)
            motor.finish(None)
            return
        if values.uses_outside_encoder:
            raise PutError("with URIP the dial position is the outside encoder's")
        steps = coordinates.to_steps(values, dial)
        if not can.holds(steps):
            raise PutError(f"{steps} steps is outside the controller's counter")
        self._accept()
        before = values.target
        coordinates.set_target(values, dial, user)
        if not keeps_offset:
            coordinates.calibrate(values, before)
        motor.redefine(steps)

    def _jog(self, field: str) -> None:
        motor, direction = self._motor, 1 if field == "JOGF" else -1
        if self._values[field] and not motor.motion.aborting:
            return
        self._require_ready()
        motor.planner.check_jog(direction)
        self._accept(field)
        motor.begin()
        motor.motion.start(motor.planner.jog(direction))

    def release(self, field: str) -> None:
        if field in JOGS:
            self.drop_queued(field)
            if self._values[field]:
                self._values[field] = 0
                if not self._motor.motion.aborting:
                    self._motor.motion.start(self._motor.planner.end_jog())

    def _home(self, field: str) -> None:
        motor = self._motor
        self._require_ready()
        if motor.options.homing == "off":
            raise Shortfall(Cause.FAULT, "Refused: homing is turned off for this axis")
        self._accept(field)
        motor.begin()
        motor.motion.start(motor.planner.home(1 if field == "HOMF" else -1))
