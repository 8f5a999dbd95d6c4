"""One priority queue of transactions for each physical link."""

import asyncio
import heapq
import itertools
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import Context, ContextVar
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, TypeVar

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.links.stalls import RESOLUTION_S, Watch

T = TypeVar("T")
L = TypeVar("L", bound="Link")

ATTEMPTS = 6  # with 15% of requests and of replies lost, 1 transaction in 2,000 fails
FEWEST_ATTEMPTS = 2  # however long each takes
RETRY_FOR_S = 0.8  # so that an unreachable controller is in alarm within 2 s
REOPEN_AFTER_S = (0.1, 1.0)  # the first wait and the longest
HUNG_AFTER_S = (2.0, 8.0)  # of failures alone, until it is opened afresh: at first, and at most
IDLE_YIELDS_S = 0.2  # after this long an idle poll goes before newer polls of moving axes

tracer = logging.getLogger("motorioc.trace")


class LinkFault(CommError):
    """A cause that the link itself has seen. Each kind is reported in its own right."""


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


@dataclass
class _Transaction:
    exchange: Callable[[], Awaitable[Any]]
    meaning: str
    priority: Priority
    attempts: int  # at most
    asked_at: float  # by the watch
    failures: int = 0
    spent_s: float = 0.0  # on its own failures, so neither in the queue nor in a stall


@dataclass
class _Silence:
    """The exchanges that have failed since the last that did not."""

    hung_at: float
    failures: int = 0
    spent_s: float = 0.0
    hung_after_s: float = HUNG_AFTER_S[0]


class Link(ABC):
    """Runs one exchange at a time, the most urgent first, and opens itself when needed."""

    may_hang = False  # with no error to show for it, so that only opening it afresh helps

    def __init__(self, name: str) -> None:
        self.name = name
        self.health = LinkHealth()
        self.is_open = False
        self._queue: list[tuple[tuple[int, float], int, _Transaction, asyncio.Future[Any]]] = []
        self._arrivals = itertools.count()
        self._worker: asyncio.Task[None] | None = None
        self._meaning = ""
        self._silence: _Silence | None = None
        self._hung = False
        self._down_reason = ""
        self._lost_at = self._reopen_at = -math.inf
        self._reopen_after_s = REOPEN_AFTER_S[0]

    @abstractmethod
    async def open(self) -> None:
        """Open the medium, or raise `LinkDown` with the reason."""

    async def reopen(self) -> None:
        """Open a medium that was shut only because it seemed to hang."""
        await self.open()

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
        asked = _Transaction(exchange, meaning, priority, attempts, Watch.of_this_loop().time())
        queued_at = now()
        rank = min(priority, Priority.POLL_MOVING)
        place = rank, queued_at + IDLE_YIELDS_S * (priority is Priority.POLL_IDLE)
        while True:
            result: asyncio.Future[T] = loop.create_future()
            heapq.heappush(self._queue, (place, next(self._arrivals), asked, result))
            if self._worker is None:
                self._worker = loop.create_task(self._serve(), context=Context())
            try:
                return await result
            except LinkDown:
                raise
            except CommError as error:
                if not repeatable or self._is_hopeless(asked):
                    kind = type(error) if isinstance(error, LinkFault) else CommError
                    raise kind(f"{meaning}: {error}") from None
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
        self._let_go()
        self._down_reason, self._lost_at = reason, now()
        self._reopen_at = now() + self._reopen_after_s
        self._reopen_after_s = min(2 * self._reopen_after_s, REOPEN_AFTER_S[1])

    async def back_off(self) -> None:
        """Wait until a medium that was lost would be tried again."""
        while (wait_s := self._reopen_at - now()) > 0 and not self.is_open:
            await asyncio.sleep(wait_s + RESOLUTION_S)

    def close(self) -> None:
        if self._worker:
            self._worker.cancel()
            self._worker = None
        while self._queue:
            self._queue.pop()[-1].cancel()
        self._let_go()

    def _let_go(self) -> None:
        self._hung = False
        if self.is_open:
            self.is_open = False
            self.shut()

    def _is_hopeless(self, asked: _Transaction) -> bool:
        if asked.failures >= asked.attempts:
            return True
        if asked.failures >= FEWEST_ATTEMPTS and asked.spent_s > RETRY_FOR_S:
            return True
        # On a line that is dead as a whole, its other controllers need not find out slowly.
        silence = self._silence
        if not silence or silence.failures < ATTEMPTS or silence.spent_s <= RETRY_FOR_S:
            return False
        # A stop does not take that on hearsay.
        waited_s = Watch.of_this_loop().time() - asked.asked_at
        return asked.priority is not Priority.STOP or waited_s > RETRY_FOR_S

    async def _serve(self) -> None:
        worker = self._worker
        try:
            with Watch.of_this_loop() as watch:
                await self._empty_queue(watch)
        finally:
            if self._worker is worker:  # after `close`, another may have taken over
                self._worker = None

    async def _empty_queue(self, watch: Watch) -> None:
        while self._queue:
            _, _, asked, result = heapq.heappop(self._queue)
            self._meaning = asked.meaning
            if result.done():
                continue
            try:
                value = await self._run(asked, watch)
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

    async def _run(self, asked: _Transaction, watch: Watch) -> Any:
        if self._hung:
            self._let_go()
            await asyncio.sleep(REOPEN_AFTER_S[0])  # for a server to see that its port is free
            await self._open(self.reopen)
        elif not self.is_open:
            is_stop = asked.priority is Priority.STOP
            if now() < (self._lost_at + REOPEN_AFTER_S[0] if is_stop else self._reopen_at):
                raise LinkDown(self._down_reason)
            await self._open(self.open)
            self._silence = None
        health, started = self.health, watch.time()
        try:
            value = await asked.exchange()
        except LinkDown:
            raise
        except CommError:
            self._note_failure(asked, watch.time() - started)
            raise
        self._silence = None
        self._reopen_after_s = REOPEN_AFTER_S[0]
        health.transactions += 1
        weight = max(0.1, 1 / health.transactions)
        health.round_trip_s += weight * (watch.time() - started - health.round_trip_s)
        return value

    async def _open(self, how: Callable[[], Awaitable[None]]) -> None:
        try:
            await how()
        except LinkDown as error:
            self.lost(str(error))
            raise
        except OSError as error:
            self.lost(f"cannot open {self.name}: {error.strerror or error}")
            raise LinkDown(self._down_reason) from None
        self.is_open = True

    def _note_failure(self, asked: _Transaction, spent_s: float) -> None:
        asked.failures += 1
        asked.spent_s += spent_s
        time = Watch.of_this_loop().time()
        silence = self._silence = self._silence or _Silence(hung_at=time + HUNG_AFTER_S[0])
        if asked.attempts > 1:  # a knock at a controller known to be dead says nothing of the rest
            silence.failures += 1
            silence.spent_s += spent_s
        if self.may_hang and time > silence.hung_at:
            silence.hung_after_s = min(2 * silence.hung_after_s, HUNG_AFTER_S[1])
            silence.hung_at, self._hung = time + silence.hung_after_s, True


class Links:
    """The links of one program. Controllers that give the same name share one."""

    def __init__(self, *, expect_silence: bool = False) -> None:
        self._expect_silence = expect_silence  # as a search does, so it is no sign of a hung link
        self.by_name: dict[str, Link] = {}
        self.stand_ins: dict[str, Any] = {}  # by link name: a simulated medium to open instead

    def shared(self, name: str, kind: type[L], make: Callable[[], L]) -> L:
        if name not in self.by_name:
            self.by_name[name] = make()
            if self._expect_silence or name in self.stand_ins:
                self.by_name[name].may_hang = False
        link = self.by_name[name]
        if not isinstance(link, kind):
            raise Refused(f"{name} is already in use as another kind of link")
        return link

    def close(self) -> None:
        for link in self.by_name.values():
            link.close()
