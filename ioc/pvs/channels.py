"""Kinds of channel that several groups need."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from drivers.contract import DriverError
from ioc.channels.channel import Alarm, Channel, Event, Properties
from ioc.channels.errors import PutRefused
from ioc.channels.sender import Put
from ioc.channels.text import cut, printable
from ioc.motor.fields import Kind
from ioc.motor.motor import PutError
from ioc.runtime.tasks import spawn

TEXT_BYTES = 256
OFF_ON = ("Off", "On")


def fit(message: str) -> str:
    return cut(printable(message), TEXT_BYTES - 1)


def text_channel(text: str, alarm: Alarm | None = None, timestamp: float | None = None) -> Channel:
    return Channel(Kind.CHAR, fit(text), count=TEXT_BYTES, alarm=alarm, timestamp=timestamp)


def update(channel: Channel | None, value: object) -> None:
    # NaN differs from itself, but is the same object each time.
    if channel is not None and channel.value is not value and channel.value != value:
        channel.post(value)


def set_alarm(alarm: Alarm, status: int, severity: int) -> Event:
    """Return the event that the alarm's channels must now post, if any."""
    changed = (alarm.status, alarm.severity) != (status, severity)
    alarm.status, alarm.severity = int(status), int(severity)
    return Event.ALARM if changed else Event(0)


def show(channel: Channel | None, value: object, status: int, severity: int) -> None:
    """Post whatever has changed, on a channel that has its alarm to itself."""
    if channel is not None:
        events = set_alarm(channel.alarm, status, severity)
        if value != channel.value:
            events |= Event.VALUE | Event.LOG
        if events:
            channel.post(value, events)


def completion_of(work: Awaitable[object]) -> "asyncio.Future[None]":
    """A put's completion, which fails as a refusal if `work` is refused."""

    async def run() -> None:
        try:
            await work
        except (PutError, DriverError) as error:
            raise PutRefused(str(error)) from None

    return spawn(run(), expected=(PutRefused,))


def gauge(
    kind: Kind,
    read: Callable[[], Any],
    period_s: float = 1.0,
    *,
    units: str = "",
    precision: int = 0,
    choices: tuple[str, ...] = (),
    write: Callable[[Any], None] | None = None,
) -> Channel:
    """A channel for a value that changes unannounced. It costs nothing while no one looks."""
    timer: asyncio.TimerHandle | None = None

    async def fetch() -> None:
        update(channel, read())

    def watch(watched: bool) -> None:
        nonlocal timer
        if timer:
            timer.cancel()
        if watched:
            update(channel, read())
            timer = asyncio.get_running_loop().call_later(period_s, watch, True)

    def put(value: Any, _: Put) -> None:
        assert write
        write(value)
        channel.post(read())

    properties = Properties(units, precision)
    channel = Channel(
        kind,
        read(),
        choices=choices,
        properties=lambda: properties,
        put=put if write else None,
        fetch=fetch,
        watch=watch,
    )
    return channel


def button(press: Callable[[], None], choices: tuple[str, str], level: int = 1) -> Channel:
    """A channel that acts when 1 is written, shows that 1, and goes back to 0."""

    def put(value: int, _: Put) -> None:
        if value:
            press()
            channel.post(1)
        channel.post(0)

    channel = Channel(Kind.ENUM, 0, choices=choices, put=put, pulses=True, level=level)
    return channel
