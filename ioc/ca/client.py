"""caproto's asyncio client, mended so that a link always comes back and searches only as told."""

import asyncio
import contextlib
import logging
import os
import socket
from collections import Counter, defaultdict
from collections.abc import AsyncIterator
from types import SimpleNamespace
from typing import Any

import caproto
import numpy as np
from caproto import ChannelType, SubscriptionType
from caproto.asyncio.client import Context, SharedBroadcaster, VirtualCircuitManager

from ioc.ca.addresses import ANY, LOOPBACK, Endpoint, search_addresses
from ioc.ca.interfaces import broadcast_addresses
from ioc.channels.errors import Disconnected, PutRefused, ServerError
from ioc.channels.links import OnReading
from ioc.channels.reading import Reading
from ioc.channels.text import from_c_string

log = logging.getLogger(__name__)

RETRY_S = 1.0
_CONNECT_WAIT_S = 5.0
_NAME_CHARACTERS = 255
_STRING_BYTES = 39
_ANSWERS = (caproto.ReadNotifyResponse, caproto.WriteNotifyResponse, caproto.ErrorResponse)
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

    def __init__(self, context: Any, circuit: Any) -> None:
        super().__init__(context, circuit)
        self._asked: dict[int, tuple[Any, asyncio.Future[Any]]] = {}

    def new_id(self) -> int:
        return int(self._ioid_counter())

    async def ask(self, pv: Any, request: Any) -> Any:
        """The reply, or the error message that comes in its place. Raises Disconnected.

        caproto's own ignores an error message, and may repeat a put after a reconnection.
        """
        answer = asyncio.get_running_loop().create_future()
        self._asked[request.ioid] = (pv, answer)
        try:
            await self.send(request)
            if (reply := await answer) is None:
                raise Disconnected(f"the connection to {pv.name} was lost")
            return reply
        finally:
            del self._asked[request.ioid]

    def _answer(self, ioid: int, reply: Any) -> None:
        if ioid in self._asked and not (answer := self._asked[ioid][1]).done():
            answer.set_result(reply)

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
        elif isinstance(command, _ANSWERS):
            with contextlib.suppress(caproto.CaprotoError):
                self.circuit.process_command(command)
            if not isinstance(command, caproto.ErrorResponse):
                self._answer(command.ioid, command)
            elif command.original_request.command != caproto.EventAddRequest.ID:
                self._answer(command.original_request.parameter2, command)
        elif not self.dead.is_set():
            await super()._process_command(command)

    def _lose(self, cid: int) -> None:
        del self.channels[cid]
        pv = self.pvs.pop(cid)
        for ioid, (asked, _) in self._asked.items():
            if asked is pv:
                self._answer(ioid, None)
        self.context.lose(pv)


class _Context(Context):  # type: ignore[misc]
    """A PV object here lasts for one connection; whoever wants it again asks for a new one."""

    def __init__(self, loopback_only: bool) -> None:
        # getpass.getuser(), the default, fails in a container whose user has no name.
        super().__init__(_Searcher(loopback_only), client_name=os.environ.get("USER", "motorioc"))
        self.lost: defaultdict[Any, asyncio.Event] = defaultdict(asyncio.Event)

    async def _activate_subscriptions_loop(self) -> None:
        """It would poll for subscriptions to renew; `Client.watch` renews its own."""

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
    """Reads, writes and monitors the PVs of other IOCs."""

    def __init__(self, loopback_only: bool) -> None:
        self._context = _Context(loopback_only)
        self._users: Counter[str] = Counter()

    async def watch(self, name: str, on_reading: OnReading) -> None:
        """Report every value, and None for each disconnection, until cancelled."""
        while True:
            try:
                async with self._connected(name) as pv:
                    await self._follow(pv, await _choices(pv), on_reading)
                on_reading(None)
            except _BadName as error:
                log.warning("%s", error)
                return
            except Disconnected:
                pass  # before its first value
            await asyncio.sleep(RETRY_S)

    async def _follow(self, pv: Any, choices: tuple[str, ...], on_reading: OnReading) -> None:
        channel = _channel(pv)
        connection, lost = pv.circuit_manager, self._context.lost[pv]
        request = channel.subscribe(mask=_CHANGES, data_type="time")

        def process(event: Any) -> None:
            on_reading(_reading(channel, event, choices) if event.status.success else None)

        subscription = SimpleNamespace(pv=pv, process=process)
        connection.subscriptions[request.subscriptionid] = subscription
        try:
            await connection.send(request)
            await lost.wait()
        finally:
            del connection.subscriptions[request.subscriptionid]
            if not lost.is_set():
                await connection.send(channel.unsubscribe(request.subscriptionid))

    async def get(self, name: str, timeout_s: float) -> Reading:
        try:
            async with asyncio.timeout(timeout_s), self._connected(name) as pv:
                channel, choices = pv.channel, await _choices(pv)
                return _reading(channel, await _read(pv, "time"), choices)
        except TimeoutError:
            raise Disconnected(f"{name} did not answer within {timeout_s:g} s") from None

    async def put(self, name: str, value: Any, wait: bool, connect_s: float) -> None:
        try:
            async with asyncio.timeout(connect_s), self._connected(name) as pv:
                channel, connection = pv.channel, pv.circuit_manager
        except TimeoutError:
            raise Disconnected(f"{name} is not connected") from None
        try:
            if not pv.access_rights & caproto.AccessRights.WRITE:
                raise ValueError("no write access")
            data, data_type = _payload(channel, value)
            request = channel.write(
                data, data_type, len(data), ioid=connection.new_id(), notify=wait
            )
        except (ValueError, TypeError, OverflowError) as error:
            raise PutRefused(f"{name}: {error}") from None
        if not wait:
            await connection.send(request)
        elif reason := _failure(await connection.ask(pv, request)):
            raise PutRefused(reason if reason.startswith(f"{name}: ") else f"{name}: {reason}")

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


class _BadName(Disconnected):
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


def _channel(pv: Any) -> Any:
    if pv.channel is None:
        raise Disconnected(f"the connection to {pv.name} was lost")
    return pv.channel


async def _read(pv: Any, form: str) -> Any:
    request = _channel(pv).read(form, ioid=pv.circuit_manager.new_id())
    reply = await pv.circuit_manager.ask(pv, request)
    if reason := _failure(reply):
        raise Disconnected(f"{pv.name} cannot be read: {reason}")
    return reply


async def _choices(pv: Any) -> tuple[str, ...]:
    if pv.channel.native_data_type != ChannelType.ENUM:
        return ()
    return tuple(map(from_c_string, (await _read(pv, "control")).metadata.enum_strings))


def _failure(reply: Any) -> str:
    if isinstance(reply, caproto.ErrorResponse):
        return from_c_string(bytes(reply.error_message)) or str(reply.status.description)
    return "" if reply.status.success else str(reply.status.description)


def _reading(channel: Any, reply: Any, choices: tuple[str, ...]) -> Reading:
    value: Any
    if channel.native_data_type == ChannelType.STRING:
        value = [from_c_string(each) for each in reply.data]
    else:
        array = np.asarray(reply.data)
        value = array.astype(array.dtype.newbyteorder("="))
    if channel.name.endswith("$") and channel.native_data_type == ChannelType.CHAR:
        value = from_c_string(value.tobytes())
    elif channel.native_data_count == len(value) == 1:
        value = value[0] if isinstance(value, list) else value[0].item()
    about = reply.metadata
    return Reading(value, int(about.severity), int(about.status), about.timestamp, choices)


def _payload(channel: Any, value: Any) -> tuple[Any, ChannelType]:
    """In a type that holds the value, so that its server converts it or refuses it."""
    count = channel.native_data_count
    data: Any
    if isinstance(value, str) and channel.native_data_type == ChannelType.CHAR and count > 1:
        data, data_type = np.frombuffer(value.encode() + b"\0", np.uint8), ChannelType.CHAR
    elif (data := np.ravel(value)).dtype.kind == "U":
        data, data_type = [str(each).encode() for each in data], ChannelType.STRING
        if any(len(each) > _STRING_BYTES for each in data):
            raise ValueError(f"a string holds at most {_STRING_BYTES} bytes")
    elif data.dtype.kind in "biu" and np.array_equal(data, data.astype(np.int32)):
        data, data_type = data.astype(np.int32), ChannelType.LONG
    elif data.dtype.kind in "iuf":
        data, data_type = data.astype(float), ChannelType.DOUBLE
    else:
        raise ValueError(f"{value!r} is neither a number nor a text")
    if not 0 < len(data) <= count:
        raise ValueError(f"{len(data)} elements, and 1 to {count} fit")
    return data, data_type
