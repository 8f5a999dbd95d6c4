"""What the cases of the suite have in common."""

import asyncio
from contextlib import asynccontextmanager, suppress

import pytest

from drivers.clock import now
from drivers.contract import CommError, Profile
from drivers.links.link import Links
from drivers.optional import has_marker, provides
from drivers.registry import find_driver
from drivers.testing.rig import Rig

FAST = Profile(2000, 20_000)
SLOW = Profile(500, 5000)


def marked(pair):
    """What `connect` should say of a controller that has been marked, and has kept its power."""
    return has_marker(find_driver(pair.type))


def needs_marker(pair):
    if not marked(pair):
        pytest.skip("the driver has no marker")


def needs(pair, method):
    if not provides(find_driver(pair.type), method):
        pytest.skip(f"the driver has no {method}")


def near(r, position):
    return pytest.approx(position, abs=r.axis.capabilities.tolerance_steps)


def switches(status):
    return {1: status.high_switch, -1: status.low_switch}


async def go(r, target, profile=FAST):
    await r.axis.move(target, profile)
    return await r.rest()


async def poll_for(r, duration_s):
    """Let time pass without starving a watchdog."""
    until = now() + duration_s
    while now() < until:
        await asyncio.sleep(min(0.1, r.controller.max_silence_s))
        status = await r.axis.status()
    return status


async def persist(action):
    async with asyncio.timeout(60):
        while True:
            with suppress(CommError):
                return await action()
            await asyncio.sleep(0.1)


@asynccontextmanager
async def restarted(r, pair, settings=None, axis_settings=None):
    """The same device, as the next process finds it."""
    r.links.close()
    await asyncio.sleep(0.1)
    links = Links()
    links.stand_ins = r.links.stand_ins
    controller = find_driver(pair.type)(pair.settings if settings is None else settings, links)
    axis = controller.add_axis(0, pair.axis_settings if axis_settings is None else axis_settings)
    try:
        yield Rig(controller, axis, r.device, links)
    finally:
        links.close()
