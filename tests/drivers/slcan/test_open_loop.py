"""Motion that the status word does not show: open-loop drive, and a stage that is free."""

import asyncio
from contextlib import suppress

import pytest

from drivers.contract import Profile, Refused
from drivers.testing.steps import go
from tests.drivers.slcan.helpers import FAST, MAJOR, board, on_both, pull_cable, site_with
from tests.ioc.station import motor, until

NO_LIMITS = {"DHLM": 0, "DLLM": 0}


@on_both
@pytest.mark.parametrize("ended_by", ["STOP", "pwm", "CNEN"])
async def test_open_loop_drive_shows_as_motion_until_it_is_ended(via, ended_by):
    async with motor(via, CNEN=0) as m:
        await m.live.set_parameter("pwm", 1)
        await asyncio.sleep(1)
        assert (m.DMOV, m.MOVN) == (0, 1)
        assert m.RBV == pytest.approx(0.4, abs=0.05)
        await (m.live.set_parameter("pwm", 0) if ended_by == "pwm" else m.put(**{ended_by: 1}))
        await m.rest()
        assert (m.device.servo.pwm, m.stage.moving, m.SEVR) == (0, False, 0)
        assert m.RRBV == m.stage.position < 600
        assert (ended_by == "CNEN") == m.CNEN


@on_both
@pytest.mark.parametrize("leads_swapped", [False, True])
@pytest.mark.parametrize(
    ("parameters", "fields", "end", "words"),
    [
        ({"pwm_timeout_s": 1.0}, {}, 800, "pwm_timeout_s"),
        ({"pwm_travel_limit": 1000}, {}, 1000, "pwm_travel_limit"),
        ({"low_limit": -1200, "high_limit": 1200}, {}, 1200, "beyond the board's"),
        ({}, {}, 4000, "soft limits"),
        ({}, NO_LIMITS, 5000, "limit switch"),
    ],
)
async def test_open_loop_drive_is_bounded(via, leads_swapped, parameters, fields, end, words):
    async with motor(via, {"strict": True}, parameters, CNEN=0, **fields) as m:
        m.device.servo.leads_swapped = leads_swapped
        await m.live.set_parameter("pwm", 2)
        await m.rest()
        assert end - 20 <= abs(m.stage.position) < end + 150
        assert (m.device.servo.pwm, m.stage.moving, m.RRBV) == (0, False, m.stage.position)
        assert words in m.message and m.SEVR == MAJOR


@on_both
async def test_a_blocked_motor_is_driven_no_longer_however_often_pwm_is_written(via):
    async with motor(via, parameters={"pwm_timeout_s": 2.0}, CNEN=0) as m:
        m.stage.jam()
        for pwm in (5, 6, 7):
            await m.live.set_parameter("pwm", pwm)
            await asyncio.sleep(0.6)
            assert m.MOVN
        await asyncio.sleep(0.5)
        assert m.device.servo.pwm == 0


@on_both
async def test_open_loop_drive_may_leave_a_switch_but_not_press_on_into_it(via):
    async with board(via) as r:
        r.stage.high_switch = -100
        await r.axis.enable(False)
        await r.axis.set("pwm", 1)
        assert (await r.rest()).position < 50
        await r.axis.set("pwm", -1)
        assert (await r.rest()).position < -3000


@on_both
async def test_a_stop_that_races_a_write_of_pwm_leaves_nothing_unbounded(via):
    async with board(via, axis={"pwm_timeout_s": 0.2}) as r:
        await r.axis.enable(False)
        for step in range(30):
            write = asyncio.create_task(r.axis.set("pwm", (-1) ** step))
            await asyncio.sleep(step * {"slcan": 0.0015, "can": 0.0001}[via])
            await r.axis.stop()
            with suppress(Refused):
                await write
            await r.rest(1)
            assert not r.device.servo.pwm


@on_both
@pytest.mark.parametrize("readable", [True, False])
@pytest.mark.parametrize("outage", ["cable", "crash", "crash_and_lost_store"])
async def test_open_loop_drive_is_settled_at_the_next_contact(tmp_path, via, outage, readable):
    site = site_with(tmp_path, via, can_table_on_rs232=readable)
    async with site.ioc(CNEN=0) as m:
        site.stage.jam()  # so that no count gives it away
        await m.live.set_parameter("pwm", 1)
        if outage == "cable":
            await pull_cable(m)
            assert not site.device.servo.pwm
    if outage == "crash_and_lost_store":
        site.state = tmp_path / "empty"
    async with site.ioc() as m:
        await m.rest()
        assert (site.device.servo.pwm, site.device.loop_closings) == (0, 0)


@on_both
@pytest.mark.parametrize("counts_per_s", [3, 30, 300])
@pytest.mark.parametrize("window", [1, 50])
async def test_a_stage_that_sinks_with_its_servo_off_is_moving(via, counts_per_s, window):
    async with motor(via, parameters={"in_position_window": window}) as m:
        await m.put(CNEN=0)
        m.stage.move_to(-1e9, counts_per_s, 1e6)
        await until(lambda: m.MOVN, 1.5 + 40 / counts_per_s)
        m.log.clear()
        await asyncio.sleep(8)
        assert (m.DMOV, m.events("DMOV")) == (0, [])
        assert "moving with its servo off" in m.message
        await m.put(CNEN=1)
        await m.rest()
        assert (m.RRBV, m.SEVR, m.stage.moving) == (m.stage.position, 0, False)


@on_both
async def test_a_stop_that_cannot_hold_a_sinking_stage_says_so(tmp_path, via):
    site = site_with(tmp_path, via, sag_counts_per_s=100)
    async with site.ioc() as m:
        await m.put(CNEN=0)
        await until(lambda: m.MOVN)
        await m.put(STOP=1)
        await until(lambda: "may still be moving" in m.message)
        assert (m.SEVR, site.device.loop_closings) == (MAJOR, 1)


@on_both
async def test_a_motor_disabled_in_flight_moves_until_it_has_coasted_to_rest(via):
    async with board(via) as r:
        r.stage.high_switch = 1e6
        await r.axis.move(500_000, Profile(20_000, 200_000))
        await asyncio.sleep(0.3)
        await r.axis.enable(False)
        assert (await r.axis.status()).moving
        assert (await r.rest()).position == r.stage.position
        assert not r.stage.moving


@on_both
@pytest.mark.parametrize(("window", "dither"), [(1, 1), (5, 5), (50, 40), (5, 8)])
async def test_dither_is_not_motion(via, window, dither):
    async with board(via, axis={"in_position_window": window}, dither=dither) as r:
        for _ in range(100):
            await asyncio.sleep(0.3)
            status = await r.axis.status()
            assert not (status.moving or status.fault)
        if dither <= window:
            await go(r, 400)
            await r.axis.home(-1, FAST)
            assert (await r.rest(3)).homed


@on_both
async def test_a_shove_and_a_tremor_are_not_motion(via):
    async with board(via) as r:
        await r.axis.enable(False)
        for position in (300, 301, 299, 302, 298, 300, -50, -49, -51):
            r.stage.push_to(position)
            status = await r.axis.status()
            assert (status.position, status.moving) == (position, False)
            await asyncio.sleep(1)
