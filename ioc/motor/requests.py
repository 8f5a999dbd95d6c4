"""Requests for motion or a calibration: which are accepted, and what they do."""

import asyncio
import math
from typing import NamedTuple

from ioc.channels.sender import Client, Put, Sender
from ioc.motor import coordinates
from ioc.motor.drive import DerivedDrive
from ioc.motor.fields import BUTTONS, JOGS, Condition, Spmg
from ioc.motor.motion import Motion
from ioc.motor.outcomes import Completion, Outcomes, once_heard
from ioc.motor.parts import Part, State
from ioc.motor.settings import PutError
from ioc.motor.steps import Cause, Leg, Phase, Shortfall
from ioc.motor.ticket import Ticket

POSITIONS = ("VAL", "DVAL", "RVAL", "RLV")
TARGETS = (*POSITIONS, "TWF", "TWR")

# One for all, since a stop fails nothing only if it comes from whoever asked for the move.
INSTRUMENTS = Client()

_REFUSED = "The request was refused"  # the message gives the reason already
_NOT_MOVED = "Calibrated, not moved: this client had not chosen SET"


class Request(NamedTuple):
    field: str
    value: float
    put: Put
    # As they were at the put: a calibration that waits its turn must never become a move.
    calibrating: bool
    offset_frozen: bool
    tweak: float
    chose_set: bool


class Requests(Part):
    def __init__(self, state: State, motion: Motion, outcomes: Outcomes) -> None:
        super().__init__(state)
        self._motion, self._outcomes = motion, outcomes

    def apply(self, request: Request) -> Completion:
        """Accept it, or make known why not. Raises `PutError` if the put itself is to fail."""
        field, put, outcomes = request.field, request.put, self._outcomes
        if self._values.disabled:
            outcomes.refuse(field, "the axis is disabled", put)
            return outcomes.completed(put)
        try:
            if self._motion.homing:
                raise PutError("the axis is homing")
            if field in TARGETS:
                self._new_target(request)
            elif field in JOGS:
                self._jog(request)
            else:
                self._home(request)
        except PutError as error:
            raise outcomes.refuse(field, str(error), put) from None
        except Shortfall as shortfall:
            outcomes.decline(put, shortfall, pulse=field not in JOGS)
            if shortfall.cause is Cause.COUNTER:
                raise PutError(f"{field} refused: {shortfall}") from None
            return outcomes.completed(put)
        completion = outcomes.completion_for(put)
        if completion and request.calibrating and put.sender.listens:
            return asyncio.create_task(once_heard(completion))
        return completion

    def objection(self, target: float) -> Shortfall | None:
        """Why an instrument could not send the axis there now."""
        values, planner = self._values, self._motion.planner
        if reason := values.unavailable or (self._readback.doubt and "its position is unknown"):
            return Shortfall(Cause.BLOCKED, f"Refused: {reason}")
        held, planner.ticket = planner.ticket, Ticket(target, values.speed, values.ramp_s)
        try:
            self._require_ready()
            planner.legs_to(coordinates.to_dial(values, target))
        except Shortfall as shortfall:
            return shortfall
        finally:
            planner.ticket = held
        return None

    def carry(self, ticket: Ticket) -> None:
        dial = coordinates.to_dial(self._values, ticket.target)
        self._values.limit_violated = False
        self._outcomes.accept(Put(False, Sender(INSTRUMENTS)), ticket)
        coordinates.set_target(self._values, dial, ticket.target)
        self._motion.move(ticket=ticket)

    def leave_set_mode(self) -> None:
        """A calibration by several clients in turn, as with caput, has come to its proper end."""
        if self._health.outcome.startswith(_NOT_MOVED):
            self._health.report("")

    def _require_ready(self, may_pause: bool = False) -> None:
        values, status = self._values, self._readback.status
        if self._health.offline or self._health.encoder_lost:
            raise Shortfall(Cause.UNAVAILABLE, _REFUSED)
        if status.fault and not status.stalled:
            raise Shortfall(Cause.UNAVAILABLE, f"Refused: {status.fault}")
        if self._health.lacks_power:
            raise Shortfall(Cause.FAULT, "Refused: the motor's power is off (CNEN)")
        if values.hold and not (may_pause and values.go_mode == Spmg.PAUSE):
            raise Shortfall(Cause.BLOCKED, f"Refused: {values.hold}")

    def _accept(self, request: Request, goal: object = None) -> None:
        for field in BUTTONS:
            self._values[field] = field == request.field
        self._values.limit_violated = False
        self._outcomes.accept(request.put, goal)

    def _new_target(self, request: Request) -> None:
        values, field, value = self._values, request.field, request.value
        user: float | None = None
        if field in ("DVAL", "RVAL"):
            dial = value * (values.step_size if field == "RVAL" else 1)
        else:
            change = {"RLV": value, "TWF": request.tweak, "TWR": -request.tweak}
            # During a stop or a jog, VAL still holds a target that has been given up.
            stands = self._motion.phase is Phase.IDLE or self._motion.is_move
            start = values.target if stands else values.readback
            user = start + change[field] if field in change else value
            dial = coordinates.to_dial(values, user)
        if request.calibrating:
            self._calibrate(request, dial, user)
            return
        self._require_ready(may_pause=True)
        if self._readback.doubt:
            raise Shortfall(Cause.UNAVAILABLE, "The move was refused")
        planner = self._motion.planner
        legs = planner.legs_to(dial)
        # A ticket ends with this request, so the motor would go on alone. And a move that has no
        # legs now may have some by the time it begins.
        waits = self._motion.phase is not Phase.IDLE or values.go_mode == Spmg.PAUSE
        if planner.ticket or (waits and not legs):
            planner.require_allowed(legs, dial)
        self._accept(request, coordinates.to_steps(values, dial))
        coordinates.set_target(values, dial, user)
        self._head_for(legs)

    def _head_for(self, legs: list[Leg]) -> None:
        motion, step = self._motion, self._motion.step
        if not motion.is_move or not isinstance(step, Leg):
            motion.move()
            return
        way = 1 if self._values.commanded_up else -1
        goal = legs[0].target if legs else self._readback.status.position
        further = (goal - step.target) * way >= 0
        steers = further and goal != self._readback.status.position
        turns = self._values.virtual and self._values.stops_for_new_target  # its drive stops first
        if turns or (steers and self._drive.capabilities.retarget):
            # On a gentler ramp, as a lower VELO makes it, it might not brake in time.
            real_leg = legs[0] if legs and not self._values.virtual else step
            if real_leg.profile.steps_per_s2 < step.profile.steps_per_s2:
                motion.move()
            else:
                motion.retarget()
            return
        deadband = abs(self._values.backlash) + self._values.retry_deadband
        deadband *= self._values.new_target_factor / abs(self._values.step_size)
        overshoots = (step.target - goal) * way > deadband
        motion.move(stop_first=overshoots and bool(self._values.stops_for_new_target))

    def _calibrate(self, request: Request, dial: float, user: float | None) -> None:
        values, can = self._values, self._drive.capabilities
        if self._motion.phase is not Phase.IDLE:
            raise PutError("a position cannot be set while the axis is moving")
        if not math.isfinite(dial):
            raise PutError(f"{dial} is not a position")
        if self._health.offline:
            raise Shortfall(Cause.UNAVAILABLE, _REFUSED)
        # When the counter is what went wrong, the offset is still right and must stay.
        keeps_offset = request.offset_frozen or self._readback.doubt
        if user is not None and not keeps_offset:
            self._accept_calibration(request)
            coordinates.calibrate(values, user)
            self._motion.skip()
            return
        if values.virtual:
            raise PutError("a virtual axis is set only by its offset: use VAL, with FOFF Variable")
        if values.uses_outside_encoder:
            raise PutError("with URIP the dial position is the outside encoder's")
        steps = coordinates.to_steps(values, dial)
        if not can.holds(steps):
            raise PutError(f"{steps} steps is outside the controller's counter")
        self._accept_calibration(request)
        before = values.target
        coordinates.set_target(values, dial, user)
        if not keeps_offset:
            coordinates.calibrate(values, before)
        self._motion.redefine(steps)

    def _accept_calibration(self, request: Request) -> None:
        """A client that has found the axis in SET mode may well have meant to move it."""
        values = self._values
        self._accept(request)
        if request.put.sender.listens and not request.chose_set:
            was = f"RBV was {values.show(values.readback)} and OFF {values.show(values.offset)}"
            self._health.report(
                f"{_NOT_MOVED}. {was}", Condition.SOFT if self._health.strict else None
            )
            self._outcomes.let_down(request.put)

    def _jog(self, request: Request) -> None:
        field = request.field
        direction = 1 if field == "JOGF" else -1
        if self._values[field] and not self._motion.aborting:
            return
        if isinstance(self._drive, DerivedDrive) and self._drive.jog_objection:
            raise Shortfall(Cause.BLOCKED, f"Refused: {self._drive.jog_objection}")
        self._require_ready()
        self._motion.planner.check_jog(direction)
        self._motion.planner.jog_end(direction)
        self._accept(request)
        self._motion.jog()

    def release(self, jog: str) -> None:
        if self._values[jog]:
            self._values[jog] = 0
            if not self._motion.aborting:
                self._motion.jog()

    def _home(self, request: Request) -> None:
        field = request.field
        if self._values.virtual:
            raise Shortfall(Cause.BLOCKED, "Refused: a virtual axis has no home. Home its motors")
        self._require_ready()
        if self._options.homing == "off":
            raise Shortfall(Cause.FAULT, "Refused: homing is turned off for this axis")
        self._accept(request, field)
        self._motion.home(1 if field == "HOMF" else -1)
