"""A driver's parameters as PVs. A parameter is read from the wire only while someone looks."""

import asyncio
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any, Protocol

from drivers.contract import Access, Configurable, DriverError, Parameter, PowerLost, Value
from drivers.links.link import Priority, urgency
from drivers.polling.supervisor import Supervisor
from ioc.channels.channel import Alarm, Channel, Properties
from ioc.channels.errors import PutRefused
from ioc.channels.group import Group
from ioc.channels.sender import Put
from ioc.channels.text import cut
from ioc.motor.fields import Condition, Kind, Severity
from ioc.motor.motor import Motor
from ioc.pvs.channels import OFF_ON, completion_of, show
from ioc.runtime.tasks import spawn

REFRESH_S = 1.0
SETTINGS_EVERY = 5  # rounds; they change behind our back only rarely
PAUSE_S = 0.02  # between reads, to leave the line free for a move


class Owner(Protocol):
    """An axis or a controller at work."""

    async def set_parameter(self, name: str, value: Value) -> None: ...

    def complain(self, what: str, reason: str) -> object:
        """Tell the operator why a put was refused; with no reason, that none was."""


def kind_of(parameter: Parameter) -> Kind:
    """Numeric choices are served as numbers: an enum would take a put of 4 for its fifth choice."""
    if parameter.type is bool or (parameter.type is str and parameter.choices):
        return Kind.ENUM
    if parameter.type is str:
        return Kind.STRING if parameter.length < 40 else Kind.CHAR
    fits = parameter.type is int and (parameter.high or 0) < 2**31
    return Kind.LONG if fits else Kind.DOUBLE


class ParameterPvs:
    """All the parameters of one controller and its axes."""

    def __init__(self, supervisor: Supervisor) -> None:
        self.supervisor = supervisor
        self._watched: dict[_ParameterPv, None] = {}
        self._refresher: asyncio.Task[None] | None = None
        self._axes: dict[Motor, Callable[[], None]] = {}

    def add_axis(self, motor: Motor, on_write: Callable[[], None]) -> None:
        """`on_write` is called when a parameter of the axis or the controller has been written."""
        self._axes[motor] = on_write

    def serve(
        self, group: Group, stem: str, driver: Configurable, owner: Owner, axis: Motor | None = None
    ) -> None:
        """Serve the parameters of `axis`, or with none, those of the controller."""
        axes = {axis: self._axes[axis]} if axis else self._axes

        def make(parameter: Parameter) -> Channel:
            return _ParameterPv(self, driver, parameter, owner, axes).channel

        for parameter in driver.parameters:
            group.serve(stem + parameter.pv_name, partial(make, parameter))

    def watch(self, pv: "_ParameterPv", watched: bool) -> None:
        if not watched:
            del self._watched[pv]
            return
        self._watched[pv] = None
        if not self._refresher or self._refresher.done():
            self._refresher = spawn(self._refresh())

    async def _refresh(self) -> None:
        for round_ in count(1):
            await asyncio.sleep(REFRESH_S)
            if not self._watched:
                return
            for pv in list(self._watched):
                due = pv.parameter.access is Access.READING or round_ % SETTINGS_EVERY == 0
                if due or pv.channel.alarm.severity or not self.supervisor.online:
                    await pv.fetch()
                    await asyncio.sleep(PAUSE_S)


class _ParameterPv:
    def __init__(
        self,
        pvs: ParameterPvs,
        driver: Configurable,
        parameter: Parameter,
        owner: Owner,
        axes: dict[Motor, Callable[[], None]],
    ) -> None:
        self.parameter, self._axes = parameter, axes
        self._supervisor, self._driver, self._owner = pvs.supervisor, driver, owner
        kind = kind_of(parameter)
        on_wire = parameter.access not in (Access.CONFIG, Access.ACTION)
        limits = (parameter.low or 0, parameter.high or 0) if parameter.high is not None else (0, 0)
        properties = Properties(parameter.unit, 3 if parameter.type is float else 0, limits)
        self._choices = OFF_ON if parameter.type is bool else tuple(map(str, parameter.choices))
        blank = parameter.choices[0] if parameter.choices else parameter.type()
        self.channel = Channel(
            kind,
            self._served(driver.settings.get(parameter.name, blank)),
            count=parameter.length + 1 if kind is Kind.CHAR else 1,
            choices=self._choices if kind is Kind.ENUM else (),
            alarm=Alarm(Condition.UDF, Severity.INVALID) if on_wire else None,
            properties=lambda: properties,
            put=self._put if parameter.writable else None,
            pulses=parameter.access is Access.ACTION,
            fetch=self.fetch if on_wire else None,
            watch=partial(pvs.watch, self) if on_wire else None,
        )

    async def fetch(self) -> None:
        value, alarm = self.channel.value, (Condition.COMM, Severity.INVALID)
        if self._supervisor.online:
            try:
                with urgency(Priority.POLL_IDLE):
                    value = self._served(await self._driver.get(self.parameter.name))
                alarm = (Condition.NO_ALARM, Severity.NO_ALARM)
            except PowerLost as error:
                self._supervisor.fail(error)
            except (DriverError, ValueError):  # ValueError: none of the declared choices
                alarm = (Condition.READ, Severity.INVALID)
        show(self.channel, value, *alarm)

    def _served(self, value: Value) -> Value:
        if self.parameter.type is bool:
            return int(bool(value))
        if self.parameter.type is not str:
            return value
        if self.parameter.choices:
            return self._choices.index(str(value))
        return cut(str(value), self.parameter.length)

    def _put(self, served: Any, put: Put) -> "asyncio.Future[None] | None":
        parameter = self.parameter
        if parameter.type is bool:
            served = bool(served)
            if parameter.access is Access.ACTION and not served:
                return None  # a button coming back up
        elif self.channel.choices:
            served = self._choices[served]
        elif parameter.type is int and float(served).is_integer():
            served = int(served)
        try:
            value = parameter.check(served)
        except ValueError as error:
            self._owner.complain(parameter.pv_name, str(error))
            raise PutRefused(str(error)) from None
        turns: list[asyncio.Future[None]] = []
        written = completion_of(self._apply(value, put, turns))
        turns += [axis.make_way(put.sender, written) for axis in self._axes]
        put.sender.acts_later(written)
        return written

    async def _apply(self, value: Value, put: Put, turns: list["asyncio.Future[None]"]) -> None:
        was_held = not all(turn.done() for turn in turns)
        await asyncio.gather(*turns)
        if was_held and put.waits and put.sender.gone:
            raise PutRefused("its client had gone before its turn came")
        channel, is_action = self.channel, self.parameter.access is Access.ACTION
        if is_action:
            resting = channel.value
            channel.post(self._served(value))
            channel.post(resting)
        try:
            await self._owner.set_parameter(self.parameter.name, value)
        except DriverError as error:
            self._owner.complain(self.parameter.pv_name, str(error))
            raise
        for on_write in self._axes.values():
            on_write()
        self._owner.complain(self.parameter.pv_name, "")
        if not is_action:
            await self.fetch()
