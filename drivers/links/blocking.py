"""Calls that may block for any time, such as opening a device or looking up a name."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Generic, TypeVar

from drivers.errors import LinkDown
from drivers.links.stalls import done_within

T = TypeVar("T")
R = TypeVar("R")

OPEN_TIMEOUT_S = 5.0
CLOSE_WAIT_S = 0.02


class Opener(Generic[T]):
    """Opens and closes one thing, in order, off the loop.

    It has threads of its own, since a pool would make a healthy link wait behind dead ones, and
    the program's exit too.
    """

    def __init__(self, what: str, acquire: Callable[[], T], release: Callable[[T], object]) -> None:
        self._what, self._acquire, self._release = what, acquire, release
        self._opening: Future[T] | None = None
        self._thread: threading.Thread | None = None

    async def open(self) -> T:
        """A call that overruns is left to run, and the next `open` waits for that same call."""
        opening = self._opening = self._opening or self._in_turn(self._acquire)
        loop = asyncio.get_running_loop()
        over = loop.create_future()

        def wake(_: object) -> None:
            with suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(over.cancel)

        opening.add_done_callback(wake)
        try:
            if not await done_within(OPEN_TIMEOUT_S, over):
                raise LinkDown(f"{self._what} has not ended after {OPEN_TIMEOUT_S:g} s")
        except asyncio.CancelledError:
            self._opening = None
            self._in_turn(lambda: self._release(opening.result()))
            raise
        self._opening = None
        return opening.result()

    def close(self, thing: T) -> None:
        """Unless it hangs, it is free for others on return."""
        wait([self._in_turn(lambda: self._release(thing))], CLOSE_WAIT_S)

    def _in_turn(self, call: Callable[[], R]) -> Future[R]:
        result: Future[R] = Future()

        def run(earlier: threading.Thread | None) -> None:
            if earlier:
                earlier.join()
            try:
                result.set_result(call())
            except Exception as error:
                result.set_exception(error)

        self._thread = threading.Thread(None, run, self._what, [self._thread], daemon=True)
        self._thread.start()
        return result
