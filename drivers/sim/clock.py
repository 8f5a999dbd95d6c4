"""An event loop on a virtual clock: every wait ends at once, and the clock jumps ahead."""

import asyncio
import selectors
from collections.abc import Coroutine
from typing import Any, TypeVar

from drivers.clock import Ready

T = TypeVar("T")


class _JumpingSelector(selectors.DefaultSelector):
    time = 0.0

    def select(self, timeout: float | None = None) -> Ready:
        if timeout is None:
            return super().select(None)
        self.time += timeout
        return super().select(0) if timeout else []


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._clock = _JumpingSelector()
        super().__init__(self._clock)

    def time(self) -> float:
        return self._clock.time


def run_virtual(main: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(main)
