"""Runs one group's code, so that what it raises harms nothing else."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any

from ioc.channels.loop import Tasks

log = logging.getLogger("motorioc")

REPEAT_AFTER_S = 60.0


class Runner:
    def __init__(self, name: str) -> None:
        self.name = name
        self._tasks = Tasks()
        self._logged_at: dict[tuple[str, type], float] = {}

    def run(self, what: str, work: Coroutine[Any, Any, Any]) -> "asyncio.Task[str]":
        """Start `work`. The task gives the reason if that failed, and otherwise ""."""
        task = self._tasks.spawn(self.guard(what, work))
        task.add_done_callback(lambda _: work.close())  # it may be cancelled before it starts
        return task

    async def guard(self, what: str, work: Coroutine[Any, Any, Any]) -> str:
        try:
            await work
        except (Exception, SystemExit, KeyboardInterrupt) as error:  # the last two end the loop
            now, key = asyncio.get_running_loop().time(), (what, type(error))
            if key not in self._logged_at or now > self._logged_at[key] + REPEAT_AFTER_S:
                self._logged_at[key] = now
                log.error("%s: %s failed", self.name, what, exc_info=error)
            return describe(error)
        return ""

    async def finish(self, wait_s: float) -> bool:
        """Return whether all that runs has ended in time."""
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=wait_s)
        return all(task.done() for task in self._tasks)

    def cancel(self) -> None:
        for task in self._tasks:
            task.cancel()


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")
