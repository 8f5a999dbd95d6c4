"""Get, put and monitor any PV by name: directly in this IOC, and over the network in any other."""

import asyncio
import logging
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from ioc.channels.channel import Channel, in_time
from ioc.channels.door import Door
from ioc.channels.errors import Disconnected, PutRefused
from ioc.channels.group import View
from ioc.channels.loop import Tasks
from ioc.channels.put_log import Outcome
from ioc.channels.puts import Puts, Target
from ioc.channels.reading import Reading
from ioc.channels.reads import OWN_PUT_WAIT_S
from ioc.channels.sender import Client, Sender
from ioc.channels.values import Condition

log = logging.getLogger(__name__)

CONNECT_S = 5.0
REMOTE_WAIT_S = 1.0  # for a record's links

Cancel = Callable[[], None]
OnReading = Callable[[Reading | None], None]  # None: not connected
OnChange = Callable[[float | None], None]


class Remote(Protocol):
    """A protocol's client. Its methods do for other IOCs what those of `PvLinks` do."""

    async def watch(self, name: str, on_reading: OnReading) -> None: ...
    async def get(self, name: str, timeout_s: float) -> Reading: ...
    async def put(self, name: str, value: Any, wait: bool, connect_s: float) -> None: ...
    async def close(self) -> None: ...


class Network(Protocol):
    door: Door
    started: asyncio.Event

    def new_client(self) -> Remote: ...


class _Watch:
    def __init__(self, name: str, on_reading: OnReading) -> None:
        self.name = name
        self.disconnect: Callable[[], object] = lambda: None
        self._on_reading = on_reading

    def update(self, reading: Reading | None) -> None:
        try:
            self._on_reading(reading)
        except Exception:
            log.exception("the link to %s failed", self.name)


class PvLinks:
    """A name that this IOC serves by the time its server starts is never sought elsewhere.

    `watch`, `get` and `put` are general. `monitor`, `read` and `process` are a record's links.
    """

    def __init__(self, network: Network) -> None:
        self._network, self._directory = network, network.door.directory
        self._client: Remote | None = None
        self._watches: set[_Watch] = set()
        self._tasks = Tasks()
        self._ourselves = Client()
        self._puts: defaultdict[Client, Puts] = defaultdict(lambda: Puts(network.door))
        self._targets: dict[tuple[Client, str], Target] = {}
        self._chain: frozenset[str] = frozenset()  # the forward links that led to this moment
        self._forwarding: set[str] = set()
        self._failing: set[str] = set()
        self._closed = False

    def serves(self, name: str) -> bool:
        return self._local(name) is not None

    def same_record(self, name: str, other: str) -> bool:
        """Whether both are fields of one record of this IOC, under whichever of its names."""
        first, second = map(self._directory.look_up, (name, other))
        return bool(first and second and first.record is second.record)

    def watch(self, name: str, on_reading: OnReading) -> Cancel:
        """Report the PV now and at each event, until the returned function is called.

        None means that it is not connected. It is sought for as long as it is watched.
        """
        watch = _Watch(name, on_reading)
        self._watches.add(watch)
        if not self._connect_locally(watch):
            watch.disconnect = self._tasks.spawn(self._connect_later(watch)).cancel
            watch.update(None)
        return lambda: self._cancel(watch)

    def _cancel(self, watch: _Watch) -> None:
        if watch in self._watches:
            self._watches.remove(watch)
            watch.disconnect()

    def _connect_locally(self, watch: _Watch) -> bool:
        channel = self._local(watch.name)
        if channel is None:
            return False
        watch.disconnect = channel.listen(lambda: watch.update(_reading(channel)))
        if channel.fetch:
            channel.refresh()
        watch.update(_reading(channel))
        return True

    async def _connect_later(self, watch: _Watch) -> None:
        """The PV may belong to an axis that has not been added yet."""
        if self._connect_locally(watch):
            return
        await self._network.started.wait()
        if not self._connect_locally(watch):

            def update(reading: Reading | None) -> None:
                if watch in self._watches:  # a task that is cancelled ends only a turn later
                    watch.update(reading)

            await self._remote(watch.name).watch(watch.name, update)

    async def get(self, name: str, timeout_s: float = CONNECT_S) -> Reading:
        """Read the PV now. Raises Disconnected if no fresh value comes in time."""
        if (channel := self._local(name)) is None:
            return await self._remote(name).get(name, timeout_s)
        if channel.fetch and not await in_time(channel.refresh(), timeout_s):
            raise Disconnected(f"{name} gave no fresh value")
        return _reading(channel)

    async def put(
        self,
        name: str,
        value: Any,
        wait: bool = True,
        connect_s: float = CONNECT_S,
        client: Client | None = None,
    ) -> None:
        """Write once, and never again after a reconnection. Raises PutRefused or Disconnected.

        `wait` is for completion, however long that takes; a cancelled wait undoes nothing. Without
        it, another IOC's refusal goes unheard. `client` is who our own put log names.
        """
        if isinstance(value, np.generic):
            value = value.item()
        if view := self._directory.look_up(name):
            await self._put_locally(name, view, value, wait, client or self._ourselves)
        else:
            await self._remote(name).put(name, value, wait, connect_s)

    async def _put_locally(
        self, name: str, view: View, value: Any, wait: bool, client: Client
    ) -> None:
        target = self._targets.setdefault((client, name), Target(name, view, Sender(client)))
        ended: asyncio.Future[str] = asyncio.get_running_loop().create_future()

        def reply(_: Outcome, reason: str) -> None:
            if not ended.cancelled():
                ended.set_result(reason)

        self._puts[client].send(target, lambda: value, wait, reply)
        if not wait and (acted := target.sender.unsettled) and not acted.done():
            await asyncio.wait([acted], timeout=OWN_PUT_WAIT_S)  # so that a get sees this put
        if (wait or ended.done()) and (reason := await ended):
            raise PutRefused(reason)

    def monitor(self, name: str, on_change: OnChange, heed_alarm: bool = True) -> Cancel:
        """As `watch`, for the PV's number, and only when that changes.

        None means disconnected, INVALID or not a number. Without `heed_alarm`, a PV has its value
        also while it is INVALID.
        """
        last: float | None = math.nan  # equal to nothing, so the first value is a change

        def update(reading: Reading | None) -> None:
            nonlocal last
            if (number := self._number(name, reading, heed_alarm)) != last:
                last = number
                on_change(number)

        return self.watch(name, update)

    async def read(self, name: str, heed_alarm: bool = True) -> float | None:
        """The PV's number, read now; None if that fails, takes over a second or is INVALID."""
        try:
            return self._number(name, await self.get(name, REMOTE_WAIT_S), heed_alarm)
        except Disconnected:
            return None

    def _number(self, name: str, reading: Reading | None, heed_alarm: bool) -> float | None:
        if reading is None:
            return None
        # Being disabled spoils no value of ours, and two records that bar each other would stay
        # so for good.
        if reading.valid or (reading.status == Condition.DISABLE and self.serves(name)):
            return reading.number
        return None if heed_alarm else reading.number

    def process(self, name: str) -> None:
        """Write 1 to the record's PROC, soon. A ring of forward links is followed once round."""
        record = name.partition(".")[0]
        if record not in self._chain and record not in self._forwarding and not self._closed:
            self._forwarding.add(record)
            self._tasks.spawn(self._forward(record, self._chain | {record}))

    async def _forward(self, record: str, chain: frozenset[str]) -> None:
        try:
            if self._local(record) is not None:
                self._forwarding.discard(record)
                self._process_locally(record, chain)
            else:
                try:
                    await self.put(f"{record}.PROC", 1, wait=False, connect_s=REMOTE_WAIT_S)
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

    async def close(self) -> None:
        self._closed = True
        for watch in list(self._watches):
            self._cancel(watch)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        if self._client:
            client, self._client = self._client, None
            await client.close()

    def _local(self, name: str) -> Channel | None:
        view = self._directory.look_up(name)
        return view.channel if view else None

    def _remote(self, name: str) -> Remote:
        if self._closed or not self._network.started.is_set():
            raise Disconnected(f"{name} is not connected: this IOC is starting or stopping")
        if self._client is None:
            self._client = self._network.new_client()
        return self._client


def _reading(channel: Channel) -> Reading:
    alarm, value = channel.alarm, channel.value
    if isinstance(value, np.ndarray | list):
        value = value.copy()  # the reader may change it
    return Reading(value, alarm.severity, alarm.status, channel.timestamp, channel.choices)
