"""A site's driver, which uses only what release 1.0 had. Never bring it up to date.

Its controller is an object in memory, and it fills in the contract's dataclasses by position.
"""

import asyncio

from drivers.clock import now
from drivers.contract import (
    Access,
    Axis,
    AxisStatus,
    Capabilities,
    CommError,
    Controller,
    Found,
    Parameter,
    PowerLost,
    Profile,
)
from drivers.links.serial_line import URL, SerialLine
from drivers.links.serial_ports import LineFormat
from drivers.sim.wire import SerialDevice, Wire

LINE = LineFormat(9600)


class Box(SerialDevice):
    def __init__(self):
        super().__init__(1, 0.2)
        self.origin, self.marker, self.current = 0, False, 0

    def power_on(self):
        self.origin, self.marker, self.current = self.stages[0].demand, False, 0

    def receive(self, data):
        raise AssertionError("its driver sends no bytes")


class OldAxis(Axis):
    parameters = (Parameter("current", int, Access.SETTING, "Current", 3, 0, 9),)

    def __init__(self, settings, owner):
        super().__init__(settings)
        self.owner = owner

    @property
    def capabilities(self):
        flags = (False, False, False, False, True, False, False)
        return Capabilities(-(10**6), 10**6, 1, 5000, *flags, (), 0, 0.0, True, 8)

    def quantise(self, profile):
        return Profile(min(max(profile.steps_per_s, 1), 5000), profile.steps_per_s2)

    async def status(self):
        box = await self.owner.box()
        if self.owner.marked and not box.marker:
            raise PowerLost("the marker is gone")
        stage = box.stages[0]
        return AxisStatus(
            stage.demand - box.origin,
            stage.moving,
            now(),
            stage.at_high_switch,
            stage.at_low_switch,
        )

    async def move(self, target, profile):
        await self.status()
        box = await self.owner.box()
        stage = box.stages[0]
        trip = (stage.low_switch, stage.high_switch)
        stage.move_to(box.origin + target, profile.steps_per_s, profile.steps_per_s2, trip=trip)

    async def stop(self):
        (await self.owner.box()).stages[0].halt()

    async def set_position(self, position):
        box = await self.owner.box()
        box.origin = box.stages[0].demand - position

    async def read(self, name):
        return (await self.owner.box()).current

    async def write(self, name, value):
        (await self.owner.box()).current = value


class Old(Controller):
    title = "An old box"
    channels = 1
    axis_type = OldAxis
    parameters = (URL,)

    def __init__(self, settings, links):
        super().__init__(settings, links)
        self.link = SerialLine.on(links, settings["url"], LINE)
        self.marked, self._links = False, links

    async def box(self):
        (box,) = Wire.behind(self._links, self.settings["url"], LINE).devices

        async def exchange():
            await asyncio.sleep(0.001)
            if not box.reachable:
                raise CommError("no reply")
            return box

        return await self.link.transact(exchange, "reach the box", repeatable=False)

    def make_axis(self, channel, settings):
        return OldAxis(settings, self)

    async def identify(self):
        await self.box()
        return self.title

    async def connect(self):
        self.marked = False
        for axis in self.axes.values():
            await axis.write("current", axis.settings["current"])
        return (await self.box()).marker

    async def mark(self):
        (await self.box()).marker = self.marked = True

    async def read(self, name):
        raise KeyError(name)

    async def write(self, name, value):
        raise KeyError(name)

    async def console(self, line):
        return await self.identify()

    async def report(self):
        return [("marker", str((await self.box()).marker))]

    @classmethod
    async def probe(cls, settings, links, progress):
        identity = await cls(settings, links).identify()
        progress(1, 1)
        return [Found(settings, (0,), identity)]

    @classmethod
    def simulate(cls, settings, links):
        Wire.behind(links, settings["url"], LINE).attach(box := Box())
        return box
