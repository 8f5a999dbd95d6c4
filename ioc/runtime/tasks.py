"""Background work that no one may be waiting for."""

import asyncio
import logging
from collections.abc import Coroutine
from typing import Any

from drivers.contract import DriverError
from ioc.channels.loop import Tasks
from ioc.motor.motor import PutError

log = logging.getLogger("motorioc")

_running = Tasks()


def spawn(
    work: Coroutine[Any, Any, None],
    expected: tuple[type[Exception], ...] = (DriverError, PutError),
) -> "asyncio.Task[None]":
    """Start `work`. A failure is logged, unless it is `expected` and so reported already."""

    def ended(task: "asyncio.Task[None]") -> None:
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, expected):
            log.error("Unexpected failure", exc_info=error)

    task = _running.spawn(work)
    task.add_done_callback(ended)
    return task
