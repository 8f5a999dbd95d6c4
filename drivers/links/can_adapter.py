"""A python-can bus. Its many back ends raise many kinds of exception, so all are caught."""

import asyncio
import os
import select
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import urlsplit

import serial

from drivers.errors import CommError, LinkDown
from drivers.links.blocking import Opener
from drivers.links.can_ports import BUS_OFF, BusAddress, Frame, OnFrame, SenderClaims, trouble_after
from drivers.links.claims import Claims
from drivers.links.streams import OnLost, claim_server, look_up

if TYPE_CHECKING:
    import can

SEND_TIMEOUT_S = 0.01  # a full transmit queue must not hold up the event loop
FRAMES_PER_TURN = 64  # nor must a busy bus
READ_TIMEOUT_S = 0.1
MAX_BAD_READS = 20  # in a row, before an adapter that gives no reason counts as gone
MAX_REFUSALS = 3  # in a row; a Lawicel adapter may refuse two of the commands that open it

SHAREABLE = {"socketcan", "udp_multicast", "virtual"}  # opening one does not disturb its users
LINUX_ERROR_FRAMES = {*SHAREABLE, "gs_usb", "serial"}
SELECTORS = (
    "serial",
    "device",
    "device_id",
    "index",
    "bus",
    "address",
    "unique_hardware_id",
    "port",
)
NETWORK_DEVICES = Path("/sys/class/net")


class _Opened(NamedTuple):
    bus: "can.BusABC"
    fd: int  # -1 if it has none
    claims: SenderClaims
    held: ExitStack


class Adapter:
    def __init__(self, address: BusAddress) -> None:
        self._address, self._trouble = address, ""
        self._opener = Opener(f"opening {address.name}", self._acquire, lambda o: o.held.close())

    async def open(self, on_frame: OnFrame, on_lost: OnLost) -> None:
        self._opened = bus, fd, _, held = await self._opener.open()
        self._loop = loop = asyncio.get_running_loop()
        self._closed = closed = threading.Event()
        self._bad_reads = 0

        def deliver(event: Frame | str | None) -> None:
            if event is not None and not closed.is_set():
                on_frame(event) if isinstance(event, Frame) else on_lost(event)

        def readable() -> None:
            # Some back ends block when they are asked for a frame that is not there.
            for _ in range(FRAMES_PER_TURN):
                if closed.is_set() or not _is_ready(fd, select.POLLIN):
                    return
                deliver(self._receive(bus, 0))

        def read() -> None:
            event = None
            with suppress(RuntimeError):  # the loop has closed
                while not closed.is_set() and not isinstance(event, str):
                    if (event := self._receive(bus, READ_TIMEOUT_S)) is not None:
                        loop.call_soon_threadsafe(deliver, event)

        if fd < 0:
            reader = threading.Thread(target=read, name=self._address.name, daemon=True)
            reader.start()
            held.callback(reader.join, 10 * READ_TIMEOUT_S)
        else:
            loop.add_reader(fd, readable)

    def send(self, frame: Frame) -> None:
        bus, fd, claims, _ = self._opened
        if self._address.interface in SHAREABLE:
            claims.cover(frame)
        message = self._message(
            arbitration_id=frame.id, data=frame.data, is_extended_id=frame.extended
        )
        if fd >= 0 and not _is_ready(fd, select.POLLOUT):
            raise CommError(f"{self._address.name} takes no more frames")
        try:
            # pyserial reports a time-out if this host is held up just after a good write.
            bus.send(message, SEND_TIMEOUT_S if fd < 0 else 0)
        except Exception as error:
            raise CommError(f"cannot send on {self._address.name}: {_cause(error)}") from None

    def withdraw(self) -> None:
        with suppress(Exception):
            self._opened.bus.flush_tx_buffer()

    def trouble(self) -> str:
        with suppress(Exception):
            if self._address.interface == "socketcan":
                # The error frame comes only once, perhaps before this program started.
                if int((NETWORK_DEVICES / self._address.channel / "carrier").read_text()) == 0:
                    return f"{BUS_OFF}, and set restart-ms with ip link"
                return "" if self._trouble == BUS_OFF else self._trouble
            if self._opened.bus.state.name == "ERROR":
                return BUS_OFF
        return self._trouble

    def close(self) -> None:
        self._closed.set()
        if self._opened.fd >= 0:
            self._loop.remove_reader(self._opened.fd)
        self._opener.close(self._opened)

    def _acquire(self) -> _Opened:
        import can  # takes 0.15 s, which an IOC with no CAN bus need not spend

        self._message, address = can.Message, self._address
        options: dict[str, Any] = {"bitrate": address.bitrate, **address.options}
        claims = SenderClaims(_identity(address), address.name)
        try:
            with ExitStack() as held:
                _claim_adapter(held.enter_context(claims), address)
                bus = can.Bus(address.channel, address.interface, **options)
                held.callback(bus.shutdown)
                if address.interface == "slcan":
                    _notice_refusals(bus)
                return _Opened(bus, _descriptor(bus), claims, held.pop_all())
        except LinkDown:
            raise
        except Exception as error:
            raise LinkDown(f"cannot open {address.name}: {_cause(error)}") from None

    def _receive(self, bus: "can.BusABC", timeout_s: float) -> Frame | str | None:
        """Return a data frame, or the reason why the adapter has gone, or nothing."""
        try:
            message = bus.recv(timeout_s)
        except Exception as error:
            self._bad_reads += 1
            gone = isinstance(error, OSError) or isinstance(error.__cause__, OSError)
            return _cause(error) if gone or self._bad_reads >= MAX_BAD_READS else None
        self._bad_reads = 0
        if message is None or message.is_remote_frame:
            return None
        if message.is_error_frame:
            coded = self._address.interface in LINUX_ERROR_FRAMES
            self._trouble = trouble_after(message.arbitration_id if coded else 0, self._trouble)
            return None
        self._trouble = ""
        return Frame(message.arbitration_id, bytes(message.data), message.is_extended_id)


def _cause(error: Exception) -> str:
    return str(error.__cause__ or error) or type(error).__name__


def _is_ready(fd: int, event: int) -> bool:
    waiting = select.poll()
    waiting.register(fd, event)
    return bool(waiting.poll(0))


def _identity(address: BusAddress) -> str:
    scope = os.getpid() if address.interface == "virtual" else ""
    return " ".join([f"{address.name}{scope}", *(address.options.get(o, "") for o in SELECTORS)])


def _claim_adapter(claims: Claims, address: BusAddress) -> None:
    """Before it is opened, since that resets it."""
    place = address.channel.partition("@")[0]  # a baud rate may follow
    if "://" in place:
        server = urlsplit(place)
        claim_server(claims, look_up(server.hostname or "", server.port or 0), server.netloc)
    elif address.interface not in SHAREABLE:
        if Path(place).is_char_device():
            claims.device(place)
        else:
            claims.name(_identity(address), address.name)


def _descriptor(bus: "can.BusABC") -> int:
    """Return what the loop can watch, having seen to it that writing never blocks."""
    try:
        fd = bus.fileno()
    except Exception:
        return -1
    for port in vars(bus).values():
        if isinstance(port, serial.SerialBase):
            port.write_timeout = 0
            port.flush = lambda: None  # type: ignore[method-assign]
    return fd


def _notice_refusals(bus: Any) -> None:
    """A Lawicel adapter answers a frame that it will not send with BEL, which python-can drops."""
    read_line: Callable[[float | None], str | None] = bus._read
    refusals = 0

    def read(timeout: float | None) -> str | None:
        nonlocal refusals
        if line := read_line(timeout):
            refusals = refusals + 1 if line.endswith("\a") else 0
        if refusals >= MAX_REFUSALS:
            raise OSError("the adapter refuses frames: it was reset, or no node takes them")
        return line

    bus._read = read
