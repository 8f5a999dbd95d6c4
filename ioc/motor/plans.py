"""What a move, a jog and a homing consist of. A plan yields steps; `Motion` carries them out."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import count

from drivers.contract import Profile
from ioc.motor import coordinates, speeds
from ioc.motor.drive import DerivedDrive, FullSpeed
from ioc.motor.fields import RetryMode
from ioc.motor.guard import Clearance
from ioc.motor.homing import Search
from ioc.motor.parts import Part, State
from ioc.motor.steps import Cause, Dwell, Leg, Phase, Plan, Run, Shortfall
from ioc.motor.ticket import Ticket

# Unless `home_travel` says otherwise, a search may cross the soft limits' range so many times,
# and take the first time at least. With no limits it may take the second.
SEARCH_RANGES = 2
SEARCH_S = (10.0, 600.0)


class Planner(Part):
    """Plans look at the record afresh before each step, so they follow changes of its settings."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.has_moved = False  # since DMOV fell
        self.ticket: Ticket | None = None  # of an instrument, which then sets the speed
        self.ahead: list[float] = []  # on the dial: the legs that follow the one under way
        self.clearance = Clearance(state.values, state.drive, state.readback)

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
        self.clearance.require_possible(dial)
        if reason := coordinates.violation(values, dial):
            raise Shortfall(Cause.LIMIT, reason)
        if isinstance(self._drive, DerivedDrive) and self._drive.rests_at(dial):
            return []
        same_step = coordinates.to_steps(values, dial) == coordinates.to_steps(values, here)
        # SPDB keeps an axis at rest. It must not cut short one that has set out.
        if same_step or (not self.has_moved and abs(dial - here) < values.target_deadband):
            # A virtual axis may be in its place while its motors are not in theirs.
            return [self._leg(Phase.MOVING, dial)] if same_step and values.virtual else []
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
        self._require_free(legs[0].target - self._readback.status.position)
        if not self.ticket:  # an instrument's move is judged as a whole
            self.require_allowed(legs, dial)
        return legs

    def require_allowed(self, legs: list[Leg], dial: float) -> None:
        self.clearance.require_allowed(*(leg.target for leg in legs), *self._stations(dial))

    def stations(self) -> list[float]:
        """The dial positions that the move may yet be sent to."""
        return [self._readback.dial_at(count) for count in self._stations(self._values.dial_target)]

    def _stations(self, dial: float) -> list[int]:
        """The counts that a retry may go through, with the target last."""
        if not self._has_backlash(dial):
            return [self._counts(dial)]
        turn = dial - self._values.backlash
        past = _part_way(turn, dial, max(self._values.fraction, 1))
        return [self._counts(station) for station in (turn, past, dial)]

    def jog(self, direction: int) -> Plan:
        """`direction` is in user coordinates."""
        values = self._values
        raw_direction = direction * coordinates.raw_sense(values)
        self.check_jog(direction)
        profile = self._runnable(
            "JVEL", speeds.accelerated(values, values.jog_speed, values.jog_acceleration)
        )
        end, beyond = self.jog_end(direction)
        drive = self._drive
        while isinstance(drive, DerivedDrive) and (part := drive.stretch(end, profile)) != end:
            yield Leg(Phase.JOGGING, part, profile)
            self._require_free(raw_direction, "Stopped")
            self.check_jog(direction)
            end, beyond = self.jog_end(direction)
        if drive.capabilities.jog and not (self._jog_is_limited() or self.clearance.guard):
            yield Run(Phase.JOGGING, raw_direction, profile)
        else:
            # A move, so that the controller stops at the limit even if the IOC does not stop it.
            yield Leg(Phase.JOGGING, end, profile)
        self._require_free(raw_direction, "Stopped")
        if not beyond:
            self.check_jog(direction)
        raise beyond or Shortfall(Cause.BLOCKED, "The controller ended the jog")

    def jog_end(self, direction: int) -> tuple[int, Shortfall | None]:
        """Return the count at which a jog must end, and any objection to going further."""
        values, can, here = self._values, self._drive.capabilities, self._readback.status.position
        raw_direction = direction * coordinates.raw_sense(values)
        end = can.max_position if raw_direction > 0 else can.min_position
        if self._jog_is_limited():
            limit = values.high_limit if direction > 0 else values.low_limit
            end = self._counts(coordinates.to_dial(values, limit))
        end = can.toward(here, end)
        if (end - here) * raw_direction <= 0:
            raise Shortfall(Cause.LIMIT, "The controller's own limits leave no room for the jog")
        return self.clearance.furthest(end)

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
                approach = self._approach(values.dial_target)
                self.clearance.require_allowed(*(leg.target for leg in approach))
                legs = approach
        yield from self._travel(legs)
        yield from self._settle()

    def home(self, direction: int) -> Plan:
        """`direction` is on the dial. Homing ignores the soft limits."""
        values, options, can = self._values, self._options, self._drive.capabilities
        dial = options.home_forward_position if direction > 0 else options.home_reverse_position
        if not can.holds(home := coordinates.to_steps(values, dial)):
            raise self._outside_counter(dial)
        raw_direction = direction if values.step_size > 0 else -direction
        native = can.home and options.homing == "auto"
        if not native and not (can.has_high_switch if raw_direction > 0 else can.has_low_switch):
            raise Shortfall(
                Cause.FAULT, "Refused: homing needs a limit switch, and that side has none in use"
            )
        profile = self._runnable("HVEL", speeds.ramped(values, values.home_speed, values.ramp_s))
        travel = self._search_travel(profile)
        search = Search(self._drive, self._readback, raw_direction, profile, travel, home)
        values.limit_violated = values.retries = 0
        for step in self.clearance.search(search.natively() if native else search.on_switch()):
            self._position.homed = False
            yield step
        self._position.homed = True
        yield from self._settle()
        coordinates.sync_target(values)

    def follow(self) -> Plan:
        """What is left to do after motion that something else has started."""
        if not self._values.virtual:  # which has been given its motors' setpoints
            coordinates.sync_target(self._values)
        yield from ()

    def _search_travel(self, profile: Profile) -> int:
        values, step = self._values, abs(self._values.step_size)
        if self._options.home_travel:
            return math.ceil(min(abs(self._options.home_travel) / step, 2**62))
        least, most = (seconds * profile.steps_per_s for seconds in SEARCH_S)
        if not coordinates.has_limits(values):
            return math.ceil(most)
        span = abs(values.dial_high_limit - values.dial_low_limit) / step
        return math.ceil(min(max(SEARCH_RANGES * span, least), 2**62))

    def _travel(self, legs: list[Leg]) -> Plan:
        for done, leg in enumerate(legs, 1):
            self.ahead = [self._readback.dial_at(later.target) for later in legs[done:]]
            # The limits may have been changed since the legs were worked out.
            if reason := self.trespass(leg):
                raise Shortfall(Cause.LIMIT, reason)
            distance = leg.target - self._readback.status.position
            if not distance and not self._values.virtual:
                continue
            self._require_free(distance)
            can, part = self._drive.capabilities, None
            while part != leg.target:
                self._in_counter(leg.target, leg.target * self._values.step_size)
                part = can.toward(self._readback.status.position, leg.target)
                yield replace(leg, target=part)
                if abs(part - self._readback.status.position) > can.tolerance_steps:
                    self._require_free(distance, "Stopped")
                    break

    def _settle(self) -> Plan:
        if self._values.settle_s:
            yield Dwell(self._values.settle_s)

    def trespass(self, leg: Leg) -> str:
        return coordinates.violation(self._values, self._readback.dial_at(leg.target))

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
        if field == "VELO" and self.ticket:
            speed, ramp_s = self.ticket.speed, self.ticket.ramp_s
        profile = speeds.ramped(values, speed, ramp_s)
        if field == "VELO" and field in values.defaults.unset and not self.ticket:
            return Leg(phase, target, FullSpeed(profile.steps_per_s, profile.steps_per_s2))
        return Leg(phase, target, self._runnable(field, profile))

    def _counts(self, dial: float) -> int:
        """The count that brings the readback nearest to `dial` without passing a soft limit."""
        values = self._values
        least, most = coordinates.allowed_range(values)
        # With an outside encoder the counter is only good for distances.
        base = values.dial_readback - self._readback.status.position * values.step_size
        base *= values.uses_outside_encoder
        counts = coordinates.to_steps(values, min(max(dial, least), most) - base)
        reached, up = base + counts * values.step_size, 1 if values.step_size > 0 else -1
        return counts + up * ((reached < least) - (reached > most))

    def _in_counter(self, counts: int, dial: float) -> int:
        can = self._drive.capabilities
        if not can.min_position <= counts <= can.max_position:
            raise self._outside_counter(dial, "limits" if can.holds(counts) else "counter")
        return counts

    def _outside_counter(self, dial: float, what: str = "counter") -> Shortfall:
        can, values = self._drive.capabilities, self._values
        return Shortfall(
            Cause.COUNTER,
            f"{values.show(coordinates.to_user(values, dial))} is outside the controller's "
            f"{what}, {can.min_position} to {can.max_position} steps",
        )

    def _runnable(self, field: str, profile: Profile) -> Profile:
        slowest = self._drive.capabilities.min_steps_per_s
        # Rounding a speed is fine; going several times faster than asked is not.
        if not profile.steps_per_s > slowest / 2 or not profile.steps_per_s2 > 0:
            values = self._values
            raise Shortfall(
                Cause.FAULT,
                f"{field} {values[field]:g} is below the controller's slowest speed, "
                f"{values.show(slowest * abs(values.step_size))}/s",
            )
        return self._drive.quantise(profile)

    def _retry_fraction(self) -> float:
        values = self._values
        if values.retry_mode == RetryMode.ARITHMETIC:
            return (values.max_retries - values.retries + 1) / values.max_retries
        if values.retry_mode == RetryMode.GEOMETRIC:
            return math.ldexp(1, 1 - values.retries)
        return 1

    def _jog_is_limited(self) -> bool:
        # Limits mean nothing on a counter that is wrong, and would bar the way to a known place.
        return coordinates.has_limits(self._values) and not self._readback.doubt

    def _require_free(self, direction: int, verb: str = "Blocked") -> None:
        if direction and self._readback.at_switch(direction):
            values = self._values
            if not self._readback.status.moving:
                values.travelling_up = direction > 0  # ophyd checks the switch that TDIR names
            side = "high" if direction * coordinates.raw_sense(values) > 0 else "low"
            raise Shortfall(Cause.BLOCKED, f"{verb} by the {side} limit switch")


def _part_way(start: float, end: float, fraction: float) -> float:
    return end if fraction == 1 else start + fraction * (end - start)
