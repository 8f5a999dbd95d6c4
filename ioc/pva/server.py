"""The pvAccess server: where it listens, and what p4p's threads call."""

import asyncio
import os
from collections.abc import Mapping
from concurrent.futures import Future
from typing import Any

import p4p.server
from p4p._p4p import SharedPV

from ioc.channels.door import Door
from ioc.channels.errors import ServerError
from ioc.pva.connection import Connection
from ioc.pva.freshness import Freshness
from ioc.pva.operation import Operation
from ioc.pva.threads import Threads

SEARCH_WAIT_S = 0.5
_LOOPBACK = "127.0.0.1"
_PORTS = [f"EPICS_{who}_{port}_PORT" for who in ("PVAS", "PVA") for port in ("SERVER", "BROADCAST")]


class _AskAgain(bytes):
    """p4p remembers a plain no for 10 s, and takes its own `NotYet` for a yes since it is true."""

    def __bool__(self) -> bool:
        return False


_ASK_AGAIN = _AskAgain(p4p.server.DynamicProvider.NotYet)


def configuration(environment: Mapping[str, str], loopback_only: bool) -> dict[str, str]:
    """The variables for p4p, which would take a default in place of a port that it cannot read."""
    ports = {name: text for name in _PORTS if (text := environment.get(name, "").strip())}
    for name, text in ports.items():
        if not (text.isdecimal() and 0 < int(text) < 2**16):
            raise ServerError(f"{name}: {text!r} is not a port from 1 to 65535")
    if loopback_only:
        return ports | {
            "EPICS_PVAS_INTF_ADDR_LIST": _LOOPBACK,
            "EPICS_PVAS_BEACON_ADDR_LIST": _LOOPBACK,
            "EPICS_PVAS_AUTO_BEACON_ADDR_LIST": "NO",
        }
    names = (name for name in environment if name.startswith("EPICS_PVA") and name not in _PORTS)
    return ports | {name: environment[name] for name in names}


class Server:
    def __init__(self, door: Door, loopback_only: bool = False) -> None:
        self._door = door
        self._configuration = configuration(os.environ, loopback_only)
        self.port = self.udp_port = 0
        self.interfaces: list[str] = []
        self._server: Any = None
        self._connections: dict[str, Connection] = {}
        self._freshness = Freshness()
        self._handlers: set[_Handler] = set()  # p4p does not keep them alive

    async def start(self) -> None:
        """Raises ServerError."""
        self.threads = Threads()
        self._provider = p4p.server.DynamicProvider("motorioc", self)
        try:
            self._server = await asyncio.to_thread(  # it may wait for a name server
                p4p.server.Server, [self._provider], conf=self._configuration, useenv=False
            )
        except (RuntimeError, ValueError) as error:
            raise ServerError(f"cannot start pvAccess: {error}") from None
        chosen = self._server.conf()
        self.port = int(chosen["EPICS_PVAS_SERVER_PORT"])
        self.udp_port = int(chosen["EPICS_PVAS_BROADCAST_PORT"])
        listed = chosen["EPICS_PVAS_INTF_ADDR_LIST"].split()
        self.interfaces = [each.removesuffix(f":{self.port}") for each in listed]

    async def close(self) -> None:
        """Stop, after the answers that are on their way."""
        server, self._server = self._server, None
        if server:
            await asyncio.sleep(0)  # puts that have just completed have their answers to queue
            # A client would send a put that has no answer again, to the IOC's next run.
            for connection in self._connections.values():
                for channel in filter(None, connection.channels.values()):
                    channel.close("the IOC shut down")
            await asyncio.wrap_future(self.threads.to_p4p(server.stop))
            for handler in list(self._handlers):
                self.disconnected(handler)

    def testChannel(self, name: str) -> object:
        """On p4p's thread. Only the loop may make a channel, which is how a field is known."""
        names = self._door.directory.names
        if name in names:
            return True
        if not any(name[:at] in names for at, each in enumerate(name) if each == "."):
            return False
        found: Future[bool] = Future()
        look_up = self._door.directory.look_up_filtered
        self.threads.to_loop(lambda: found.set_result(look_up(name) is not None))
        try:
            return found.result(SEARCH_WAIT_S)
        except TimeoutError:
            return _ASK_AGAIN

    def makeChannel(self, name: str, peer: str) -> SharedPV:
        """On p4p's thread. Each client has a copy of its own, for its rights and its filters."""
        self._handlers.add(handler := _Handler(self, name, peer))
        return handler.pv

    def connected(self, handler: "_Handler") -> None:
        if handler not in self._handlers:
            return  # the server has closed
        if (connection := self._connections.get(handler.peer)) is None:
            connection = Connection(handler.peer, self._door, self.threads, self._freshness)
            self._connections[handler.peer] = connection
            self._door.clients.add(connection.client)
        handler.connection = connection
        connection.open(handler.name, handler.pv)

    def disconnected(self, handler: "_Handler") -> None:
        self._handlers.discard(handler)
        if connection := handler.connection:
            connection.close(handler.pv)
            if not connection.channels:
                del self._connections[handler.peer]
                self._door.clients.discard(connection.client)
        handler.connection = handler.pv = None


class _Handler:
    """What p4p calls, on its own thread, for one channel of one client."""

    def __init__(self, server: Server, name: str, peer: str) -> None:
        self._server, self._threads = server, server.threads
        self.name, self.peer = name, peer
        self.connection: Connection | None = None
        self.pv: Any = SharedPV(self)

    def onFirstConnect(self) -> None:
        self._threads.to_loop(self._server.connected, self)

    def onLastDisconnect(self) -> None:
        self._threads.to_loop(self._server.disconnected, self)

    def rpc(self, raw: p4p.server.ServerOperation) -> None:
        raw.done(error="no PV of this IOC takes an RPC")

    def put(self, raw: p4p.server.ServerOperation) -> None:
        try:
            operation = Operation(raw, self._threads)
        except UnicodeDecodeError:
            raw.done(error="the user's name or the request is not UTF-8")
            return
        if operation.blocks:
            operation.heed_cancel()
        self._threads.to_loop(self._put, operation)

    def _put(self, operation: Operation) -> None:
        if channel := self.connection and self.connection.channels[self.pv]:
            channel.put(operation)
        else:
            operation.answer("the IOC is shutting down")
