"""The serial line on real descriptors: a pty, and terminal servers on loopback."""

import asyncio
import os
import socket
import termios
import tty
from contextlib import asynccontextmanager, closing, suppress
from types import SimpleNamespace

import pytest
import serial
from serial.rfc2217 import PortManager

from drivers.errors import LinkDown
from drivers.links.link import Links
from drivers.links.serial_line import SerialLine
from drivers.links.serial_ports import LineFormat
from tests.drivers.links.peers import until

pytestmark = [
    pytest.mark.realtime,
    pytest.mark.filterwarnings("ignore:set(Daemon|Name):DeprecationWarning"),  # in pyserial
]

FORMAT = LineFormat(19200)
EVERY_BYTE = bytes(range(256))
PATIENCE_S = 60


class PtyEcho:
    """Reached through a link, as a USB adapter is through /dev/serial/by-id."""

    def __init__(self, folder):
        self._path = folder / "tty"
        self.url = str(self._path)

    async def start(self):
        self._near, self.far = os.openpty()
        tty.setraw(self.far)
        self._path.symlink_to(os.ttyname(self.far))
        asyncio.get_running_loop().add_reader(
            self._near, lambda: os.write(self._near, os.read(self._near, 4096))
        )

    def stop(self):
        self._path.unlink()
        asyncio.get_running_loop().remove_reader(self._near)
        os.close(self._near)
        os.close(self.far)


class SocketEcho:
    """Keeps its port while it is stopped, and turns clients away."""

    scheme = "socket"

    def __init__(self, _):
        self.clients, self.server = set(), None

    async def start(self):
        self._running = True
        if not self.server:
            self.server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
            self.url = f"{self.scheme}://127.0.0.1:{self.server.sockets[0].getsockname()[1]}"

    def stop(self):
        self._running = False
        for writer in self.clients:
            writer.close()

    def translator(self, writer):
        return lambda data: data

    async def _serve(self, reader, writer):
        self.clients.add(writer)
        try:
            with suppress(ConnectionError, asyncio.CancelledError):
                translate = self.translator(writer)
                while self._running and (data := await reader.read(4096)):
                    writer.write(translate(data))
        finally:
            self.clients.discard(writer)
            writer.close()


class Rfc2217Echo(SocketEcho):
    scheme = "rfc2217"

    def translator(self, writer):
        self.port = serial.serial_for_url("loop://")
        manager = PortManager(self.port, SimpleNamespace(write=writer.write))
        return lambda data: b"".join(manager.escape(b"".join(manager.filter(data))))


every_kind = pytest.mark.parametrize("kind", [PtyEcho, SocketEcho, Rfc2217Echo])


@asynccontextmanager
async def served(kind, folder, line=FORMAT):
    echo = kind(folder)
    await echo.start()
    try:
        async with asyncio.timeout(PATIENCE_S):
            with closing(Links()) as links:
                yield echo, SerialLine.on(links, echo.url, line)
    finally:
        echo.stop()
        if server := getattr(echo, "server", None):
            server.close()


async def echo_of(line, data=b"hello"):
    async def exchange():
        line.write(data)
        return await line.read(lambda got: len(data) if len(got) >= len(data) else None, PATIENCE_S)

    return await line.transact(exchange, "echo")


async def echo_once_back(line):
    while True:
        with suppress(LinkDown):
            return await echo_of(line)
        await asyncio.sleep(0.02)


@every_kind
async def test_every_byte_passes_unchanged(kind, tmp_path):
    async with served(kind, tmp_path) as (_, line):
        assert await echo_of(line, EVERY_BYTE) == EVERY_BYTE
        assert await echo_of(line, b"\xff\xff\r\n") == b"\xff\xff\r\n"


@every_kind
async def test_a_line_that_vanishes_is_noticed_at_rest_and_reopened(kind, tmp_path):
    async with served(kind, tmp_path) as (echo, line):
        await echo_of(line)
        echo.stop()
        await until(lambda: not line.is_open)
        with pytest.raises(LinkDown):
            await echo_of(line)
        await echo.start()
        assert await echo_once_back(line) == b"hello"


@every_kind
async def test_a_line_has_one_owner_at_a_time(kind, tmp_path):
    async with served(kind, tmp_path) as (echo, line):
        await echo_of(line)
        with closing(Links()) as others:
            rival = SerialLine.on(others, echo.url, FORMAT)
            with pytest.raises(LinkDown, match="in use by another program"):
                await echo_of(rival)
            assert await echo_of(line) == b"hello"
            line.close()
            assert await echo_once_back(rival) == b"hello"


@pytest.mark.parametrize("kind", [SocketEcho, Rfc2217Echo])
async def test_closing_while_it_opens_leaves_the_server_free(kind, tmp_path):
    async with served(kind, tmp_path) as (echo, line):
        task = asyncio.create_task(echo_of(line))
        await asyncio.sleep(0)
        await asyncio.sleep(0)
        line.close()
        await asyncio.wait([task])
        assert await echo_of(line) == b"hello"
        line.close()
        await until(lambda: not echo.clients)


async def test_a_device_gets_its_baud_rate(tmp_path):
    async with served(PtyEcho, tmp_path, LineFormat(1200, 7, "O")) as (echo, line):
        for _ in range(2):  # a pty refuses parity only at the second opening
            assert await echo_of(line) == b"hello"
            line.close()
        assert termios.tcgetattr(echo.far)[4] == termios.B1200


async def test_an_rfc2217_server_is_told_the_format(tmp_path):
    async with served(Rfc2217Echo, tmp_path, LineFormat(1200, 7, "O")) as (echo, line):
        await echo_of(line)
        port = echo.port
        assert (port.baudrate, port.bytesize, port.parity, port.stopbits) == (1200, 7, "O", 1)


@pytest.mark.parametrize("kind", [SocketEcho, Rfc2217Echo])
async def test_tcp_neither_holds_back_a_request_nor_delivers_a_stale_one(kind, tmp_path):
    async with served(kind, tmp_path) as (_, line):
        await echo_of(line)
        connection = getattr(line._port, "_connection", line._port)._socket
        assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        assert 0 < connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) <= 1000


@pytest.mark.parametrize(("name", "words"), [("missing", "No such file"), ("file", "configure")])
async def test_a_path_that_is_no_device_says_why(tmp_path, name, words):
    (tmp_path / "file").touch()
    with closing(Links()) as links, pytest.raises(LinkDown, match=f"cannot open .*{name}.*{words}"):
        await echo_of(SerialLine.on(links, str(tmp_path / name), FORMAT))


@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
async def test_a_server_that_is_down_says_so_each_time(scheme):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        for _ in range(2):
            line = SerialLine.on(Links(), f"{scheme}://127.0.0.1:{deaf.getsockname()[1]}", FORMAT)
            with pytest.raises(LinkDown, match="Connection refused"):
                await echo_of(line)
