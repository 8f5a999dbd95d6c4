"""Join the rules to the motors and the instruments that they hold back."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import TypeVar

from ioc.config.instrument_model import MotorRef
from ioc.config.model import Beamline
from ioc.instruments import course
from ioc.instruments.gang import Gang
from ioc.instruments.members import Member
from ioc.instruments.rules import Rule, RuleGuard
from ioc.instruments.watched import Derived, OwnReal, Pace, Real
from ioc.motor.motor import Motor
from ioc.motor.ticket import Ticket
from ioc.runtime.controller import LiveController
from ioc.runtime.instrument import LiveInstrument

T = TypeVar("T")

ROUND_TRIPS = 3  # for one axis's sample; or for a stop, with the transaction that is in its way


def enforce(
    config: Beamline,
    member: Callable[[MotorRef], Member],
    instruments: Collection[LiveInstrument],
    controllers: Collection[LiveController],
) -> dict[str, Rule]:
    """A motor or an instrument that is in no rule is left as it is."""
    virtual: dict[Member, tuple[int, Gang]] = {
        drive.motor: (index, gang)
        for instrument in instruments
        for gang in instrument.gangs
        for index, drive in enumerate(gang.drives)
    }
    owners = {axis.name: each for each in controllers for axis in each.axes}
    reals: dict[Member, Real] = {}

    def term_of(motor: Member, seen: set[Member]) -> Real | Derived:
        seen.add(motor)
        if motor in virtual:
            index, gang = virtual[motor]
            terms = [term_of(each, seen) for each in gang.members]
            return Derived(motor.values, gang.kinematics, index, terms)
        if motor not in reals:
            reals[motor] = OwnReal(motor) if isinstance(motor, Motor) else Real(motor)
        return reals[motor]

    rules: dict[str, Rule] = {}
    for each in config.rules:
        motors: set[Member] = set()
        terms = [term_of(member(motor), motors) for motor in each.motors]
        rule = rules[each.name] = Rule(each.name, each.condition, terms, each.message)
        for motor in motors:
            motor.subscribe(rule.notice)
        rule.notice(())
    for real in reals.values():
        if isinstance(real, OwnReal):
            its_rules = [rule for rule in rules.values() if real in rule.reals]
            real.motor.guard(RuleGuard(real, its_rules))
            if owner := owners.get(real.motor.name):
                real.pace = _pace_of(owner, controllers, its_rules)
    for convoy in (mover.convoy for instrument in instruments for mover in instrument.movers):
        if watched := {motor: reals[motor] for motor in convoy.members if motor in reals}:
            convoy.judge = partial(_ask, course.objection, list(rules.values()), watched)
            convoy.line_up = partial(_ask, course.line_up, list(rules.values()), watched)
            for real in watched.values():
                real.convoys.append(convoy)
    return rules


def _pace_of(
    owner: LiveController, everyone: Collection[LiveController], rules: Collection[Rule]
) -> Callable[[], Pace]:
    """A slow or a crowded line cannot keep to `moving_poll_s`."""
    link = owner.controller.link
    axes = [axis for each in everyone if each.controller.link is link for axis in each.axes]
    # The rules' own motors always count, since their move is judged before they start.
    partners = {real.member for rule in rules for real in rule.reals}

    def pace() -> Pace:
        turn_s = ROUND_TRIPS * link.health.round_trip_s
        movers = sum(axis.poller.in_motion or axis.motor in partners for axis in axes)
        return Pace(max(owner.config.moving_poll_s, movers * turn_s), max(Pace().command_s, turn_s))

    return pace


def _ask(
    question: Callable[[list[Rule], Mapping[Real, Ticket]], T],
    rules: list[Rule],
    reals: Mapping[Member, Real],
    tickets: Mapping[Member, Ticket],
) -> T:
    return question(rules, {real: tickets[motor] for motor, real in reals.items()})
