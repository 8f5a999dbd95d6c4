"""The PVs of one axis: its record, and those named after it."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from drivers.clock import unix_offset_s
from ioc.ca import Alarm, Channel, Event, Group, Properties, PutRefused, Putter, Record
from ioc.motor import speeds
from ioc.motor.fields import FIELDS, Kind
from ioc.motor.motor import BUTTONS, MESSAGE
from ioc.motor.requests import Completion
from ioc.motor.settings import PutError
from ioc.motor.trace import CAPACITY
from ioc.pvs.channels import completion_of, fit, set_alarm, text_channel, update
from ioc.pvs.parameters import ParameterPvs
from ioc.pvs.properties import SOURCES, properties_of
from ioc.runtime.axis import LiveAxis

_CHANGE = Event.VALUE | Event.LOG
_SAMPLED = frozenset(("RBV", "DRBV", "RRBV", "RMP", "REP"))
_PULSING = frozenset(("DMOV", "MOVN", *BUTTONS))
_TRACES = (":Trace:Time", ":Trace:Position")
_AFFECT_SPEED = frozenset((*speeds.FIELDS, "MRES"))


class _FieldChannel(Record):
    """Leaves the checking of numbers to the motor, which also gives the reason in its message."""

    __slots__ = ("take",)
    take: Putter

    def put(self, value: Any, client_waits: bool = False) -> Completion:
        if self.text_bytes or not self.writable:
            return super().put(value, client_waits)
        return self.take(value, client_waits)


class MotorPvs(Group):
    def __init__(self, axis: LiveAxis, parameters: ParameterPvs) -> None:
        super().__init__(axis.name)
        self._axis, self._motor, self._values = axis, axis.motor, axis.motor.values
        self._alarm = Alarm(self._values.condition, self._values.severity)
        self._fields: dict[str, Channel] = {}
        self._shown: dict[str, Properties] = {}
        self._following = False
        self._serve("", partial(self._field, "VAL"))
        self._serve("-MsgTxt", lambda: text_channel(self._motor.message))
        self._serve("_able", self._make_able)
        self._serve(":ActualVelocity", self._make_actual_velocity)
        for suffix in _TRACES:
            self._serve(suffix, partial(self._make_trace, suffix))
        parameters.serve(self, ":", axis.axis, axis)

    def _serve(self, suffix: str, make: Callable[[], Channel]) -> None:
        def make_and_follow() -> Channel:
            # Until a client has come, the motor has no one to tell.
            if not self._following:
                self._following = True
                set_alarm(self._alarm, self._values.condition, self._values.severity)
                self._motor.observers.append(self._changed)
            return make()

        self.serve(suffix, make_and_follow)

    def _field(self, name: str) -> Channel:
        field, put = FIELDS[name], partial(self._put, name)
        self._shown[name] = properties_of(self._values, name)
        channel = self._fields[name] = _FieldChannel(
            field.kind,
            self._values[name],
            fields=self._field,
            choices=field.choices,
            alarm=self._alarm,
            properties=lambda: self._shown[name],
            put=put if field.writable else None,
            pulses=name in _PULSING,
            timestamp=self._timestamp(name),
        )
        channel.take = put
        return channel

    def _put(self, field: str, value: object, waits: bool) -> Completion:
        try:
            completion = self._axis.puts.put(field, value, waits)
        except PutError as error:
            raise PutRefused(str(error)) from None
        return completion and completion_of(completion)

    def _changed(self, changed: Iterable[str]) -> None:
        """Post in the motor's order, but hold DMOV=1 back until all the rest has gone."""
        values, names = self._values, list(changed)
        done = names[-1] == "DMOV" and bool(values.done)
        alarm_event = set_alarm(self._alarm, values.condition, values.severity)
        extra = dict.fromkeys(self._fields, alarm_event) if alarm_event else {}
        if not SOURCES.isdisjoint(names):
            for name, shown in self._shown.items():
                if (current := properties_of(values, name)) != shown:
                    self._shown[name] = current
                    extra[name] = alarm_event | Event.PROPERTY
        last_extra = extra.pop("DMOV", Event(0)) if done else Event(0)
        for name in names[:-1] if done else names:
            if name in self._fields or name == "RBV":
                events = self._readback_events() if name == "RBV" else _CHANGE
                self._post(name, events | extra.pop(name) if name in extra else events)
        for name, events in extra.items():
            self._post(name, events)
        self._update_others(names, done)
        if done:
            self._post("DMOV", _CHANGE | last_extra)

    def _post(self, name: str, events: Event) -> None:
        if channel := self._fields.get(name):
            channel.post(self._values[name], events, self._timestamp(name))

    def _timestamp(self, name: str) -> float | None:
        return self._axis.sample_time + unix_offset_s() if name in _SAMPLED else None

    def _readback_events(self) -> Event:
        values, events = self._values.by_field, _CHANGE
        for deadband, last, event in (("MDEL", "MLST", Event.VALUE), ("ADEL", "ALST", Event.LOG)):
            if values[deadband] > 0 and abs(values["RBV"] - values[last]) <= values[deadband]:
                events &= ~event
            else:
                values[last] = values["RBV"]
                self._post(last, _CHANGE)
        return events

    def _update_others(self, names: list[str], done: bool) -> None:
        if MESSAGE in names:
            update(self.live("-MsgTxt"), fit(self._motor.message))
        if "DISP" in names or "DISA" in names or "DISV" in names:
            update(self.live("_able"), self._disabled)
        if not _AFFECT_SPEED.isdisjoint(names) and (channel := self.live(":ActualVelocity")):
            update(channel, self._axis.actual_speed)
        if done:
            for suffix in _TRACES:
                if channel := self.live(suffix):
                    channel.post(self._trace(suffix))

    @property
    def _disabled(self) -> int:
        return int(self._values.disabled or bool(self._values.puts_disabled))

    def _make_able(self) -> Channel:
        return Channel(
            Kind.ENUM,
            self._disabled,
            choices=("Enable", "Disable"),
            put=lambda value, _: self._axis.puts.set_able(bool(value)),
        )

    def _make_actual_velocity(self) -> Channel:
        async def fetch() -> None:
            update(channel, self._axis.actual_speed)  # a driver's parameter may have changed it

        channel = Channel(
            Kind.DOUBLE,
            self._axis.actual_speed,
            properties=lambda: properties_of(self._values, "BVEL"),
            fetch=fetch,
        )
        return channel

    def _trace(self, suffix: str) -> object:
        trace = self._axis.trace
        return trace.times + unix_offset_s() if suffix == ":Trace:Time" else trace.positions

    def _make_trace(self, suffix: str) -> Channel:
        def properties() -> Properties:
            if suffix == ":Trace:Time":
                return Properties("sec", 6)
            return Properties(self._values.units, self._values.precision)

        return Channel(Kind.DOUBLE, self._trace(suffix), count=CAPACITY, properties=properties)
