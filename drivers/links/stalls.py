"""A clock that stands still while this program does, so that no one else is blamed for a stall."""

import asyncio
import math
from collections.abc import Callable
from contextvars import Context
from typing import Any, Self
from weakref import WeakKeyDictionary

from drivers.clock import now

TICK_S = 0.02
JITTER_S = 0.005  # a timer may be this late on a healthy host
RESOLUTION_S = 1e-6


class Watch:
    """Counts as a stall whatever time its ticks come late. It ticks only inside `with`."""

    def __init__(self) -> None:
        self.counted_s = 0.0  # of stalls, up to the last tick
        self._due = math.inf
        self._users = 0
        self._timer: asyncio.TimerHandle | None = None

    @classmethod
    def of_this_loop(cls) -> "Watch":
        loop = asyncio.get_running_loop()
        return _watches.get(loop) or _watches.setdefault(loop, cls())

    def stalled_s(self) -> float:
        return self.counted_s + max(now() - self._due - JITTER_S, 0)

    def time(self) -> float:
        time = now()
        return min(time, self._due + JITTER_S) - self.counted_s

    def __enter__(self) -> Self:
        if not self._users:
            self._tick()
        self._users += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._users -= 1
        if not self._users and self._timer:
            self._timer.cancel()
            self._timer, self._due = None, math.inf

    def _tick(self) -> None:
        self.counted_s, self._due = self.stalled_s(), now() + TICK_S
        self._timer = asyncio.get_running_loop().call_at(self._due, self._tick, context=Context())


_watches: WeakKeyDictionary[asyncio.AbstractEventLoop, Watch] = WeakKeyDictionary()


class Deadline:
    """Inside `with`, calls `expire` when the program has been running for `timeout_s`."""

    def __init__(self, timeout_s: float, expire: Callable[[], object]) -> None:
        self._timeout_s, self._expire = timeout_s, expire
        self._may_linger = True

    def __enter__(self) -> None:
        self._watch = Watch.of_this_loop().__enter__()
        self._end = self._watch.time() + self._timeout_s
        self._look_in(self._timeout_s)

    def __exit__(self, *_: object) -> None:
        self._timer.cancel()
        self._watch.__exit__()

    def _look_in(self, seconds: float) -> None:
        self._timer = asyncio.get_running_loop().call_later(max(seconds, 0), self._look)

    def _look(self) -> None:
        if (left_s := self._end - self._watch.time()) > RESOLUTION_S:
            self._look_in(left_s)
        elif self._may_linger and now() - self._timer.when() > JITTER_S:
            # The stall took the end of the wait, and what came meanwhile is yet to be read.
            self._may_linger = False
            self._look_in(TICK_S)
        else:
            self._expire()


async def done_within(timeout_s: float, future: "asyncio.Future[Any]") -> bool:
    """Wait for `future`, which is never cancelled, not counting stalls."""
    expired = asyncio.get_running_loop().create_future()
    with Deadline(timeout_s, expired.cancel):
        await asyncio.wait((future, expired), return_when=asyncio.FIRST_COMPLETED)
    return future.done()
