"""What a group's constructor is handed as `pvs`. docs/groups.md describes it."""

import asyncio
import inspect
import logging
from collections import deque
from collections.abc import Callable
from typing import Any

from ioc.channels.errors import Disconnected, PutRefused
from ioc.channels.links import CONNECT_S, Cancel, PvLinks
from ioc.channels.reading import Reading
from ioc.channels.sender import Client
from ioc.pvs.user.runner import Runner

log = logging.getLogger("motorioc")

QUEUED_READINGS = 1000


class Pvs:
    """Gets, puts and monitors any PV by its whole name."""

    Refused, Disconnected = PutRefused, Disconnected

    def __init__(self, prefix: str, links: PvLinks, runner: Runner) -> None:
        self.prefix = prefix
        self._links, self._runner = links, runner
        self._client = Client(user=runner.name)
        self._deferred: list[Callable[[], None]] | None = []

    async def read(self, name: str, *, timeout: float = CONNECT_S) -> Reading:
        await asyncio.sleep(0)  # a loop over our own PVs would otherwise never give way
        return await self._links.get(name, timeout)

    async def get(self, name: str, *, timeout: float = CONNECT_S) -> Any:
        return (await self.read(name, timeout=timeout)).value

    async def put(
        self, name: str, value: Any, *, wait: bool = True, timeout: float | None = None
    ) -> None:
        await asyncio.sleep(0)
        async with asyncio.timeout(timeout):
            await self._links.put(name, value, wait, client=self._client)

    async def wait_for(
        self, name: str, condition: Callable[[Any], object], *, timeout: float | None = None
    ) -> Any:
        """Return the first valid value that meets the condition, however briefly."""
        await asyncio.sleep(0)
        readings = _Readings(name)
        cancel = self._links.watch(name, readings.add)
        try:
            async with asyncio.timeout(timeout):
                while True:
                    reading = await readings.take()
                    if reading and reading.valid and condition(reading.value):
                        return reading.value
        finally:
            cancel()

    def monitor(self, name: str, callback: Callable[[Reading | None], object]) -> Cancel:
        """Call back, one call at a time, and never from inside the code that posts the value."""
        cancelled = False
        readings = _Readings(name)

        async def call(reading: Reading | None) -> None:
            if inspect.isawaitable(result := callback(reading)):
                await result

        async def follow() -> None:
            stop = self._links.watch(name, readings.add)
            try:
                while True:
                    reading = await readings.take()
                    if cancelled:
                        return
                    await self._runner.guard(f"its monitor of {name}", call(reading))
            finally:
                stop()

        def start() -> None:
            self._runner.run(f"its monitor of {name}", follow())

        def cancel() -> None:
            nonlocal cancelled
            cancelled = True
            readings.add(None)  # a callback that is under way runs to its end

        if self._deferred is None:
            start()
        else:
            self._deferred.append(start)
        return cancel

    def _start(self) -> None:
        """Until the IOC serves, a monitor from a constructor waits: `check` must start none."""
        deferred, self._deferred = self._deferred or [], None
        for start in deferred:
            start()


class _Readings:
    def __init__(self, name: str) -> None:
        self._name = name
        self._queue: deque[Reading | None] = deque(maxlen=QUEUED_READINGS)
        self._filled = asyncio.Event()
        self._warned = False

    def add(self, reading: Reading | None) -> None:
        if len(self._queue) == QUEUED_READINGS and not self._warned:
            self._warned = True
            log.warning("a group's monitor of %s falls behind, and loses old values", self._name)
        self._queue.append(reading)
        self._filled.set()

    async def take(self) -> Reading | None:
        await asyncio.sleep(0)  # a callback may cause its own next reading
        await self._filled.wait()
        if len(self._queue) == 1:
            self._filled.clear()
        return self._queue.popleft()
