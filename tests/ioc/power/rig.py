"""An axis with a brake, and a witness of what its power, its brake and its stage really do."""

import asyncio
import tempfile
from contextlib import asynccontextmanager
from pathlib import Path

from drivers.clock import now
from drivers.links.link import Links
from drivers.sm32.sim.motor import Mc
from ioc.ca import PvLinks, Server
from ioc.channels.channel import Alarm, Channel
from ioc.channels.group import Group
from ioc.config import load
from ioc.motor.fields import Condition, Kind, Severity
from ioc.pvs import serve_beamline
from ioc.pvs.channels import OFF_ON, show
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from tests.drivers.pairs import PAIRS
from tests.ioc.station import USUAL, Motor, started, until

SWITCHABLE = ("smsipc", "sm32", "slcan", "can")
LAG_S, ON_S, OFF_S, TIMEOUT_S = 0.3, 0.2, 1.0, 2.0
BRAKE = f'brake = {{ release = "Air", released = "AirOk", timeout_s = {TIMEOUT_S} }}\n'
DELAYS = f"power_on_delay_s = {ON_S}\npower_off_delay_s = {OFF_S}\n"
AUTO = "auto_power = true\n"
WORDS = (("off", "on"), ("close", "release"), ("held", "free"), ("rest", "move"))
CYCLE = ["on", "release", "free", "move", "rest", "close", "held", "off"]


def table(name, keys):
    words = (f"{key} = {value!r}".replace("True", "true") for key, value in keys.items())
    return f"[{name}]\n" + "\n".join(words) + "\n"


def axis(pair, name, channel, keys):
    own = {"controller": "rack", "channel": channel} | USUAL | PAIRS[pair].axis_settings
    return table(f"axes.{name}", own) + keys


def described(pair, keys, more=""):
    rack = table("controllers.rack", {"type": PAIRS[pair].type} | PAIRS[pair].settings)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "brake.toml")
        path.write_text('prefix = ""\n' + rack + axis(pair, "m1", 0, keys) + more)
        return load(path)


class Pad(Group):
    """`Air` frees the stage after `LAG_S`, and `AirOk` shows that."""

    def __init__(self, free=False):
        super().__init__("Air")
        self.valve = self.free = free
        self.reads = None  # what a stuck sensor says
        self.reachable = True
        self.witness = lambda: None
        self.serve("", lambda: self._channel(self._put))
        self.serve("Ok", lambda: self._channel(None))

    def _channel(self, put):
        return Channel(Kind.ENUM, int(self.free), choices=OFF_ON, alarm=Alarm(), put=put)

    def _put(self, value, _):
        if self.reachable:
            asyncio.get_running_loop().call_later(LAG_S, lambda: self.set(free=self.valve))
            self.set(valve=bool(value))

    def set(self, **state):
        self.witness()
        vars(self).update(state)
        self.witness()
        alarm = (0, 0) if self.reachable else (Condition.COMM, Severity.INVALID)
        show(self.live(""), int(self.valve), *alarm)
        show(self.live("Ok"), int(self.free if self.reads is None else self.reads), *alarm)


class Rig:
    def __init__(self, pair, beamline, door, pad):
        self.pair, self.beamline, self.pad, self.pv = pair, beamline, pad, door
        self.m = Motor(beamline)
        self.events, self.times, self.wrongs = [], {}, set()
        self._seen, self._powered_at = None, -1
        # The SLCAN has no other way to stop than to open its loop, and to close it again.
        self._gap_s = 0.03 if pair in ("slcan", "can") else 0

    @property
    def powered(self):
        device = self.m.device
        if self.pair == "sm32":
            return bool(device.motors[0].values[Mc.Power])
        if self.pair == "smsipc":
            return device.motors[0].powered
        return self.pair == "smc30" or device.servo.mode != "st"

    @property
    def state(self):
        channel = self.pv("m1:Brake")
        return channel.choices[channel.value]

    async def parked(self):
        await until(lambda: self.m.DMOV and self.state == "Closed" and not self.m.CNEN)
        self.look()
        assert not (self.powered or self.pad.valve or self.pad.free)

    async def witness(self):
        self.pad.witness = self.look
        while True:
            self.look()
            await asyncio.sleep(0.005)

    def look(self):
        pad, moving, powered = self.pad, self.m.stage.moving, self.powered
        state = (powered, pad.valve, pad.free, moving)
        for words, old, new in zip(WORDS, self._seen or state, state, strict=True):
            if old == new:
                continue
            if words[new] == "on" and now() - self.times.get("off", -1) < self._gap_s and pad.free:
                self.events.pop(len(self.events) - 1 - self.events[::-1].index("off"))
            else:
                self.events.append(words[new])
                self.times[words[new]] = now()
        self._seen = state
        if moving and not (pad.free and pad.valve):
            self.wrongs.add("dragged")
        if powered:
            self._powered_at = now()
        elif (pad.free or pad.valve) and now() - self._powered_at >= self._gap_s:
            self.wrongs.add("dropped")


@asynccontextmanager
async def rig(pair="sm32", keys=AUTO + DELAYS + BRAKE, more="", pad=None, prepare=None, wrongs=()):
    """Yields once the start-up is over. `wrongs` are those that the test's own fault brings."""
    beamline = LiveBeamline(described(pair, keys, more), Keeper(), Links(), simulate=True)
    server, pad = Server(), pad or Pad()
    serve_beamline(beamline, server.door)
    server.door.add(pad)
    links, r = PvLinks(server), Rig(pair, beamline, server.find, pad)
    if prepare:
        prepare(r)
    async with started(beamline):
        witness = asyncio.create_task(r.witness())
        for record in beamline.records.values():
            record.connect_links(links)
        await asyncio.sleep(1)
        r.at_start, r.events = r.events, []
        try:
            yield r
        finally:
            witness.cancel()
            await links.close()
        assert r.wrongs <= set(wrongs), (r.wrongs, r.events)
