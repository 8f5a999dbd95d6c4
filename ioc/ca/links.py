"""Links to PVs: directly in this IOC, and over Channel Access in any other."""

import asyncio
import logging
import math
from collections.abc import Callable, Coroutine
from typing import TYPE_CHECKING, Any

from ioc.ca.server import Server
from ioc.channels.channel import Channel
from ioc.channels.errors import PutRefused
from ioc.channels.values import Condition, Severity

if TYPE_CHECKING:
    from ioc.ca.client import Client

log = logging.getLogger(__name__)

REMOTE_WAIT_S = 1.0

OnChange = Callable[[float | None], None]


class _Link:
    """Passes on a value only if it is a change."""

    def __init__(self, name: str, on_change: OnChange, heed_alarm: bool) -> None:
        self.name, self.heed_alarm = name, heed_alarm
        self.disconnect: Callable[[], object] = lambda: None
        self._on_change = on_change
        self._last: float | None = math.nan  # equal to nothing, so the first value is a change

    def update(self, value: float | None) -> None:
        if value != self._last:
            self._last = value
            try:
                self._on_change(value)
            except Exception:
                log.exception("the link to %s failed", self.name)


class PvLinks:
    """A name that this IOC serves by the time its server starts is never sought elsewhere."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._client: Client | None = None
        self._links: set[_Link] = set()
        self._tasks: set[asyncio.Task[None]] = set()
        self._chain: frozenset[str] = frozenset()  # the forward links that led to this moment
        self._forwarding: set[str] = set()
        self._failing: set[str] = set()
        self._closed = False

    def serves(self, name: str) -> bool:
        return self._local(name) is not None

    def same_record(self, name: str, other: str) -> bool:
        """Whether both are fields of one record of this IOC, under whichever of its names."""
        first, second = map(self._server.directory.look_up, (name, other))
        return bool(first and second and first.record is second.record)

    def monitor(
        self, name: str, on_change: OnChange, heed_alarm: bool = True
    ) -> Callable[[], None]:
        """Report the PV's number now and at each change, until the returned function is called.

        None means disconnected, INVALID or not a number. Without `heed_alarm`, a PV of this IOC
        has its value also while it is INVALID.
        """
        link = _Link(name, on_change, heed_alarm)
        self._links.add(link)
        if not self._connect_locally(link):
            link.disconnect = self._spawn(self._connect_later(link)).cancel
            link.update(None)
        return lambda: self._cancel(link)

    def _cancel(self, link: _Link) -> None:
        if link in self._links:
            self._links.remove(link)
            link.disconnect()

    def _connect_locally(self, link: _Link) -> bool:
        channel = self._local(link.name)
        if channel is None:
            return False
        link.disconnect = channel.listen(lambda: link.update(_number(channel, link.heed_alarm)))
        if channel.fetch:
            channel.refresh()
        link.update(_number(channel, link.heed_alarm))
        return True

    async def _connect_later(self, link: _Link) -> None:
        """The PV may belong to an axis that has not been added yet."""
        if self._connect_locally(link):
            return
        await self._server.started.wait()
        if not self._connect_locally(link):
            await self._remote().monitor(link.name, link.update)

    async def read(self, name: str, heed_alarm: bool = True) -> float | None:
        """The PV's number, read now; None if that fails, takes over a second or is INVALID."""
        if (channel := self._local(name)) is not None:
            is_fresh = channel.fetch is None or await asyncio.shield(channel.refresh())
            return _number(channel, heed_alarm) if is_fresh else None
        if self._closed or not self._server.started.is_set():
            return None
        return await self._remote().read(name, REMOTE_WAIT_S)

    def process(self, name: str) -> None:
        """Write 1 to the record's PROC, soon. A ring of forward links is followed once round."""
        record = name.partition(".")[0]
        if record not in self._chain and record not in self._forwarding and not self._closed:
            self._forwarding.add(record)
            self._spawn(self._forward(record, self._chain | {record}))

    async def _forward(self, record: str, chain: frozenset[str]) -> None:
        try:
            if self._local(record) is not None:
                self._forwarding.discard(record)
                self._process_locally(record, chain)
            else:
                try:
                    await self._process_remotely(record)
                finally:
                    self._forwarding.discard(record)
        except Exception as error:
            if record not in self._failing:
                log.warning("the forward link to %s failed: %s", record, error)
            self._failing.add(record)
        else:
            self._failing.discard(record)

    def _process_locally(self, record: str, chain: frozenset[str]) -> None:
        field = self._local(f"{record}.PROC")
        if field is None:
            raise PutRefused("it has no PROC field")
        self._chain = chain
        try:
            field.put(1)
        finally:
            self._chain = frozenset()

    async def _process_remotely(self, record: str) -> None:
        if not self._server.started.is_set():
            raise PutRefused("Channel Access has not started")
        await self._remote().write(f"{record}.PROC", 1, REMOTE_WAIT_S)

    async def close(self) -> None:
        self._closed = True
        for link in list(self._links):
            self._cancel(link)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._client:
            client, self._client = self._client, None
            await client.close()

    def _local(self, name: str) -> Channel | None:
        view = self._server.directory.look_up(name)
        return view.channel if view else None

    def _remote(self) -> "Client":
        if self._client is None:
            from ioc.ca.client import Client  # most IOCs never need it

            self._client = Client(self._server.loopback_only)
        return self._client

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task


def _number(channel: Channel, heed_alarm: bool) -> float | None:
    try:
        value = channel.value
        is_array = channel.max_length > 1 and not channel.text_bytes
        number = float(value[0] if is_array else value)
    except (ValueError, IndexError):
        return None
    # Being disabled spoils no value, and two records that bar each other would stay so for good.
    spoilt = (
        channel.alarm.severity >= Severity.INVALID and channel.alarm.status != Condition.DISABLE
    )
    return None if (heed_alarm and spoilt) or math.isnan(number) else number
