"""Start-up, the marker, power cycles and bad lines."""

import asyncio
import random
from contextlib import suppress

import pytest

from drivers.clock import now
from drivers.contract import CommError, PowerLost
from drivers.testing.rig import rig
from drivers.testing.steps import (
    FAST,
    SLOW,
    go,
    marked,
    near,
    needs_marker,
    persist,
    poll_for,
    restarted,
    switches,
)

watched_or_not = pytest.mark.parametrize("watched", [True, False], ids=["watched", "unwatched"])


async def cycle_power(r, watched):
    r.device.power_cycle()
    if not watched:
        await asyncio.sleep(r.device.boot_s + 0.05)


async def expect_power_lost(r):
    """No position comes before `PowerLost`, and after it the usual recovery works."""
    for _ in range(2):
        with pytest.raises(PowerLost):
            await persist(r.axis.status)
    assert await persist(r.controller.connect) is False
    await r.axis.stop()
    await r.rest()
    await r.axis.set_position(r.stage.position)
    await r.controller.mark()
    status = await go(r, 321)
    assert status.position == near(r, 321)
    assert r.stage.position == near(r, 321)
    assert status.enabled
    assert not status.fault


# Start-up and the marker


async def test_start_up_disturbs_nothing(pair):
    async with rig(pair, connect=False) as r:
        assert await r.controller.identify()
        assert await r.controller.connect() is False
        assert await r.controller.connect() is False
        assert (await r.axis.status()).position == 0
        await r.controller.mark()
        assert await r.controller.connect() is marked(pair)
        assert r.controller.max_silence_s > 0.1
        await poll_for(r, 0.5)
        assert all(stage.travel == 0 for stage in r.device.stages)


@pytest.mark.parametrize("orderly", [True, False], ids=["released", "killed"])
async def test_the_marker_and_the_counter_outlive_the_process(pair, orderly):
    needs_marker(pair)
    async with rig(pair) as first:
        await go(first, 250)
        await first.axis.set_position(-1234)
        if orderly:
            await first.controller.release()
            await asyncio.sleep(600)
        travel = first.stage.travel
        async with restarted(first, pair) as r:
            if orderly:  # the marker may have been given back, for a note of what was left
                r.controller.memo, r.axis.memo = first.controller.memo, first.axis.memo
            assert await r.controller.connect() is True
            await r.controller.mark()
            status = await r.axis.status()
            assert status.position == near(r, -1234)
            assert status.enabled
            assert not (status.moving or status.fault)
            assert r.stage.travel == travel
            assert (await go(r, -1200)).position == near(r, -1200)


async def test_a_new_process_lets_a_move_finish(pair):
    async with rig(pair) as first:
        await first.axis.move(2000, SLOW)
        async with restarted(first, pair) as r:
            assert await r.controller.connect() is marked(pair)
            await r.controller.mark()
            assert (await r.axis.status()).moving
            assert (await r.rest()).position == near(r, 2000)
            assert r.stage.position == near(r, 2000)


async def test_a_new_process_learns_of_a_power_cycle(pair):
    needs_marker(pair)
    async with rig(pair) as first:
        await go(first, 250)
        await cycle_power(first, watched=False)
        async with restarted(first, pair) as r:
            assert await persist(r.controller.connect) is False
            assert not (await r.axis.status()).moving


# Power cycles and bad lines


@watched_or_not
@pytest.mark.parametrize("position", [0, 500])
async def test_power_cycle_at_rest(pair, position, watched):
    needs_marker(pair)
    async with rig(pair) as r:
        await go(r, position)
        await cycle_power(r, watched)
        await expect_power_lost(r)


@watched_or_not
@pytest.mark.parametrize("target", [0, 2000])
async def test_power_cycle_in_motion(pair, target, watched):
    needs_marker(pair)
    async with rig(pair) as r:
        await go(r, 1000)
        await r.axis.move(target, FAST)
        await asyncio.sleep(0.2)
        await cycle_power(r, watched)
        await expect_power_lost(r)


@watched_or_not
@pytest.mark.parametrize("target", [0, 510])
async def test_power_cycle_just_before_a_move(pair, target, watched):
    needs_marker(pair)
    async with rig(pair) as r:
        await go(r, 500)
        await cycle_power(r, watched)
        with suppress(PowerLost, CommError):
            await r.axis.move(target, FAST)
        await expect_power_lost(r)


async def test_set_position_does_not_hide_a_power_cycle(pair):
    needs_marker(pair)
    async with rig(pair) as r:
        await go(r, 500)
        await cycle_power(r, watched=False)
        with suppress(PowerLost, CommError):
            await r.axis.set_position(77)
        await expect_power_lost(r)


async def test_every_axis_learns_of_a_power_cycle(pair):
    needs_marker(pair)
    async with rig(pair, connect=False) as r:
        if r.controller.channels == 1:
            pytest.skip("there is only one axis")
        other = r.controller.add_axis(r.controller.channels - 1, pair.axis_settings)
        await r.controller.connect()
        await r.controller.mark()
        await other.move(-300, FAST)
        await go(r, 600)
        assert (await other.status()).position == near(r, -300)
        assert r.device.stages[-1].position == near(r, -300)
        await cycle_power(r, watched=False)
        for axis in (r.axis, other):
            with pytest.raises(PowerLost):
                await persist(axis.status)


async def test_unplugging(pair):
    async with rig(pair) as r:
        await go(r, 500)
        r.device.faults.unplugged = True
        for action in (r.axis.status, r.axis.stop, r.controller.identify):
            asked = now()
            with pytest.raises(CommError):
                await action()
            assert now() - asked < 1.5
        with pytest.raises(CommError):
            await r.axis.move(900, FAST)
        await asyncio.sleep(10)

        r.device.faults.unplugged = False
        assert await persist(r.controller.connect) is marked(pair)
        await r.controller.mark()
        status = await r.axis.status()
        assert status.position == near(r, 500)
        assert not (status.moving or status.fault)
        assert (await go(r, 600)).position == near(r, 600)


async def test_no_move_goes_wrong_on_a_bad_line(pair, long_form):
    moves, failures, rng = 1000 if long_form else 200, 0, random.Random(1)
    async with rig(pair) as r:
        faults, slack = r.device.faults, 2 * r.axis.capabilities.tolerance_steps + 1
        faults.loss_rate, faults.late_rate, faults.duplicate_rate = 0.15, 0.02, 0.02
        for _ in range(moves):
            start, travel = r.stage.position, r.stage.travel
            target = rng.choice([0, start + 1, rng.randint(-60, 60), rng.randint(-60, 60)])
            try:
                await r.axis.move(target, rng.choice([FAST, FAST, FAST, SLOW]))
            except CommError:
                failures += 1
                await persist(r.axis.stop)
                status = await persist(r.rest)
            else:
                status = await persist(r.rest)
                assert status.position == near(r, target)
            assert not (r.stage.moving or status.fault or any(switches(status).values()))
            assert status.position == near(r, r.stage.position)
            assert r.stage.travel - travel <= abs(target - start) + slack
        assert r.controller.link.health.errors > 0
    assert failures <= 0.05 * moves, "if a move has no answer, find out whether it was taken"
