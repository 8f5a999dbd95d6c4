"""A stop is always sent and escalates, and what was not seen to end is settled."""

import asyncio

import pytest

from drivers.contract import CommError, Refused
from ioc.motor.fields import Severity
from tests.drivers.pairs import PAIRS
from tests.faults.restarts import Site
from tests.ioc.station import Motor, motor, until
from tests.opi.phoebus import demo_widgets

EACH = pytest.mark.parametrize("pair", PAIRS)


async def ignore():
    pass


async def refuse():
    raise Refused("busy")


@pytest.mark.parametrize("lame", [ignore, refuse])
async def test_a_stop_that_is_not_enough_is_followed_by_a_kill(lame):
    async with motor(VELO=0.2) as m:
        put = m.start(VAL=4)
        await until(lambda: m.RBV > 0.1)
        m.live.axis.kill, m.live.axis.stop = m.live.axis.stop, lame
        m.send(STOP=1)
        await asyncio.wait_for(put, 2)
        assert (m.stage.moving, m.RRBV, m.SEVR) == (False, m.stage.position, 0)


@EACH
async def test_a_slow_ramp_is_given_its_time(pair):
    async with motor(pair, VELO=0.5, ACCL=4) as m:
        kills = []
        m.live.axis.kill = lambda: kills.append(1) or ignore()
        put = m.start(VAL=4)
        await until(lambda: m.RBV > 1.2)
        m.send(STOP=1)
        await put
        assert (kills, m.SEVR) == ([], 0)


async def test_a_motor_that_obeys_no_stop_is_uncertain_and_is_told_until_it_does():
    async with motor(VELO=0.1) as m:
        axis, put = m.live.axis, m.start(VAL=4)
        await until(lambda: m.RBV > 0.1)
        axis.kill = axis.stop = ignore
        m.send(STOP=1)
        await put
        await asyncio.sleep(5)
        assert (m.live.motor.may_be_moving, m.SEVR) == (True, Severity.MAJOR)
        assert "may still be moving" in m.message
        del axis.kill, axis.stop
        await until(lambda: not m.live.motor.may_be_moving, timeout_s=4)
        assert not m.stage.moving


@EACH
async def test_an_undelivered_stop_is_said_until_it_is_delivered(pair):
    async with motor(pair, VELO=0.1) as m:
        put = m.start(VAL=4)
        await until(lambda: m.RBV > 0.1)
        m.device.faults.unplugged = True
        await put
        m.beamline.stop_all("allstop")
        assert m.live.motor.may_be_moving
        assert m.message.startswith("It may still be moving: its stop is undelivered")
        m.device.faults.unplugged = False
        await until(lambda: not m.live.motor.may_be_moving and m.DMOV, timeout_s=5)
        assert not m.stage.moving
        assert "may still" not in m.message


def test_the_overview_counts_the_axes_that_may_still_be_moving():
    shown = [w for w in demo_widgets() if w.file == "overview.bob" and "DEMO:uncertain" in w.pvs]
    assert {w["on_label"] for w in shown} == {"", "may be moving"}  # the number, and its lamp


async def test_an_axis_that_was_at_rest_is_not_said_to_be_moving():
    async with motor() as m:
        m.device.faults.unplugged = True
        await until(lambda: m.SEVR)
        m.send(STOP=1)
        assert not m.live.motor.may_be_moving
        assert "stop is undelivered" in m.message


async def test_one_stop_that_fails_does_not_hold_back_the_next():
    async with motor(count=2, VELO=0.1) as m:
        second = Motor(m.beamline, "m2")
        m.send(VAL=4)
        second.send(VAL=4)
        await until(lambda: second.RBV > 0.1)

        async def fail():
            raise CommError("no reply")

        m.live.axis.stop = m.live.axis.kill = fail
        m.controller.supervisor.fail(CommError("no reply"))
        await until(lambda: not second.stage.moving, timeout_s=2)
        assert m.stage.moving


@EACH
async def test_motion_that_outlived_its_ioc_is_stopped(pair, tmp_path):
    site = Site(tmp_path, pair)
    async with site.ioc(DHLM=0, DLLM=0, JVEL=0.2) as m:
        m.send(JOGF=1)
        await until(lambda: m.RBV > 0.1)
    async with site.ioc() as m:
        await asyncio.sleep(2)
        assert (m.DMOV, site.stage.moving, m.RRBV) == (1, False, site.stage.position)


@pytest.mark.parametrize("crash", [False, True], ids=["cable", "crash"])
@pytest.mark.parametrize("pair", ["sm32", "slcan", "can", "smc30"])
async def test_a_search_that_was_not_seen_to_end_leaves_the_position_unknown(pair, crash, tmp_path):
    site = Site(tmp_path, pair)
    async with site.ioc(options={"home_reverse_position": 5}) as m:
        await m.put(VAL=0.9)
        m.start(HOMR=1)
        await until(lambda: site.stage.position < 800)
        if not crash:
            site.device.faults.unplugged = True
            await asyncio.sleep(20)
            site.device.faults.unplugged = False
            await until(lambda: m.controller.supervisor.online)
            assert m.SEVR == Severity.INVALID
            await asyncio.sleep(1)
    await asyncio.sleep(20)
    async with site.ioc() as m:
        assert m.SEVR == Severity.INVALID
        assert "search was not seen to end" in m.message


@pytest.mark.parametrize("after_s", [n / 100 for n in range(0, 24, 2)])
@pytest.mark.parametrize("pair", ["slcan", "can", "smc30"])
async def test_a_stop_as_a_search_ends_leaves_no_false_position(pair, after_s):
    async with motor(pair, options={"home_reverse_position": 5}) as m:
        await m.put(SET="Set", FOFF="Frozen", RVAL=1000)
        await m.put(SET="Use", RVAL=1300)
        put = m.start(HOMR=1)
        await until(lambda: m.stage.position < 50)
        await asyncio.sleep(after_s)
        m.send(STOP=1)
        await put
        offsets = [pytest.approx(offset, abs=3) for offset in (1000, 5000)]
        assert m.SEVR == Severity.INVALID or m.RRBV - m.stage.position in offsets
