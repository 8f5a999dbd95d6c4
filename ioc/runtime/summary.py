"""An axis or an instrument in a word or two, which never look better than the truth."""

from collections.abc import Callable, Iterable, Iterator
from enum import Enum

from ioc.config.instrument_model import MotorRef
from ioc.instruments.members import Member
from ioc.instruments.positioner import BETWEEN, Positioner
from ioc.motor import coordinates
from ioc.motor.fields import Msta, Severity, Spmg
from ioc.runtime.beamline import LiveBeamline


class State(Enum):
    """The most urgent first."""

    MAY_BE_MOVING = "May be moving", Severity.INVALID
    HOMING_UNGUARDED = "Homing, rule off", Severity.MAJOR
    HOMING = "Homing", Severity.NO_ALARM
    MOVING_IN_ALARM = "Moving, alarm", Severity.MAJOR
    MOVING_UNGUARDED = "Moving, rule off", Severity.MAJOR
    MOVING = "Moving", Severity.NO_ALARM
    OFFLINE = "Offline", Severity.INVALID
    UNKNOWN = "Unknown", Severity.INVALID
    ON_SWITCH = "On a switch", Severity.MAJOR
    RULE_BROKEN = "Rule broken", Severity.MAJOR
    ALARM = "Alarm", Severity.MAJOR
    RULE_OFF = "Rule off", Severity.MAJOR
    HELD_BY_BRAKE = "Held by brake", Severity.NO_ALARM
    POWERING_UP = "Powering up", Severity.NO_ALARM
    SET_MODE = "Set mode", Severity.MINOR
    DISABLED = "Disabled", Severity.MINOR
    POWER_OFF = "Power off", Severity.MINOR
    STOPPED = "Stopped", Severity.MINOR
    PAUSED = "Paused", Severity.MINOR
    HELD_BY_RULE = "Held by rule", Severity.MINOR
    OUTSIDE_LIMITS = "Outside limits", Severity.MINOR
    SOFT_LIMIT = "Soft limit", Severity.MINOR
    WARNING = "Warning", Severity.MINOR
    BETWEEN = BETWEEN, Severity.MINOR
    NOT_HOMED = "Not homed", Severity.NO_ALARM
    AT_REST = "At rest", Severity.NO_ALARM

    def __init__(self, words: str, severity: Severity) -> None:
        self.words, self.severity = words, severity


_BY_SEVERITY = (State.AT_REST, State.WARNING, State.ALARM, State.UNKNOWN)


def lacks_home(beamline: LiveBeamline, name: str) -> bool:
    """Only of an axis on one of our controllers that can be homed."""
    axis = beamline.axes.get(name)
    if axis is None or axis.config.options.homing == "off":
        return False
    return not int(axis.motor.values.status_bits) & Msta.HOMED


class Summary:
    """Of some records, with all the motors beneath them and the rules on those."""

    def __init__(
        self, beamline: LiveBeamline, motors: Iterable[MotorRef], places: Positioner | None = None
    ) -> None:
        self._beamline, self._positioner = beamline, places
        parts = [part for each in beamline.config.instruments for part in each.parts]
        beneath = {MotorRef(axis.name): part.motors for part in parts for axis in part.axes}
        found = list(motors)
        for motor in found:
            found += [each for each in beneath.get(motor, ()) if each not in found]
        self._motors = [beamline.member(motor) for motor in found]
        names = {motor.name for motor in self._motors}
        self._rules = [
            rule
            for rule in beamline.rules.values()
            if any(real.member.name in names for real in rule.reals)
        ]

    def subscribe(self, changed: Callable[[], None]) -> None:
        for motor in self._motors:
            motor.subscribe(lambda _: changed())
        for rule in self._rules:
            rule.on_change.append(changed)
        if self._positioner:
            self._positioner.on_change.append(changed)

    def now(self) -> tuple[State, Severity]:
        """The most urgent of all that is true, and the severity of the worst."""
        true = {state for motor in self._motors for state in self._states_of(motor)}
        for rule in self._rules:
            tests = {
                State.RULE_BROKEN: rule.breach,
                State.RULE_OFF: rule.overridden,
                State.HELD_BY_RULE: rule.unknown,
            }
            true.update(state for state, holds in tests.items() if holds)
        if places := self._positioner:
            true.add(_BY_SEVERITY[places.alarm[1]])
            if not (places.done or State.POWERING_UP in true):
                true.add(State.MOVING)
            if places.position == BETWEEN and places.done:
                true.add(State.BETWEEN)
        if {State.HOMING, State.RULE_OFF} <= true:
            true.add(State.HOMING_UNGUARDED)
        if State.MOVING in true:
            if State.RULE_OFF in true:
                true.add(State.MOVING_UNGUARDED)
            elif any(state.severity >= Severity.MAJOR for state in true):
                true.add(State.MOVING_IN_ALARM)
        return next(state for state in State if state in true), max(s.severity for s in true)

    def _states_of(self, motor: Member) -> Iterator[State]:
        values, own = motor.values, self._beamline.records.get(motor.name)
        paused = values.go_mode == Spmg.PAUSE
        waiting = own.motor.waiting if own else ""
        moving = values.moving or not (values.done or paused or waiting)
        tests = {
            State.MAY_BE_MOVING: motor.may_be_moving,
            State.HOMING: moving and (values["HOMF"] or values["HOMR"]),
            State.MOVING: moving and not motor.offline,
            State.OFFLINE: motor.offline,
            State.ON_SWITCH: values.high_switch or values.low_switch,
            State.HELD_BY_BRAKE: "the brake" in waiting,
            State.POWERING_UP: waiting,
            State.SET_MODE: values.calibrating,
            State.DISABLED: values.barred,
            State.POWER_OFF: own and own.motor.lacks_power,
            State.STOPPED: values.go_mode == Spmg.STOP,
            State.PAUSED: paused,
            State.HELD_BY_RULE: values.limit_violated and " by the rule " in motor.message,
            State.OUTSIDE_LIMITS: coordinates.side_outside(values, values.dial_readback),
            State.SOFT_LIMIT: values.limit_violated,
            State.NOT_HOMED: lacks_home(self._beamline, motor.name),
        }
        yield _BY_SEVERITY[values.severity]
        yield from (state for state, holds in tests.items() if holds)
