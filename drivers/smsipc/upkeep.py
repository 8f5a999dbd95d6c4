"""Store to EEPROM, and reset. Both concern the whole card, which the caller must have alone."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.smsipc.axis import SmsipcAxis
from drivers.smsipc.card import Card, Custody
from drivers.smsipc.channel import Channel
from drivers.smsipc.evidence import Registers
from drivers.smsipc.marker import RELEASE_1_MARKS, Mark
from drivers.smsipc.protocol import LIMIT_READS, Read, Span, Status, Write

RESET_S = 2.2
COLD_START_S = 5.0
RESET_ATTEMPTS = 3

Survey = dict[Custody, Registers]


class Upkeep:
    def __init__(self, card: Card, axes: list[SmsipcAxis]) -> None:
        self._card, self._marker, self._axes = card, card.marker, axes

    async def store(self) -> None:
        async with self.storing() as channels:
            for channel in channels:  # one such command may or may not store all six motors
                if (await channel.write(Write.STORE)).after_failure:
                    await channel.write(Write.STORE)
        self._marker.note_stored([])

    @asynccontextmanager
    async def storing(self, only: Channel | None = None) -> AsyncIterator[list[Channel]]:
        """Keep every marker out of the EEPROM, and note what a restart will leave from now on."""
        survey, marker = await self._survey_at_rest(), self._marker
        lifted = {custody: custody.fence.held for custody in survey}
        for custody, held in lifted.items():
            if held.high in RELEASE_1_MARKS:
                raise Refused(
                    f"the upper limit of channel {custody.number} is an old restart marker, which "
                    "may hide the true one: start and end the IOC, or write the true one with 44"
                )
        own = marker.mark
        if own:
            await marker.lift()
        for custody, registers in survey.items():
            if own and own.motor == custody.number:
                del lifted[custody]
            elif not await custody.fence.hold(registers.setup.limits):
                raise marker.declare_lost()
        try:
            yield [custody.channel for custody in survey]
        finally:
            await self._require_unchanged(survey)
            for custody, held in lifted.items():
                await custody.fence.hold(held)
            for axis in self._axes:
                if own and only in (None, axis.channel):
                    await self._note_stored(axis, survey[axis.custody])
            if own:
                await marker.renew()

    async def reset(self) -> None:
        """If this is cut short the marker stays away, so that it counts as any other restart."""
        marker = self._marker
        if not marker.mark:
            raise Refused("the card has not been connected")
        survey = await self._survey_at_rest()
        await marker.renew()  # the last one may have been stored
        limits = {custody: custody.fence.held for custody in survey}
        host = self._card.fences[marker.mark.motor]
        for axis in self._axes:
            axis.forget()
        await self._restart(marker.mark)
        for axis in sorted(self._axes, key=lambda axis: axis.power_choice is not False):
            await axis.apply_power()
        for axis in self._axes:
            axis.custody.evidence.note_boot(booted := await axis.custody.survey(), sure=True)
            axis.motion.power_on_count = booted.counter
        for custody, before in survey.items():
            span = host.wanted if custody.fence is host else limits[custody]
            await self._put_back(custody, before, span)
        await self._require_unchanged(survey, target_too=False)
        await marker.renew()
        for axis in self._axes:
            await axis.custody.leave_witness()

    async def _note_stored(self, axis: SmsipcAxis, registers: Registers) -> None:
        custody, wanted = axis.custody, axis.custody.fence.wanted
        setup = registers.setup._replace(low=wanted.low, high=wanted.high)
        custody.evidence.note_stored(registers._replace(setup=setup))
        custody.want(wanted, wanted)
        await custody.take_speeds(setup, undisturbed=False)
        axis.motion.power_on_count = registers.counter

    async def _put_back(self, custody: Custody, before: Registers, limits: Span) -> None:
        await custody.fence.read()
        if not await custody.fence.hold(limits):
            raise self._marker.declare_lost()
        await custody.write_microsteps(before.microsteps)
        await custody.channel.set(Write.COUNTER, before.counter, check=True)

    async def _restart(self, mark: Mark) -> None:
        host = self._card.channels[mark.motor]
        for _ in range(RESET_ATTEMPTS):
            with suppress(CommError):  # the marker will tell whether it was heard
                await host.write(Write.RESET, repeatable=False)
            await asyncio.sleep(RESET_S)
            if await _once_awake(host, LIMIT_READS[mark.side]) != mark.limit:
                return
        raise Refused("the card does not reset")

    async def _survey_at_rest(self) -> Survey:
        """Of every motor that answers, whether or not it has an axis."""
        used, survey = {axis.custody.number: axis.custody for axis in self._axes}, {}
        for number, channel in enumerate(self._card.channels):
            try:
                if await channel.value(Read.STATUS) & Status.MOVING:
                    raise Refused(f"the motor of channel {number} is moving")
            except CommError as error:
                if isinstance(error, LinkDown) or number in (0, *used):
                    raise
            else:
                custody = used.get(number) or Custody(self._card, number)
                survey[custody] = await custody.survey()
        await self._marker.check()
        return survey

    async def _require_unchanged(self, survey: Survey, target_too: bool = True) -> None:
        """While the marker is away, only the other registers can show a restart."""
        for custody, before in survey.items():
            if not target_too:
                before = before._replace(target=await custody.channel.value(Read.TARGET))
            if not await custody.is_still(before):
                raise self._marker.declare_lost()


async def _once_awake(channel: Channel, register: Read) -> int:
    give_up_at = now() + COLD_START_S
    while True:
        try:
            return await channel.value(register)
        except CommError as error:
            if isinstance(error, LinkDown) or now() > give_up_at:
                raise
