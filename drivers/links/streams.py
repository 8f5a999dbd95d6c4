"""Streams of bytes that the event loop watches: any descriptor, and a TCP connection."""

import asyncio
import errno
import os
import socket
from collections.abc import Callable
from typing import Any

from drivers.errors import LinkDown
from drivers.links.blocking import Opener
from drivers.links.claims import Claims, endpoint
from drivers.links.stalls import done_within

CONNECT_TIMEOUT_S = 1.5
STALE_AFTER_MS = 1000

OnData = Callable[[bytes], None]
OnLost = Callable[[str], None]


def cause_of(error: BaseException) -> str:
    number = getattr(error, "errno", None)
    if isinstance(number, int) and number > 0:
        return os.strerror(number)
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def with_last_words(reason: str, data: bytes) -> str:
    """A server that turns a client away often says why."""
    words = " ".join(data.decode("latin-1").split())
    is_prose = words.isascii() and words.isprintable() and words.count(" ") > 1
    return f"{reason}, after {words[:80]!r}" if is_prose else reason


class DescriptorPort:
    _fd = -1
    _end_means = "closed by the other end"

    def _watch(self, fd: int, on_data: OnData, on_lost: OnLost) -> None:
        def readable() -> None:
            try:
                data, reason = os.read(fd, 4096), self._end_means
            except BlockingIOError:
                return
            except OSError as error:
                data, reason = b"", cause_of(error)
            if data:
                on_data(data)
            else:
                self._loop.remove_reader(fd)  # it stays readable for ever
                on_lost(reason)

        self._fd, self._loop = fd, asyncio.get_running_loop()
        self._loop.add_reader(fd, readable)

    def write(self, data: bytes) -> None:
        try:
            whole = os.write(self._fd, data) == len(data)
        except BlockingIOError:
            whole = False
        if not whole:
            raise OSError(errno.ENOBUFS, "the line takes no more data")

    def close(self) -> None:
        self._loop.remove_reader(self._fd)


def look_up(host: str, number: int) -> list[tuple[Any, ...]]:
    try:
        return socket.getaddrinfo(host, number, type=socket.SOCK_STREAM)
    except OSError as error:
        raise LinkDown(f"cannot look up {host}: {cause_of(error)}") from None


def claim_server(claims: Claims, places: list[tuple[Any, ...]], what: str) -> None:
    for key in sorted({endpoint(*place[-1][:2]) for place in places}):
        claims.name(key, what)


class TcpPort(DescriptorPort):
    """Not pyserial's socket://, which leaves Nagle's delay on and sleeps when it closes."""

    def __init__(self, host: str, number: int, *, exclusive: bool = True) -> None:
        self.address, self._exclusive = f"{host}:{number}", exclusive
        self.peer = ""  # the same for every name of the server
        self._look_up = Opener(f"looking up {host}", lambda: look_up(host, number), lambda _: None)

    async def open(self, on_data: OnData, on_lost: OnLost) -> None:
        places = await self._look_up.open()
        with Claims() as held:
            if self._exclusive:  # first, since some servers drop their client for a new one
                claim_server(held, places, self.address)
            self._socket = held.enter_context(await self._connect(places))
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # Without this, TCP would deliver a move command minutes after a network fault.
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, STALE_AFTER_MS)
            self._watch(self._socket.fileno(), on_data, on_lost)
            self._held = held.pop_all()

    def close(self) -> None:
        super().close()
        self._held.close()

    async def _connect(self, places: list[tuple[Any, ...]]) -> socket.socket:
        causes = []
        for family, *_, place in places:
            try:
                connection = await _connection(family, place)
            except OSError as error:
                causes.append(cause_of(error))
            else:
                self.peer = endpoint(*place[:2])
                return connection
        raise LinkDown(f"cannot reach {self.address}: {'; '.join(dict.fromkeys(causes))}")


async def _connection(family: int, place: tuple[Any, ...]) -> socket.socket:
    loop, connection = asyncio.get_running_loop(), socket.socket(family)
    try:
        connection.setblocking(False)
        if (number := connection.connect_ex(place)) == errno.EINPROGRESS:
            ended = loop.create_future()
            loop.add_writer(connection, ended.cancel)
            try:
                in_time = await done_within(CONNECT_TIMEOUT_S, ended)
            finally:
                loop.remove_writer(connection)
            number = connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            number = number if in_time else errno.ETIMEDOUT
        if number:
            raise OSError(number, os.strerror(number))
    except BaseException:
        connection.close()
        raise
    return connection


class Handshake:
    """A TCP connection that is of use only once the server has agreed to something.

    Until the `async with` block ends, a failure raises `LinkDown`; later it goes to `on_lost`.
    """

    def __init__(self, port: TcpPort, on_data: OnData, on_lost: OnLost, timeout_s: float) -> None:
        self.over = False
        self._port, self._timeout_s = port, timeout_s
        self._on_data, self._on_lost = on_data, on_lost
        self._heard, self._failure = b"", ""
        self._look: Callable[[], object] = lambda: None

    async def __aenter__(self) -> "Handshake":
        await self._port.open(self._take, self.fail)
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.over = True
        if kind:
            self._port.close()

    def say(self, data: bytes) -> None:
        try:
            self._port.write(data)
        except OSError as error:
            self.fail(error.strerror or str(error))

    async def until(self, condition: Callable[[], object], otherwise: str) -> None:
        met = asyncio.get_running_loop().create_future()
        self._look = lambda: (self._failure or condition()) and met.cancel()
        self._look()
        if not await done_within(self._timeout_s, met) or self._failure:
            reason = with_last_words(self._failure or otherwise, self._heard)
            raise LinkDown(f"cannot open {self._port.address}: {reason}")
        self._heard = b""

    def fail(self, reason: str) -> None:
        if self.over:
            self._on_lost(reason)
        else:
            self._failure = self._failure or reason
            self._look()

    def _take(self, data: bytes) -> None:
        self._on_data(data)
        if not self.over:
            self._heard = (self._heard + data)[:200]
            self._look()
