"""Ways to use the event loop that many layers need."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


class Soon:
    """Calling it runs `work` in the loop's next turn, once for all who ask until then."""

    def __init__(self, work: Callable[[], None]) -> None:
        self.pending, self._work = False, work

    def __call__(self) -> None:
        if not self.pending:
            self.pending = True
            asyncio.get_running_loop().call_soon(self._run)

    def _run(self) -> None:
        self.pending = False
        self._work()


class Callbacks(list[Callable[[], None]]):
    """Calling it calls each in turn."""

    def __call__(self) -> None:
        for callback in self:
            callback()


class Tasks(set[asyncio.Task[Any]]):
    """Those that are still running. The loop holds tasks only weakly."""

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self.add(task)
        task.add_done_callback(self.discard)
        return task


async def wait_at_most(event: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


def complete(*futures: asyncio.Future[None]) -> None:
    """Those that are not done, or cancelled, already."""
    for future in futures:
        if not future.done():
            future.set_result(None)
