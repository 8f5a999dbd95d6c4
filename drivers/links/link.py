"""One priority queue of transactions for each physical link."""

import asyncio
import heapq
import itertools
import logging
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import Context, ContextVar
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused

T = TypeVar("T")
L = TypeVar("L", bound="Link")

ATTEMPTS = 6  # with 15% of requests and of replies lost, 1 transaction in 2,000 fails
RETRY_FOR_S = 0.8  # so that an unreachable controller is in alarm within 2 s
REOPEN_AFTER_S = (0.1, 1.0)  # the first wait and the longest
IDLE_YIELDS_S = 0.2  # after this long an idle poll goes before newer polls of moving axes

tracer = logging.getLogger("motorioc.trace")


class Priority(IntEnum):
    STOP = 0
    COMMAND = 1
    POLL_MOVING = 2
    POLL_IDLE = 3


_urgency: ContextVar[tuple[Priority, int]] = ContextVar(
    "urgency", default=(Priority.COMMAND, ATTEMPTS)
)


@contextmanager
def urgency(priority: Priority, attempts: int | None = None) -> Iterator[None]:
    """Give the transactions made inside this place in the queue, and at most so many attempts."""
    token = _urgency.set((priority, attempts or _urgency.get()[1]))
    try:
        yield
    finally:
        _urgency.reset(token)


@dataclass
class LinkHealth:
    round_trip_s: float = 0.0  # of recent transactions, smoothed
    transactions: int = 0
    errors: int = 0
    retries: int = 0


class Link(ABC):
    """Runs one exchange at a time, the most urgent first, and opens itself when needed."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.health = LinkHealth()
        self.is_open = False
        self._queue: list[
            tuple[tuple[int, float], int, Callable[[], Awaitable[Any]], str, asyncio.Future[Any]]
        ] = []
        self._arrivals = itertools.count()
        self._worker: asyncio.Task[None] | None = None
        self._meaning = ""
        self._silent_s = 0.0  # spent on exchanges that failed, since the last that did not
        self._down_reason = ""
        self._reopen_at = 0.0
        self._reopen_after_s = REOPEN_AFTER_S[0]

    @abstractmethod
    async def open(self) -> None:
        """Open the medium, or raise `LinkDown` with the reason."""

    @abstractmethod
    def shut(self) -> None:
        """Let go of the medium."""

    async def transact(
        self, exchange: Callable[[], Awaitable[T]], meaning: str, *, repeatable: bool = True
    ) -> T:
        """Run `exchange` with the link to itself, and return its result.

        If it raises `CommError` and is `repeatable`, it is queued again, within a bound.
        Cancelling the caller drops an exchange that waits, but never one that has begun.
        """
        priority, attempts = _urgency.get()
        loop = asyncio.get_running_loop()
        give_up_at, queued_at = None, now()
        rank = min(priority, Priority.POLL_MOVING)
        place = rank, queued_at + IDLE_YIELDS_S * (priority is Priority.POLL_IDLE)
        while True:
            result: asyncio.Future[T] = loop.create_future()
            heapq.heappush(self._queue, (place, next(self._arrivals), exchange, meaning, result))
            if self._worker is None:
                self._worker = loop.create_task(self._serve(), context=Context())
            try:
                return await result
            except LinkDown:
                raise
            except CommError as error:
                attempts -= 1
                give_up_at = give_up_at or now() + RETRY_FOR_S
                # On a line that is dead as a whole, its other controllers need not find out slowly.
                hopeless = now() > give_up_at or self._silent_s > RETRY_FOR_S
                if not repeatable or attempts == 0 or hopeless:
                    raise CommError(f"{meaning}: {error}") from None
                self.health.retries += 1
                # A stop for a dead controller must not hold up the stops of its neighbours.
                place = rank, now() if priority is Priority.STOP else queued_at

    def trace(self, arrow: str, frame: bytes) -> None:
        """Log a frame: `arrow` is ">" for one sent and "<" for one received."""
        if tracer.isEnabledFor(logging.DEBUG):
            text = "".join(chr(byte) if 32 <= byte < 127 else "." for byte in frame)
            tracer.debug("%s %s %s |%s| %s", self.name, arrow, frame.hex(" "), text, self._meaning)

    def lost(self, reason: str) -> None:
        """Note that the medium has vanished. It is opened again with back-off."""
        if self.is_open:
            self.is_open = False
            self.shut()
        self._down_reason = reason
        self._reopen_at = now() + self._reopen_after_s
        self._reopen_after_s = min(2 * self._reopen_after_s, REOPEN_AFTER_S[1])

    def close(self) -> None:
        if self._worker:
            self._worker.cancel()
            self._worker = None
        while self._queue:
            self._queue.pop()[-1].cancel()
        if self.is_open:
            self.is_open = False
            self.shut()

    async def _serve(self) -> None:
        worker = self._worker
        try:
            while self._queue:
                _, _, exchange, self._meaning, result = heapq.heappop(self._queue)
                if result.done():
                    continue
                try:
                    value = await self._run(exchange)
                except asyncio.CancelledError:
                    result.cancel()
                    raise
                except Exception as error:
                    tracer.debug("%s ! %s: %s", self.name, self._meaning, error)
                    self.health.errors += isinstance(error, CommError)
                    if not result.done():
                        result.set_exception(error)
                else:
                    tracer.debug("%s = %s: %r", self.name, self._meaning, value)
                    if not result.done():
                        result.set_result(value)
                # Let the caller queue its next step, or a less urgent exchange would slip in.
                await asyncio.sleep(0)
        finally:
            if self._worker is worker:  # after `close`, another may have taken over
                self._worker = None

    async def _run(self, exchange: Callable[[], Awaitable[T]]) -> T:
        if not self.is_open:
            if now() < self._reopen_at:
                raise LinkDown(self._down_reason)
            try:
                await self.open()
            except LinkDown as error:
                self.lost(str(error))
                raise
            self.is_open = True
        health, started = self.health, now()
        try:
            value = await exchange()
        except CommError:
            self._silent_s += now() - started
            raise
        self._silent_s = 0.0
        self._reopen_after_s = REOPEN_AFTER_S[0]
        health.transactions += 1
        weight = max(0.1, 1 / health.transactions)
        health.round_trip_s += weight * (now() - started - health.round_trip_s)
        return value


class Links:
    """The links of one program. Controllers that give the same name share one."""

    def __init__(self) -> None:
        self.by_name: dict[str, Link] = {}
        self.stand_ins: dict[str, Any] = {}  # by link name: a simulated medium to open instead

    def shared(self, name: str, kind: type[L], make: Callable[[], L]) -> L:
        if name not in self.by_name:
            self.by_name[name] = make()
        link = self.by_name[name]
        if not isinstance(link, kind):
            raise Refused(f"{name} is already in use as another kind of link")
        return link

    def close(self) -> None:
        for link in self.by_name.values():
            link.close()
