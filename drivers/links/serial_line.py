"""A serial line, shared by every controller on it."""

import asyncio
import os
from collections.abc import Callable
from typing import Any

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.links.link import Link, Links
from drivers.links.serial_ports import LineFormat, Port, port_for
from drivers.parameter import Access, Parameter

MAX_UNREAD_BYTES = 4096

URL = Parameter(
    "url",
    str,
    Access.CONFIG,
    "Device path, socket://HOST:PORT or rfc2217://HOST:PORT",
    required=True,
    length=255,
)


def line_name(url: str) -> str:
    """Two paths to one device are one line."""
    return url if "://" in url else os.path.realpath(url)


class SerialLine(Link):
    """`discard`, `write`, `read` and `settle` are for use inside an exchange of `transact`."""

    def __init__(self, url: str, line: LineFormat, port: Port) -> None:
        super().__init__(url)
        self.format = line
        self.notes: dict[str, Any] = {}  # what its controllers share, such as which is selected
        self.received_at = 0.0
        self._port = port
        self._unread = bytearray()
        self._arrival: asyncio.Future[None] | None = None

    @classmethod
    def on(cls, links: Links, url: str, line: LineFormat) -> "SerialLine":
        name = line_name(url)
        link = links.shared(
            name, cls, lambda: cls(url, line, links.stand_ins.get(name) or port_for(url, line))
        )
        if link.format != line:
            raise Refused(f"{url} is already in use at {link.format}, so it cannot run at {line}")
        return link

    async def open(self) -> None:
        self._unread.clear()
        self.notes.clear()
        await self._port.open(self._on_data, self._on_lost)

    def shut(self) -> None:
        self._port.close()
        self._wake()

    def discard(self) -> bytes:
        """Drop and return whatever came unasked: late replies, noise, a banner."""
        stale = bytes(self._unread)
        if stale:
            self._unread.clear()
            self.trace("<", stale)
        return stale

    def write(self, data: bytes) -> None:
        self._require_open()
        self.trace(">", data)
        try:
            self._port.write(data)
        except OSError as error:
            self._on_lost(error.strerror or str(error))
            self._require_open()

    async def read(self, length_of: Callable[[bytes], int | None], timeout_s: float) -> bytes:
        """Return one reply. `length_of` gives its length from the bytes so far, or None."""
        deadline = now() + timeout_s
        while not self._unread or (length := length_of(bytes(self._unread))) is None:
            if now() >= deadline or not await self._wait(deadline):
                partial = self.discard()
                raise CommError(f"incomplete reply {partial[:40]!r}" if partial else "no reply")
        reply = bytes(self._unread[:length])
        del self._unread[:length]
        self.trace("<", reply)
        return reply

    async def settle(self, quiet_s: float, at_most_s: float = 0.5) -> bytes:
        """Wait until the line has been quiet for `quiet_s`; drop and return what came."""
        deadline = now() + at_most_s
        while now() < deadline and await self._wait(now() + quiet_s):
            pass
        return self.discard()

    async def _wait(self, deadline: float) -> bool:
        """Return whether more bytes came before `deadline`."""
        self._require_open()
        loop, before = asyncio.get_running_loop(), self.received_at
        self._arrival = loop.create_future()
        timer = loop.call_at(deadline, self._wake)
        try:
            await self._arrival
        finally:
            timer.cancel()
        if self.received_at == before:
            await asyncio.sleep(0)  # if the host has stalled, the reply may be one callback behind
        self._require_open()
        return self.received_at != before or now() < deadline - 1e-6

    def _wake(self) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)

    def _on_data(self, data: bytes) -> None:
        self.received_at = now()
        self._unread += data
        del self._unread[:-MAX_UNREAD_BYTES]
        self._wake()

    def _on_lost(self, reason: str) -> None:
        self.lost(f"lost {self.name}: {reason}")

    def _require_open(self) -> None:
        if not self.is_open:
            raise LinkDown(self._down_reason)
