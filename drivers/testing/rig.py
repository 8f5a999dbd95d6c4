"""A driver joined to its simulator, for tests on the virtual clock."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from drivers.contract import Axis, AxisStatus, Controller, Settings, Value
from drivers.links.link import Links
from drivers.registry import find_driver
from drivers.sim.device import Device
from drivers.sim.stage import Stage


@dataclass(frozen=True)
class Pair:
    """A driver and a transport: a `type`, and the keys of a controller and of an axis."""

    type: str
    settings: dict[str, Value]
    axis_settings: dict[str, Value] = field(default_factory=dict)


@dataclass
class Rig:
    controller: Controller
    axis: Axis
    device: Device
    links: Links

    @property
    def stage(self) -> Stage:
        return self.device.stages[0]

    async def rest(self, timeout_s: float = 120) -> AxisStatus:
        """Poll until the axis is at rest, and return that status."""
        async with asyncio.timeout(timeout_s):
            while (status := await self.axis.status()).moving:
                await asyncio.sleep(0.02)
        return status


@asynccontextmanager
async def rig(
    pair: Pair,
    settings: Settings | None = None,
    axis_settings: Settings | None = None,
    connect: bool = True,
) -> AsyncIterator[Rig]:
    driver, links = find_driver(pair.type), Links()
    settings = pair.settings | dict(settings or {})
    device = driver.simulate(settings, links)
    controller = driver(settings, links)
    axis = controller.add_axis(0, pair.axis_settings | dict(axis_settings or {}))
    try:
        if connect:
            await controller.connect()
            await controller.mark()
        yield Rig(controller, axis, device, links)
    finally:
        links.close()
