"""A CAN bus, shared by every controller on it, through any interface of python-can."""

import asyncio
from collections.abc import Callable

from drivers.errors import CommError, LinkDown, Refused
from drivers.links.can_adapter import Adapter
from drivers.links.can_ports import BUS_OFF, BusAddress, CanPort, Frame, is_can
from drivers.links.link import Link, LinkFault, Links
from drivers.links.socketcand import SocketcandPort
from drivers.links.stalls import Deadline

__all__ = ["BusAddress", "CanBus", "Frame", "is_can", "port_for"]


class BusOff(LinkFault):
    """The adapter has left the bus after too many errors."""


def port_for(address: BusAddress) -> CanPort:
    return SocketcandPort(address) if address.interface == "socketcand" else Adapter(address)


class CanBus(Link):
    """`send` and `receive` are for use inside an exchange of `transact`.

    Nothing is buffered: a frame that nobody is waiting for is foreign or late, and is dropped.
    """

    may_hang = True

    def __init__(self, address: BusAddress, port: CanPort) -> None:
        super().__init__(address.name)
        self.address = address
        self._port = port
        self._awaited: tuple[Callable[[Frame], bool], asyncio.Future[Frame | None]] | None = None

    @classmethod
    def on(cls, links: Links, url: str) -> "CanBus":
        address = BusAddress.parse(url)
        name = address.resolved().name
        link = links.shared(
            name, cls, lambda: cls(address, links.stand_ins.get(name) or port_for(address))
        )
        if link.address.resolved() != address.resolved():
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
        try:
            self._port.send(frame)
        except LinkDown:
            raise
        except CommError as error:
            self._require_open()
            raise self._failure(str(error)) from None

    async def receive(self, wanted: Callable[[Frame], bool], timeout_s: float) -> Frame:
        """Return the next frame that is `wanted`."""
        self._require_open()
        arrival: asyncio.Future[Frame | None] = asyncio.get_running_loop().create_future()
        self._awaited = (wanted, arrival)
        try:
            with Deadline(timeout_s, lambda: self._wake(None)):
                frame = await arrival
        finally:
            self._awaited = None
        self._require_open()
        if frame is None:
            # An adapter repeats a frame until some node takes it, which may be minutes later.
            self._port.withdraw()
            raise self._failure("no reply")
        self._trace("<", frame)
        return frame

    def _failure(self, symptom: str) -> CommError:
        if trouble := self._port.trouble():
            return BusOff(trouble) if trouble.startswith(BUS_OFF) else LinkFault(trouble)
        return CommError(symptom)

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
