"""A serial line, shared by every controller on it."""

import asyncio
from collections.abc import Callable
from typing import Any

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.links.link import Link, Links
from drivers.links.serial_ports import LineFormat, Port, line_name, port_for
from drivers.links.stalls import RESOLUTION_S, Deadline, Watch
from drivers.links.streams import with_last_words
from drivers.parameter import Access, Parameter

__all__ = ["URL", "SerialLine", "line_name"]

MAX_UNREAD_BYTES = 4096
MOST_MADE_UP_S = 0.5  # of a time-out that a stall has used up before the read began

URL = Parameter(
    "url",
    str,
    Access.CONFIG,
    "Device path, socket://HOST:PORT or rfc2217://HOST:PORT",
    required=True,
    length=255,
)


class SerialLine(Link):
    """`discard`, `write`, `read` and `settle` are for use inside an exchange of `transact`."""

    may_hang = True

    def __init__(self, url: str, line: LineFormat, port: Port) -> None:
        super().__init__(url)
        self.format = line
        self.notes: dict[str, Any] = {}  # what its controllers share, such as which is selected
        self.received_at = 0.0
        self._port = port
        self._byte_count = 0  # received
        self._unread = bytearray()
        self._arrival: asyncio.Future[None] | None = None
        self._stalled_before_s = 0.0  # the last write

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
        self.notes.clear()
        await self.reopen()

    async def reopen(self) -> None:
        self._unread.clear()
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
        self._stalled_before_s = Watch.of_this_loop().counted_s
        try:
            self._port.write(data)
        except OSError as error:
            self._on_lost(error.strerror or str(error))
            self._require_open()

    async def read(self, length_of: Callable[[bytes], int | None], timeout_s: float) -> bytes:
        """Return one reply. `length_of` gives its length from the bytes so far, or None."""
        watch = Watch.of_this_loop()
        # Callers count down to a deadline by the clock, which has run on through any stall.
        made_up_s = timeout_s + (watch.stalled_s() - self._stalled_before_s)
        deadline = watch.time() + max(timeout_s, min(made_up_s, MOST_MADE_UP_S))
        while not self._unread or (length := length_of(bytes(self._unread))) is None:
            left_s = deadline - watch.time()
            if left_s < RESOLUTION_S or not await self._wait(left_s):
                partial = self.discard()
                raise CommError(f"incomplete reply {partial[:40]!r}" if partial else "no reply")
        reply = bytes(self._unread[:length])
        del self._unread[:length]
        self.trace("<", reply)
        return reply

    async def settle(self, quiet_s: float, at_most_s: float = 0.5) -> bytes:
        """Wait until the line has been quiet for `quiet_s`; drop and return what came."""
        watch = Watch.of_this_loop()
        deadline = watch.time() + at_most_s
        while watch.time() < deadline and await self._wait(quiet_s):
            pass
        return self.discard()

    async def _wait(self, timeout_s: float) -> bool:
        """Return whether more bytes came in time."""
        self._require_open()
        before = self._byte_count
        self._arrival = asyncio.get_running_loop().create_future()
        with Deadline(timeout_s, self._wake):
            await self._arrival
        if self._byte_count == before:
            await asyncio.sleep(0)  # the reply may be one callback behind
        self._require_open()
        return self._byte_count != before

    def _wake(self) -> None:
        if self._arrival and not self._arrival.done():
            self._arrival.set_result(None)

    def _on_data(self, data: bytes) -> None:
        self.received_at = now()
        self._byte_count += len(data)
        self._unread += data
        del self._unread[:-MAX_UNREAD_BYTES]
        self._wake()

    def _on_lost(self, reason: str) -> None:
        self.lost(with_last_words(f"lost {self.name}: {reason}", bytes(self._unread)))

    def _require_open(self) -> None:
        if not self.is_open:
            raise LinkDown(self._down_reason)
