"""IOCs that come and go on the virtual clock, while the controller and the disk stay."""

import shutil
from contextlib import asynccontextmanager, closing

from drivers.links.link import Links
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from ioc.state.store import REAL, Store
from tests.drivers.pairs import PAIRS
from tests.ioc.station import Motor, describe, started, until


class Site:
    def __init__(self, folder, pair="smsipc"):
        self.pair, self._folder, self._runs = pair, folder, 0
        self.state = folder / "run0"
        self._media = Links()
        config = describe(pair).controllers["rack"]
        self.device = config.driver.simulate(config.settings, self._media)
        self.stage = self.device.stages[0]

    def _links(self):
        links = Links()
        links.stand_ins = self._media.stand_ins
        return links

    async def set_counter(self, steps):
        """As another program would, which leaves no marker."""
        config = describe(self.pair).controllers["rack"]
        with closing(self._links()) as links:
            controller = config.driver(config.settings, links)
            axis = controller.add_axis(0, PAIRS[self.pair].axis_settings)
            await controller.connect()
            await axis.set_position(steps)

    @asynccontextmanager
    async def ioc(self, **configuration):
        """Leaving this is a `kill -9`: the next IOC gets the files as they were at that moment."""
        links = self._links()
        with closing(Store(self.state / REAL)) as store:
            beamline = LiveBeamline(describe(self.pair, **configuration), Keeper(store), links)
            async with started(beamline):
                m = Motor(beamline)
                m.device, m.store = self.device, store
                await until(lambda: m.controller.supervisor.online)
                yield m
                self._runs += 1
                self.state = shutil.copytree(self.state, self._folder / f"run{self._runs}")
