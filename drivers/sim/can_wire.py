"""A CAN bus with simulated controllers on it. Every frame takes its time at the bit rate."""

import asyncio
from abc import abstractmethod
from contextlib import suppress
from functools import lru_cache

from drivers.clock import now
from drivers.errors import CommError, LinkDown
from drivers.links.can_bus import BusAddress, Frame, port_for
from drivers.links.can_ports import OnFrame
from drivers.links.link import Links
from drivers.links.streams import OnLost
from drivers.sim.device import Device, Medium

CRC_POLYNOMIAL = 0x4599
TRAILER_BITS = 13  # CRC delimiter, acknowledgement, end of frame and intermission: never stuffed


@lru_cache(maxsize=4096)
def frame_bits(frame: Frame) -> int:
    """Return how many bit times a data frame holds the bus for, stuff bits included."""
    if frame.extended:
        bits = f"0{frame.id >> 18:011b}11{frame.id & 0x3FFFF:018b}000"
    else:
        bits = f"0{frame.id:011b}000"
    bits += f"{len(frame.data):04b}" + "".join(f"{byte:08b}" for byte in frame.data)
    crc = 0
    for bit in bits:
        crc = (crc << 1 & 0x7FFF) ^ (CRC_POLYNOMIAL if crc >> 14 != int(bit) else 0)
    bits += f"{crc:015b}"
    stuffed, level, run = 0, "", 0
    for bit in bits:
        level, run = bit, run + 1 if bit == level else 1
        if run == 5:
            stuffed, level, run = stuffed + 1, "1" if bit == "0" else "0", 1
    return len(bits) + stuffed + TRAILER_BITS


class CanDevice(Device):
    """A garbled frame fails its CRC, so here every loss is the loss of a whole frame."""

    bus: "CanWire"

    @abstractmethod
    def listens_to(self, frame: Frame) -> bool:
        """Return whether the frame passes the device's acceptance filter."""

    @abstractmethod
    def receive_frame(self, frame: Frame) -> None:
        """Take an accepted frame that has just finished arriving."""

    def send_frame(self, frame: Frame, after_s: float = 0.0) -> None:
        """Send a reply, which faults may strike."""
        faults = self.faults
        if faults.strikes(faults.loss_rate):
            return
        for_host = [frame] * (2 if faults.strikes(faults.duplicate_rate) else 1)
        if faults.strikes(faults.late_rate):
            asyncio.get_running_loop().call_later(after_s + faults.late_s, self._emit, for_host)
        else:
            self._emit(for_host, after_s)

    def hear_frame(self, frame: Frame) -> None:
        faults = self.faults
        if self.listens_to(frame) and self.reachable and not faults.strikes(faults.loss_rate):
            self.receive_frame(frame)

    def _emit(self, frames: list[Frame], after_s: float = 0.0) -> None:
        if not self.faults.unplugged:
            for frame in frames:
                self.bus.to_host(frame, after_s)


class CanWire(Medium):
    """To the host, this is a `CanPort`. Frames get the bus in the order in which they ask."""

    def __init__(self, bitrate: int) -> None:
        self.bitrate = bitrate
        self.devices: list[CanDevice] = []
        self._on_frame: OnFrame | None = None
        self._free_at = 0.0

    @classmethod
    def behind(cls, links: Links, url: str) -> "CanWire":
        """Return the bus that `links` opens in place of `url`."""
        address = BusAddress.parse(url).resolved()
        wire: CanWire = links.stand_ins.setdefault(address.name, cls(address.bitrate))
        return wire

    def attach(self, device: CanDevice) -> None:
        device.bus = self
        self.devices.append(device)

    async def serve(self, url: str, opened: asyncio.Event | None = None) -> None:
        """Answer on the real bus `url`, for any program to talk to, until cancelled.

        `opened` is set once frames are being heard. Raises `LinkDown` if the adapter is lost.
        """
        adapter = port_for(BusAddress.parse(url))
        losses: asyncio.Queue[str] = asyncio.Queue()

        def forward(frame: Frame) -> None:
            with suppress(CommError):
                adapter.send(frame)

        await adapter.open(self.send, losses.put_nowait)
        try:
            self._on_frame = forward
            if opened:
                opened.set()
            raise LinkDown(f"lost {url}: {await losses.get()}")
        finally:
            self.close()
            adapter.close()

    async def open(self, on_frame: OnFrame, on_lost: OnLost) -> None:
        self._on_frame = on_frame

    def close(self) -> None:
        self._on_frame = None

    def send(self, frame: Frame) -> None:
        arrival = self._occupy(frame, now())
        self._deliver(arrival, frame, (device.hear_frame for device in self.devices))

    def withdraw(self) -> None:
        """No frame waits here: one that nobody hears is lost."""

    def trouble(self) -> str:
        return ""

    def to_host(self, frame: Frame, after_s: float = 0.0) -> None:
        arrival = self._occupy(frame, self._ready_at(after_s))
        asyncio.get_running_loop().call_at(arrival, self._reach_host, frame)

    def _occupy(self, frame: Frame, ready_at: float) -> float:
        self._free_at = max(ready_at, self._free_at) + frame_bits(frame) / self.bitrate
        return self._free_at

    def _reach_host(self, frame: Frame) -> None:
        if self._on_frame:
            self._on_frame(frame)
