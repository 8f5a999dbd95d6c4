"""What the SLCAN tests share."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from drivers.clock import now
from drivers.contract import Profile
from drivers.slcan.controller import Slcan
from drivers.slcan.sim.servo import Assumptions
from tests.drivers.rig import Rig, rig
from tests.drivers.slcan.pairs import AXIS, PAIRS
from tests.faults.restarts import Site
from tests.ioc.station import until

FAST = Profile(2000, 20_000)
SLOW = Profile(500, 5000)

MAJOR, INVALID = 2, 3

on_both = pytest.mark.parametrize("via", PAIRS)


@asynccontextmanager
async def board(via, settings=None, axis=None, **assumed):
    """A connected board that reads its manual as `assumed` says."""
    async with rig(PAIRS[via], settings, axis, connect=False) as r:
        r.device.assumed = Assumptions(**assumed)
        await bring_up(r)
        yield r


def site_with(folder, via, **assumed):
    """A board for one IOC after another."""
    site = Site(folder, via)
    site.device.assumed = Assumptions(**assumed)
    return site


async def cycle_power(m):
    m.device.power_cycle()
    await until(lambda: not m.controller.supervisor.online)
    await until(lambda: m.controller.supervisor.online)


async def pull_cable(m, seconds=3):
    m.device.faults.unplugged = True
    await until(lambda: not m.controller.supervisor.online)
    await asyncio.sleep(seconds)
    m.device.faults.unplugged = False
    await until(lambda: m.controller.supervisor.online)


async def bring_up(r):
    await r.controller.connect()
    await r.controller.mark()
    await asyncio.sleep(0.01)
    await r.axis.status()
    r.device.obeyed.clear()


async def neighbour(r, **settings):
    """Another connected board on the same link."""
    settings |= {"url": r.controller.settings["url"]}
    device = Slcan.simulate(settings, r.links)
    controller = Slcan(settings, r.links)
    other = Rig(controller, controller.add_axis(0, AXIS), device, r.links)
    await bring_up(other)
    return other


def obeyed(r):
    return [name for name, _ in r.device.obeyed]


def targets(r):
    return [value for name, value in r.device.obeyed if name == "ma"]


def tap(r, tamper=lambda typed, data: data):
    """Record when each byte leaves the host, and let `tamper` change what the boards get."""
    wire, sent = r.device.wire, []
    write = wire.write

    def tapped(data):
        typed = b"".join(byte for _, byte in sent)
        sent.append((now(), data))
        if data := tamper(typed, data):
            write(data)

    wire.write = tapped
    return sent


def text(sent):
    return b"".join(byte for _, byte in sent).decode()
