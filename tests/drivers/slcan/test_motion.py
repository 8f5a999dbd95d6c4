import asyncio
import itertools
import random
from contextlib import suppress

import pytest

from drivers.contract import CommError, PowerLost, Refused
from drivers.slcan.controller import Slcan
from drivers.slcan.sim.servo import Assumptions
from drivers.testing.steps import go, persist
from tests.drivers.rig import Rig, rig
from tests.drivers.slcan.helpers import FAST, SLOW, board, obeyed, on_both
from tests.drivers.slcan.pairs import PAIRS


def next_process(r, via):
    controller = Slcan(PAIRS[via].settings, r.links)
    return Rig(controller, controller.add_axis(0, PAIRS[via].axis_settings), r.device, r.links)


@on_both
@pytest.mark.parametrize("target", [0, 11])
async def test_a_repeated_move_takes_three_transactions_and_an_idle_poll_two(via, target):
    async with board(via) as r:
        await go(r, 10)
        r.device.obeyed.clear()
        await r.axis.move(target, FAST)
        await asyncio.sleep(0.1)
        assert (await r.axis.status_if_done()).position == target
        await r.axis.status()
        assert obeyed(r) == ["ma", "ss", "rp", "ss", "rp"]
        await asyncio.sleep(2)
        await r.axis.status()
        assert obeyed(r)[5:] == ["ss", "rp", "rparamc"]


@on_both
async def test_a_move_is_done_only_once_it_is_in_position(via):
    async with board(via, axis={"in_position_time": 300}) as r:
        assert r.axis.capabilities.settle_s == 0.3
        await r.axis.move(10, FAST)
        await asyncio.sleep(0.25)
        assert not r.stage.moving
        assert await r.axis.status_if_done() is None
        await asyncio.sleep(0.15)
        assert not (await r.axis.status_if_done()).moving


@on_both
async def test_stop_drops_the_current_only_briefly(via):
    async with board(via) as r:
        await r.axis.move(4000, FAST)
        await asyncio.sleep(0.2)
        r.device.obeyed.clear()
        await r.axis.stop()
        assert obeyed(r) == ["st", "pm"]
        await r.axis.stop()
        assert obeyed(r)[-2:] == ["st", "pm"]
        assert obeyed(r).count("st") == 2
        assert (await r.rest()).enabled


@on_both
async def test_stop_leaves_a_disabled_motor_disabled(via):
    async with board(via) as r:
        await r.axis.enable(False)
        await r.axis.stop()
        assert not (await r.rest()).enabled
        with pytest.raises(Refused, match="servo is disabled"):
            await r.axis.move(5, FAST)


@on_both
async def test_a_stop_that_got_half_way_is_finished_by_the_next_poll(via):
    async with board(via) as r:
        await r.axis.move(4000, FAST)
        stop = asyncio.create_task(r.axis.stop())
        while "st" not in obeyed(r):
            await asyncio.sleep(0.0001)
        r.device.faults.unplugged = True
        with pytest.raises(CommError):
            await stop
        assert r.device.servo.mode == "st"
        r.device.faults.unplugged = False
        assert (await r.rest()).enabled


@on_both
async def test_stop_does_not_switch_on_a_board_that_has_lost_its_settings(via):
    async with board(via) as r:
        await r.axis.move(4000, SLOW)
        r.device.power_cycle()
        await asyncio.sleep(1)
        await r.axis.stop()
        assert "pm" not in obeyed(r)


@on_both
@pytest.mark.parametrize("state", ["holding", "moving", "disabled"])
async def test_a_new_process_leaves_the_servo_as_it_is(via, state):
    async with board(via) as first:
        if state == "moving":
            await first.axis.move(900, SLOW)
        await first.axis.enable(state != "disabled")
        r = next_process(first, via)
        r.device.obeyed.clear()
        assert await r.controller.connect()
        await r.controller.mark()
        status = await r.rest()
        assert not {"st", "pm"} & set(obeyed(r))
        assert status.enabled == (state != "disabled")
        assert status.position == (900 if state == "moving" else 0)


@on_both
async def test_following_error_stops_a_blocked_motor_until_the_next_move(via):
    async with board(via) as r:
        await r.axis.move(4000, FAST)
        await asyncio.sleep(0.3)
        r.stage.jam()
        status = await r.rest()
        assert status.stalled
        assert "Following error" in status.fault
        assert r.stage.demand < status.position + 400
        r.stage.jam(False)
        assert (await r.rest()).position == status.position == r.stage.position
        status = await go(r, 100)
        assert (status.position, r.stage.position, status.fault) == (100, 100, "")


@on_both
async def test_a_motor_that_never_settles_times_out(via):
    async with board(via, axis={"following_error_limit": 0, "settle_timeout_s": 0.3}) as r:
        r.stage.jam()
        status = await go(r, 50)
        assert status.stalled
        assert status.fault.startswith("Not in position 0.3 s after the ramp: 50 steps off")
        assert "pe" not in obeyed(r)[: obeyed(r).index("st") - 3]


@on_both
async def test_stop_gives_up_the_target_of_a_blocked_motor(via):
    async with board(via) as r:
        r.stage.jam()
        await r.axis.move(50, FAST)
        await asyncio.sleep(0.5)
        await r.axis.stop()
        r.stage.jam(False)
        assert (await r.rest()).position == 0


@on_both
async def test_a_motor_forced_aside_at_rest_is_an_alarm(via):
    async with board(via) as r:
        r.stage.jam()
        r.stage.push_to(500)
        status = await r.rest()
        assert (status.position, status.stalled) == (500, True)


@on_both
async def test_the_encoder_follows_a_disabled_stage(via):
    async with board(via) as r:
        await r.axis.enable(False)
        r.stage.push_to(-77)
        assert (await r.axis.status()).position == -77
        await r.axis.enable(True)
        assert (await r.rest()).position == r.stage.position == -77


@on_both
async def test_a_motor_that_hunts_in_its_window_comes_to_rest(via):
    async with board(via, axis={"in_position_window": 3}) as r:
        await r.axis.move(100, FAST)
        await asyncio.sleep(0.3)
        r.stage.jam()
        offsets = itertools.cycle([1, -2, 3, -1, 2, -3])

        async def hunt():
            while True:
                r.stage.push_to(100 + next(offsets))
                await asyncio.sleep(0.0007)

        hunting = asyncio.create_task(hunt())
        for _ in range(10):
            status = await r.axis.status()
            assert abs(status.position - 100) <= 3
            assert not (status.moving or status.fault)
        hunting.cancel()


@on_both
async def test_a_move_that_the_board_abandons_is_an_alarm(via):
    async with board(via) as r:
        r.stage.high_switch = 100
        await r.axis.move(300, FAST)
        await asyncio.sleep(0.5)
        r.stage.high_switch = 5000
        assert "ended a move to 300 at 100" in (await r.rest()).fault
        await r.axis.move(4000, FAST)
        r.device.servo.stop()
        status = await r.rest()
        assert "servo off" in status.fault
        assert not status.enabled


@on_both
@pytest.mark.parametrize("inpos", [True, False])
async def test_a_switch_ends_a_move_with_no_fault(via, inpos):
    async with board(via, inpos_after_switch=inpos) as r:
        r.stage.low_switch = -100
        status = await go(r, -300)
        assert (status.position, status.low_switch, status.fault) == (-100, True, "")
        assert "st" not in obeyed(r)
        assert (await go(r, 0)).position == 0


@on_both
async def test_a_switch_that_is_not_heeded_is_not_reported(via):
    async with board(via, axis={"limit_switches": "low", "inverted_switches": "high"}) as r:
        assert await r.axis.get("status_flags") & 2
        status = await go(r, 200)
        assert (status.position, status.high_switch) == (200, False)
        await r.axis.set("home_mode", "switch")
        with pytest.raises(Refused, match="high switch"):
            await r.axis.home(1, SLOW)


@on_both
@pytest.mark.parametrize("reaction", ["ignored", "refused", "obeyed"])
async def test_no_move_is_sent_during_a_move(via, reaction):
    async with board(via, move_during_move=reaction) as r:
        await r.axis.move(500, FAST)
        for order in (r.axis.move(9, SLOW), r.axis.home(1, SLOW), r.axis.set_position(1)):
            with pytest.raises(Refused, match="still moving"):
                await order
        assert (await r.rest()).position == 500


@on_both
@pytest.mark.parametrize("counts_per_s2", [15, 15_625])
async def test_nothing_depends_on_the_unit_of_acceleration(via, counts_per_s2):
    async with board(via, counts_per_s2=counts_per_s2) as r:
        assert (await go(r, 300)).position == 300
        await r.axis.move(-4000, FAST)
        await asyncio.sleep(1)
        await r.axis.stop()
        assert not r.stage.moving
        await r.axis.home(-1 if r.stage.position > 0 else 1, SLOW)
        assert (await r.rest()).homed


HOME_READINGS = [
    {},
    {
        "calibration_sets_move": False,
        "calibration_clears_cal": False,
        "calibration_zeroes_counter": True,
        "inpos_after_switch": False,
    },
]


@on_both
@pytest.mark.parametrize("assumed", HOME_READINGS, ids=["likely", "unlikely"])
async def test_all_six_calibrations(via, assumed):
    runs = [("switch", -1, -29), ("switch", 1, 39), ("index", -1, 0), ("switch_index", -1, 0)]
    runs += [("switch_index", 1, 0), ("switch", -1, -29), ("index", 1, 0)]
    async with board(via, **assumed) as r:
        r.stage.low_switch, r.stage.high_switch = -30, 40
        for mode, direction, mark in runs:
            await r.axis.set("home_mode", mode)
            await r.axis.home(direction, SLOW)
            assert (await r.rest()).homed
            assert (r.stage.position, r.stage.moving) == (mark, False)
        assert await r.axis.get("home_speed") == 500
        assert await r.axis.get("calibrated")


@on_both
@pytest.mark.parametrize("assumed", HOME_READINGS, ids=["likely", "unlikely"])
async def test_a_search_that_fails_is_not_homed_even_after_one_that_worked(via, assumed):
    async with board(via, **assumed) as r:
        r.stage.high_switch = 300
        await r.axis.home(1, SLOW)
        assert (await r.rest()).homed
        await go(r, 50)
        await r.axis.home(1, SLOW)
        status = await r.rest()
        assert (status.homed, status.high_switch) == (False, True)
        await r.axis.home(-1, SLOW)
        await asyncio.sleep(0.3)
        await r.axis.stop()
        assert not (await r.rest()).homed
        assert r.stage.position > 100


@on_both
@pytest.mark.parametrize("assumed", HOME_READINGS, ids=["likely", "unlikely"])
async def test_a_search_is_started_once_on_a_bad_line(via, assumed):
    async with board(via, **assumed) as r:
        for _ in range(12):
            r.device.faults.loss_rate = 0
            await r.axis.set_position(r.stage.position)
            await go(r, 400)
            r.device.faults.loss_rate, starts = 0.2, r.stage.starts
            with suppress(CommError):
                await r.axis.home(-1, SLOW)
                assert (await persist(r.rest)).homed
                assert r.stage.position == 0
            await persist(r.rest)
            assert r.stage.starts <= starts + 1


@on_both
async def test_a_restart_at_any_moment_never_gives_a_false_position(via):
    span_s = {"slcan": 0.05, "can": 0.008}[via]
    rng = random.Random(0)
    for _ in range(40):
        async with board(via) as r:
            await go(r, 20)
            r.device.boot_s = 0
            asyncio.get_running_loop().call_later(rng.uniform(0, span_s), r.device.power_cycle)
            with pytest.raises(PowerLost):
                async with asyncio.timeout(5):
                    await persist(lambda r=r: r.axis.move(21, FAST))
                    while True:
                        assert (await persist(r.axis.status)).position in (20, 21)


@on_both
async def test_a_restart_between_connect_and_mark_is_noticed(via):
    async with rig(PAIRS[via], connect=False) as r:
        await r.controller.connect()
        await r.axis.set_position(500)
        r.device.power_cycle()
        await asyncio.sleep(1)
        await r.controller.mark()
        with pytest.raises(PowerLost):
            await r.axis.status()
        assert not await r.controller.connect()


@on_both
async def test_a_program_that_closes_the_loop_does_not_hide_a_restart(via):
    async with board(via) as r:
        await r.controller.set("autostart", True)
        await r.controller.connect()
        await r.controller.mark()
        r.device.power_cycle()
        r.device.servo.hold()
        await asyncio.sleep(0.6)
        with pytest.raises(PowerLost):
            await r.axis.move(100, FAST)
        assert r.stage.travel == 0


async def test_a_board_on_which_code_8_is_a_move_is_not_run():
    async with rig(PAIRS["can"], connect=False) as r:
        r.device.assumed = Assumptions(can_code_of_rp=7)
        with pytest.raises(Refused, match="refused rp"):
            await r.controller.connect()
        r.device.servo.hold()
        await r.controller.connect()
        await r.axis.move(100, FAST)
        assert "ended a move to 100 at 0" in (await r.rest()).fault
        assert r.stage.travel == pytest.approx(100)
