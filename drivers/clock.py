"""Time. The running event loop is the clock, so a test injects time by choosing the loop."""

import asyncio
import math
import select
import selectors
import time
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")
Ready = list[tuple[selectors.SelectorKey, int]]


def now() -> float:
    return asyncio.get_running_loop().time()


def next_tick(after: float, period_s: float) -> float:
    """The next multiple of the period. Polls made together cost a fraction of those made apart."""
    return (math.floor(after / period_s + 0.1) + 1) * period_s


def unix_offset_s() -> float:
    """What to add to a time from `now` to make it a Unix time."""
    return time.time() - now()


class _PreciseSelector(selectors.DefaultSelector):
    """epoll rounds a wait up to a millisecond, which is as long as a whole CAN exchange."""

    def select(self, timeout: float | None = None) -> Ready:
        if timeout is not None and 0 < timeout < 0.02:
            if not select.select([self], [], [], timeout)[0]:
                return []
            timeout = 0
        elif timeout:
            timeout -= 0.002  # wake early, and wait out the rest precisely
        return super().select(timeout)


def precise_loop() -> asyncio.AbstractEventLoop:
    return asyncio.SelectorEventLoop(_PreciseSelector())


def run(main: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`, with timers finer than a millisecond."""
    with asyncio.Runner(loop_factory=precise_loop) as runner:
        return runner.run(main)
