"""Offer a simulated serial line to other programs, on a pty or a TCP port."""

import asyncio
import os
import socket
import tty
from contextlib import suppress

from drivers.sim.wire import Wire


async def on_pty(wire: Wire) -> str:
    """Return the path of a new pty that leads to `wire`."""
    # The far end stays open here too, so that the pty outlives each program that uses it.
    near, far = os.openpty()
    tty.setraw(far)
    os.set_blocking(near, False)

    def to_host(data: bytes) -> None:
        with suppress(BlockingIOError):  # no one is reading, and a real line would lose it too
            os.write(near, data)

    def from_host() -> None:
        with suppress(BlockingIOError):
            wire.write(os.read(near, 4096))

    await wire.open(to_host, lambda _: None)
    asyncio.get_running_loop().add_reader(near, from_host)
    return os.ttyname(far)


async def on_tcp(wire: Wire, host: str, port: int) -> str:
    """Serve `wire` as a terminal server does, to one client at a time. Return its url."""
    clients: list[asyncio.Transport] = []

    class Client(asyncio.Protocol):
        def connection_made(self, transport: asyncio.BaseTransport) -> None:
            assert isinstance(transport, asyncio.Transport)
            self._transport = transport
            if clients:
                transport.close()
            else:
                transport.get_extra_info("socket").setsockopt(
                    socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
                )
                clients.append(transport)

        def data_received(self, data: bytes) -> None:
            wire.write(data)

        def connection_lost(self, _: Exception | None) -> None:
            if self._transport in clients:
                clients.clear()

    def to_host(data: bytes) -> None:
        for client in clients:
            client.write(data)

    await wire.open(to_host, lambda _: None)
    server = await asyncio.get_running_loop().create_server(Client, host, port)
    return f"socket://{host}:{server.sockets[0].getsockname()[1]}"
