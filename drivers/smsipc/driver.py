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
from drivers.smsipc.contact import Contact
from drivers.smsipc.notes import Notes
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
        first, margin_s = int(self.settings["address"]), float(self.settings["timeout_s"])
        addresses = [address for address in range(first, first + MOTORS) if address in ADDRESSES]
        self._channels = [Channel(self.link, address, margin_s) for address in addresses]
        self._card = Card(int(self.settings["origin"]), self._channels, Notes(lambda: self.memo))
        self._axes: list[SmsipcAxis] = []
        self._contact = Contact(self._card, self._axes)
        self._upkeep = Upkeep(self._card, self._axes)

    def make_axis(self, channel: int, settings: Settings) -> SmsipcAxis:
        if channel >= len(self._channels):
            raise Refused(f"channel {channel} would answer at an address above 0xFF")
        axis = SmsipcAxis(self._card, channel, settings)
        taken, address = _addresses_taken.setdefault(self.link, set()), axis.channel.address
        if address in taken:
            raise Refused(
                f"channel {channel} has the address 0x{address:02X}, as has a motor of another "
                f"card on {self.link.name}; a card takes six addresses"
            )
        taken.add(address)
        self._axes.append(axis)
        self._axes.sort(key=lambda axis: axis.channel.address)
        return axis

    async def identify(self) -> str:
        return commissioning.identity(await self._channels[0].value(Read.FIRMWARE))

    async def connect(self) -> bool:
        async with self._alone():
            self._forget()
            return await self._contact.connect()

    async def mark(self) -> None:
        async with self._alone():
            await self._contact.mark()

    async def release(self) -> None:
        async with self._alone():
            await self._contact.release()

    async def read(self, name: str) -> Value:
        firmware = await self._channels[0].value(Read.FIRMWARE)
        return firmware if name == "firmware" else firmware < Firmware.SWITCHES_RIGHT

    async def write(self, name: str, value: Value) -> None:
        if not value:
            return
        async with self._alone():
            await (self._upkeep.store() if name == "store" else self._upkeep.reset())

    async def console(self, line: str) -> str:
        command = commissioning.parse_command(line, self._channels)
        if not command.writes:
            return await command.run()
        async with self._alone():
            self._forget()
            if command.function != Write.STORE:
                return await command.run()
            async with self._upkeep.storing(command.channel):
                return await command.run()

    async def report(self) -> list[tuple[str, str]]:
        return await commissioning.report(self._channels)

    @classmethod
    async def probe(
        cls, settings: Settings, links: Links, progress: Callable[[int, int], None]
    ) -> list[Found]:
        card = cls(settings, links)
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
