"""How clients find the server: replies to UDP searches, and beacons."""

import asyncio
import contextlib
import itertools
import logging
import socket

import caproto

from ioc.ca import wire
from ioc.ca.addresses import ANY, Endpoint, ServerAddresses
from ioc.ca.wire import Command, ProtocolError
from ioc.channels.errors import ServerError
from ioc.channels.group import Directory
from ioc.channels.text import from_c_string

log = logging.getLogger(__name__)

_DATAGRAM_BYTES = 65_535
_REPLIES_PER_DATAGRAM = 40  # within the 1,024 bytes that every client takes
_FIRST_BEACON_PERIOD_S = 0.02


def search_reply(directory: Directory, request: wire.Request, tcp_port: int) -> bytes:
    """Empty if this IOC does not serve the name."""
    if directory.look_up_filtered(from_c_string(request.payload)) is None:
        return b""
    return bytes(caproto.SearchResponse(tcp_port, None, request.request_id, wire.VERSION))


class Discovery:
    def __init__(self, directory: Directory, addresses: ServerAddresses, tcp_port: int) -> None:
        self._directory = directory
        self._addresses = addresses
        self._tcp_port = tcp_port
        self._sockets: list[socket.socket] = []
        self._beacons: asyncio.Task[None] | None = None

    def start(self, interfaces: list[str]) -> None:
        for interface in interfaces:
            unicast = self._listen(interface, None)
            for group in self._addresses.multicast_groups:
                membership = socket.inet_aton(group) + socket.inet_aton(interface)
                unicast.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
            # A socket that is bound to one address hears no broadcasts.
            broadcast = self._addresses.interfaces[interface]
            if broadcast not in (None, interface):
                with contextlib.suppress(ServerError):  # the peer of a point-to-point link
                    self._listen(str(broadcast), unicast)
        source = interfaces[0] if len(interfaces) == 1 else ANY
        self._beacons = asyncio.create_task(self._send_beacons(self._new_socket(), source))

    def close(self) -> None:
        if self._beacons:
            self._beacons.cancel()
        while self._sockets:
            udp = self._sockets.pop()
            asyncio.get_running_loop().remove_reader(udp)
            udp.close()

    def _new_socket(self) -> socket.socket:
        udp = socket.socket(type=socket.SOCK_DGRAM)
        self._sockets.append(udp)
        udp.setblocking(False)
        return udp

    def _listen(self, host: str, replier: socket.socket | None) -> socket.socket:
        udp, port = self._new_socket(), self._addresses.port
        # Every IOC on this host shares the port.
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        try:
            udp.bind((host, port))
        except OSError as error:
            raise ServerError(f"cannot listen on UDP {host}:{port}: {error.strerror}") from None
        asyncio.get_running_loop().add_reader(udp, self._receive, udp, replier or udp)
        return udp

    def _receive(self, udp: socket.socket, replier: socket.socket) -> None:
        # A client repeats a search whose reply is lost, and junk deserves none.
        with contextlib.suppress(OSError, ProtocolError):
            datagram, sender = udp.recvfrom(_DATAGRAM_BYTES)
            if sender[0] not in self._addresses.ignored:
                for reply in self._replies(datagram):
                    replier.sendto(reply, sender)

    def _replies(self, datagram: bytes) -> list[bytes]:
        version = wire.message(Command.VERSION, 0, wire.VERSION, 0, 0)
        found, done = [], 0
        while parsed := wire.parse(datagram, done):
            request, done = parsed
            if request.command == Command.VERSION:
                # libca times its searches by the sequence number that comes back here.
                version = wire.echo(request._replace(elements=wire.VERSION))
            elif request.command == Command.SEARCH:
                found.append(search_reply(self._directory, request, self._tcp_port))
        found = list(filter(None, found))
        return [
            version + b"".join(found[at : at + _REPLIES_PER_DATAGRAM])
            for at in range(0, len(found), _REPLIES_PER_DATAGRAM)
        ]

    async def _send_beacons(self, udp: socket.socket, source: str) -> None:
        """Quickly at first, which tells clients that this IOC has just started."""
        udp.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        udp.bind((source, 0))
        failing: set[Endpoint] = set()
        period_s = _FIRST_BEACON_PERIOD_S
        for number in itertools.count():
            beacon = bytes(caproto.Beacon(wire.VERSION, self._tcp_port, number % 2**32, source))
            for destination in self._addresses.beacons:
                try:
                    udp.sendto(beacon, destination)
                    failing.discard(destination)
                except OSError as error:
                    if destination not in failing:
                        log.warning("no beacons reach %s:%d: %s", *destination, error.strerror)
                    failing.add(destination)
            await asyncio.sleep(period_s)
            period_s = min(2 * period_s, self._addresses.beacon_period_s)
