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
from ioc.instruments.watched import OTHER_IOC_S, Derived, OwnReal, Real
from ioc.motor.motor import Motor
from ioc.motor.ticket import Ticket
from ioc.runtime.instrument import LiveInstrument

T = TypeVar("T")


def enforce(
    config: Beamline, member: Callable[[MotorRef], Member], instruments: Collection[LiveInstrument]
) -> dict[str, Rule]:
    """A motor or an instrument that is in no rule is left as it is."""
    virtual: dict[Member, tuple[int, Gang]] = {
        drive.motor: (index, gang)
        for instrument in instruments
        for gang in instrument.gangs
        for index, drive in enumerate(gang.drives)
    }
    polls = {a.name: config.controllers[a.controller or ""].moving_poll_s for a in config.axes}
    reals: dict[Member, Real] = {}

    def term_of(motor: Member, seen: set[Member]) -> Real | Derived:
        seen.add(motor)
        if motor in virtual:
            index, gang = virtual[motor]
            terms = [term_of(each, seen) for each in gang.members]
            return Derived(motor.values, gang.kinematics, index, terms)
        if motor not in reals:
            poll_s = polls.get(motor.name, OTHER_IOC_S)
            reals[motor] = OwnReal(motor, poll_s) if isinstance(motor, Motor) else Real(motor)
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
            real.motor.guard(RuleGuard(real, [r for r in rules.values() if real in r.reals]))
    for convoy in (mover.convoy for instrument in instruments for mover in instrument.movers):
        if watched := {motor: reals[motor] for motor in convoy.members if motor in reals}:
            convoy.judge = partial(_ask, course.objection, list(rules.values()), watched)
            convoy.line_up = partial(_ask, course.line_up, list(rules.values()), watched)
            for real in watched.values():
                real.convoys.append(convoy)
    return rules


def _ask(
    question: Callable[[list[Rule], Mapping[Real, Ticket]], T],
    rules: list[Rule],
    reals: Mapping[Member, Real],
    tickets: Mapping[Member, Ticket],
) -> T:
    return question(rules, {real: tickets[motor] for motor, real in reals.items()})
