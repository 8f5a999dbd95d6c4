"""A driver joined to its simulator, for tests on the virtual clock."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from drivers.contract import Axis, Controller
from drivers.links.link import Links
from drivers.registry import find_driver
from drivers.sim.device import Device


@dataclass(frozen=True)
class Pair:
    """A driver and a transport, with the settings that the demo gives them."""

    type: str
    settings: dict
    axis_settings: dict = field(default_factory=dict)


@dataclass
class Rig:
    controller: Controller
    axis: Axis
    device: Device
    links: Links

    @property
    def stage(self):
        return self.device.stages[0]

    async def rest(self, timeout_s=120):
        """Poll until the axis is at rest, and return that status."""
        async with asyncio.timeout(timeout_s):
            while (status := await self.axis.status()).moving:
                await asyncio.sleep(0.02)
        return status


@asynccontextmanager
async def rig(pair, settings=None, axis_settings=None, connect=True):
    driver, links = find_driver(pair.type), Links()
    settings = pair.settings | (settings or {})
    device = driver.simulate(settings, links)
    controller = driver(settings, links)
    axis = controller.add_axis(0, pair.axis_settings | (axis_settings or {}))
    try:
        if connect:
            await controller.connect()
            await controller.mark()
        yield Rig(controller, axis, device, links)
    finally:
        links.close()
