"""Where the motors of a rule are, and where they may get to before they rest."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from ioc.instruments.intervals import Interval
from ioc.instruments.kinematics import Kinematics
from ioc.instruments.members import Member, is_far, tolerance
from ioc.motor import coordinates, speeds
from ioc.motor.fields import Severity
from ioc.motor.motor import Motor
from ioc.motor.steps import Cause, Phase, Shortfall
from ioc.motor.ticket import Ticket
from ioc.motor.values import Values

if TYPE_CHECKING:
    from ioc.instruments.convoy import Convoy

ANYWHERE = (-math.inf, math.inf)
# The bits of MIP for a jog, a search, and motion from outside: none has a target.
_AIMLESS = 0x1 | 0x2 | 0x8 | 0x10 | 0x1000 | Phase.EXTERNAL.value

Box = Mapping["Real", Interval]


class Pace(NamedTuple):
    poll_s: float = 0.25  # for another IOC to notice, and to tell us
    command_s: float = 0.03  # for an order to reach a controller

    @property
    def lag_s(self) -> float:
        """It takes two samples to see that a motor stands; then the others must be told to stop."""
        return 2 * self.poll_s + self.command_s


class Real:
    """A motor that is not made of others. This is one in another IOC, known by its fields."""

    def __init__(self, member: Member) -> None:
        self.member, self.values = member, member.values
        self.pace: Callable[[], Pace] = Pace
        self.convoys: list[Convoy] = []
        self._heading: tuple[float, ...] = ()
        self._origin: float | None = None  # where it last rested

    @property
    def reals(self) -> tuple["Real", ...]:
        return (self,)

    def range_in(self, box: Box) -> Interval:
        return box[self]

    @property
    def unknown(self) -> str:
        if self.member.offline:
            return f"{self.member.name} is out of reach"
        if self.values.severity == Severity.INVALID:
            return f"the position of {self.member.name} is unknown"
        return ""

    @property
    def wander(self) -> float:
        """How far it may stray from where it has been sent."""
        return tolerance(self.member)

    def around(self, *positions: float) -> Interval:
        wander = self.wander
        return min(positions) - wander, max(positions) + wander

    @property
    def is_vouched_for(self) -> bool:
        """Whether its motion has been judged by the rules."""
        return self._ticket is not None

    @property
    def sweep(self) -> Interval:
        """A target or a jog that has been given up counts until it rests: it must brake first."""
        values, ticket = self.values, self._ticket
        if values.done and ticket is None:
            self._heading, self._origin = (), values.readback
            return self.around(values.readback)
        ends = [*self._heading, *(ANYWHERE if values.progress & _AIMLESS else ())]
        origin = values.readback if self._origin is None else self._origin
        for target in (values.target, ticket.target) if ticket else (values.target,):
            turn = target - values.backlash * coordinates.direction(values)
            ends += [target, turn]
            if (excess := values.fraction - 1) > 0:
                ends += [target + excess * (target - at) for at in (origin, values.readback, turn)]
        self._heading = (min(ends), max(ends))
        return self.around(values.readback, *self._heading)

    @property
    def stretch_ahead(self) -> Interval | None:
        """In an instrument's move: how far it gets if it is stopped only at the next sample."""
        if not (ticket := self._ticket):
            return None
        here, speed = self.values.readback, self.speed_at(ticket.speed, ticket.ramp_s)
        pace, ramp_s = self.pace(), self.ramp_at(ticket.speed, ticket.ramp_s)
        reach = speed * (pace.poll_s + pace.command_s + ramp_s / 2)
        reach = reach if self.keeps_step(ticket) else math.inf
        there = min(max(self.nearest_step(ticket.target), here - reach), here + reach)
        return min(here, there), max(here, there)

    def keeps_step(self, ticket: Ticket) -> bool:
        """Whether it will go at the ticket's speed."""
        return is_far(self.member, ticket.target)  # or else its VELO is not borrowed

    def nearest_step(self, target: float) -> float:
        values = self.values
        steps = coordinates.to_steps(values, coordinates.to_dial(values, target))
        return coordinates.to_user(values, steps * values.step_size)

    def end_for(self, target: float) -> float:
        """Where it comes to, if it is sent there from rest."""
        return self.nearest_step(target)

    def speed_at(self, speed: float, ramp_s: float) -> float:
        return speed

    def ramp_at(self, speed: float, ramp_s: float) -> float:
        return max(ramp_s, self.values.ramp_s)

    def interrupt(self, reason: str) -> None:
        if self.is_vouched_for:
            self.member.recall(reason)

    @property
    def _ticket(self) -> Ticket | None:
        return next(filter(None, (convoy.ticket_of(self.member) for convoy in self.convoys)), None)


class OwnReal(Real):
    """One of this IOC, which knows its own plans."""

    def __init__(self, motor: Motor) -> None:
        super().__init__(motor)
        self.motor = motor

    @property
    def wander(self) -> float:
        return self.motor.wander

    @property
    def is_vouched_for(self) -> bool:
        unjudged = self.motor.phase in (Phase.IDLE, Phase.DEFINING, Phase.EXTERNAL)
        return not (unjudged or self.motor.searching or self.motor.moves_unbidden)

    @property
    def sweep(self) -> Interval:
        positions = self.motor.itinerary
        return self.around(*positions) if positions else ANYWHERE

    def keeps_step(self, ticket: Ticket) -> bool:
        return not self.values.soft  # whose links carry no speed

    def end_for(self, target: float) -> float:
        here = self.values.readback
        stays = abs(target - here) < self.values.target_deadband
        return here if stays else self.nearest_step(target)

    def speed_at(self, speed: float, ramp_s: float) -> float:
        return self.motor.speed_at(speed, ramp_s)

    def ramp_at(self, speed: float, ramp_s: float) -> float:
        """A controller may be unable to make a ramp as steep as it is asked to."""
        run = self.motor.drive.quantise(speeds.ramped(self.values, speed, ramp_s))
        return max(ramp_s, (run.steps_per_s - run.start_steps_per_s) / run.steps_per_s2)

    def interrupt(self, reason: str) -> None:
        self.motor.interrupt(Shortfall(Cause.LIMIT, f"Stopped by {reason}"))


class Derived:
    """A virtual axis, in terms of the real motors beneath it."""

    def __init__(
        self, values: Values, kinematics: Kinematics, index: int, terms: Sequence["Real | Derived"]
    ) -> None:
        self.values, self._kinematics, self._index, self._terms = values, kinematics, index, terms
        self.reals: tuple[Real, ...] = tuple(real for term in terms for real in term.reals)

    def range_in(self, box: Box) -> Interval:
        """Raises NoSolution."""
        dial = self._kinematics.virtual_ranges([t.range_in(box) for t in self._terms])[self._index]
        low, high = sorted(coordinates.to_user(self.values, end) for end in dial)
        return low, high
