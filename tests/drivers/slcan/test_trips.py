"""A servo that has tripped, or is configured off, stays off."""

import asyncio

import pytest

from drivers.contract import CommError, Refused
from drivers.testing.steps import go, persist
from tests.drivers.slcan.helpers import (
    FAST,
    MAJOR,
    board,
    cycle_power,
    obeyed,
    on_both,
    pull_cable,
    site_with,
)
from tests.ioc.station import until

STAYS_OFF = "stays off until it is enabled"


async def trip_at_rest(m):
    m.stage.jam()
    m.stage.push_to(m.stage.position + 500)
    await until(lambda: not m.CNEN)
    m.stage.jam(False)


async def trip_in_a_move(m):
    m.stage.jam()
    await m.put(VAL=m.RBV + 1)
    assert "Following error" in m.message
    m.stage.jam(False)


async def trip_twice(m):
    await trip_in_a_move(m)
    assert m.CNEN
    await trip_in_a_move(m)


async def trip_by_itself(m):
    m.device.servo.stop()
    await until(lambda: not m.CNEN)


@on_both
@pytest.mark.parametrize("limit", [200, 0], ids=["by_following_error", "by_escalation"])
async def test_swapped_leads_are_switched_on_once(tmp_path, via, limit):
    site = site_with(tmp_path, via)
    site.device.servo.leads_swapped = True
    site.stage.high_switch = 100_000
    async with site.ioc(parameters={"following_error_limit": limit}) as m:
        await asyncio.sleep(20)
        assert (m.CNEN, m.DMOV, site.stage.moving) == (0, 1, False)
        assert m.SEVR >= MAJOR and STAYS_OFF in m.message
        if limit:
            assert site.device.loop_closings == 1
            assert site.stage.position < 1000
        else:  # the soft limit's stop holds once more, and the one after it does not
            assert site.device.loop_closings == 2


@on_both
async def test_a_runaway_is_ended_at_the_next_contact_before_any_setting_is_written(via):
    async with board(via) as r:
        r.device.servo.leads_swapped = True
        await asyncio.sleep(0.2)
        assert r.stage.moving
        before = len(obeyed(r))
        await r.controller.connect()
        since = obeyed(r)[before:]
        assert since.index("st") < since.index("sipw")
        assert "pm" not in since
        assert STAYS_OFF in (await r.axis.status()).fault


@on_both
@pytest.mark.parametrize("trip", [trip_at_rest, trip_twice, trip_by_itself])
async def test_a_tripped_servo_stays_off_until_it_is_enabled(tmp_path, via, trip):
    site = site_with(tmp_path, via)

    def require_off(m):
        assert (site.device.servo.mode, site.device.loop_closings) == ("st", closings)
        assert (m.CNEN, m.SEVR) == (0, MAJOR)
        assert STAYS_OFF in m.message

    async with site.ioc(CNEN=1) as m:
        await trip(m)
        closings = site.device.loop_closings
        await m.put(VAL=2)
        await m.put(STOP=1)
        await m.put(HOMF=1)
        with pytest.raises(Refused, match=STAYS_OFF):
            await m.live.set_parameter("pwm", 5)
        require_off(m)
        await pull_cable(m)
        require_off(m)
        await asyncio.sleep(2)
        await cycle_power(m)
        require_off(m)
        await asyncio.sleep(2)
    for cycled in (False, True):
        if cycled:
            site.device.power_cycle()
        async with site.ioc(CNEN=1) as m:
            await asyncio.sleep(2)
            require_off(m)
    async with site.ioc(CNEN=1) as m:
        await m.put(CNEN=1)
        await m.put(VAL=1)
        assert (m.RBV, m.SEVR, site.stage.position) == (1, 0, 1000)
        await trip_in_a_move(m)
        assert m.CNEN


@on_both
async def test_a_first_trip_outlives_the_ioc(tmp_path, via):
    site = site_with(tmp_path, via)
    async with site.ioc() as m:
        await trip_in_a_move(m)
        await asyncio.sleep(1)
    async with site.ioc() as m:
        await trip_in_a_move(m)
        assert not m.CNEN and "second trip" in m.message


@on_both
async def test_a_servo_that_goes_off_while_out_of_reach_stays_off(tmp_path, via):
    site = site_with(tmp_path, via)
    async with site.ioc(CNEN=1) as m:
        asyncio.get_running_loop().call_later(0.001, site.device.servo.stop)
        await pull_cable(m)
        assert (m.CNEN, site.device.loop_closings) == (0, 1)
        assert STAYS_OFF in m.message


@on_both
async def test_a_trip_whose_stop_is_lost_is_carried_out_at_the_next_contact(via):
    async with board(via) as r:
        r.device.servo.leads_swapped = True
        await asyncio.sleep(0.2)
        poll = asyncio.create_task(r.axis.status())
        while not r.axis.memo.notes:
            await asyncio.sleep(0.00005)
        r.device.faults.unplugged = True
        with pytest.raises(CommError):
            await poll
        assert r.device.servo.mode == "pm"
        r.device.faults.unplugged = False
        await persist(r.controller.connect)
        assert (r.device.servo.mode, "pm" in obeyed(r)) == ("st", False)


@on_both
async def test_a_following_error_at_rest_on_a_switch_is_an_alarm(via):
    async with board(via) as r:
        r.stage.high_switch = 100
        assert (await go(r, 300)).high_switch
        r.stage.jam()
        r.stage.push_to(5600)
        status = await r.rest()
        assert status.fault.startswith("Following error of -5500 steps")
        assert (status.position, status.enabled, r.device.servo.mode) == (5600, False, "st")


@on_both
async def test_what_is_configured_off_is_never_on(tmp_path, via):
    site = site_with(tmp_path, via)
    async with site.ioc(CNEN=0) as m:
        await m.put(STOP=1)
        await m.put(SET=1, DVAL=1)
        await asyncio.sleep(2)
        await cycle_power(m)
        await pull_cable(m)
        assert (m.CNEN, m.DRBV, m.SEVR) == (0, 1, 0)
    site.device.power_cycle()
    async with site.ioc(CNEN=0) as m:
        await asyncio.sleep(2)
    assert site.device.loop_closings == 0


@on_both
async def test_a_switch_that_acts_as_a_stop_is_no_trip(via):
    async with board(via, switch_ends_mode=True) as r:
        r.stage.high_switch = 100
        for _ in range(3):
            status = await go(r, 300)
            assert (status.high_switch, status.enabled, status.fault) == (True, True, "")
            assert (await go(r, 0)).position == 0


@on_both
async def test_kill_takes_the_current_only_from_a_motor_that_still_moves(via):
    async with board(via) as r:
        await r.axis.kill()
        assert (await r.rest()).enabled
        await r.axis.move(4000, FAST)
        await r.axis.kill()
        status = await r.rest()
        assert not status.enabled and STAYS_OFF in status.fault
