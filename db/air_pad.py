"""A simulated air pad, as an ordinary caproto group. The demo serves it."""

import asyncio

from caproto.server import PVGroup, pvproperty

FILL_S = 0.1


class AirPad(PVGroup):
    valve = pvproperty(name="Valve", value=False, doc="Feeds the pad")
    floating = pvproperty(name="Floating", value=False, read_only=True, doc="Its pressure switch")
    supply = pvproperty(name="Supply", value=True, doc="Switch it off to see the axis stop")

    @valve.putter
    async def valve(self, instance, value):
        self._follow_soon()

    @supply.putter
    async def supply(self, instance, value):
        self._follow_soon()

    def _follow_soon(self):
        self._filling = asyncio.create_task(self._follow())

    async def _follow(self):
        await asyncio.sleep(FILL_S)
        await self.floating.write(self.valve.value == self.supply.value == "On")
