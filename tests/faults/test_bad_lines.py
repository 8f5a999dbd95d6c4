import asyncio
import logging
import random
import re
from dataclasses import replace

import pytest

from drivers.clock import now
from drivers.contract import CommError, LinkDown
from drivers.links.link import Links
from ioc.motor.fields import Condition, Msta, Severity
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from tests.drivers.pairs import PAIRS
from tests.ioc.station import Motor, describe, motor, started, until


@pytest.mark.timeout(1200)
@pytest.mark.parametrize("pair", PAIRS)
async def test_moves_at_15_percent_loss(pair, long_form, record_property):
    moves, arrived, rng = 10_000 if long_form else 250, 0, random.Random(1)
    async with motor(pair) as m:
        m.device.faults.loss_rate = 0.15
        for _ in range(moves):
            await until(lambda: not m.SEVR)
            start, travel = m.stage.position, m.stage.travel
            target = max(-3000, min(start + rng.randint(-300, 300), 3000))
            await m.put(VAL=target / 1000)
            assert m.SEVR or m.RRBV == m.stage.position == target, m.message
            arrived += not m.SEVR
            await until(lambda: not m.SEVR and m.DMOV)
            assert m.RRBV == m.stage.position
            assert m.stage.travel - travel <= abs(target - start) + 1, "it moved twice"
    record_property("arrived", arrived)
    assert arrived > 0.95 * moves


@pytest.mark.parametrize("pair", PAIRS)
async def test_no_readback_is_false_with_late_and_duplicated_replies(pair):
    rng = random.Random(2)
    async with motor(pair) as m:
        faults = m.device.faults
        faults.loss_rate = faults.late_rate = faults.duplicate_rate = 0.05
        for _ in range(150):
            await until(lambda: m.controller.supervisor.online and m.DMOV)
            start, target = m.stage.position, rng.randint(-500, 500)
            m.log.clear()
            await m.put(VAL=target / 1000)
            assert m.SEVR or m.RRBV == m.stage.position == target, m.message
            assert all(min(start, target) <= r <= max(start, target) for r in m.events("RRBV"))


@pytest.mark.parametrize("delay_s", [0.0, 0.37, 0.99])
@pytest.mark.parametrize("pair", PAIRS)
async def test_a_pulled_cable_alarms_within_two_seconds_and_recovers(pair, delay_s, caplog):
    caplog.set_level(logging.INFO, "motorioc")
    async with motor(pair) as m:
        await m.put(VAL=1)
        await asyncio.sleep(2 + delay_s)
        m.device.faults.unplugged = True
        await until(lambda: m.SEVR, timeout_s=2)
        assert (m.SEVR, m.STAT) == (Severity.INVALID, Condition.COMM)
        assert int(m.MSTA) & Msta.COMM_ERR
        assert "rack is out of reach" in m.message
        # Whatever was being asked is told in words, and not only as a mnemonic.
        assert re.search("out of reach: .*(read|ask|motor|card)", m.message), m.message
        await asyncio.sleep(20)
        assert len(caplog.records) == 1
        m.device.faults.unplugged = False
        await until(lambda: not m.SEVR, timeout_s=5)
        assert m.RBV == 1
        await m.put(VAL=0)
        assert (m.stage.position, m.SEVR, m.message) == (0, 0, "")


@pytest.mark.parametrize("pair", PAIRS)
async def test_a_cable_pulled_in_motion_completes_the_put_and_the_stop_goes_first(pair, caplog):
    async with motor(pair, VELO=0.5) as m:
        put, queued = m.start(VAL=4), m.start(VAL=-4)
        await until(lambda: m.RBV > 0.2)
        m.device.faults.unplugged = True
        async with asyncio.timeout(2):
            await asyncio.gather(put, queued)
        assert (m.DMOV, m.SEVR) == (1, Severity.INVALID)
        await m.put(STOP=1, VAL=-1)
        calls, axis = [], m.live.axis
        for owner, name in (
            (axis, "stop"),
            (axis, "status"),
            (m.controller.controller, "identify"),
        ):
            spy_on(owner, name, calls)
        m.device.faults.unplugged = False
        await until(lambda: m.SEVR != Severity.INVALID and m.DMOV)
        assert calls[0] == "stop"
        await asyncio.sleep(10)
        assert m.RRBV == m.RVAL == m.stage.position
        assert 200 < m.RRBV < 2500


def spy_on(owner, name, calls):
    original = getattr(owner, name)

    async def spy():
        result = await original()
        calls.append(name)
        return result

    setattr(owner, name, spy)


def shared_line(cards):
    """SMSIPC cards on one line, six axes each."""
    one = describe(count=6)
    rack = one.controllers["rack"]
    controllers = {
        f"c{n}": replace(rack, name=f"c{n}", settings=rack.settings | {"address": 0x40 + 8 * n})
        for n in range(cards)
    }
    axes = [replace(a, name=f"{c}{a.name}", controller=c) for c in controllers for a in one.axes]
    config = replace(one, controllers=controllers, axes=tuple(axes))
    return LiveBeamline(config, Keeper(), Links(), simulate=True)


async def test_dead_controllers_neither_block_the_start_nor_starve_their_neighbour():
    beamline = shared_line(3)
    for name in ("c0", "c1"):
        beamline.controllers[name].device.faults.unplugged = True
    async with started(beamline):
        m = Motor(beamline, "c2m1")
        assert (Motor(beamline, "c0m1").SEVR, m.SEVR) == (Severity.INVALID, 0)
        for n in range(50):
            async with asyncio.timeout(0.5):
                await m.put(VAL=n / 1000)
        assert m.stage.position == 49


async def test_a_cut_line_alarms_all_of_its_cards_within_two_seconds():
    async with started(shared_line(6)) as beamline:
        await asyncio.sleep(3.3)
        for controller in beamline.controllers.values():
            controller.device.faults.unplugged = True
        motors = [Motor(beamline, name) for name in beamline.axes]
        await until(lambda: all(m.STAT == Condition.COMM for m in motors), timeout_s=2)


async def test_a_busy_line_is_shared_fairly_and_idle_cards_are_still_watched():
    async with started(shared_line(3)) as beamline:
        movers = [Motor(beamline, name) for name in beamline.axes if name < "c2"]
        for m in movers:
            m.send(VELO=0.2, VAL=4)
        await asyncio.sleep(8)
        counts = [len(m.events("RBV")) for m in movers]
        assert min(counts) > 0.8 * max(counts)
        beamline.controllers["c2"].device.faults.unplugged = True
        idle = Motor(beamline, "c2m1")
        await until(lambda: idle.SEVR, timeout_s=2)
        assert not any(m.SEVR for m in movers)


async def test_an_exception_in_one_driver_touches_only_its_own_axes(caplog):
    async with started(shared_line(2)) as beamline:
        broken, sound = Motor(beamline, "c0m1"), Motor(beamline, "c1m1")
        puts = broken.start(VAL=3), sound.start(VAL=3)
        await until(lambda: broken.RBV > 0.2)

        async def status():
            raise ZeroDivisionError

        broken.live.axis.status = broken.live.axis.status_if_done = status
        await asyncio.gather(*puts)
        assert (broken.SEVR, sound.SEVR, sound.RBV) == (Severity.INVALID, 0, 3)
        assert "ZeroDivisionError" in broken.message
        assert broken.stage.position < 1500
        assert caplog.text.count("Traceback") == 1


async def test_a_move_that_makes_no_progress_is_stopped_with_an_alarm():
    async with motor(VELO=0.1) as m:
        real = m.live.axis.status

        async def frozen():
            status = await real()
            return replace(status, position=0) if status.moving else status

        m.live.axis.status = frozen
        await m.put(VAL=4)
        assert (m.SEVR, m.stage.moving) == (Severity.MAJOR, False)
        assert "Stuck" in m.message
        assert m.RRBV == m.stage.position < 500


async def test_a_controller_that_ignores_a_stop_still_ends_in_dmov_and_an_alarm():
    async with motor(VELO=0.1) as m:
        put = m.start(VAL=4)
        await until(lambda: m.RBV > 0.1)
        m.live.axis.stop = lambda: asyncio.sleep(0)
        m.send(STOP=1)
        await asyncio.wait_for(put, 10)
        assert (m.DMOV, m.SEVR) == (1, Severity.MAJOR)
        assert "still reports motion" in m.message


async def test_the_message_follows_the_cause_of_an_outage_and_each_is_logged_once(caplog):
    async with motor() as m:
        causes = [CommError("no reply"), LinkDown("no such file"), LinkDown("it is in use")]

        async def fail():
            raise cause

        m.live.axis.status = m.controller.controller.identify = fail
        for cause in 2 * causes:
            await asyncio.sleep(5)
            assert m.message == f"rack is out of reach: {cause}"
        assert len(caplog.records) == len(causes)


async def test_a_stop_that_comes_while_another_is_delivered_is_not_left_owing():
    async with motor(count=2) as m:
        second = Motor(m.beamline, "m2")
        mark, stop = m.controller.controller.mark, second.live.axis.stop

        async def mark_then_stop_second():
            await mark()
            second.send(STOP=1)

        async def stop_then_stop_first():
            await stop()
            m.send(STOP=1)

        m.controller.controller.mark = mark_then_stop_second
        second.live.axis.stop = stop_then_stop_first
        m.controller.supervisor.fail(CommError("no reply"))
        await until(lambda: not m.SEVR)
        await m.put(VAL=0.1)
        assert (m.RBV, m.DMOV) == (0.1, 1)


@pytest.mark.parametrize("after_s", [0, 0.2, 0.9], ids=["starting", "moving", "settling"])
@pytest.mark.parametrize("pair", ["smsipc", "sm32", "slcan", "can"])
async def test_switching_on_a_motor_in_motion_does_not_lose_the_move(pair, after_s):
    async with motor(pair, DLY=1) as m:
        began, put = now(), m.start(VAL=1)
        await asyncio.sleep(after_s)
        await m.put(CNEN=1)
        await asyncio.wait_for(put, 5)
        assert (m.RBV, m.SEVR) == (1, 0)
        assert now() > began + 1.5
