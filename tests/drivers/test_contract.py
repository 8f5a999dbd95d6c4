"""What every driver and transport pair must do. Only `Capabilities` tells them apart."""

import asyncio
import random
import re
from contextlib import asynccontextmanager, suppress

import pytest

from drivers.clock import now
from drivers.contract import Access, CommError, DriverError, PowerLost, Profile, Refused
from drivers.links.link import Links
from drivers.registry import find_driver
from tests.drivers.pairs import PAIRS
from tests.drivers.rig import Rig, rig

FAST = Profile(2000, 20_000)
SLOW = Profile(500, 5000)
RESERVED_ON_CONTROLLER = set(
    "type connected message identity first_channel idle_poll_s moving_poll_s predict round_trip "
    "errors retries sim".split()
)
RESERVED_ON_AXIS = set(
    "controller channel strict homing home_forward_position home_reverse_position sim trace "
    "actual_velocity".split()
)

both_ways = pytest.mark.parametrize("direction", [1, -1])
watched_or_not = pytest.mark.parametrize("watched", [True, False], ids=["watched", "unwatched"])


@pytest.fixture(params=PAIRS)
def pair(request):
    return PAIRS[request.param]


def near(r, position):
    return pytest.approx(position, abs=r.axis.capabilities.tolerance_steps)


def switches(status):
    return {1: status.high_switch, -1: status.low_switch}


async def go(r, target, profile=FAST):
    await r.axis.move(target, profile)
    return await r.rest()


async def poll_for(r, duration_s):
    """Let time pass without starving a watchdog."""
    until = now() + duration_s
    while now() < until:
        await asyncio.sleep(min(0.1, r.controller.max_silence_s))
        status = await r.axis.status()
    return status


async def persist(action):
    async with asyncio.timeout(60):
        while True:
            with suppress(CommError):
                return await action()
            await asyncio.sleep(0.1)


@asynccontextmanager
async def restarted(r, pair, settings=None, axis_settings=None):
    """The same device, as the next process finds it."""
    r.links.close()
    await asyncio.sleep(0.1)
    links = Links()
    links.stand_ins = r.links.stand_ins
    controller = find_driver(pair.type)(pair.settings if settings is None else settings, links)
    axis = controller.add_axis(0, pair.axis_settings if axis_settings is None else axis_settings)
    try:
        yield Rig(controller, axis, r.device, links)
    finally:
        links.close()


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


# Moves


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


# Start-up and the marker


async def test_start_up_disturbs_nothing(pair):
    async with rig(pair, connect=False) as r:
        assert await r.controller.identify()
        assert await r.controller.connect() is False
        assert await r.controller.connect() is False
        assert (await r.axis.status()).position == 0
        await r.controller.mark()
        assert await r.controller.connect() is True
        assert r.controller.max_silence_s > 0.1
        await poll_for(r, 0.5)
        assert all(stage.travel == 0 for stage in r.device.stages)


@pytest.mark.parametrize("orderly", [True, False], ids=["released", "killed"])
async def test_the_marker_and_the_counter_outlive_the_process(pair, orderly):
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
            assert await r.controller.connect() is True
            await r.controller.mark()
            assert (await r.axis.status()).moving
            assert (await r.rest()).position == near(r, 2000)
            assert r.stage.position == near(r, 2000)


async def test_a_new_process_learns_of_a_power_cycle(pair):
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
    async with rig(pair) as r:
        await go(r, position)
        await cycle_power(r, watched)
        await expect_power_lost(r)


@watched_or_not
@pytest.mark.parametrize("target", [0, 2000])
async def test_power_cycle_in_motion(pair, target, watched):
    async with rig(pair) as r:
        await go(r, 1000)
        await r.axis.move(target, FAST)
        await asyncio.sleep(0.2)
        await cycle_power(r, watched)
        await expect_power_lost(r)


@watched_or_not
@pytest.mark.parametrize("target", [0, 510])
async def test_power_cycle_just_before_a_move(pair, target, watched):
    async with rig(pair) as r:
        await go(r, 500)
        await cycle_power(r, watched)
        with suppress(PowerLost, CommError):
            await r.axis.move(target, FAST)
        await expect_power_lost(r)


async def test_set_position_does_not_hide_a_power_cycle(pair):
    async with rig(pair) as r:
        await go(r, 500)
        await cycle_power(r, watched=False)
        with suppress(PowerLost, CommError):
            await r.axis.set_position(77)
        await expect_power_lost(r)


async def test_every_axis_learns_of_a_power_cycle(pair):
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
        assert await persist(r.controller.connect) is True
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
    assert failures <= 0.05 * moves


# Parameters and commissioning


def test_parameters_are_declared_sanely(pair):
    driver = find_driver(pair.type)
    assert driver.title
    for owner, reserved in ((driver, RESERVED_ON_CONTROLLER), (driver.axis_type, RESERVED_ON_AXIS)):
        assert len({p.pv_name for p in owner.parameters}) == len(owner.parameters)
        for p in owner.parameters:
            assert re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", p.name)
            assert p.name not in reserved
            assert 0 < len(p.help) <= 100, p.name
            assert "\n" not in p.help, p.name
            assert len(p.choices) <= 16, p.name
            assert all(len(str(choice)) <= 25 for choice in p.choices), p.name
            assert p.low is None or p.high is None or p.low <= p.high, p.name
            assert p.configurable or not p.required, p.name
            assert p.writable or not p.dangerous, p.name
            assert p.access is Access.CONFIG or not p.path, f"a client could choose {p.name}"
            for value in (*p.choices, *([] if p.default is None else [p.default])):
                p.check(value)


def test_bad_settings_are_refused_with_no_event_loop(pair):
    driver = find_driver(pair.type)
    with pytest.raises(Refused, match="no_such_key"):
        driver(pair.settings | {"no_such_key": 1}, Links())
    controller = driver(pair.settings, Links())
    with pytest.raises(Refused, match="no_such_key"):
        controller.add_axis(0, pair.axis_settings | {"no_such_key": 1})
    with pytest.raises(Refused):
        controller.add_axis(driver.channels, pair.axis_settings)
    axis = controller.add_axis(0, pair.axis_settings)
    assert all(axis.parameter(gain).writable for gain in axis.capabilities.gains)
    assert axis.quantise(FAST).steps_per_s > 0


async def read_all(owner):
    for p in owner.parameters:
        if p.access is Access.ACTION or (
            p.access is Access.CONFIG and p.name not in owner.settings
        ):
            with pytest.raises(Refused):
                await owner.get(p.name)
        else:
            yield p, await owner.get(p.name)


async def test_every_parameter_reads_as_declared(pair):
    async with rig(pair) as r:
        for owner in (r.controller, r.axis):
            async for p, value in read_all(owner):
                assert type(value) is p.type, p.name
                assert not p.choices or value in p.choices, p.name
                if not p.writable:
                    with pytest.raises(Refused):
                        await owner.set(p.name, value)
                elif p.access is Access.SETTING:
                    await owner.set(p.name, value)
                    assert await owner.get(p.name) == pytest.approx(value), p.name
        assert r.stage.travel == 0
        assert (await go(r, 100)).position == near(r, 100)


async def test_reading_parameters_does_not_disturb_a_move(pair):
    async with rig(pair) as r:
        await r.axis.move(3000, SLOW)
        rest = asyncio.create_task(r.rest())
        for owner in (r.controller, r.axis):
            for p in owner.parameters:
                with suppress(Refused):  # some controllers answer little while they move
                    await owner.get(p.name)
        assert (await rest).position == near(r, 3000)
        assert r.stage.travel == pytest.approx(3000, abs=r.axis.capabilities.tolerance_steps + 1)


async def test_what_probe_finds_runs(pair):
    driver, steps = find_driver(pair.type), []
    async with rig(pair, connect=False) as first:
        links = Links()
        links.stand_ins = first.links.stand_ins
        link_keys = {key: value for key, value in pair.settings.items() if key != "address"}
        found = await driver.probe(link_keys, links, lambda *step: steps.append(step))
        links.close()
        assert len(found) == 1
        assert found[0].identity
        assert 0 in found[0].channels
        assert steps
        assert all(0 <= done <= total for done, total in steps)
        assert steps[-1][0] == steps[-1][1]
        async with restarted(first, pair, found[0].settings, found[0].axis_settings or {}) as r:
            assert await r.controller.connect() is False
            await r.controller.mark()
            assert not (await r.axis.status()).moving
            assert r.stage.travel == 0


async def test_probe_of_a_dead_link_finds_nothing(pair):
    async with rig(pair, connect=False) as r:
        r.device.faults.unplugged = True
        links, found = Links(), []
        links.stand_ins = r.links.stand_ins
        with suppress(CommError):
            found = await find_driver(pair.type).probe(pair.settings, links, lambda *_: None)
        links.close()
        assert found == []


async def test_console_survives_nonsense(pair):
    async with rig(pair) as r:
        await go(r, 30)
        for line in ("", "?!", "µ°", "?" * 500):
            with suppress(DriverError):
                assert isinstance(await r.controller.console(line), str)
        status = await r.rest()
        assert status.position == near(r, 30)
        assert r.stage.position == near(r, 30)


async def test_report_needs_no_connect_and_changes_nothing(pair):
    async with rig(pair) as first:
        await go(first, 30)
        travel = first.stage.travel
        async with restarted(first, pair) as r:
            report = await r.controller.report()
            assert report
            assert all(question and isinstance(answer, str) for question, answer in report)
            assert await r.controller.connect() is True
            assert (await r.rest()).position == near(r, 30)
            assert r.stage.travel == travel
