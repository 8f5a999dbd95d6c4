"""The order of power, brake and motion, on every driver that can switch its power."""

import asyncio

import pytest

from ioc.motor.fields import Severity
from tests.ioc.power.rig import CYCLE, OFF_S, ON_S, SWITCHABLE, rig
from tests.ioc.station import until

every_driver = pytest.mark.parametrize("pair", SWITCHABLE)
PHASES = {
    "powering": lambda r: "Waiting for the power" in r.m.message,
    "releasing": lambda r: r.pad.valve,
    "on delay": lambda r: "power_on_delay_s" in r.m.message,
    "moving": lambda r: r.m.RBV > 0.2,
    "off delay": lambda r: r.m.DMOV,
    "closing": lambda r: r.state == "Closing",
    "cutting": lambda r: "close" in r.events and r.state == "Closed",
}
BEFORE_MOTION = ("powering", "releasing", "on delay")
every_phase = pytest.mark.parametrize("phase", PHASES)


async def reach(r, phase):
    r.m.send(VAL=1)
    await until(lambda: PHASES[phase](r))


@every_driver
async def test_a_move(pair):
    async with rig(pair) as r:
        await r.parked()
        await r.m.put(VAL=1)
        assert (r.m.RBV, r.m.CNEN, r.state, r.m.SEVR, r.m.message) == (1, 1, "Released", 0, "")
        await r.parked()
        assert r.events == CYCLE
        assert ON_S - 0.01 < r.times["move"] - r.times["free"] < ON_S + 0.15
        assert OFF_S - 0.01 < r.times["close"] - r.times["rest"] < OFF_S + 0.2
        assert "Waiting for the brake to release (AirOk)" in r.m.events("message")


@every_driver
@every_phase
async def test_a_stop(pair, phase):
    async with rig(pair) as r:
        await reach(r, phase)
        r.m.send(STOP=1)
        await asyncio.sleep(0.5)
        assert r.m.DMOV and "Waiting" not in r.m.message
        await r.parked()
        assert ("move" in r.events) == (phase not in BEFORE_MOTION)
        assert phase != "powering" or "release" not in r.events
        assert phase != "moving" or r.m.RBV < 0.9
        await r.m.put(VAL=-0.2)
        assert (r.m.RBV, r.m.SEVR) == (-0.2, 0)


@every_driver
@every_phase
async def test_a_request(pair, phase):
    async with rig(pair) as r:
        await reach(r, phase)
        await r.m.put(VAL=-0.3)
        assert (r.m.RBV, r.m.SEVR) == (-0.3, 0)
        await r.parked()


@every_driver
@every_phase
async def test_a_lost_controller(pair, phase):
    async with rig(pair) as r:
        await reach(r, phase)
        r.m.device.faults.unplugged = True
        await until(lambda: r.m.SEVR == Severity.INVALID and r.m.DMOV and r.state == "Closed")
        assert not r.pad.free
        r.m.device.faults.unplugged = False
        await until(lambda: r.m.SEVR < Severity.INVALID)
        await r.parked()
        assert ("move" in r.events) == (phase not in BEFORE_MOTION)
        await r.m.put(VAL=-0.2)
        assert (r.m.stage.position, r.m.SEVR) == (-200, 0)


@every_driver
@every_phase
async def test_a_lost_brake(pair, phase):
    async with rig(pair) as r:
        await reach(r, phase)
        r.pad.set(reachable=False)
        await until(lambda: r.state == "Fault" and r.m.DMOV)
        assert r.m.SEVR == Severity.MAJOR and "disconnected or INVALID" in r.m.message
        assert r.powered or phase in ("powering", "cutting")
        assert ("move" in r.events) == (phase not in BEFORE_MOTION)
        assert phase != "moving" or r.m.RBV < 0.9
        r.pad.set(reachable=True)
        await r.parked()
        await r.m.put(VAL=-0.2)
        assert (r.m.RBV, r.m.SEVR) == (-0.2, 0)


@every_driver
@every_phase
async def test_cnen_off(pair, phase):
    async with rig(pair) as r:
        await reach(r, phase)
        await r.m.put(CNEN=0)
        assert not (r.powered or r.m.CNEN or r.pad.free or r.m.stage.moving)
        await r.m.put(VAL=-0.2)
        assert (r.m.RBV, r.m.SEVR) == (-0.2, 0)


@every_driver
@every_phase
async def test_an_orderly_exit(pair, phase):
    async with rig(pair) as r:
        await reach(r, phase)
        await r.beamline.shut_down()
        assert not (r.powered or r.pad.valve or r.pad.free or r.m.stage.moving)


@every_driver
async def test_a_scan_within_the_off_delay_pays_once(pair):
    async with rig(pair) as r:
        for point in range(1, 6):
            await r.m.put(VAL=point / 10)
            await asyncio.sleep(0.8 * OFF_S)
        await r.parked()
        assert r.events == CYCLE[:3] + 5 * ["move", "rest"] + CYCLE[5:]
