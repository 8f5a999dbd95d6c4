"""The PVs of one axis: its record, and those named after it."""

import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from drivers.clock import unix_offset_s
from ioc.channels.channel import Alarm, Channel, Event, Properties, Record
from ioc.channels.errors import PutRefused
from ioc.channels.group import Group
from ioc.channels.sender import Put, Sender
from ioc.config.model import AxisConfig
from ioc.motor import speeds
from ioc.motor.fields import BUTTONS, FIELDS, OPERATED, Kind
from ioc.motor.motor import MESSAGE, MOMENTARY, Completion, Motor, PutError
from ioc.motor.trace import CAPACITY
from ioc.pvs.channels import completion_of, fit, set_alarm, text_channel, update
from ioc.pvs.properties import SOURCES, properties_of

_CHANGE = Event.VALUE | Event.LOG
_PAST_DEADBAND = {
    (True, True): _CHANGE,
    (True, False): Event.VALUE,
    (False, True): Event.LOG,
    (False, False): Event(0),
}
_SAMPLED = frozenset(("RBV", "DRBV", "RRBV", "RMP", "REP"))
_PULSING = frozenset(("DMOV", "MOVN", *BUTTONS, *MOMENTARY))
_UNSIGNED_BITS = {"MIP": 16, "NTMF": 16, "MSTA": 32, "MMAP": 32, "NMAP": 32, "UTAG": 64}
_TRACES = (":Trace:Time", ":Trace:Position")
_AFFECT_SPEED = frozenset((*speeds.FIELDS, "MRES"))
# ophyd fetches VAL's limits when one of these changes, and an event on VAL that it handles
# afterwards puts the old ones back. So they go last, as from the C record.
_USER_LIMITS = ("LLM", "HLM")
# The PVs beside the record that have the units and the precision of one of its fields.
_SHOWN_AS = {"-SetPosition": "DIFF", ":ActualVelocity": "BVEL", ":Trace:Position": "DIFF"}


class _FieldChannel(Record):
    """Leaves the checking of puts to the motor, which also gives the reason in its message."""

    __slots__ = ("field", "motor")
    field: str
    motor: Motor

    @property
    def unsigned_bits(self) -> int:
        return _UNSIGNED_BITS.get(self.field, 0)

    @property
    def alarm_text(self) -> str:
        return str(self.motor.values["AMSG"])

    def put(
        self, value: Any, client_waits: bool = False, sender: Sender | None = None
    ) -> Completion:
        if self.text_bytes or not self.writable:
            return super().put(value, client_waits, sender)
        return _put(self.motor, self.field, value, Put(client_waits, sender or Sender()))

    def refusal(self, reason: str, value: Any, put: Put) -> PutRefused:
        return PutRefused(str(self.motor.refuse(self.field, value, put, reason)))


def _put(motor: Motor, field: str, value: object, put: Put) -> Completion:
    try:
        completion = motor.put(field, value, put.waits, put.sender)
    except PutError as error:
        raise PutRefused(str(error)) from None
    return completion and completion_of(completion)


class MotorPvs(Group):
    def __init__(self, config: AxisConfig, motor: Motor) -> None:
        super().__init__(config.name)
        self._motor, self._values = motor, motor.values
        self._alarm = Alarm(self._values.condition, self._values.severity)
        self._fields: dict[str, Channel] = {}
        self._shown: dict[str, Properties] = {}
        self._beside: dict[str, Properties] = {}
        self._started = time.time()
        self._changed_at: dict[str, float] = {}  # also of the fields that no one has asked for yet
        self.serve("", partial(self._field, "VAL"))
        self.serve("-MsgTxt", self._make_message)
        if config.serves_able:
            self.serve("_able", self._make_able)
        self.serve("-SetPosition", self._make_set_position)
        if config.power and config.power.auto_power:  # as the motor module tells it
            self.serve(":AutoEnable", lambda: Channel(Kind.ENUM, 1, choices=("Off", "On")))
        self.serve(":ActualVelocity", self._make_actual_velocity)
        for suffix in _TRACES:
            self.serve(suffix, partial(self._make_trace, suffix))
        self._motor.subscribe(self._changed)

    def asg_field(self, record: Channel) -> Channel:
        """The PVs beside the record follow it."""
        return self.channel("").get_field("ASG")

    def _field(self, name: str) -> Channel:
        field, motor = FIELDS[name], self._motor
        self._shown[name] = properties_of(self._values, name)
        channel = self._fields[name] = _FieldChannel(
            field.kind,
            self._values[name],
            fields=self._field,
            choices=field.choices,
            alarm=self._alarm,
            properties=lambda: self._shown[name],
            put=partial(_put, motor, name) if field.writable else None,
            pulses=name in _PULSING,
            timestamp=self._last_change(name),
            level=0 if name in OPERATED else 1,
        )
        channel.field, channel.motor = name, motor
        return channel

    def _last_change(self, *names: str) -> float:
        unchanged = self._sample_stamp() if _SAMPLED.issuperset(names) else self._started
        return max(self._changed_at.get(name, unchanged) for name in names)

    def _sample_stamp(self) -> float:
        return self._motor.sample_time + unix_offset_s()

    def _changed(self, changed: Iterable[str]) -> None:
        """Post in the motor's order, but the limits after VAL, and DMOV=1 after all the rest."""
        values, names = self._values, list(changed)
        done = names[-1] == "DMOV" and bool(values.done)
        stamps = self._stamps(names)
        alarm_event = set_alarm(self._alarm, values.condition, values.severity)
        posts = {name: _CHANGE for name in names if name in self._fields}
        if "RBV" in stamps:
            # The record has judged the deadbands.
            posts["RBV"] = _PAST_DEADBAND["MLST" in stamps, "ALST" in stamps]
        if alarm_event:
            for name in self._fields:
                posts[name] = posts.get(name, alarm_event) | alarm_event
        if not SOURCES.isdisjoint(names):
            for name, shown in self._shown.items():
                if (current := properties_of(values, name)) != shown:
                    self._shown[name] = current
                    posts[name] = posts.get(name, Event.PROPERTY) | Event.PROPERTY
        for name in _USER_LIMITS:
            if name in posts:
                posts[name] = posts.pop(name)
        last = posts.pop("DMOV", _CHANGE) if done else None
        for name, events in posts.items():
            self._post(name, events, stamps.get(name))
        self._update_others(names, done)
        if last:
            self._post("DMOV", last)

    def _stamps(self, names: list[str]) -> dict[str, float]:
        """A readback that a sample has changed has the sample's time. OFF, say, changes it now."""
        sampled = {}
        if "RMP" in names and not self._motor.redefining:
            sampled = dict.fromkeys(_SAMPLED.intersection(names), self._sample_stamp())
        stamps = dict.fromkeys(names, time.time()) | sampled
        self._changed_at.update(stamps)
        return stamps

    def _post(self, name: str, events: Event, stamp: float | None = None) -> None:
        if channel := self._fields.get(name):
            channel.post(self._values[name], events, stamp)

    def _update_others(self, names: list[str], done: bool) -> None:
        if MESSAGE in names:
            update(self.live("-MsgTxt"), fit(self._motor.message))
        if "DISP" in names or "DISA" in names or "DISV" in names:
            update(self.live("_able"), int(self._values.barred))
        if "EGU" in names or "PREC" in names:
            for suffix, field in _SHOWN_AS.items():
                if (channel := self.live(suffix)) and self._show_as(suffix, field):
                    channel.post(channel.value, Event.PROPERTY)
        if not _AFFECT_SPEED.isdisjoint(names):
            self.update_speed()
        if done:
            for suffix in _TRACES:
                if channel := self.live(suffix):
                    channel.post(self._trace(suffix))

    def _make_able(self) -> Channel:
        return Channel(
            Kind.ENUM,
            int(self._values.barred),
            choices=("Enable", "Disable"),
            put=lambda value, put: self._motor.set_able(bool(value), put.sender.client),
            timestamp=self._last_change("DISP", "DISA", "DISV"),
        )

    def _make_set_position(self) -> Channel:
        def put(value: float, put: Put) -> Completion:
            try:
                completion = self._motor.set_position(value, put)
            except PutError as error:
                channel.post(channel.value)  # so that a screen drops what was typed into it
                raise PutRefused(str(error)) from None
            channel.post(value)
            return completion and completion_of(completion)

        properties = self._properties("-SetPosition")
        channel = Channel(Kind.DOUBLE, 0.0, properties=properties, put=put, level=0)
        return channel

    def _make_message(self) -> Channel:
        return text_channel(self._motor.message, timestamp=self._last_change(MESSAGE))

    def _show_as(self, suffix: str, field: str) -> bool:
        """Return whether the PV's properties have changed."""
        before = self._beside.get(suffix)
        self._beside[suffix] = properties_of(self._values, field)
        return self._beside[suffix] != before

    def _properties(self, suffix: str) -> Callable[[], Properties]:
        if suffix not in _SHOWN_AS:
            return lambda: Properties("sec", 6)
        self._show_as(suffix, _SHOWN_AS[suffix])
        return lambda: self._beside[suffix]

    def update_speed(self) -> None:
        if channel := self.live(":ActualVelocity"):
            update(channel, self._motor.actual_speed)

    def _make_actual_velocity(self) -> Channel:
        async def fetch() -> None:
            self.update_speed()  # the controller may have been found with other settings

        return Channel(
            Kind.DOUBLE,
            self._motor.actual_speed,
            properties=self._properties(":ActualVelocity"),
            fetch=fetch,
            timestamp=self._last_change(*_AFFECT_SPEED),
        )

    def _trace(self, suffix: str) -> object:
        trace = self._motor.trace
        return trace.times + unix_offset_s() if suffix == ":Trace:Time" else trace.positions

    def _make_trace(self, suffix: str) -> Channel:
        return Channel(
            Kind.DOUBLE,
            self._trace(suffix),
            count=CAPACITY,
            properties=self._properties(suffix),
            timestamp=self._last_change("DMOV"),
        )
