"""The driver under the other reading of each fact that the manual leaves open."""

import asyncio

import pytest

from drivers.contract import Refused
from drivers.testing import faults, moves
from drivers.testing.steps import FAST, SLOW, go, poll_for
from tests.drivers.rig import rig
from tests.drivers.sm32.pairs import PAIRS

PAIR = PAIRS["sm32"]
CONTRARY = {
    "reads_abort_homing": True,
    "go_is_readable": True,
    "width_rescales_counter": False,
    "errors_cut_power": True,
    "power_on_obeys_f": True,
    "break_keeps_f": True,
    "back_off_state": 9,
}


@pytest.mark.parametrize("at_switch", ["resumes", "waits"])
async def test_the_contract_holds_under_the_contrary_readings(play, at_switch):
    play(at_switch=at_switch, **CONTRARY)
    await moves.test_a_switch_ends_a_move_and_lets_the_axis_leave(PAIR, 1)
    await moves.test_a_move_does_not_resume_when_its_switch_lets_go(PAIR)
    await moves.test_jog(PAIR, -1)
    await moves.test_home_ends_at_a_repeatable_mark(PAIR)
    await moves.test_a_stopped_home_is_not_homed(PAIR)
    await moves.test_enable(PAIR)
    await faults.test_unplugging(PAIR)


async def test_power_cycles_with_no_boot_time(play):
    play(boot_s=0)
    for target in (0, 510):
        await faults.test_power_cycle_at_rest(PAIR, target, True)
        await faults.test_power_cycle_in_motion(PAIR, target, True)
        await faults.test_power_cycle_just_before_a_move(PAIR, target, True)


async def test_a_jog_does_not_resume_when_its_switch_lets_go(play):
    play(at_switch="resumes")
    async with rig(PAIR) as r:
        r.stage.high_switch = 100
        await r.axis.jog(1, FAST)
        halted = await r.rest()
        r.stage.high_switch = 5000
        assert (await poll_for(r, 0.5)).position == halted.position


async def test_a_stored_speed_does_not_start_the_motor(play):
    play(power_on_obeys_f=True)
    async with rig(PAIR, connect=False) as r:
        r.device.motors[0].stored |= {1: 2000, 5: 60}
        r.device.power_cycle()
        await r.controller.connect()
        assert (await r.axis.status()).enabled
        assert r.stage.travel == 0


async def test_a_card_that_reads_disturb_is_left_alone_while_it_homes(play):
    play(reads_abort_homing=True)
    async with rig(PAIR) as r:
        r.stage.low_switch = -500
        await r.axis.home(-1, SLOW)
        assert "cannot tell the position" in (await r.axis.status()).note
        with pytest.raises(Refused, match="abort the home"):
            await r.axis.get("phase")
        assert await r.controller.get("error_bits") == 0
        assert (await r.rest()).homed


@pytest.mark.parametrize("rescales", [True, False])
async def test_the_count_follows_the_microsteps(play, rescales):
    play(width_rescales_counter=rescales)
    async with rig(PAIR) as r:
        await go(r, 100)
        await r.axis.set("microsteps", 16)
        assert (await r.axis.status()).position == 1600
        assert r.axis.capabilities.microsteps == 16
        assert r.stage.travel == pytest.approx(100)


async def test_the_hundreds_digit_as_normally_closed(play):
    play(hundreds_digit="normally closed")
    async with rig(PAIR, axis_settings={"switch_mode": "121"}) as r:
        assert "NormallyClosed" in (await r.axis.status()).fault
        with pytest.raises(Refused, match="NormallyClosed"):
            await r.axis.move(1, FAST)
        await r.axis.set("normally_closed", True)
        r.stage.high_switch = 100
        status = await go(r, 500)
        assert (status.high_switch, status.low_switch, status.fault) == (True, False, "")


@pytest.mark.parametrize("errors_cut_power", [True, False])
async def test_the_hundreds_digit_as_emergency_stop(play, errors_cut_power):
    play(hundreds_digit="emergency stop", errors_cut_power=errors_cut_power)
    async with rig(PAIR, axis_settings={"switch_mode": "121", "normally_closed": False}) as r:
        r.stage.high_switch = 100
        status = await go(r, 500)
        assert status.high_switch
        assert "emergency-stop mode" in status.fault
        await r.controller.set("clear_errors", True)
        assert (await go(r, 0)).position == 0
        await r.axis.home(1, SLOW)
        await asyncio.sleep(1)
        assert (await r.rest()).homed
