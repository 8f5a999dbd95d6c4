"""The SMSIPC card: six steppers, on an RS485 line that several cards may share."""

import math
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from drivers.clock import now
from drivers.contract import CommError, Controller, Found, PowerLost, Refused, Settings, Value
from drivers.links.link import Links
from drivers.links.serial_line import SerialLine
from drivers.links.serial_ports import LineFormat
from drivers.smsipc import parameters
from drivers.smsipc.axis import SmsipcAxis
from drivers.smsipc.card import Card, Custody
from drivers.smsipc.channel import Channel
from drivers.smsipc.evidence import Circumstances, Notes, Registers
from drivers.smsipc.marker import RELEASE_1_MARKS, Mark
from drivers.smsipc.protocol import ADDRESSES, MOTORS, Firmware, Read, Status, Write, identity
from drivers.smsipc.upkeep import Upkeep

if TYPE_CHECKING:
    from drivers.smsipc.sim import SmsipcSimulator

LINE = LineFormat(19200)

Survey = dict[SmsipcAxis, Registers]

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
        self._marker = self._card.marker
        self._upkeep = Upkeep(self._card, self._axes)
        self._marked_at = -math.inf
        self._seen_at = -math.inf  # the marker, when it last vouched
        self._unsettled: list[tuple[SmsipcAxis, Registers, bool]] = []
        self._stored: list[Mark] | None = None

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
        return identity(await self._channels[0].value(Read.FIRMWARE))

    async def connect(self) -> bool:
        async with self._alone():
            self._forget()
            try:
                return await self._connect()
            except PowerLost:
                raise CommError("the card restarted, or was used, while it was connected") from None

    async def mark(self) -> None:
        async with self._alone():
            # From here on the count is no longer the one that was found.
            for axis, found, may_be_boot in self._unsettled:
                axis.custody.evidence.note_contact(found, may_be_boot)
                axis.note_scale()
            self._unsettled = []
            if self._stored is not None:
                self._marker.note_stored(self._stored)
            self._stored = None
            for custody in self._others(range(len(self._channels))):
                custody.evidence.lose_track()
            await self._marker.arm()
            for axis in self._axes:
                await axis.custody.leave_witness()
            await self._card.notes.secure()
            self._marked_at = now()

    async def release(self) -> None:
        async with self._alone():
            await self._release()

    async def read(self, name: str) -> Value:
        firmware = await self._channels[0].value(Read.FIRMWARE)
        return firmware if name == "firmware" else firmware < Firmware.SWITCHES_RIGHT

    async def write(self, name: str, value: Value) -> None:
        if not value:
            return
        async with self._alone():
            await (self._upkeep.store() if name == "store" else self._upkeep.reset())

    async def console(self, line: str) -> str:
        from drivers.smsipc.commissioning import parse_command

        command = parse_command(line, self._channels)
        if not command.writes:
            return await command.run()
        async with self._alone():
            self._forget()
            if command.function != Write.STORE:
                return await command.run()
            async with self._upkeep.storing(command.channel):
                return await command.run()

    async def report(self) -> list[tuple[str, str]]:
        from drivers.smsipc.commissioning import report

        return await report(self._channels)

    @classmethod
    async def probe(
        cls, settings: Settings, links: Links, progress: Callable[[int, int], None]
    ) -> list[Found]:
        from drivers.smsipc.commissioning import probe

        card = cls(settings, links)
        return await probe(card.link, float(card.settings["timeout_s"]), settings, progress)

    @classmethod
    def simulate(cls, settings: Settings, links: Links) -> "SmsipcSimulator":
        from drivers.sim.wire import Wire
        from drivers.smsipc.sim import SmsipcSimulator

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

    def _others(self, numbers: range | set[int]) -> list[Custody]:
        used = {axis.custody.number for axis in self._axes}
        return [Custody(self._card, number) for number in numbers if number not in used]

    async def _connect(self) -> bool:
        card, marker = self._card, self._marker
        if marker.armed:
            self._seen_at = marker.read_at
        marker.disarm()
        await card.identify(card.channels[0])
        for axis in self._axes:
            if axis.power_choice is False:  # a restart has switched it on
                await axis.apply_power()
        found = {axis: await axis.custody.survey() for axis in self._axes}
        others = self._others(marker.last_hosts if found else {0})
        limits = {axis.custody: found[axis].setup.limits for axis in found}
        limits |= {custody: await custody.read_limits() for custody in others}
        marks = [mark for custody in limits for mark in marker.sight(custody.number)]

        witnessed = any(axis.custody.evidence.shows_restart(found[axis]) for axis in found)
        proof = None if witnessed else next(filter(marker.vouches, marks), None)
        as_left = {axis.custody.evidence.is_as_left(found[axis]) for axis in found}
        kept = proof is not None or as_left - {None} == {True}
        for custody, span in limits.items():
            custody.take_limits(span, kept)
        self._judge(found, marks, kept, witnessed)
        for axis in found:
            held = axis.custody.fence.held
            axis.plan(found[axis], kept, displaced=held.high in RELEASE_1_MARKS)
            await axis.custody.take_speeds(found[axis].setup, proof is not None)

        await marker.take_over([axis.custody.number for axis in found] or [0], proof)
        for axis in found:
            if not proof and not await axis.custody.is_still(found[axis]):
                raise marker.declare_lost()
        for custody in limits:
            if marker.mark and custody.number != marker.mark.motor:
                await marker.put_up(custody.number)
        for axis in found:
            await axis.configure(found[axis])
        return kept

    def _judge(self, found: Survey, marks: list[Mark], kept: bool, witnessed: bool) -> None:
        marker, channels = self._marker, self._channels
        stale = [mark for mark in marks if marker.vouches(mark) or marker.is_left_over(mark)]
        card = Circumstances(
            restarted=witnessed or any(marker.is_left_over(mark) for mark in marks),
            watched=self._marked_at > max(channel.let_go_at for channel in channels),
            fell_silent=max(channel.silent_at for channel in channels) > self._seen_at,
            marker_stored=bool(stale) and not marker.in_eeprom,
        )
        self._unsettled, self._stored = [], None
        for axis, registers in found.items():
            evidence = axis.custody.evidence
            axis.objection = "which it has kept" if kept else evidence.objection(registers, card)
            may_be_boot = evidence.boot_count is None or (card.marker_stored and card.restarted)
            if not axis.objection:
                evidence.note_boot(registers, sure=card.restarted or card.watched)
            may_be_boot &= bool(axis.objection) and not kept
            self._unsettled.append((axis, registers, may_be_boot))
        if not kept and (card.restarted or not all(axis.objection for axis in found)):
            self._stored = stale

    async def _release(self) -> None:
        """What the registers hold is noted, and then takes the marker's place as evidence."""
        if not self._marker.mark:
            return
        custodies = [axis.custody for axis in self._axes]
        states = [await custody.leave_witness() for custody in custodies]
        if any(status & Status.MOVING for status, _, _ in states):
            return  # as after a crash: a motor that runs on keeps the narrower limits
        await self._marker.compare()
        if self._marker.armed:
            for custody, (status, counter, target) in zip(custodies, states, strict=True):
                backward = Status.BACKWARD in status
                custody.evidence.note_left(counter, target, backward, custody.fence.own)
        self._marked_at = -math.inf
        for custody in (*custodies, *self._others(self._marker.last_hosts)):
            await custody.give_back_limits()
        self._marker.retire()
        for axis in self._axes:
            axis.forget()
            await axis.custody.give_back_speeds()
