"""What a move, a jog and a homing consist of. A plan yields steps; `Motion` carries them out."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from itertools import count

from drivers.contract import Axis, AxisStatus, Profile
from ioc.motor import coordinates, speeds
from ioc.motor.fields import RetryMode
from ioc.motor.options import AxisOptions
from ioc.motor.position import Position
from ioc.motor.values import Values

BACK_OFF_S = 0.25  # of travel at the homing speed
BACK_OFF_TRIES = 20
CREEP_FRACTION = 0.1


class Phase(Enum):
    """The states of an axis. The values are the C record's bits for them in MIP."""

    IDLE = 0
    JOGGING = 0x1
    HOMING = 0x8
    MOVING = 0x20
    DEFINING = 0x80
    BACKLASH = 0x100
    STOPPING = 0x200
    PAUSED = 0x220
    SETTLING = 0x400
    EXTERNAL = 0x8000


class Cause(Enum):
    """Why an axis is not where it was sent."""

    LIMIT = auto()
    COUNTER = auto()
    HALTED = auto()  # on request
    BLOCKED = auto()
    MISSED = auto()
    UNAVAILABLE = auto()  # it is in alarm already, for as long as that lasts
    FAULT = auto()


class Shortfall(Exception):
    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause


@dataclass(frozen=True, slots=True)
class Leg:
    phase: Phase
    target: int
    profile: Profile


@dataclass(frozen=True, slots=True)
class Run:
    """Motion with no target: the controller's own jog, or its search for the home mark."""

    phase: Phase
    direction: int
    profile: Profile
    search: bool = False


@dataclass(frozen=True, slots=True)
class Define:
    position: int
    phase: Phase = Phase.DEFINING


@dataclass(frozen=True, slots=True)
class Dwell:
    seconds: float
    phase: Phase = Phase.SETTLING


Step = Leg | Run | Define | Dwell
Plan = Iterator[Step]


class Planner:
    """Plans look at the record afresh before each step, so they follow changes of its settings."""

    def __init__(self, values: Values, axis: Axis, options: AxisOptions, position: Position):
        self.status = AxisStatus(0, moving=False, time=0.0)
        self.has_moved = False  # since DMOV fell
        self._values, self._axis, self._options, self._position = values, axis, options, position

    def move(self) -> Plan:
        values = self._values
        legs = self.legs_to(values.dial_target)
        if not legs and not self.has_moved:
            return
        values.retries = 0
        for retry in count(1):
            yield from self._travel(legs)
            yield from self._settle()
            if abs(values.dial_error) < values.retry_deadband * (1 - 1e-9):
                values.missed = False
                return
            if values.max_retries:
                values.retries = min(retry, 2**15 - 1)
                values.missed = retry > values.max_retries
            if retry > values.max_retries:
                message = f"Missed {values.show(values.target)} after {values.max_retries} retries"
                raise Shortfall(Cause.MISSED, message)
            if values.retry_mode == RetryMode.IN_POSITION:
                legs = []
                if not values.settle_s:
                    yield Dwell(0)
            else:
                legs = self.legs_to(values.dial_target, retry=True)

    def legs_to(self, dial: float, retry: bool = False) -> list[Leg]:
        """Return the legs from here to `dial`, or raise a `Shortfall` if they are forbidden."""
        values, here = self._values, self._values.dial_readback
        if reason := coordinates.violation(values, dial):
            raise Shortfall(Cause.LIMIT, reason)
        same_step = coordinates.to_steps(values, dial) == coordinates.to_steps(values, here)
        # SPDB keeps an axis at rest. It must not cut short one that has set out.
        if same_step or (not self.has_moved and abs(dial - here) < values.target_deadband):
            return []
        # A retry on the counter repeats the whole approach; on an encoder it corrects from here.
        repeats = retry and not values.uses_outside_encoder
        preferred = not repeats and (dial > here) == (values.backlash > 0)
        alike = (values.backlash_speed, values.backlash_ramp_s) == (values.speed, values.ramp_s)
        fraction = values.fraction * (self._retry_fraction() if retry else 1)
        fraction = max(fraction, min(abs(values.step_size / (dial - here)), 1))  # a step at least
        if not self._has_backlash(dial) or (preferred and alike):
            legs = [self._leg(Phase.MOVING, _part_way(here, dial, 1 if repeats else fraction))]
        elif preferred and abs(dial - here) <= abs(values.backlash) + abs(values.step_size):
            legs = [self._leg(Phase.BACKLASH, _part_way(here, dial, fraction))]
        else:
            legs = self._approach(dial)
        self._require_free(legs[0].target - self.status.position)
        return legs

    def jog(self, direction: int) -> Plan:
        """`direction` is in user coordinates."""
        values = self._values
        raw_direction = direction * coordinates.raw_sense(values)
        self.check_jog(direction)
        profile = self._runnable(
            "JVEL", speeds.accelerated(values, values.jog_speed, values.jog_acceleration)
        )
        if self._jog_is_limited():
            # A move, so that the controller stops at the limit even if the IOC does not stop it.
            limit = values.high_limit if direction > 0 else values.low_limit
            end = self._counts(coordinates.to_dial(values, limit))
            can = self._axis.capabilities
            yield Leg(Phase.JOGGING, min(max(end, can.min_position), can.max_position), profile)
        else:
            yield self._run(Phase.JOGGING, raw_direction, profile)
        self._require_free(raw_direction, "Stopped")
        self.check_jog(direction)
        raise Shortfall(Cause.BLOCKED, "The controller ended the jog")

    def check_jog(self, direction: int) -> None:
        """A jog must stay one second of travel short of the soft limit."""
        values = self._values
        if self._jog_is_limited():
            ahead = values.readback + direction * (values.jog_speed + abs(values.step_size) / 2)
            dial = coordinates.to_dial(values, ahead)
            if reason := coordinates.violation(values, dial, "Jog limited: a second ahead,"):
                raise Shortfall(Cause.LIMIT, reason)
        self._require_free(direction * coordinates.raw_sense(values))

    def end_jog(self) -> Plan:
        """Take out the backlash where a jog has ended, if there is room."""
        values = self._values
        coordinates.sync_target(values)
        legs: list[Leg] = []
        if self._has_backlash(values.dial_target) and not self._position.doubt:
            with suppress(Shortfall):
                legs = self._approach(values.dial_target)
        yield from self._travel(legs)
        yield from self._settle()

    def home(self, direction: int) -> Plan:
        """`direction` is on the dial. Homing ignores the soft limits."""
        values, options = self._values, self._options
        dial = options.home_forward_position if direction > 0 else options.home_reverse_position
        home = self._in_counter(coordinates.to_steps(values, dial), dial)
        raw_direction = direction if values.step_size > 0 else -direction
        profile = self._runnable("HVEL", speeds.ramped(values, values.home_speed, values.ramp_s))
        values.limit_violated = values.retries = 0
        self._position.homed = False
        if self._axis.capabilities.home and options.homing == "auto":
            yield Run(Phase.HOMING, raw_direction, profile, search=True)
            if not self.status.homed:
                raise Shortfall(Cause.FAULT, "Homing ended without finding its mark")
            yield Define(home)
        else:
            yield from self._home_on_switch(raw_direction, profile, home)
        self._position.homed = True
        yield from self._settle()
        coordinates.sync_target(values)

    def _home_on_switch(self, direction: int, profile: Profile, home: int) -> Plan:
        slow = max(profile.steps_per_s * CREEP_FRACTION, self._axis.capabilities.min_steps_per_s)
        creep = self._axis.quantise(Profile(slow, profile.steps_per_s2))
        for approach in (profile, creep):
            if not self._at_switch(direction):
                yield self._run(Phase.HOMING, direction, approach)
            if not self._at_switch(direction):
                raise Shortfall(Cause.FAULT, "Homing ended without finding a switch")
            if approach is creep:
                yield Define(home)
            # Also at the end, since clients take an axis on a switch for one that has failed.
            yield from self._back_off(direction, profile)

    def _back_off(self, direction: int, profile: Profile) -> Plan:
        stride = max(round(profile.steps_per_s * BACK_OFF_S), 10)
        for _ in range(BACK_OFF_TRIES):
            yield Leg(Phase.HOMING, self.status.position - direction * stride, profile)
            if not self._at_switch(direction):
                return
        raise Shortfall(
            Cause.FAULT, f"Homing: the switch is still active after {BACK_OFF_TRIES * stride} steps"
        )

    def _travel(self, legs: list[Leg]) -> Plan:
        for leg in legs:
            # The limits may have been changed since the legs were worked out.
            if reason := self.trespass(leg):
                raise Shortfall(Cause.LIMIT, reason)
            distance = leg.target - self.status.position
            if not distance:
                continue
            self._require_free(distance)
            yield leg
            if abs(leg.target - self.status.position) > self._axis.capabilities.tolerance_steps:
                self._require_free(distance, "Stopped")

    def _settle(self) -> Plan:
        if self._values.settle_s:
            yield Dwell(self._values.settle_s)

    def trespass(self, leg: Leg) -> str:
        values = self._values
        dial = values.dial_readback + (leg.target - self.status.position) * values.step_size
        return coordinates.violation(values, dial)

    def _has_backlash(self, dial: float) -> bool:
        """Not outside the soft limits, where one leg of the two would lead further out."""
        values = self._values
        outside = coordinates.side_outside(values, dial)
        return abs(values.backlash) >= abs(values.step_size) and not outside

    def _approach(self, dial: float) -> list[Leg]:
        values = self._values
        start = dial - values.backlash
        if reason := coordinates.violation(values, start, "The backlash overshoot to"):
            raise Shortfall(Cause.LIMIT, reason)
        end = _part_way(start, dial, values.fraction)
        return [self._leg(Phase.MOVING, start), self._leg(Phase.BACKLASH, end)]

    def _leg(self, phase: Phase, dial: float) -> Leg:
        values = self._values
        if phase is Phase.BACKLASH:
            field, speed, ramp_s = "BVEL", values.backlash_speed, values.backlash_ramp_s
        else:
            field, speed, ramp_s = "VELO", values.speed, values.ramp_s
        target = self._in_counter(self._counts(dial), dial)
        return Leg(phase, target, self._runnable(field, speeds.ramped(values, speed, ramp_s)))

    def _counts(self, dial: float) -> int:
        """The count that brings the readback nearest to `dial` without passing a soft limit."""
        values = self._values
        least, most = coordinates.allowed_range(values)
        # With an outside encoder the counter is only good for distances.
        base = values.dial_readback - self.status.position * values.step_size
        base *= values.uses_outside_encoder
        counts = coordinates.to_steps(values, min(max(dial, least), most) - base)
        reached, up = base + counts * values.step_size, 1 if values.step_size > 0 else -1
        return counts + up * ((reached < least) - (reached > most))

    def _in_counter(self, counts: int, dial: float) -> int:
        can, values = self._axis.capabilities, self._values
        if not can.min_position <= counts <= can.max_position:
            raise Shortfall(
                Cause.COUNTER,
                f"{values.show(coordinates.to_user(values, dial))} is outside the controller's "
                f"counter, {can.min_position} to {can.max_position} steps",
            )
        return counts

    def _runnable(self, field: str, profile: Profile) -> Profile:
        slowest = self._axis.capabilities.min_steps_per_s
        # Rounding a speed is fine; going several times faster than asked is not.
        if not profile.steps_per_s > slowest / 2 or not profile.steps_per_s2 > 0:
            values = self._values
            raise Shortfall(
                Cause.FAULT,
                f"{field} {values[field]:g} is below the controller's slowest speed, "
                f"{values.show(slowest * abs(values.step_size))}/s",
            )
        return self._axis.quantise(profile)

    def _run(self, phase: Phase, direction: int, profile: Profile) -> Step:
        can = self._axis.capabilities
        if can.jog:
            return Run(phase, direction, profile)
        return Leg(phase, can.max_position if direction > 0 else can.min_position, profile)

    def _retry_fraction(self) -> float:
        values = self._values
        if values.retry_mode == RetryMode.ARITHMETIC:
            return (values.max_retries - values.retries + 1) / values.max_retries
        if values.retry_mode == RetryMode.GEOMETRIC:
            return math.ldexp(1, 1 - values.retries)
        return 1

    def _jog_is_limited(self) -> bool:
        # Limits mean nothing on a counter that is wrong, and would bar the way to a known place.
        lost = self._position.doubt and not self._values.uses_outside_encoder
        return coordinates.has_limits(self._values) and not lost

    def _at_switch(self, direction: float) -> bool:
        return self.status.high_switch if direction > 0 else self.status.low_switch

    def _require_free(self, direction: int, verb: str = "Blocked") -> None:
        if direction and self._at_switch(direction):
            values = self._values
            if not self.status.moving:
                values.travelling_up = direction > 0  # ophyd checks the switch that TDIR names
            side = "high" if direction * coordinates.raw_sense(values) > 0 else "low"
            raise Shortfall(Cause.BLOCKED, f"{verb} by the {side} limit switch")


def _part_way(start: float, end: float, fraction: float) -> float:
    return end if fraction == 1 else start + fraction * (end - start)
