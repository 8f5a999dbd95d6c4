"""The Channel Access server: its sockets, and who may connect."""

import asyncio
import errno
import gc
import logging
import os
import socket
from collections import Counter
from collections.abc import Iterable, Sequence

from ioc.ca import limits
from ioc.ca.addresses import server_addresses
from ioc.ca.circuit import Circuit
from ioc.ca.discovery import Discovery
from ioc.ca.interfaces import broadcast_addresses
from ioc.channels.channel import Channel
from ioc.channels.door import Door
from ioc.channels.errors import ServerError
from ioc.channels.links import Remote

log = logging.getLogger(__name__)

CLOSE_WAIT_S = 1.0
_PORT_ATTEMPTS = 20


class Server:
    def __init__(self, door: Door | None = None, *, loopback_only: bool = False) -> None:
        self.door = door or Door()
        self.add, self.directory = self.door.add, self.door.directory
        self.loopback_only = loopback_only
        self.port = 0
        self.udp_port = 0
        self.interfaces: list[str] = []
        self.started = asyncio.Event()
        self._listeners: list[asyncio.Server] = []
        self._discovery: Discovery | None = None
        self._circuits: set[Circuit] = set()
        self._per_host: Counter[str] = Counter()

    @property
    def client_count(self) -> int:
        return len(self._circuits)

    def find(self, name: str) -> Channel:
        """The channel behind NAME, NAME.FIELD, NAME.FIELD$ or NAME.$. Raises KeyError."""
        return self.directory.view(name).channel

    def new_client(self) -> Remote:
        from ioc.ca.client import Client  # most IOCs never need it

        return Client(self.loopback_only)

    async def start(self) -> None:
        """Listen where the environment says. Raises ServerError."""
        try:
            await self._start()
        except BaseException as error:
            await self.close()
            if isinstance(error, OSError):
                raise ServerError(f"cannot start Channel Access: {error}") from None
            raise
        # What exists by now stays, and a collection that walked it all would stall the pollers.
        gc.freeze()
        self.started.set()

    async def _start(self) -> None:
        broadcasts = {} if self.loopback_only else broadcast_addresses()
        addresses = await asyncio.to_thread(  # it may wait for a name server
            server_addresses, dict(os.environ), broadcasts, self.loopback_only
        )
        self.interfaces = _own_addresses(addresses.interfaces)
        sockets = _listen(self.interfaces, addresses.port)
        self.port, self.udp_port = sockets[0].getsockname()[1], addresses.port
        loop = asyncio.get_running_loop()
        for tcp in sockets:
            self._listeners.append(await loop.create_server(lambda: Circuit(self), sock=tcp))
        self._discovery = Discovery(self.directory, addresses, self.port)
        self._discovery.start(self.interfaces)
        if self.port != self.udp_port:
            log.warning(
                "TCP port %d is taken, so this IOC uses %d. A search sent to this host's own"
                " address reaches only one of its IOCs; a broadcast reaches all",
                self.udp_port,
                self.port,
            )

    async def close(self) -> None:
        """Send what is waiting, to each client that will take it, and stop."""
        if self._discovery:
            self._discovery.close()
        while self._listeners:
            self._listeners.pop().close()
        await asyncio.sleep(0)  # puts that have just completed have their replies to queue
        circuits = list(self._circuits)
        for circuit in circuits:
            circuit.close()
        try:
            async with asyncio.timeout(CLOSE_WAIT_S):
                for circuit in circuits:
                    await circuit.closed.wait()
        except TimeoutError:
            for circuit in list(self._circuits):
                circuit.abort()
                await circuit.closed.wait()

    def admit(self, circuit: Circuit) -> None:
        address = circuit.client.address
        self._circuits.add(circuit)
        self.door.clients.add(circuit.client)
        self._per_host[address] += 1
        if not self._listeners:
            circuit.abort()  # accepted just as the server closed
        elif self._per_host[address] > limits.CONNECTIONS_PER_HOST:
            circuit.drop(f"its host has {limits.CONNECTIONS_PER_HOST} connections already")
        elif len(self._circuits) > limits.connections():
            circuit.drop(f"this IOC has {limits.connections()} clients already; raise `ulimit -n`")

    def dismiss(self, circuit: Circuit) -> None:
        self._circuits.discard(circuit)
        self.door.clients.discard(circuit.client)
        self._per_host -= Counter([circuit.client.address])


def _own_addresses(hosts: Iterable[str]) -> list[str]:
    own, foreign = [], []
    for host in hosts:
        with socket.socket() as probe:
            try:
                probe.bind((host, 0))
                own.append(host)
            except OSError as error:
                if error.errno != errno.EADDRNOTAVAIL:
                    raise
                foreign.append(host)
    problem = f"EPICS_CAS_INTF_ADDR_LIST: this host has no address {', '.join(foreign)}"
    if not own:
        raise ServerError(problem)
    if foreign:
        log.warning("%s; skipped", problem)
    return own


def _listen(hosts: Sequence[str], preferred_port: int) -> list[socket.socket]:
    """One socket for each host, all on one port: any port, if another IOC has the preferred one."""
    for port in (preferred_port, *[0] * _PORT_ATTEMPTS):
        sockets: list[socket.socket] = []
        try:
            for host in hosts:
                sockets.append(socket.create_server((host, port)))
                port = sockets[0].getsockname()[1]
        except OSError as error:
            for tcp in sockets:
                tcp.close()
            if error.errno not in (errno.EADDRINUSE, errno.EACCES):
                raise
        else:
            return sockets
    raise ServerError(f"no TCP port is free on {', '.join(hosts)}")
