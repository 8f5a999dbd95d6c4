"""A serial line with simulated controllers on it. Every byte takes its time at the baud rate."""

import asyncio
from abc import abstractmethod
from typing import ClassVar

from drivers.clock import now
from drivers.links.link import Links
from drivers.links.serial_line import line_name
from drivers.links.serial_ports import LineFormat, OnData, OnLost
from drivers.sim.device import Device, Medium


class SerialDevice(Device):
    # The last byte of a request, so that faults count by the message. None: each write is one.
    request_end: ClassVar[int | None] = None
    wire: "Wire"
    _damage_in: int | None = None  # how many more writes of this request arrive whole

    @abstractmethod
    def receive(self, data: bytes) -> None:
        """Take bytes that have just finished arriving. They may be any part of a request."""

    def send(self, reply: bytes, after_s: float = 0.0) -> None:
        """Send a whole reply, which faults may strike."""
        faults = self.faults
        if faults.strikes(faults.loss_rate):
            reply = faults.damage(reply, self.wire.format.data_bits)
        if faults.strikes(faults.duplicate_rate):
            reply *= 2
        if faults.strikes(faults.late_rate):
            asyncio.get_running_loop().call_later(after_s + faults.late_s, self.echo, reply)
        else:
            self.echo(reply, after_s)

    def echo(self, data: bytes, after_s: float = 0.0) -> None:
        """Send bytes that are no message of their own, so only a pulled cable loses them."""
        if data and not self.faults.unplugged:
            self.wire.to_host(data, after_s)

    def hear(self, data: bytes) -> None:
        if not self.reachable:
            return
        faults, ends = self.faults, self.request_end in (None, data[-1])
        if self._damage_in is None:
            self._damage_in = faults.rng.randrange(6) if faults.strikes(faults.loss_rate) else -1
        if self._damage_in == 0 or (ends and self._damage_in > 0):
            data = faults.damage(data, self.wire.format.data_bits)
        self._damage_in = None if ends else self._damage_in - 1
        if data:
            self.receive(data)


class Wire(Medium):
    """To the host, this is a `Port`."""

    def __init__(self, line: LineFormat) -> None:
        self.format = line
        self.devices: list[SerialDevice] = []
        self.byte_count = 0  # in both directions
        self._on_data: OnData | None = None
        self._outward_free_at = 0.0
        self._inward_free_at = 0.0

    @classmethod
    def behind(cls, links: Links, url: str, line: LineFormat) -> "Wire":
        """Return the wire that `links` opens in place of `url`."""
        wire: Wire = links.stand_ins.setdefault(line_name(url), cls(line))
        return wire

    def attach(self, device: SerialDevice) -> None:
        device.wire = self
        self.devices.append(device)

    async def open(self, on_data: OnData, on_lost: OnLost) -> None:
        self._on_data = on_data

    def close(self) -> None:
        self._on_data = None

    def write(self, data: bytes) -> None:
        if not data:
            return
        self.byte_count += len(data)
        arrival = max(now(), self._outward_free_at) + len(data) * self.format.byte_s
        self._outward_free_at = arrival
        self._deliver(arrival, data, (device.hear for device in self.devices))

    def to_host(self, data: bytes, after_s: float = 0.0) -> None:
        self.byte_count += len(data)
        start = max(self._ready_at(after_s), self._inward_free_at)
        self._inward_free_at = start + len(data) * self.format.byte_s
        asyncio.get_running_loop().call_at(self._inward_free_at, self._reach_host, data)

    def _reach_host(self, data: bytes) -> None:
        if self._on_data:
            self._on_data(data)
