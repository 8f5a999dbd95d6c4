"""One of caproto's own PVs as a channel of ours. caproto keeps the value and runs its hooks."""

import asyncio
import logging
import math
from typing import Any

import numpy as np
from caproto import AccessRights, ChannelChar, ChannelData, ChannelType, SubscriptionType
from caproto.server import PVGroup, PvpropertyData

from ioc.channels.channel import FETCH_ABANDON_S, Channel, Event, Properties
from ioc.channels.errors import PutRefused
from ioc.channels.loop import complete
from ioc.channels.sender import Client, Put
from ioc.channels.values import Condition, Kind, Severity
from ioc.pvs.channels import set_alarm
from ioc.pvs.user.runner import Runner

log = logging.getLogger("motorioc")

# A client's read waits this long for its own put, which is enough for a putter that does not wait.
_PUTTER_LEAD_S = 0.01
_STRING_BYTES = 39
_KINDS = {
    ChannelType.STRING: (Kind.STRING, None),
    ChannelType.CHAR: (Kind.CHAR, np.uint8),
    ChannelType.INT: (Kind.SHORT, np.int16),
    ChannelType.LONG: (Kind.LONG, np.int32),
    ChannelType.FLOAT: (Kind.FLOAT, np.float32),
    ChannelType.DOUBLE: (Kind.DOUBLE, np.float64),
    ChannelType.ENUM: (Kind.ENUM, np.uint16),
}


class HostedChannel(Channel):
    def __init__(self, name: str, data: ChannelData, runner: Runner, level: int = 0) -> None:
        kind, self._dtype = _KINDS[data.data_type]
        self._data_source, self._runner = data, runner
        self._shown = Properties()
        self._last_write: object = None
        self._unservable = self._getter_failed = False
        super().__init__(
            kind,
            "" if kind is Kind.STRING and data.max_length == 1 else 0,
            count=data.max_length,
            properties=lambda: self._shown,
            put=self._put,
            fetch=self._get,
            pulses=kind is Kind.ENUM,
            level=level,
        )
        self.name = name
        self._follow(Event(0))
        publish = data.publish

        # A function, since caproto makes deep copies of its PVs and would copy a method's owner.
        async def publish_here_too(flags: int) -> None:
            await publish(flags)
            self._published(flags)

        data.publish = publish_here_too

    @property
    def judges_by_name(self) -> bool:
        """caproto's own checks ignore who asks."""
        module = getattr(self._data_source.check_access, "__module__", None) or ""
        return not module.startswith("caproto.")

    def lets_read(self, client: Client) -> bool:
        return AccessRights.READ in self._data_source.check_access(client.host, client.user)

    def lets_write(self, client: Client) -> bool:
        return AccessRights.WRITE in self._data_source.check_access(client.host, client.user)

    @property
    def text_bytes(self) -> int:
        if self.kind is not Kind.STRING or self.max_length > 1:
            return 0
        return max(getattr(self._data_source, "long_string_max_length", 0), _STRING_BYTES)

    def _make_field(self, field: str) -> Channel:
        try:
            data = self._data_source.get_field(field)
        except (AttributeError, KeyError):
            return super()._make_field(field)
        return HostedChannel(f"{self.name}.{field}", data, self._runner, level=1)

    def _published(self, flags: int) -> None:
        """caproto's flags say little, since its own server sends everything to every monitor."""
        if flags & SubscriptionType.DBE_PROPERTY:
            self._follow(Event.PROPERTY)
        else:
            self._follow(Event.ALARM if flags & SubscriptionType.DBE_ALARM else Event.VALUE)

    def _follow(self, otherwise: Event) -> None:
        """Post whatever has changed, or else `otherwise`."""
        data, events = self._data_source, Event(0)
        alarm = (data.alarm.status, data.alarm.severity)
        value = self.value
        try:
            choices, shown = tuple(getattr(data, "enum_strings", ())), _properties(data)
            if (choices, shown) != (self.choices, self._shown):
                self.choices, self._shown, events = choices, shown, Event.PROPERTY
            value = self._served(data.value)
            self._unservable = False
        except (ValueError, TypeError, OverflowError) as error:
            if not self._unservable:
                log.error("%s cannot be served as a %s: %s", self.name, self.kind.value, error)
            self._unservable = True
        if self._unservable or self._getter_failed:
            alarm = (Condition.READ, Severity.INVALID)
        events |= set_alarm(self.alarm, *alarm)
        write = data._data["timestamp"]  # a new object at each write, even of the same value
        if write is not self._last_write:
            self._last_write, events = write, events | Event.VALUE
        events = events or otherwise
        self.timestamp = 0  # the group's own stamp stands, even if it goes back
        self.post(value, events | Event.LOG if Event.VALUE in events else events, data.timestamp)

    def _served(self, value: Any) -> Any:
        if self.kind is Kind.CHAR and isinstance(value, str | bytes):
            codes = np.frombuffer(self._encoded(value), np.uint8)
            return codes if max(self.max_length, len(codes)) > 1 else int(codes.sum())
        if self.max_length == 1:
            return self._element(value)
        if self.kind is Kind.STRING:
            return [self._element(each) for each in value]
        if self.kind is Kind.ENUM:
            value = [self._element(each) for each in value]
        return np.ravel(value).astype(self._dtype)

    def _element(self, value: Any) -> Any:
        if isinstance(value, bytes):
            value = value.decode(self._data_source.string_encoding or "latin-1")
        if self.kind is Kind.STRING:
            return str(value)
        if self.kind is Kind.ENUM and isinstance(value, str):
            if value not in self.choices:
                raise ValueError(f"{value!r} is not one of {', '.join(self.choices)}")
            return self.choices.index(value)
        return float(value) if self.kind in (Kind.FLOAT, Kind.DOUBLE) else int(value)

    def _encoded(self, text: str | bytes) -> bytes:
        encoding = self._data_source.string_encoding or "utf-8"
        return text if isinstance(text, bytes) else text.encode(encoding)

    def refresh(self) -> "asyncio.Future[bool]":
        """Each read runs the getter and waits for it, as on caproto's server."""
        if _has_getter(self._data_source):
            return asyncio.create_task(self._get_in_time())
        self._follow(Event(0))  # a group may change things without publishing them
        fresh = asyncio.get_running_loop().create_future()
        fresh.set_result(True)
        return fresh

    async def _get_in_time(self) -> bool:
        await self._get()
        return not self._getter_failed

    async def _get(self) -> None:
        data = self._data_source
        getting = self._runner.run(f"the getter of {self.name}", data.read(data.data_type))
        await asyncio.wait([getting], timeout=FETCH_ABANDON_S)
        self._getter_failed = getting.cancel() or getting.cancelled() or bool(getting.result())
        self._follow(Event(0))

    def _parse(self, value: Any) -> Any:
        if self.text_bytes:
            return [super()._parse(value)]
        elements = np.ravel(value).tolist()
        is_text = len(elements) == 1 and isinstance(elements[0], str)
        if is_text and isinstance(self._data_source, ChannelChar) and self.max_length > 1:
            elements = list(self._encoded(elements[0])) or [0]
        if len(elements) > self.max_length:
            raise ValueError(f"{len(elements)} elements, and at most {self.max_length} fit")
        if self.kind is Kind.STRING:
            return [str(each) for each in elements]
        return np.array([self._parse_number(each) for each in elements], self._dtype)

    def _parse_number(self, value: Any) -> Any:
        """A group may have a use for NaN, which a motor has not."""
        is_nan = isinstance(value, float) and math.isnan(value)
        if is_nan and self.kind in (Kind.FLOAT, Kind.DOUBLE):
            return value
        return super()._parse_number(value)

    def _put(self, elements: Any, put: Put) -> "asyncio.Future[None]":
        data, client, loop = self._data_source, put.sender.client, asyncio.get_running_loop()
        address = (client.address, client.port)
        writing = self._runner.run(
            f"a put to {self.name}",
            data.auth_write(
                client.host, client.user, elements, data.data_type, None, user_address=address
            ),
        )
        completion, acted = loop.create_future(), loop.create_future()

        def ended(_: object) -> None:
            complete(acted)
            if reason := "its group has stopped" if writing.cancelled() else writing.result():
                completion.set_exception(PutRefused(reason))
                completion.exception()  # it is in the log, whether or not anyone waits
            else:
                completion.set_result(None)

        writing.add_done_callback(ended)
        # Counted from the putter's first step, however late a busy loop takes that.
        loop.call_soon(loop.call_later, _PUTTER_LEAD_S, complete, acted)
        put.sender.acts_later(acted)
        return completion


def _has_getter(data: ChannelData) -> bool:
    getter = getattr(data, "getter", None)
    is_default = getter is None or getattr(getter, "__func__", None) is PVGroup.group_read
    return not is_default or type(data).read not in (ChannelData.read, PvpropertyData.read)


def _properties(data: ChannelData) -> Properties:
    def limits(*names: str) -> Any:
        return tuple(float(getattr(data, f"{name}_limit", 0)) for name in names)

    units = getattr(data, "units", "")
    return Properties(
        units.decode("latin-1") if isinstance(units, bytes) else str(units),
        int(getattr(data, "precision", 0)),
        limits("lower_disp", "upper_disp"),
        limits("lower_alarm", "lower_warning", "upper_warning", "upper_alarm"),
        limits("lower_ctrl", "upper_ctrl"),
    )
