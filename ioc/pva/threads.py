"""Between the loop and p4p's threads. The loop never waits for them."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

log = logging.getLogger(__name__)


class Threads:
    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._courier = ThreadPoolExecutor(1, "pva")

    def to_loop(self, work: Callable[..., object], *arguments: Any) -> None:
        with suppress(RuntimeError):  # the loop has closed
            self._loop.call_soon_threadsafe(work, *arguments)

    def to_p4p(self, work: Callable[..., object], *arguments: Any) -> Future[None]:
        """For the calls that wait for p4p's network thread. They are made in this order."""

        def run() -> None:
            try:
                work(*arguments)
            except Exception:
                log.exception("a call to p4p failed")

        return self._courier.submit(run)
