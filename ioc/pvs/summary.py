"""States and counts, for screens and alarm handlers. None is worked out until it is asked for."""

from collections.abc import Callable, Sequence
from functools import partial

from ioc.channels.channel import Alarm, Channel
from ioc.channels.group import Group
from ioc.config.instrument_model import MotorRef
from ioc.motor.fields import Condition, Kind, Severity
from ioc.motor.motor import Motor
from ioc.pvs.channels import show, update
from ioc.runtime.beamline import LiveBeamline
from ioc.runtime.instrument import LiveInstrument
from ioc.runtime.summary import Summary, lacks_home


def axis_state(beamline: LiveBeamline, name: str) -> Channel:
    return _state(Summary(beamline, [MotorRef(name)]))


def instrument_state(beamline: LiveBeamline, live: LiveInstrument) -> Channel:
    axes = [MotorRef(axis.name) for axis in live.axes]
    return _state(Summary(beamline, axes or live.config.motors, live.positioner))


def _state(summary: Summary) -> Channel:
    """Text, since an enum has room for only 16 states."""

    def shown() -> tuple[str, int, int]:
        state, severity = summary.now()
        return state.words, Condition.STATE if severity else 0, severity

    words, *alarm = shown()
    channel = Channel(Kind.STRING, words, alarm=Alarm(*alarm))
    summary.subscribe(lambda: show(channel, *shown()))
    return channel


def serve_counts(group: Group, beamline: LiveBeamline) -> None:
    def in_alarm(motor: Motor) -> bool:
        values = motor.values
        return bool(values.severity >= Severity.MAJOR or values.high_switch or values.low_switch)

    def not_homed(motor: Motor) -> bool:
        return lacks_home(beamline, motor.name)

    group.serve("InAlarm", partial(_count, beamline, {"SEVR", "HLS", "LLS"}, in_alarm))
    group.serve("NotHomed", partial(_count, beamline, {"MSTA"}, not_homed))
    group.serve("RulesOff", partial(_rules_off, beamline))


def _count(beamline: LiveBeamline, watched: set[str], counts: Callable[[Motor], bool]) -> Channel:
    motors = [record.motor for record in beamline.records.values()]
    counted = set(filter(counts, motors))
    channel = Channel(Kind.LONG, len(counted))

    def changed(motor: Motor, fields: Sequence[str]) -> None:
        if not watched.isdisjoint(fields):
            (counted.add if counts(motor) else counted.discard)(motor)
            update(channel, len(counted))

    for motor in motors:
        motor.subscribe(partial(changed, motor))
    return channel


def _rules_off(beamline: LiveBeamline) -> Channel:
    def count() -> int:
        return sum(rule.overridden for rule in beamline.rules.values())

    channel = Channel(Kind.LONG, count())
    for rule in beamline.rules.values():
        rule.on_change.append(lambda: update(channel, count()))
    return channel
