"""One process variable: its value, who monitors it, and who takes its puts."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from enum import IntFlag
from typing import Any, Protocol

import caproto
import numpy as np

from ioc.channels.errors import PutRefused
from ioc.channels.sender import Client, Put, Sender
from ioc.channels.values import Condition, Kind, Severity, parse_number

log = logging.getLogger(__name__)

LONG_STRING_BYTES = 255
FLOAT_MAX = float(np.finfo(np.float32).max)
# caget gives up after one second.
FETCH_WAIT_S = 0.75
FETCH_ABANDON_S = 30.0
# Archivers drop an event that is not later than the one before.
STAMP_STEP_S = 1e-6
# A stamp that goes back by more than this is of a clock that has been put right.
CLOCK_STEP_S = 60.0


class Event(IntFlag):
    VALUE = 1
    LOG = 2
    ALARM = 4
    PROPERTY = 8


# In a subscriber's mask: also the posts that have no event. No client's mask reaches this bit.
ANY_POST = 1 << 16


@dataclass(slots=True)
class Alarm:
    """Shared by channels. Its owner posts `Event.ALARM` on them after a change."""

    status: int = 0
    severity: int = 0


@dataclass(frozen=True, slots=True)
class Properties:
    units: str = ""
    precision: int = 0
    limits: tuple[float, float] = (0, 0)  # low, high
    alarm_limits: tuple[float, float, float, float] = (math.nan,) * 4  # lolo, low, high, hihi
    control_limits: tuple[float, float] | None = None  # if they are not those of the display


# Takes a valid value and who sent it. Returns None when the put is complete, or else a future
# that says when it is. Either may raise PutRefused.
Putter = Callable[[Any, Put], asyncio.Future[None] | None]


class Subscriber(Protocol):
    mask: int

    def deliver(self, events: int) -> None:
        """Take the channel's present value. Must neither raise nor unsubscribe."""


# The standard record that a plain channel passes for: read-only, writable.
_RECORD_TYPES = {
    Kind.STRING: ("stringin", "stringout"),
    Kind.ENUM: ("mbbi", "mbbo"),
    **dict.fromkeys((Kind.CHAR, Kind.SHORT, Kind.LONG), ("longin", "longout")),
    **dict.fromkeys((Kind.FLOAT, Kind.DOUBLE), ("ai", "ao")),
}
_NO_PROPERTIES = Properties()


class Channel(caproto.ChannelData):  # type: ignore[misc]
    """A process variable. It stores only what its owner posts, never a put.

    `put` takes the puts; without it the channel is read-only. `pulses` keeps a short queue of
    values, and not just the last, for a client that falls behind. `fetch` posts a fresh value
    before a read or a first event. `watch` is told when the first monitor comes and the last goes.
    `level` is for access rules: 0 for what an operator uses, and 1 for the rest.
    """

    __slots__ = (
        *("alarm", "choices", "fetch", "kind", "level", "max_length", "name", "pulses"),
        *("timestamp", "value", "_fetching", "_fields", "_listeners", "_monitors"),
        *("_properties", "_putter", "_refreshing", "_subscribers", "_watch"),
    )

    def __init__(
        self,
        kind: Kind,
        value: Any,
        *,
        count: int = 1,
        choices: Sequence[str] = (),
        alarm: Alarm | None = None,
        properties: Callable[[], Properties] | None = None,
        put: Putter | None = None,
        pulses: bool = False,
        fetch: Callable[[], Awaitable[None]] | None = None,
        watch: Callable[[bool], None] | None = None,
        timestamp: float | None = None,
        level: int = 1,
    ) -> None:
        # ChannelData.__init__ only builds the queues and caches that this class does without.
        self.name = ""
        self.kind = kind
        self.max_length = count
        self.value = value
        self.timestamp = time.time() if timestamp is None else timestamp
        self.choices = tuple(choices)
        self.alarm = Alarm() if alarm is None else alarm
        self.pulses = pulses
        self.level = level
        self.fetch = fetch
        self._properties = properties
        self._putter = put
        self._watch = watch
        self._monitors = 0
        self._subscribers: dict[Subscriber, None] = {}
        self._listeners: dict[object, Callable[[], None]] = {}
        self._fields: dict[str, Channel] = {}
        self._fetching: asyncio.Task[bool] | None = None
        self._refreshing: asyncio.Task[bool] | None = None

    def __bool__(self) -> bool:
        """ChannelData has a length, which would make a channel with an empty value false."""
        return True

    @property
    def properties(self) -> Properties:
        return self._properties() if self._properties else _NO_PROPERTIES

    @property
    def writable(self) -> bool:
        return self._putter is not None

    @property
    def follows_when_watched(self) -> bool:
        """Whether a value that needs fetching is kept fresh for its monitors."""
        return self._watch is not None

    @property
    def unsigned_bits(self) -> int:
        """The size of the unsigned number that `kind` stands in for, if it does."""
        return 0

    @property
    def alarm_text(self) -> str:
        """Why it is in alarm. The record's AMSG field is posted when this changes."""
        return ""

    @property
    def judges_by_name(self) -> bool:
        """Whether `lets_read` may depend on the user and host that a client claims."""
        return False

    def lets_read(self, client: Client) -> bool:
        return True

    def lets_write(self, client: Client) -> bool:
        """The channel's own say. `Door.rights` has the last word."""
        return self.writable

    @property
    def text_bytes(self) -> int:
        """The longest text that this channel holds; 0 if it holds numbers."""
        if self.kind is Kind.STRING:
            return LONG_STRING_BYTES
        return self.max_length - 1 if isinstance(self.value, str) else 0

    def post(
        self, value: Any, events: Event = Event.VALUE | Event.LOG, timestamp: float | None = None
    ) -> None:
        """Store a value, sampled at that Unix time or now, and tell the monitors of `events`."""
        self.value = value
        stamp = time.time() if timestamp is None else timestamp
        earliest = self.timestamp + STAMP_STEP_S
        self.timestamp = earliest if 0 < earliest - stamp < CLOCK_STEP_S else stamp
        if self._subscribers:
            mask = int(events) | ANY_POST  # IntFlag's operators are slow
            for subscriber in self._subscribers:
                if subscriber.mask & mask:
                    subscriber.deliver(subscriber.mask & mask)
        if self._listeners and events:
            for key, listener in tuple(self._listeners.items()):
                if key in self._listeners:
                    self._call(listener)

    def listen(self, callback: Callable[[], None]) -> Callable[[], None]:
        """Call back after each post that has events, until the returned function is called."""
        key = object()

        def cancel() -> None:
            if self._listeners.pop(key, None) is not None:
                self._count_monitors(-1)

        self._count_monitors(+1)
        self._listeners[key] = callback
        return cancel

    def attach(self, subscriber: Subscriber) -> None:
        """Deliver the present value, and from now on each post that matches the mask."""
        self._count_monitors(+1)
        self._subscribers[subscriber] = None
        subscriber.deliver(subscriber.mask)

    def detach(self, subscriber: Subscriber) -> None:
        if subscriber in self._subscribers:
            del self._subscribers[subscriber]
            self._count_monitors(-1)

    def _count_monitors(self, change: int) -> None:
        before, self._monitors = self._monitors, self._monitors + change
        if self._watch and not (before and self._monitors):
            self._call(self._watch, not before)

    def _call(self, hook: Callable[..., None], *arguments: object) -> None:
        try:
            hook(*arguments)
        except Exception:
            log.exception("%s: a monitor's callback failed", self.name)

    def put(
        self, value: Any, client_waits: bool = False, sender: Sender | None = None
    ) -> asyncio.Future[None] | None:
        """Check a value and hand it to the putter, as for a client. Raises PutRefused."""
        if self._putter is None:
            raise PutRefused("read-only")
        try:
            value = self._parse(value)
        except ValueError as error:
            raise PutRefused(str(error)) from None
        return self._putter(value, Put(client_waits, sender or Sender()))

    def refusal(self, reason: str, value: Any, put: Put) -> PutRefused:
        """For a put that the server turns away. The owner may have more ways to tell the sender."""
        return PutRefused(reason)

    async def write(self, value: Any) -> None:
        """A put-callback from inside this process."""
        if (completion := self.put(value, client_waits=True)) is not None:
            await asyncio.shield(completion)

    def _parse(self, value: Any) -> Any:
        if self.text_bytes:
            text = value if isinstance(value, str) else f"{value:.15g}"
            if (size := len(text.encode())) > self.text_bytes:
                raise ValueError(f"the text has {size} bytes, and at most {self.text_bytes} fit")
            return text
        if self.max_length == 1:
            return self._parse_number(value)
        elements = np.atleast_1d(value).tolist()
        if len(elements) > self.max_length:
            raise ValueError(f"{len(elements)} elements, and at most {self.max_length} fit")
        return np.array([self._parse_number(element) for element in elements])

    def _parse_number(self, value: Any) -> Any:
        # An infinity is let through, to be met by the owner's limits.
        number = parse_number(self.kind, value, self.choices, infinite=True)
        if self.kind is Kind.FLOAT and abs(number) > FLOAT_MAX:
            raise ValueError(f"{value} is too large for a float")
        return number

    def refresh(self) -> asyncio.Future[bool]:
        """Run `fetch`, once for all who ask meanwhile. Soon says whether the value is fresh."""
        if self._refreshing is None or self._refreshing.done():
            if self._fetching is None or self._fetching.done():
                self._fetching = asyncio.create_task(self._run_fetch())
            self._refreshing = asyncio.create_task(in_time(self._fetching, FETCH_WAIT_S))
        return self._refreshing

    async def _run_fetch(self) -> bool:
        try:
            async with asyncio.timeout(FETCH_ABANDON_S):
                if self.fetch:
                    await self.fetch()
        except Exception as error:
            log.warning("%s: no fresh value: %r", self.name, error)
            return False
        return True

    def get_field(self, field: str) -> "Channel":
        """The channel NAME.FIELD, made on first use. Raises KeyError."""
        if field == "VAL":
            return self
        if field not in self._fields:
            made = self._fields[field] = self._make_field(field)
            made.name = made.name or f"{self.name}.{field}"
        return self._fields[field]

    def _make_field(self, field: str) -> "Channel":
        match field:
            case "NAME":
                return Channel(Kind.STRING, self.name)
            case "DESC":
                return Channel(Kind.STRING, "")
            case "RTYP" if self.max_length > 1:
                return Channel(Kind.STRING, "waveform")
            case "RTYP":
                return Channel(Kind.STRING, _RECORD_TYPES[self.kind][self.writable])
            case "EGU":
                return self._follower(Kind.STRING, lambda: self.properties.units)
            case "SEVR":
                return self._follower(Kind.ENUM, lambda: self.alarm.severity, *Severity.__members__)
            case "STAT":
                return self._follower(Kind.ENUM, lambda: self.alarm.status, *Condition.__members__)
        raise KeyError(field)

    def _follower(self, kind: Kind, read: Callable[[], object], *choices: str) -> "Channel":
        follower = Channel(kind, read(), choices=choices, timestamp=self.timestamp)

        def follow() -> None:
            if (value := read()) != follower.value:
                follower.post(value, timestamp=self.timestamp)

        self._listeners[follow] = follow
        return follower


async def in_time(fetching: asyncio.Future[bool], timeout_s: float) -> bool:
    """A slow fetch is left to finish: it may be in the middle of an exchange on a wire."""
    await asyncio.wait([fetching], timeout=timeout_s)
    return fetching.done() and not fetching.cancelled() and fetching.result()


class Record(Channel):
    """A channel that is VAL. `fields` makes each other field on first use, or raises KeyError."""

    __slots__ = ("_field_maker",)

    def __init__(
        self, kind: Kind, value: Any, *, fields: Callable[[str], Channel], **options: Any
    ) -> None:
        super().__init__(kind, value, **options)
        self._field_maker = fields

    def _make_field(self, field: str) -> Channel:
        return self._field_maker(field)
