"""The demo's air pad: an ordinary caproto group that floats a moment after its valve opens."""

import asyncio
from typing import Any

from caproto.server import PVGroup, pvproperty

FILL_S = 0.1


class AirPad(PVGroup):  # type: ignore[misc]
    async def _changed(self, instance: Any, value: Any) -> None:
        self._filling = asyncio.create_task(self._follow())

    async def _follow(self) -> None:
        await asyncio.sleep(FILL_S)
        fed = all(pv.value in (True, "On") for pv in (self.valve, self.supply))
        await self.floating.write("On" if fed else "Off")

    valve = pvproperty(name="Valve", value=False, put=_changed, doc="Feeds the pad")
    supply = pvproperty(name="Supply", value=True, put=_changed, doc="Off takes the air away")
    floating = pvproperty(name="Floating", value=False, read_only=True, doc="Its pressure switch")
