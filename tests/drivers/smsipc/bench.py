"""The SMSIPC rig, with a tap that records requests and plays single faults."""

import asyncio
from contextlib import asynccontextmanager

from drivers.contract import Profile
from drivers.links.link import Links
from drivers.smsipc.controller import Smsipc
from drivers.smsipc.sim.device import Variant
from tests.drivers.rig import Rig, rig
from tests.drivers.smsipc.pairs import PAIRS

PAIR = PAIRS["smsipc"]
FAST = Profile(2000, 20_000)
SLOW = Profile(500, 5000)
ACK = b"\x06"


class Tap:
    def __init__(self, device):
        self.requests = []
        self._rules = []
        self._device, self._receive, self._send = device, device.receive, device.send
        device.receive = self._on_request

    def functions(self):
        """Return those requested since the last call."""
        functions, self.requests = [request[2] for request in self.requests], []
        return functions

    def drop_request(self, function, instead=b""):
        """The card does not hear the next such request; the host hears `instead`."""
        self._rules.append((function, lambda _: self._device.echo(instead)))

    def alter_reply(self, function, alter=lambda _: b"", late_s=0.0):
        def play(request):
            self._device.send = lambda reply, _=0: asyncio.get_running_loop().call_later(
                late_s, self._device.echo, alter(reply)
            )
            self._receive(request)
            self._device.send = self._send

        self._rules.append((function, play))

    def before(self, function, action):
        self._rules.append((function, lambda request: (action(), self._receive(request))))

    def _on_request(self, request):
        self.requests.append(request)
        for rule in self._rules:
            if request[2:3] == bytes([rule[0]]):
                self._rules.remove(rule)
                return rule[1](request)
        return self._receive(request)


class Bench(Rig):
    def __init__(self, controller, axis, device, links, tap):
        super().__init__(controller, axis, device, links)
        self.tap, self.motor = tap, device.motors[0]

    async def up(self):
        kept = await self.controller.connect()
        await self.controller.mark()
        return kept

    async def go(self, target, profile=FAST):
        await self.axis.move(target, profile)
        return await self.rest()

    async def cycle_power(self):
        self.device.power_cycle()
        await asyncio.sleep(self.device.boot_s + 0.01)

    def next_process(self, axes=None):
        self.links.close()
        stand_ins, self.links = self.links.stand_ins, Links()
        self.links.stand_ins = stand_ins
        self.controller = Smsipc(PAIR.settings, self.links)
        added = [self.controller.add_axis(*axis) for axis in (axes or {0: {}}).items()]
        self.axis = added[0]


@asynccontextmanager
async def bench(settings=None, axis_settings=None, *, connect=True, channels=1, **variant):
    async with rig(PAIR, settings, axis_settings, connect=False) as r:
        r.device.variant = Variant(**variant)
        b = Bench(r.controller, r.axis, r.device, r.links, Tap(r.device))
        for channel in range(1, channels):
            b.controller.add_axis(channel)
        try:
            if connect:
                await b.up()
            yield b
        finally:
            b.links.close()
