"""The SMSIPC card: six steppers, on an RS485 line that several cards may share."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from drivers.contract import Controller, Found, Refused, Settings, Value
from drivers.links.link import Links
from drivers.links.serial_line import SerialLine
from drivers.links.serial_ports import LineFormat
from drivers.smsipc import commissioning, parameters
from drivers.smsipc.axis import SmsipcAxis
from drivers.smsipc.card import Card
from drivers.smsipc.channel import Channel
from drivers.smsipc.marker import MARKS, TOP_COUNT
from drivers.smsipc.protocol import ADDRESSES, MOTORS, Firmware, Read, Write
from drivers.smsipc.upkeep import Upkeep

if TYPE_CHECKING:
    from drivers.smsipc.simulator import SmsipcSimulator

LINE = LineFormat(19200)

_addresses_taken: WeakKeyDictionary[SerialLine, set[int]] = WeakKeyDictionary()


class Smsipc(Controller):
    title = "SMSIPC six-axis stepper card"
    channels = MOTORS
    axis_type = SmsipcAxis
    parameters = parameters.CONTROLLER
    link: SerialLine

    def __init__(self, settings: Settings, links: Links) -> None:
        super().__init__(settings, links)
        self.link = SerialLine.on(links, str(self.settings["url"]), LINE)
        self._card = Card(int(self.settings["origin"]))
        first, margin_s = int(self.settings["address"]), float(self.settings["timeout_s"])
        addresses = [address for address in range(first, first + MOTORS) if address in ADDRESSES]
        self._channels = [Channel(self.link, address, margin_s) for address in addresses]
        self._axes: list[SmsipcAxis] = []

    def make_axis(self, channel: int, settings: Settings) -> SmsipcAxis:
        if channel >= len(self._channels):
            raise Refused(f"channel {channel} would answer at an address above 0xFF")
        axis = SmsipcAxis(self._card, self._channels[channel], settings)
        taken, address = _addresses_taken.setdefault(self.link, set()), axis.channel.address
        if address in taken:
            raise Refused(
                f"channel {channel} has the address 0x{address:02X}, as has a motor of another "
                f"card on {self.link.name}; a card takes six addresses"
            )
        taken.add(address)
        self._axes = sorted([*self._axes, axis], key=lambda axis: axis.channel.address)
        return axis

    async def identify(self) -> str:
        return commissioning.identity(await self._channels[0].value(Read.FIRMWARE))

    async def connect(self) -> bool:
        async with self._alone():
            marker = self._card.marker
            marker.armed = False
            self._forget()
            await self._card.identify(self._channels[0])
            maxima = {channel: await channel.value(Read.MAXIMUM) for channel in self._in_use}
            host = self._choose_host(maxima)
            kept = await marker.adopt(host, maxima[host])
            maxima[host] = TOP_COUNT
            for axis in self._axes:
                await axis.configure(maxima[axis.channel])
                if not kept and axis.motion.power_on_count is None:
                    axis.motion.power_on_count = (await axis.channel.read(Read.COUNTER)).value
            return kept

    async def mark(self) -> None:
        async with self._alone():
            self._require_connected()
            await self._card.marker.arm()

    async def read(self, name: str) -> Value:
        firmware = await self._channels[0].value(Read.FIRMWARE)
        return firmware if name == "firmware" else firmware < Firmware.SWITCHES_RIGHT

    async def write(self, name: str, value: Value) -> None:
        if not value:
            return
        async with self._alone():
            upkeep = self._upkeep
            if name == "store":
                await upkeep.store()
            else:
                self._require_connected()
                await upkeep.reset()

    async def console(self, line: str) -> str:
        command = commissioning.parse_command(line, self._channels)
        if not command.writes:
            return await command.run()
        async with self._alone():
            self._forget()
            if command.function != Write.STORE:
                return await command.run()
            async with self._upkeep.marker_lifted():
                return await command.run()

    async def report(self) -> list[tuple[str, str]]:
        return await commissioning.report(self._channels)

    @classmethod
    async def probe(
        cls, settings: Settings, links: Links, progress: Callable[[int, int], None]
    ) -> list[Found]:
        card = cls({"timeout_s": commissioning.PROBE_MARGIN_S, **settings}, links)
        margin_s = float(card.settings["timeout_s"])
        return await commissioning.probe(card.link, margin_s, settings, progress)

    @classmethod
    def simulate(cls, settings: Settings, links: Links) -> "SmsipcSimulator":
        from drivers.sim.wire import Wire
        from drivers.smsipc.simulator import SmsipcSimulator

        settings = cls(settings, Links()).settings
        device = SmsipcSimulator(int(settings["address"]), int(settings["origin"]))
        Wire.behind(links, str(settings["url"]), LINE).attach(device)
        return device

    @property
    def _in_use(self) -> list[Channel]:
        return [axis.channel for axis in self._axes] or self._channels[:1]

    @property
    def _upkeep(self) -> Upkeep:
        return Upkeep(self._card.marker, self._channels, self._axes)

    @asynccontextmanager
    async def _alone(self) -> AsyncIterator[None]:
        """Keep polls and moves waiting. A stop still gets through."""
        async with AsyncExitStack() as stack:
            for axis in self._axes:
                await stack.enter_async_context(axis.lock)
            yield

    def _forget(self) -> None:
        for axis in self._axes:
            axis.forget()

    def _require_connected(self) -> None:
        if not self._card.marker.host:
            raise Refused("the card has not been connected")

    def _choose_host(self, maxima: dict[Channel, int]) -> Channel:
        """Find the marker, or else an upper limit that can be spared for it."""
        configured = [axis.channel for axis in self._axes if "card_max" in axis.settings]
        marked = [channel for channel in maxima if maxima[channel] in MARKS]
        unlimited = [c for c in maxima if maxima[c] >= TOP_COUNT and c not in configured]
        own = [channel for channel in marked if channel is self._card.marker.host]
        if hosts := own or marked or unlimited or configured:
            return hosts[-1]
        last = self._in_use[-1]
        raise Refused(
            "every motor has an upper limit on the card, and one must make way for the restart "
            f"marker: set card_max = {maxima[last] - self._card.origin} on channel "
            f"{self._channels.index(last)}, and the driver will keep that limit itself"
        )
