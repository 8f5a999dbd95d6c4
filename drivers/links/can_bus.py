"""A CAN bus, shared by every controller on it, through any interface of python-can."""

import asyncio
import select
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol
from urllib.parse import parse_qsl

from drivers.errors import CommError, LinkDown, Refused
from drivers.links.link import Link, Links

if TYPE_CHECKING:
    import can

SCHEME = "can://"
DEFAULT_BITRATE = 500_000
SEND_TIMEOUT_S = 0.01  # a full transmit queue must not hold up the event loop
FRAMES_PER_TURN = 64  # nor must a busy bus
MAX_BAD_READS = 20  # in a row, before an adapter that gives no reason counts as gone


class Frame(NamedTuple):
    id: int
    data: bytes
    extended: bool = False  # a 29-bit identifier, not an 11-bit one


OnFrame = Callable[[Frame], None]
OnLost = Callable[[str], None]


def is_can(url: str) -> bool:
    return url.startswith(SCHEME)


@dataclass(frozen=True)
class BusAddress:
    """What `can://INTERFACE/CHANNEL?OPTION=VALUE&...` says."""

    interface: str
    channel: str
    bitrate: int
    options: dict[str, str]

    @classmethod
    def parse(cls, url: str) -> "BusAddress":
        place, _, query = url.removeprefix(SCHEME).partition("?")
        interface, _, channel = place.partition("/")
        if not is_can(url) or not interface or not channel:
            raise Refused(f"{url} is not can://INTERFACE/CHANNEL, such as can://socketcan/can0")
        try:
            pairs = parse_qsl(query, keep_blank_values=True, strict_parsing=True)
        except ValueError:
            raise Refused(f"{url}: options are written ?NAME=VALUE&NAME=VALUE") from None
        options = dict(pairs)
        if len(options) < len(pairs) or options.keys() & {"interface", "channel"}:
            raise Refused(f"{url} gives an option twice")
        bitrate = options.pop("bitrate", str(DEFAULT_BITRATE))
        if not bitrate.isdecimal() or not int(bitrate):
            raise Refused(f"{url}: bitrate is in bit/s, such as {DEFAULT_BITRATE}")
        return cls(interface, channel, int(bitrate), options)

    @property
    def name(self) -> str:
        return f"{SCHEME}{self.interface}/{self.channel}"


class CanPort(Protocol):
    async def open(self, on_frame: OnFrame, on_lost: OnLost) -> None: ...

    def send(self, frame: Frame) -> None:
        """Queue a frame. Raises CommError if the adapter does not take it."""

    def withdraw(self) -> None:
        """Drop frames that still wait for the bus, if the adapter can."""

    def close(self) -> None: ...


class Adapter:
    """A python-can bus. Its many back ends raise many kinds of exception, so all are caught."""

    def __init__(self, address: BusAddress) -> None:
        self._address = address

    async def open(self, on_frame: OnFrame, on_lost: OnLost) -> None:
        self._bus = bus = await asyncio.to_thread(self._open_bus)
        self._loop = loop = asyncio.get_running_loop()
        self._closed = closed = threading.Event()
        self._bad_reads = 0

        def deliver(event: Frame | str | None) -> None:
            if event is not None and not closed.is_set():
                on_frame(event) if isinstance(event, Frame) else on_lost(event)

        def readable() -> None:
            # Some back ends block when they are asked for a frame that is not there.
            for _ in range(FRAMES_PER_TURN):
                if closed.is_set() or not waiting.poll(0):
                    return
                deliver(self._receive(bus, 0))

        def read() -> None:
            with suppress(RuntimeError):  # the loop has closed
                while not closed.is_set():
                    if (event := self._receive(bus, 0.1)) is not None:
                        loop.call_soon_threadsafe(deliver, event)
                    if isinstance(event, str):
                        closed.wait()
            with suppress(Exception):
                bus.shutdown()

        try:
            self._fd = bus.fileno()
        except Exception:
            self._fd = -1
        if self._fd < 0:
            threading.Thread(target=read, name=self._address.name, daemon=True).start()
        else:
            waiting = select.poll()
            waiting.register(self._fd, select.POLLIN)
            loop.add_reader(self._fd, readable)

    def send(self, frame: Frame) -> None:
        message = self._message(
            arbitration_id=frame.id, data=frame.data, is_extended_id=frame.extended
        )
        try:
            self._bus.send(message, SEND_TIMEOUT_S)
        except Exception as error:
            raise CommError(f"cannot send on {self._address.name}: {error}") from None

    def withdraw(self) -> None:
        with suppress(Exception):
            self._bus.flush_tx_buffer()

    def close(self) -> None:
        self._closed.set()
        if self._fd >= 0:
            self._loop.remove_reader(self._fd)
            with suppress(Exception):
                self._bus.shutdown()

    def _open_bus(self) -> "can.BusABC":
        import can  # takes 0.15 s, which an IOC with no CAN bus need not spend

        self._message, address = can.Message, self._address
        options: dict[str, Any] = {"bitrate": address.bitrate, **address.options}
        try:
            return can.Bus(address.channel, address.interface, **options)
        except Exception as error:
            raise LinkDown(f"cannot open {address.name}: {error}") from None

    def _receive(self, bus: "can.BusABC", timeout_s: float) -> Frame | str | None:
        """Return a data frame, or the reason why the adapter has gone, or nothing."""
        try:
            message = bus.recv(timeout_s)
        except Exception as error:
            self._bad_reads += 1
            gone = isinstance(error, OSError) or isinstance(error.__cause__, OSError)
            if gone or self._bad_reads >= MAX_BAD_READS:
                return str(error.__cause__ or error)
            return None
        self._bad_reads = 0
        if message is None or message.is_error_frame or message.is_remote_frame:
            return None
        return Frame(message.arbitration_id, bytes(message.data), message.is_extended_id)


class CanBus(Link):
    """`send` and `receive` are for use inside an exchange of `transact`.

    Nothing is buffered: a frame that nobody is waiting for is foreign or late, and is dropped.
    """

    def __init__(self, address: BusAddress, port: CanPort) -> None:
        super().__init__(address.name)
        self.address = address
        self._port = port
        self._awaited: tuple[Callable[[Frame], bool], asyncio.Future[Frame | None]] | None = None

    @classmethod
    def on(cls, links: Links, url: str) -> "CanBus":
        address = BusAddress.parse(url)
        name = address.name
        link = links.shared(
            name, cls, lambda: cls(address, links.stand_ins.get(name) or Adapter(address))
        )
        if link.address != address:
            raise Refused(f"{name} is already in use with other options than those of {url}")
        return link

    async def open(self) -> None:
        await self._port.open(self._on_frame, self._on_lost)

    def shut(self) -> None:
        self._port.close()
        self._wake(None)

    def send(self, frame: Frame) -> None:
        self._require_open()
        self._trace(">", frame)
        self._port.send(frame)

    async def receive(self, wanted: Callable[[Frame], bool], timeout_s: float) -> Frame:
        """Return the next frame that is `wanted`."""
        self._require_open()
        loop = asyncio.get_running_loop()
        arrival: asyncio.Future[Frame | None] = loop.create_future()
        self._awaited = (wanted, arrival)
        timer = loop.call_later(timeout_s, self._wake, None)
        try:
            frame = await arrival
        finally:
            timer.cancel()
            self._awaited = None
        self._require_open()
        if frame is None:
            # An adapter repeats a frame until some node takes it, which may be minutes later.
            self._port.withdraw()
            raise CommError("no reply")
        self._trace("<", frame)
        return frame

    def _trace(self, arrow: str, frame: Frame) -> None:
        self.trace(f"{arrow} {frame.id:0{8 if frame.extended else 3}x}", frame.data)

    def _on_frame(self, frame: Frame) -> None:
        if self._awaited and self._awaited[0](frame):
            self._wake(frame)

    def _wake(self, frame: Frame | None) -> None:
        if self._awaited and not self._awaited[1].done():
            self._awaited[1].set_result(frame)

    def _on_lost(self, reason: str) -> None:
        self.lost(f"lost {self.name}: {reason}")

    def _require_open(self) -> None:
        if not self.is_open:
            raise LinkDown(self._down_reason)
