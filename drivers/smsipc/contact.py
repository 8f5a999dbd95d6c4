"""Take a card over, judge what has befallen it, and let it go. The caller has it alone."""

import math

from drivers.clock import now
from drivers.errors import CommError, PowerLost
from drivers.smsipc.axis import SmsipcAxis
from drivers.smsipc.card import Card
from drivers.smsipc.custody import Custody
from drivers.smsipc.evidence import Circumstances, Registers
from drivers.smsipc.marker import RELEASE_1_MARKS, Mark
from drivers.smsipc.protocol import Status

Found = dict[SmsipcAxis, Registers]


class Contact:
    def __init__(self, card: Card, axes: list[SmsipcAxis]) -> None:
        self._card, self._marker, self._axes = card, card.marker, axes
        self._marked_at = -math.inf
        self._seen_at = -math.inf  # the marker, when it last vouched
        self._unsettled: list[tuple[SmsipcAxis, Registers, bool]] = []
        self._stored: list[Mark] | None = None

    async def connect(self) -> bool:
        try:
            return await self._connect()
        except PowerLost:
            raise CommError("the card restarted, or was used, while it was connected") from None

    async def mark(self) -> None:
        # From here on the count is no longer the one that was found.
        for axis, found, may_be_boot in self._unsettled:
            axis.custody.evidence.note_contact(found, may_be_boot)
            axis.note_microsteps()
        self._unsettled = []
        if self._stored is not None:
            self._marker.note_stored(self._stored)
        self._stored = None
        for custody in self._others(range(len(self._card.channels))):
            custody.evidence.lose_track()
        await self._marker.arm()
        for axis in self._axes:
            await axis.custody.leave_witness()
        await self._card.notes.secure()
        self._marked_at = now()

    async def release(self) -> None:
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

        proof = self._proof(found, marks)
        as_left = {axis.custody.evidence.is_as_left(found[axis]) for axis in found}
        kept = proof is not None or as_left - {None} == {True}
        for custody, span in limits.items():
            custody.take_limits(span, kept)
        self._judge(found, marks, kept)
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

    def _proof(self, found: Found, marks: list[Mark]) -> Mark | None:
        if any(axis.custody.evidence.shows_restart(found[axis]) for axis in found):
            return None
        return next((mark for mark in marks if self._marker.vouches(mark)), None)

    def _judge(self, found: Found, marks: list[Mark], kept: bool) -> None:
        marker, channels = self._marker, self._card.channels
        stale = [mark for mark in marks if marker.vouches(mark) or marker.is_left_over(mark)]
        witnessed = any(axis.custody.evidence.shows_restart(found[axis]) for axis in found)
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
