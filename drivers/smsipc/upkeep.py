"""Store to EEPROM, and reset. Both concern the whole card, which the caller must have alone."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.smsipc.axis import SmsipcAxis
from drivers.smsipc.channel import Channel
from drivers.smsipc.marker import MARKS, TOP_COUNT, UNSETTLED, Marker
from drivers.smsipc.protocol import MAX_COUNT, Read, Status, Write

RESET_S = 2.2
COLD_START_S = 5.0
RESET_ATTEMPTS = 3

# What a position depends on, in an order that is safe once the upper limit has been opened.
KEPT_BY_RESET = (Write.MINIMUM, Write.MICROSTEPS, Write.COUNTER, Write.MAXIMUM)

Counters = dict[Channel, int]


class Upkeep:
    def __init__(self, marker: Marker, channels: list[Channel], axes: list[SmsipcAxis]) -> None:
        self._marker, self._channels, self._axes = marker, channels, axes

    async def store(self) -> None:
        async with self.marker_lifted() as counters:
            for channel in counters:  # one such command may or may not store all six motors
                if (await channel.write(Write.STORE)).after_failure:
                    await channel.write(Write.STORE)
        self._marker.in_eeprom = False
        for axis in self._axes:
            axis.motion.power_on_count = counters[axis.channel]

    @asynccontextmanager
    async def marker_lifted(self) -> AsyncIterator[Counters]:
        """A marker that got into EEPROM would survive the restart that it is there to show."""
        counters = await self._counters_at_rest()
        limits = {axis.channel: axis.maximum for axis in self._axes if axis.maximum < TOP_COUNT}
        lifted = {}
        for channel in counters:
            if (maximum := await channel.value(Read.MAXIMUM)) in (*MARKS, UNSETTLED):
                lifted[channel] = maximum
                await channel.set(Write.MAXIMUM, limits.get(channel, MAX_COUNT), check=True)
        try:
            yield counters
        finally:
            await self._require_unchanged(counters)
            for channel, maximum in lifted.items():
                await channel.set(Write.MAXIMUM, maximum, check=True)

    async def reset(self) -> None:
        """If this is cut short the marker stays away, so that it counts as any other restart."""
        counters, host = await self._counters_at_rest(), self._marker.host
        assert host
        saved = {
            channel: {write: await channel.value(Read[write.name]) for write in KEPT_BY_RESET}
            for channel in counters
        }
        mark = saved[host].pop(Write.MAXIMUM)
        for axis in self._axes:
            axis.forget()
        await self._restart(host, mark)
        for axis in self._axes:
            axis.motion.power_on_count = await axis.channel.value(Read.COUNTER)
            await axis.apply_power()
        for channel, registers in saved.items():
            await channel.set(Write.MAXIMUM, MAX_COUNT, check=True)
            for write, value in registers.items():
                await channel.set(write, value, check=True)
        await self._require_unchanged(counters)
        await host.set(Write.MAXIMUM, mark, check=True)

    async def _restart(self, host: Channel, mark: int) -> None:
        for _ in range(RESET_ATTEMPTS):
            with suppress(CommError):  # the marker will tell whether it was heard
                await host.write(Write.RESET, repeatable=False)
            await asyncio.sleep(RESET_S)
            if await _maximum_once_awake(host) != mark:
                return
        raise Refused("the card does not reset")

    async def _counters_at_rest(self) -> Counters:
        """Of every motor that answers, whether or not it has an axis."""
        needed, counters = [self._channels[0], *(axis.channel for axis in self._axes)], {}
        for number, channel in enumerate(self._channels):
            try:
                if await channel.value(Read.STATUS) & Status.MOVING:
                    raise Refused(f"the motor of channel {number} is moving")
            except CommError as error:
                if isinstance(error, LinkDown) or channel in needed:
                    raise
            else:
                counters[channel] = await channel.value(Read.COUNTER)
        await self._marker.check()
        return counters

    async def _require_unchanged(self, counters: Counters) -> None:
        """While the marker is away, only the counters can show a restart."""
        for channel, counter in counters.items():
            if await channel.value(Read.COUNTER) != counter:
                raise self._marker.declare_lost()


async def _maximum_once_awake(channel: Channel) -> int:
    give_up_at = now() + COLD_START_S
    while True:
        try:
            return await channel.value(Read.MAXIMUM)
        except CommError as error:
            if isinstance(error, LinkDown) or now() > give_up_at:
                raise
