import asyncio

import pytest

from drivers.clock import now
from drivers.contract import CommError, Profile, Refused
from drivers.smc30.protocol import MAX_POSITION, MIN_POSITION
from drivers.testing.steps import go
from tests.drivers.smc30.bench import FAST, SLOW, sent, smc30, spoil

READINGS = [
    {},
    {"answers_while_busy": "nothing"},
    {"answers_while_busy": "position"},
    {"acknowledgement": "R"},
    {"address_in_replies": True},
    {"padded_position": True},
    {"number_letter": "V"},
    {"takes_cr_checksum": True, "takes_extra_zero": True},
    {"registers_in_standby": False},
    {"linger_s": 0.06},
    {"linger_s": 0.06, "answers_while_busy": "position"},
]


@pytest.mark.parametrize("readings", READINGS, ids=str)
@pytest.mark.parametrize("checksum", [True, False])
async def test_a_working_day_under_each_reading(readings, checksum):
    async with smc30({"address": 1, "checksum": checksum}, **readings) as r:
        for target, profile in [(1, FAST), (2, FAST), (119, SLOW), (0, FAST), (-600, FAST)]:
            assert (await go(r, target, profile)).position == target == r.stage.position
        await r.axis.set_position(77)
        await r.axis.home(1, SLOW)
        assert (await r.rest()).homed
        assert (await go(r, 6000)).high_switch
        await r.axis.move(0, FAST)
        await asyncio.sleep(0.5)
        await r.axis.stop()
        status = await r.rest()
        assert 0 < status.position == r.stage.position < 5000
        assert not (status.high_switch or status.low_switch or status.fault)


async def test_a_repeated_move_costs_two_transactions():
    async with smc30() as r:
        await go(r, 10)
        await r.controller.motion.memory.check()
        r.frames.clear()
        before = r.device.wire.byte_count
        await r.axis.move(20, FAST)
        await asyncio.sleep(0.1)
        assert (await r.axis.status_if_done()).position == 20
        assert r.frames == [b"+10\x0c\r", b"V1\x07\r"]
        assert r.device.wire.byte_count - before == 5 + 3 + 4 + 6


async def test_an_idle_poll_is_one_read_and_the_marker_is_read_every_two_seconds():
    async with smc30() as r:
        await go(r, 10)
        await r.axis.status()
        sent(r)
        await r.axis.status()
        assert sent(r) == ["V1"]
        await asyncio.sleep(2)
        await r.axis.status()
        assert sent(r) == ["V1", "VS", "V2"]


async def test_a_profile_reaches_the_controller():
    async with smc30() as r:
        profile = Profile(12_000, 100_000, 400)
        await go(r, 100, profile)
        assert (r.device.indexer.start_rate, r.device.indexer.top_rate, r.device.indexer.ramp) == (
            399,
            12_000,
            ("R", 719),
        )
        assert r.axis.quantise(profile) == Profile(12_000, pytest.approx(100_000, rel=1e-3), 399)


async def test_with_no_position_in_motion_the_last_one_keeps_its_time():
    async with smc30(answers_while_busy="nothing") as r:
        before = await go(r, 50)
        await r.axis.move(3000, FAST)
        await asyncio.sleep(0.5)
        status = await r.axis.status()
        assert (status.moving, status.position, status.time) == (True, 50, before.time)


async def test_with_no_marker_in_motion_it_is_read_before_the_next_move():
    async with smc30(answers_while_busy="position") as r:
        await go(r, 500)
        await r.axis.move(3000, FAST)
        await asyncio.sleep(0.5)
        assert (await r.axis.status()).position > 1000


async def test_a_controller_that_moves_only_in_programs_refuses_clearly():
    async with smc30(moves_in_standby=False) as r:
        with pytest.raises(Refused, match=r"\+50 with E4"):
            await r.axis.move(50, FAST)
        status = await r.axis.status()
        assert not (status.moving or status.high_switch)


async def test_a_move_during_a_move_is_refused():
    async with smc30() as r:
        await r.axis.move(1000, FAST)
        with pytest.raises(Refused, match="moving"):
            await r.axis.move(50, FAST)
        assert (await r.rest()).position == 1000


@pytest.mark.parametrize(
    ("start", "target", "command"),
    [(0, 1_000_089, "G+1000089"), (MIN_POSITION, MAX_POSITION, "G+8388607")],
)
async def test_a_distance_that_cannot_be_sent_becomes_an_absolute_move(start, target, command):
    async with smc30() as r:
        r.stage.high_switch = 1e9
        await r.axis.set_position(start)
        await r.axis.move(target, Profile(15_000, 150_000))
        assert sent(r)[-1] == command
        await asyncio.sleep(1200)
        assert (await r.rest()).position == target


async def test_a_position_with_no_room_for_a_leading_zero_is_refused():
    async with smc30() as r:
        with pytest.raises(Refused, match="E2"):
            await r.axis.set_position(7_999_910)
        assert (await r.axis.status()).position == 0


# Inferred switches


async def test_an_inferred_switch_says_so_and_lasts_until_the_axis_leaves():
    async with smc30() as r:
        status = await go(r, -6000)
        assert (status.position, status.low_switch) == (-5000, True)
        assert "low limit switch is inferred" in status.note
        await r.axis.set_position(40)
        await r.axis.stop()
        await r.controller.connect()
        await r.controller.mark()
        assert (await r.axis.status()).low_switch
        assert (await go(r, 0)).low_switch
        await r.axis.move(1000, FAST)
        await asyncio.sleep(0.1)
        status = await r.axis.status()
        assert (status.moving, status.low_switch, status.note) == (True, False, "")


async def test_a_move_that_begins_on_a_switch_infers_it():
    async with smc30() as r:
        assert not (await go(r, 5000)).high_switch
        assert (await go(r, 5001)).high_switch


async def test_a_move_that_never_arrived_infers_nothing():
    async with smc30() as r:
        await go(r, 10)
        spoil(r, "+90", request=b"", times=99)
        with pytest.raises(CommError):
            await r.axis.move(100, FAST)
        status = await r.rest()
        assert (status.position, status.high_switch) == (10, False)


async def test_an_overflow_is_a_fault_until_the_next_move():
    async with smc30({"checksum": False}) as r:
        await r.axis.set_position(MAX_POSITION - 50)
        spoil(r, "+10", request=b"+70\r")
        status = await go(r, MAX_POSITION - 40, Profile(2000, 1e6))
        assert (status.stalled, status.high_switch) == (True, False)
        assert "E5" in status.fault
        assert not (await go(r, MAX_POSITION - 100)).fault


# Stopping


async def test_stop_ramps_down_and_kill_does_not():
    async with smc30() as r:
        await r.axis.move(4000, FAST)
        await asyncio.sleep(0.3)
        await r.axis.stop()
        assert r.stage.moving
        assert not (await r.rest()).note
        await r.axis.move(4000, FAST)
        await asyncio.sleep(0.3)
        await r.axis.set("kill", True)
        assert not r.stage.moving
        status = await r.axis.status()
        assert not status.high_switch
        assert "steps may have been lost" in status.note


@pytest.mark.parametrize("takes", [False, True])
async def test_at_address_3_the_checksum_of_the_smooth_stop_is_cr(takes):
    async with smc30({"address": 3}, takes_cr_checksum=takes) as r:
        assert not r.axis.capabilities.ramped_stop
        await r.axis.move(4000, FAST)
        await asyncio.sleep(0.3)
        asked = now()
        await r.axis.stop()
        assert now() - asked < 0.06
        assert r.stage.moving == takes
        assert bool((await r.rest()).note) != takes


async def test_a_kill_at_any_moment_of_a_start_wins():
    for delay_ms in range(1, 80, 2):
        async with smc30() as r:
            move = asyncio.create_task(r.axis.move(4000, Profile(2000, 20_000, 300)))
            await asyncio.sleep(delay_ms / 1000)
            await r.axis.set("kill", True)
            await move
            status = await r.rest()
            assert status.position == r.stage.position < 50
            assert not status.high_switch


# Homing


@pytest.mark.parametrize(("start", "direction"), [(600, -1), (-400, 1)])
@pytest.mark.parametrize(("asked", "speed"), [(500, 501), (9000, 1999)])
async def test_home_runs_at_the_profiles_speed_if_it_can(start, direction, asked, speed):
    async with smc30() as r:
        await go(r, start)
        await r.axis.set_position(12_345)
        await r.axis.home(direction, Profile(asked, 5000))
        assert r.stage.velocity == direction * speed
        status = await r.rest()
        assert (status.homed, status.at_home, status.position) == (True, True, 0)
        assert r.stage.position == 0
        await r.axis.set_position(5)
        assert (await r.axis.status()).homed
        assert not (await go(r, 6)).homed


async def test_home_from_on_the_sensor_backs_off_and_finds_its_edge():
    async with smc30() as r:
        r.device.indexer.home_width = 30
        await r.axis.home(-1, SLOW)
        assert (await r.rest()).homed
        assert r.stage.position == 30


async def test_home_gives_up_if_the_sensor_does_not_let_go():
    async with smc30() as r:
        r.device.indexer.home_width = 300
        await r.axis.set("home_clearance", 50)
        await r.axis.home(1, SLOW)
        status = await r.rest()
        assert (status.homed, status.position) == (False, -50)
        assert "home_clearance" in status.note


async def test_a_stop_while_backing_off_ends_the_search():
    async with smc30() as r:
        await r.axis.home(-1, SLOW)
        await asyncio.sleep(1)
        await r.axis.stop()
        status = await r.rest()
        assert (status.homed, status.position) == (False, 200)


async def test_home_away_from_the_mark_ends_on_a_switch():
    async with smc30() as r:
        await go(r, 100)
        await r.axis.home(1, FAST)
        status = await r.rest()
        assert (status.homed, status.high_switch, status.position) == (False, True, 5000)


@pytest.mark.parametrize(
    "readings", [{"aborted_home_zeroes": True}, {"counts_while_homing": False}], ids=str
)
@pytest.mark.parametrize("stop", [True, False])
async def test_a_broken_off_search_that_spoils_the_counter_loses_the_position(readings, stop):
    async with smc30(**readings) as r:
        await go(r, 100)
        await r.axis.home(1, FAST)
        await asyncio.sleep(0.3)
        if stop:
            await r.axis.stop()
        status = await r.rest()
        assert "home search" in status.doubt
        assert not status.homed
        await r.axis.set_position(7)
        assert not (await r.axis.status()).doubt


@pytest.mark.parametrize("home_input", [3, 0])
async def test_a_home_input_that_cannot_be_read(home_input):
    async with smc30(None, {"home_input": home_input}, home_on_input_3=False) as r:
        r.device.inputs[2] = True
        await go(r, 100)
        await r.axis.home(-1, SLOW)
        if home_input:
            status = await r.rest()
            assert "home_input" in status.doubt
            assert not status.homed
        else:
            assert (await r.rest()).homed
