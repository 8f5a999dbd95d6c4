"""caproto's asyncio client, mended so that a link always comes back and searches only as told."""

import asyncio
import contextlib
import logging
import math
import os
import socket
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable
from types import SimpleNamespace
from typing import Any

import caproto
from caproto import ChannelType, SubscriptionType
from caproto.asyncio.client import Context, SharedBroadcaster, VirtualCircuitManager

from ioc.ca.addresses import ANY, LOOPBACK, Endpoint, search_addresses
from ioc.ca.interfaces import broadcast_addresses
from ioc.channels.errors import PutRefused, ServerError
from ioc.channels.values import Severity

log = logging.getLogger(__name__)

RETRY_S = 1.0
_CONNECT_WAIT_S = 5.0
_NAME_CHARACTERS = 255
_NUMBER = {"data_type": ChannelType.STS_DOUBLE, "data_count": 1}
_CHANGES = SubscriptionType.DBE_VALUE | SubscriptionType.DBE_ALARM


class _Searcher(SharedBroadcaster):  # type: ignore[misc]
    """caproto's own would broadcast on an empty address list, even with the automatic one off."""

    def __init__(self, loopback_only: bool) -> None:
        super().__init__(registration_retry_time=None)
        self.protocol = None
        self._loopback_only = loopback_only
        self._destinations: list[Endpoint] | None = None

    async def _create_socket(self) -> None:
        self.udp_sock = socket.socket(type=socket.SOCK_DGRAM)
        self.udp_sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, not self._loopback_only)
        self.udp_sock.bind((LOOPBACK if self._loopback_only else ANY, 0))
        self.udp_sock.setblocking(False)
        # In a task of its own: the caller may be cancelled, and nobody would finish the job.
        self._tasks.create(self._create_transport())

    async def _register(self) -> None:
        """No repeater, so no beacons: a lost PV is sought again every few seconds instead."""

    async def send(self, *commands: Any) -> None:
        if self._destinations is None:
            self._destinations = await asyncio.to_thread(self._find_destinations)
        datagram = self.broadcaster.send(*commands)
        for destination in self._destinations:
            with contextlib.suppress(OSError):  # the network may come up later
                self.udp_sock.sendto(datagram, destination)

    def _find_destinations(self) -> list[Endpoint]:
        try:
            found = search_addresses(os.environ, broadcast_addresses(), self._loopback_only)
            if not found:
                raise ServerError("EPICS_CA_ADDR_LIST is empty and the automatic list is off")
        except (ServerError, OSError) as error:
            log.error("links to other IOCs cannot connect: %s", error)
            return []
        return found

    def _get_last_heard(self) -> dict[Endpoint, float]:
        """The watchdog also asks about a server whose connection has just closed."""
        return defaultdict(float, super()._get_last_heard())


class _Connection(VirtualCircuitManager):  # type: ignore[misc]
    """caproto's own gives up for good on a server that refuses, falls silent or drops a PV."""

    async def _connect(self, timeout: float) -> None:
        try:
            await super()._connect(_CONNECT_WAIT_S)
        except (OSError, caproto.CaprotoError):
            await self._disconnected()

    async def send(self, *commands: Any, extra: Any = None) -> None:
        with contextlib.suppress(OSError):  # the receiving side notices too
            await super().send(*commands, extra=extra)

    async def _disconnected(self, *, reconnect: bool = True) -> None:
        if self.dead.is_set():
            return
        for cid in list(self.pvs):
            self._lose(cid)
        del self.context.circuit_managers[self.circuit.key]
        await super()._disconnected(reconnect=False)
        await self.user_callback_executor.shutdown()
        await self._tasks.cancel_all()

    async def _process_command(self, command: Any) -> None:
        if isinstance(command, caproto.ServerDisconnResponse | caproto.CreateChFailResponse):
            self.circuit.process_command(command)
            self.circuit.channels.pop(command.cid, None)
            self._lose(command.cid)
        elif not self.dead.is_set():
            await super()._process_command(command)

    def _lose(self, cid: int) -> None:
        del self.channels[cid]
        self.context.lose(self.pvs.pop(cid))


class _Context(Context):  # type: ignore[misc]
    """A PV object here lasts for one connection; whoever wants it again asks for a new one."""

    def __init__(self, loopback_only: bool) -> None:
        # getpass.getuser(), the default, fails in a container whose user has no name.
        super().__init__(_Searcher(loopback_only), client_name=os.environ.get("USER", "motorioc"))
        self.lost: defaultdict[Any, asyncio.Event] = defaultdict(asyncio.Event)

    async def _activate_subscriptions_loop(self) -> None:
        """It would poll for subscriptions to renew; `Client.monitor` renews its own."""

    def get_circuit_manager(self, address: Endpoint, priority: int) -> Any:
        if (address, priority) not in self.circuit_managers:
            version = self.broadcaster.server_protocol_versions[address]
            circuit = caproto.VirtualCircuit(caproto.CLIENT, address, priority, version)
            self.circuit_managers[address, priority] = _Connection(self, circuit)
        return self.circuit_managers[address, priority]

    def lose(self, pv: Any) -> None:
        """Wake all who wait for this PV, to find that it has no channel."""
        del self.pvs[pv.name, pv.priority]
        address = pv.circuit_manager.circuit.address
        self.broadcaster.results.mark_channel_disconnected(pv.name, address)
        pv.channel = None
        pv.channel_ready.set()
        if pv in self.lost:
            self.lost.pop(pv).set()

    def stop_searching(self, name: str) -> None:
        if self.pvs_needing_circuits.pop(name, None):
            del self.pvs[name, 0]
            # SearchResults.cancel takes a search for its id, and so cancels nothing.
            results = self.broadcaster.results
            search = results._searches_by_name.pop(name, None)
            for number in [key for key, each in results._searches.items() if each is search]:
                del results._searches[number]
                results._unanswered_searches.pop(number, None)


class Client:
    """Reads, writes and monitors single numbers in other IOCs."""

    def __init__(self, loopback_only: bool) -> None:
        self._context = _Context(loopback_only)
        self._users: Counter[str] = Counter()

    async def monitor(self, name: str, update: Callable[[float | None], None]) -> None:
        """Report every value, and None for each disconnection, until cancelled."""
        while True:
            try:
                async with self._connected(name) as pv:
                    await self._follow(pv, update)
            except _BadName as error:
                log.warning("%s", error)
                return
            update(None)
            await asyncio.sleep(RETRY_S)

    async def _follow(self, pv: Any, update: Callable[[float | None], None]) -> None:
        connection, channel, lost = pv.circuit_manager, pv.channel, self._context.lost[pv]
        request = channel.subscribe(mask=_CHANGES, **_NUMBER)
        subscription = SimpleNamespace(pv=pv, process=lambda event: update(_number(event)))
        connection.subscriptions[request.subscriptionid] = subscription
        try:
            await connection.send(request)
            await lost.wait()
        finally:
            del connection.subscriptions[request.subscriptionid]
            if not lost.is_set():
                await connection.send(channel.unsubscribe(request.subscriptionid))

    async def read(self, name: str, wait_s: float) -> float | None:
        try:
            async with asyncio.timeout(wait_s), self._connected(name) as pv:
                return _number(await pv.read(timeout=wait_s, **_NUMBER))
        except Exception as error:  # caproto has no one error for a connection lost in mid-read
            log.debug("cannot read %s: %r", name, error)
            return None

    async def write(self, name: str, value: int, wait_s: float) -> None:
        try:
            async with asyncio.timeout(wait_s), self._connected(name) as pv:
                await pv.write([value], wait=False, data_type=ChannelType.LONG, timeout=wait_s)
        except TimeoutError:
            raise PutRefused(f"{name} is not connected") from None

    async def close(self) -> None:
        for connection in list(self._context.circuit_managers.values()):
            await connection.disconnect()
        await self._context.disconnect()

    @contextlib.asynccontextmanager
    async def _connected(self, name: str) -> AsyncIterator[Any]:
        """Wait for the PV. The search ends when nobody waits for it any more."""
        _check_name(name)
        self._users[name] += 1
        try:
            while True:
                (pv,) = await self._context.get_pvs(name)
                await pv.channel_ready.wait()
                if pv.channel is not None:
                    break
                await asyncio.sleep(RETRY_S)
            yield pv
        finally:
            self._users[name] -= 1
            if not self._users[name]:
                del self._users[name]
                self._context.stop_searching(name)


class _BadName(Exception):
    pass


def _check_name(name: str) -> None:
    """A name that caproto cannot send would end the task that searches for all the others."""
    try:
        if not 0 < len(name) <= _NAME_CHARACTERS:
            raise ValueError(f"it has {len(name)} characters")
        caproto.SearchRequest(name, 0, caproto.DEFAULT_PROTOCOL_VERSION)
        caproto.ClientChannel(name, caproto.VirtualCircuit(caproto.CLIENT, (LOOPBACK, 0), 0))
    except Exception as error:
        raise _BadName(f"{name!r} cannot be the name of a PV: {error}") from None


def _number(response: Any) -> float | None:
    if not response.status.success or response.metadata.severity >= Severity.INVALID:
        return None
    number = float(response.data[0]) if len(response.data) else math.nan
    return None if math.isnan(number) else number
