"""The ways to reach a serial line: a device, a raw TCP port, or an RFC 2217 server."""

import asyncio
import errno
import os
import socket
import termios
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Protocol
from urllib.parse import urlsplit

import serial

from drivers.errors import LinkDown, Refused

CONNECT_TIMEOUT_S = 1.5

OnData = Callable[[bytes], None]
OnLost = Callable[[str], None]


@dataclass(frozen=True)
class LineFormat:
    baud: int
    data_bits: int = 8
    parity: str = "N"
    stop_bits: int = 1

    @property
    def byte_s(self) -> float:
        return (1 + self.data_bits + (self.parity != "N") + self.stop_bits) / self.baud

    def __str__(self) -> str:
        return f"{self.baud} {self.data_bits}{self.parity}{self.stop_bits}"


class Port(Protocol):
    async def open(self, on_data: OnData, on_lost: OnLost) -> None: ...

    def write(self, data: bytes) -> None:
        """Send without blocking. Raises OSError if the port has gone."""

    def close(self) -> None: ...


def port_for(url: str, line: LineFormat) -> Port:
    if "://" not in url:
        return DevicePort(url, line)
    try:
        parts = urlsplit(url)
        host, number = parts.hostname, parts.port
        (host or "").encode("idna")  # as a look-up will
    except ValueError as error:
        raise Refused(f"{url} is not a valid url: {error}") from None
    if parts.scheme not in ("socket", "rfc2217") or not host or not number:
        raise Refused(f"{url} is not a device path, socket://HOST:PORT or rfc2217://HOST:PORT")
    if parts.scheme == "socket":
        return TcpPort(host, number)
    return Rfc2217Port(url, line, f"{host}:{number}")


def _open_pyserial(url: str, line: LineFormat, timeout_s: float) -> serial.Serial:
    try:
        return serial.serial_for_url(
            url,
            baudrate=line.baud,
            bytesize=line.data_bits,
            parity=line.parity,
            stopbits=line.stop_bits,
            timeout=timeout_s,
            exclusive=True,
        )
    except (OSError, ValueError, termios.error) as error:
        number = getattr(error, "errno", None)
        if number == errno.EWOULDBLOCK:
            raise LinkDown(f"{url} is in use by another program") from None
        raise LinkDown(f"cannot open {url}: {os.strerror(number) if number else error}") from None


@contextmanager
def _claiming(address: str) -> Iterator[socket.socket]:
    """Keep other IOCs on this host off a terminal server's port, which has no lock of its own.

    The claim lasts until it is closed, unless the block fails or is cancelled.
    """
    claim = socket.socket(socket.AF_UNIX)
    try:
        claim.bind(f"\0motorioc:{address}"[:100])
    except OSError:
        claim.close()
        raise LinkDown(f"{address} is in use by another program") from None
    try:
        yield claim
    except BaseException:
        claim.close()
        raise


def _expire_stale_data(connection: socket.socket) -> None:
    """Without this, TCP would deliver a move command minutes after a network fault."""
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, 1000)


class _DescriptorPort:
    """A port that the event loop can watch."""

    _fd = -1

    def _watch(self, fd: int, on_data: OnData, on_lost: OnLost) -> None:
        def readable() -> None:
            try:
                data = os.read(fd, 4096)
            except BlockingIOError:
                return
            except OSError as error:
                on_lost(error.strerror or str(error))
                return
            if data:
                on_data(data)
            else:
                on_lost("closed by the other end")

        self._fd, self._loop = fd, asyncio.get_running_loop()
        self._loop.add_reader(fd, readable)

    def write(self, data: bytes) -> None:
        if os.write(self._fd, data) < len(data):
            raise OSError(errno.ENOBUFS, "the line takes no more data")

    def close(self) -> None:
        self._loop.remove_reader(self._fd)


class DevicePort(_DescriptorPort):
    def __init__(self, path: str, line: LineFormat) -> None:
        self._path, self._line = path, line

    async def open(self, on_data: OnData, on_lost: OnLost) -> None:
        line = self._line
        if os.path.realpath(self._path).startswith("/dev/pts/"):  # noqa: ASYNC240
            line = LineFormat(line.baud)  # a pty knows only 8N1, and refuses a second try at more
        # Opening a USB adapter can take tens of milliseconds.
        self._serial = await asyncio.to_thread(_open_pyserial, self._path, line, 0)
        with suppress(OSError, ValueError, NotImplementedError):
            self._serial.set_low_latency_mode(True)  # USB adapters hold bytes for 16 ms otherwise
        if line.parity != "N":
            # pyserial leaves parity unchecked; this turns a bad character into NUL.
            settings = termios.tcgetattr(self._serial.fileno())
            settings[0] = settings[0] & ~termios.IGNPAR | termios.INPCK
            with suppress(termios.error):
                termios.tcsetattr(self._serial.fileno(), termios.TCSANOW, settings)
        self._watch(self._serial.fileno(), on_data, on_lost)

    def close(self) -> None:
        super().close()
        with suppress(termios.error):
            self._serial.reset_output_buffer()  # or closing waits for a dead line to drain
        self._serial.close()


class TcpPort(_DescriptorPort):
    """Not pyserial's socket://, which leaves Nagle's delay on and sleeps when it closes."""

    def __init__(self, host: str, number: int) -> None:
        self._host, self._number = host, number

    async def open(self, on_data: OnData, on_lost: OnLost) -> None:
        address = f"{self._host}:{self._number}"
        with _claiming(address) as self._claim:
            try:
                self._socket = await asyncio.to_thread(
                    socket.create_connection, (self._host, self._number), CONNECT_TIMEOUT_S
                )
            except OSError as error:
                raise LinkDown(f"cannot reach {address}: {error.strerror or error}") from None
        self._socket.setblocking(False)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        _expire_stale_data(self._socket)
        self._watch(self._socket.fileno(), on_data, on_lost)

    def close(self) -> None:
        super().close()
        self._socket.close()
        self._claim.close()


def _close_unwanted(opening: "asyncio.Future[serial.Serial]") -> None:
    """pyserial's own thread would keep the connection, and so the server's port, for ever."""
    if not opening.cancelled() and not opening.exception():
        threading.Thread(target=opening.result().close, daemon=True).start()


class Rfc2217Port:
    """pyserial gives this no file descriptor, so a thread reads it."""

    def __init__(self, url: str, line: LineFormat, address: str) -> None:
        self._url, self._line, self._address = url, line, address

    async def open(self, on_data: OnData, on_lost: OnLost) -> None:
        with _claiming(self._address) as self._claim:
            opening = asyncio.get_running_loop().run_in_executor(
                None, _open_pyserial, self._url, self._line, 0.1
            )
            try:
                port = await asyncio.shield(opening)
            except asyncio.CancelledError:
                opening.add_done_callback(_close_unwanted)
                raise
        _expire_stale_data(port._socket)  # type: ignore[attr-defined]
        loop, closed = asyncio.get_running_loop(), threading.Event()
        self._serial, self._closed = port, closed

        def deliver(data: bytes | str) -> None:
            if not closed.is_set():
                on_data(data) if isinstance(data, bytes) else on_lost(data)

        def read() -> None:
            with suppress(RuntimeError), port:  # RuntimeError: the loop has closed
                try:
                    while not closed.is_set():
                        if data := port.read(max(1, port.in_waiting)):
                            loop.call_soon_threadsafe(deliver, data)
                except OSError as error:
                    loop.call_soon_threadsafe(deliver, str(error))

        threading.Thread(target=read, name=self._url, daemon=True).start()

    def write(self, data: bytes) -> None:
        self._serial.write(data)

    def close(self) -> None:
        self._closed.set()
        self._claim.close()
