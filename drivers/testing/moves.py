"""Moves, switches, and what only some controllers offer."""

import asyncio
from contextlib import suppress

import pytest

from drivers.clock import now
from drivers.contract import Profile, Refused
from drivers.testing.rig import rig
from drivers.testing.steps import (
    FAST,
    SLOW,
    go,
    near,
    poll_for,
    restarted,
    switches,
)

both_ways = pytest.mark.parametrize("direction", [1, -1])


async def test_starts_enabled_at_zero(pair):
    async with rig(pair) as r:
        asked = now()
        status = await r.axis.status()
        assert status.position == 0
        assert status.enabled
        assert not (status.moving or status.fault or status.stalled or status.homed)
        assert not any(switches(status).values())
        assert asked <= status.time <= now()


async def test_moves_end_at_their_targets(pair):
    async with rig(pair) as r:
        for target in (1000, 1001, 1000, -700, -700, 0, 13, 119):
            status = await go(r, target)
            assert status.position == near(r, target)
            assert r.stage.position == near(r, target)
            assert not (r.stage.moving or status.fault or any(switches(status).values()))


async def test_move_returns_at_once_and_readbacks_carry_their_time(pair):
    async with rig(pair) as r:
        await r.axis.move(4000, FAST)
        assert r.stage.position < 500
        await asyncio.sleep(0.4)
        for _ in range(3):
            status = await r.axis.status()
            assert status.moving
            since_sampled = r.stage.velocity * (now() - status.time)
            assert status.position + since_sampled == pytest.approx(r.stage.position, abs=20)


async def test_status_if_done_never_says_done_early(pair):
    async with rig(pair) as r, asyncio.timeout(10):
        await r.axis.move(400, FAST)
        while (status := await r.axis.status_if_done()) is None or status.moving:
            await asyncio.sleep(0.005)
        assert not r.stage.moving
        assert status.position == near(r, 400)


async def test_a_target_out_of_range_is_refused(pair):
    async with rig(pair) as r:
        able = r.axis.capabilities
        for position in (able.min_position - 1, able.max_position + 1):
            with pytest.raises(Refused):
                await r.axis.move(position, FAST)
            with pytest.raises(Refused):
                await r.axis.set_position(position)
        assert (await r.rest()).position == 0
        assert r.stage.travel == 0


@pytest.mark.parametrize("speed", [500, 1234, 2000])
async def test_quantise_tells_what_will_run(pair, speed):
    async with rig(pair) as r:
        wanted = Profile(speed, speed / 0.1)
        promised = r.axis.quantise(wanted)
        assert promised.steps_per_s == pytest.approx(speed, rel=0.05)
        assert promised.steps_per_s2 == pytest.approx(wanted.steps_per_s2, rel=0.5)
        await r.axis.move(speed, wanted)
        await asyncio.sleep(0.5)
        assert r.stage.velocity == pytest.approx(promised.steps_per_s, rel=0.01)


async def test_quantise_stays_within_the_capabilities(pair):
    async with rig(pair) as r:
        able = r.axis.capabilities
        assert able.min_position < -5000 < 5000 < able.max_position
        assert 0 < able.min_steps_per_s <= 500 < 2000 <= able.max_steps_per_s
        for speed in (1e-3, 1, 777, 1e9):
            for acceleration in (1e-3, 1e4, 1e12):
                got = r.axis.quantise(Profile(speed, acceleration, speed / 4))
                assert able.min_steps_per_s <= got.steps_per_s * (1 + 1e-9)
                assert got.steps_per_s <= able.max_steps_per_s * (1 + 1e-9)
                assert got.steps_per_s2 > 0
                assert 0 <= got.start_steps_per_s <= got.steps_per_s


async def test_stop_ends_a_move_for_good(pair):
    async with rig(pair) as r:
        await r.axis.move(4500, FAST)
        await asyncio.sleep(0.4)
        await r.axis.stop()
        stopped = await r.rest()
        assert 0 < stopped.position < 2000
        later = await poll_for(r, 1)
        assert later.position == near(r, stopped.position)
        assert later.position == near(r, r.stage.position)
        assert later.enabled
        assert not (later.moving or later.fault or any(switches(later).values()))
        assert (await go(r, 100)).position == near(r, 100)


async def test_stop_at_rest_is_harmless(pair):
    async with rig(pair) as r:
        await go(r, 50)
        await r.axis.stop()
        status = await r.rest()
        assert status.position == near(r, 50)
        assert status.enabled
        assert not (status.fault or any(switches(status).values()))


async def test_stop_works_before_connect(pair):
    async with rig(pair) as first:
        await first.axis.move(4500, SLOW)
        async with restarted(first, pair) as r:
            await r.axis.stop()
            await asyncio.sleep(0.5)
            assert not r.stage.moving
            assert r.stage.position < 1000


async def test_set_position_moves_nothing(pair):
    async with rig(pair) as r:
        for position in (1234, 0, -4321):
            await r.axis.set_position(position)
            status = await r.axis.status()
            assert (status.position, status.moving) == (position, False)
        assert r.stage.travel == 0
        assert (await go(r, -4300)).position == near(r, -4300)
        assert r.stage.position == near(r, 21)


async def test_an_interrupted_move_is_stopped_and_leaves_no_stale_cache(pair):
    async with rig(pair) as r:
        for delay_s in (0, 0.0005, 0.002, 0.004, 0.007, 0.012, 0.02, 0.035, 0.06, 0.1, 0.2):
            move = asyncio.create_task(r.axis.move(-4000, SLOW))
            await asyncio.sleep(delay_s)
            move.cancel()
            with suppress(asyncio.CancelledError):
                await move
            await r.axis.stop()
            await r.rest()
            status = await poll_for(r, 0.2)
            assert not (status.moving or r.stage.moving or any(switches(status).values()))
            assert status.position == near(r, r.stage.position)
            assert status.position > -500

            await r.axis.move(1000, FAST)
            await asyncio.sleep(0.25)
            assert r.stage.velocity == pytest.approx(r.axis.quantise(FAST).steps_per_s, rel=0.01)
            assert (await r.rest()).position == near(r, 1000)
            await go(r, 0)


async def test_an_interrupted_status_does_no_harm(pair):
    async with rig(pair) as r:
        for step, delay_s in enumerate((0.0005, 0.002, 0.005, 0.01, 0.02, 0.04), start=1):
            await r.axis.move(10 * step, FAST)
            await asyncio.sleep(0.2)
            with suppress(TimeoutError):
                await asyncio.wait_for(r.axis.status(), delay_s)
            status = await r.rest()
            assert status.position == near(r, 10 * step)
            assert not (status.fault or any(switches(status).values()))


# Switches, and what only some controllers offer


@both_ways
async def test_a_switch_ends_a_move_and_lets_the_axis_leave(pair, direction):
    async with rig(pair) as r:
        r.stage.low_switch, r.stage.high_switch = -600, 600
        status = await go(r, direction * 3000)
        assert switches(status) == {direction: True, -direction: False}
        assert 600 <= direction * r.stage.position < 900
        assert status.position == near(r, r.stage.position)
        assert switches(await poll_for(r, 0.3))[direction]

        status = await go(r, direction * 100)
        assert status.position == near(r, direction * 100)
        assert not (status.fault or any(switches(status).values()))


async def test_a_move_does_not_resume_when_its_switch_lets_go(pair):
    async with rig(pair) as r:
        r.stage.high_switch = 300
        halted = await go(r, 3000)
        r.stage.high_switch = 5000
        status = await poll_for(r, 1)
        assert not status.moving
        assert r.stage.position == near(r, halted.position)


@both_ways
async def test_readable_switches_show_with_no_move(pair, direction):
    async with rig(pair) as r:
        if not r.axis.capabilities.readable_switches:
            pytest.skip("the switches are inferred")
        setattr(r.stage, "high_switch" if direction > 0 else "low_switch", -direction)
        assert switches(await poll_for(r, 2.5)) == {direction: True, -direction: False}


@both_ways
async def test_jog(pair, direction):
    async with rig(pair) as r:
        if not r.axis.capabilities.jog:
            with pytest.raises(Refused):
                await r.axis.jog(direction, SLOW)
            return
        await r.axis.jog(direction, SLOW)
        assert (await poll_for(r, 0.5)).moving
        speed = r.axis.quantise(SLOW).steps_per_s
        assert r.stage.velocity == pytest.approx(direction * speed, rel=0.01)
        await r.axis.stop()
        status = await r.rest()
        assert status.position == near(r, r.stage.position)
        assert not any(switches(status).values())

        r.stage.low_switch, r.stage.high_switch = -1500, 1500
        await r.axis.jog(direction, FAST)
        assert switches(await r.rest())[direction]
        assert (await go(r, 10)).position == near(r, 10)
        assert r.stage.position == near(r, 10)


async def test_home_ends_at_a_repeatable_mark(pair):
    async with rig(pair) as r:
        if not r.axis.capabilities.home:
            with pytest.raises(Refused):
                await r.axis.home(-1, SLOW)
            return
        r.stage.low_switch = -600
        marks = []
        for start in (300, 777):
            await r.axis.set_position(r.stage.position)
            assert not (await go(r, start)).homed
            await r.axis.home(-1, SLOW)
            assert (await r.rest()).homed
            marks.append(r.stage.position)
        assert marks[0] == pytest.approx(marks[1], abs=2 * r.axis.capabilities.tolerance_steps + 1)
        await r.axis.set_position(0)
        assert (await go(r, 100)).position == near(r, 100)
        assert r.stage.position == near(r, marks[1] + 100)


async def test_a_stopped_home_is_not_homed(pair):
    async with rig(pair) as r:
        if not r.axis.capabilities.home:
            pytest.skip("there is no home search")
        await go(r, 2000)
        await r.axis.home(-1, SLOW)
        assert (await poll_for(r, 0.3)).moving
        await r.axis.stop()
        assert not (await r.rest()).homed
        assert not r.stage.moving


async def test_enable(pair):
    async with rig(pair) as r:
        if not r.axis.capabilities.enable:
            with pytest.raises(Refused):
                await r.axis.enable(False)
            return
        await go(r, 40)
        await r.axis.enable(False)
        assert not (await r.rest()).enabled
        await r.controller.connect()
        await r.controller.mark()
        assert not (await r.rest()).enabled
        await r.axis.enable(True)
        status = await r.rest()
        assert status.enabled
        assert status.position == near(r, 40)
        assert (await go(r, 80)).position == near(r, 80)
        assert r.stage.position == near(r, 80)


@pytest.mark.parametrize("target", [2500, -200])
async def test_retarget(pair, target):
    async with rig(pair) as r:
        if not r.axis.capabilities.retarget:
            pytest.skip("a move must be stopped first")
        await r.axis.move(2000, FAST)
        await asyncio.sleep(0.3)
        assert (await go(r, target)).position == near(r, target)
        assert r.stage.position == near(r, target)
        assert r.stage.travel < 2600
