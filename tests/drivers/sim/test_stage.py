import asyncio
import math
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.clock import now
from drivers.sim.clock import run_virtual
from drivers.sim.stage import Stage

both_ways = pytest.mark.parametrize("sign", [1, -1])


class Watched(Stage):
    """Notes the time of each end, and whether it was a trip."""

    def __init__(self):
        super().__init__()
        self.ends = []

    def ended(self, tripped):
        self.ends.append((pytest.approx(self.time), tripped))

    async def at(self, time_s):
        await asyncio.sleep(time_s - now())
        return self.position, round(self.velocity)


async def test_the_virtual_clock_jumps_over_a_day():
    started = time.monotonic()
    await asyncio.sleep(86_400)
    assert now() == 86_400
    assert time.monotonic() - started < 3600


@both_ways
async def test_a_long_move_is_a_trapezoid(sign):
    stage = Watched()
    stage.move_to(sign * 3000, 1000, 1000, then=stage.ended)
    for time_s, position, speed in [(0.5, 125, 500), (2, 1500, 1000), (3.5, 2875, 500)]:
        assert await stage.at(time_s) == (sign * position, sign * speed)
        assert stage.moving
    assert await stage.at(10) == (sign * 3000, 0)
    assert (stage.ends, stage.moving, stage.starts) == ([(4, False)], False, 1)
    assert stage.travel == pytest.approx(3000)


async def test_a_short_move_is_a_triangle():
    stage = Watched()
    stage.move_to(250, 1000, 1000, then=stage.ended)
    assert await stage.at(0.5) == (125, 500)
    assert await stage.at(2) == (250, 0)
    assert stage.ends == [(1, False)]


async def test_a_start_speed_is_taken_and_left_with_no_ramp():
    stage = Watched()
    stage.move_to(1750, 1000, 1000, 500, then=stage.ended)
    assert await stage.at(0.1) == (55, 600)
    assert await stage.at(3) == (1750, 0)
    assert stage.ends == [(2, False)]


async def test_a_move_of_no_length_ends_at_once_and_is_no_start():
    stage = Watched()
    stage.move_to(0, 1000, 1000, then=stage.ended)
    assert (stage.moving, stage.ends, stage.starts) == (False, [(0, False)], 0)


async def test_a_new_target_too_near_to_stop_at_is_overshot_and_returned_to():
    stage = Watched()
    stage.move_to(math.inf, 1000, 1000)
    assert await stage.at(2) == (1500, 1000)
    stage.move_to(1750, 1000, 1000, then=stage.ended)
    assert await stage.at(3) == (2000, 0)
    assert await stage.at(9) == (1750, 0)
    assert (stage.ends, stage.starts) == ([(4, False)], 1)
    assert stage.travel == pytest.approx(2250)


async def test_braking_ramps_and_halting_does_not():
    braked, halted = Watched(), Watched()
    for stage in (braked, halted):
        stage.move_to(-math.inf, 1000, 1000, then=stage.ended)
    await asyncio.sleep(2)
    braked.brake(2000, then=braked.ended)
    halted.halt()
    assert (await braked.at(5), braked.ends) == ((-1750, 0), [(2.5, False)])
    assert (await halted.at(5), halted.ends) == ((-1500, 0), [])


@both_ways
@pytest.mark.parametrize(("edge", "time_s"), [(125, 0.5), (1500, 2), (2875, 3.5)])
async def test_a_trip_is_exact_however_late_anyone_looks(sign, edge, time_s):
    stage = Watched()
    stage.low_switch, stage.high_switch = -edge, edge
    stage.move_to(sign * 3000, 1000, 1000, trip=(-edge, edge), then=stage.ended)
    assert await stage.at(100) == (sign * edge, 0)
    assert stage.ends == [(time_s, True)]
    assert (stage.at_low_switch, stage.at_high_switch) == (sign < 0, sign > 0)


async def test_beyond_a_trip_only_the_way_back_is_open():
    stage = Watched()
    stage.move_to(100, 1000, 1000, trip=(-900, -10), then=stage.ended)
    assert (await stage.at(1), stage.ends, stage.starts) == ((0, 0), [(0, True)], 0)
    stage.move_to(-250, 1000, 1000, trip=(-900, -10))
    assert await stage.at(3) == (-250, 0)


async def test_a_callback_carries_on_from_the_moment_and_speed_of_the_trip():
    stage = Watched()
    stage.move_to(
        math.inf, 1000, 1000, trip=(-1, 1500), then=lambda _: stage.brake(1000, then=stage.ended)
    )
    assert await stage.at(100) == (2000, 0)
    assert (stage.ends, stage.starts) == ([(3, False)], 1)


async def test_a_jam_loses_the_steps_made_meanwhile():
    stage = Watched()
    stage.move_to(3000, 1000, 1000)
    await asyncio.sleep(1)
    stage.jam()
    assert (await stage.at(2), stage.demand) == ((500, 1000), 1500)
    stage.jam(False)
    assert (await stage.at(5), stage.demand) == ((2000, 0), 3000)


async def test_a_stage_that_jams_on_its_way_meets_no_switch():
    stage = Watched()
    stage.move_to(3000, 1000, 1000, trip=(-1, 1000), then=stage.ended)
    await asyncio.sleep(1)
    stage.jam()
    assert (await stage.at(9), stage.demand, stage.ends) == ((500, 0), 3000, [(4, False)])


async def test_a_stage_that_is_freed_on_its_way_meets_its_switch():
    stage = Watched()
    stage.jam()
    stage.move_to(math.inf, 1000, 1000, trip=(-1, 1000), then=stage.ended)
    await asyncio.sleep(2)
    stage.jam(False)
    assert (await stage.at(9), stage.demand, stage.ends) == ((1000, 0), 2500, [(3, True)])


async def test_a_push_moves_the_stage_but_not_the_demand():
    stage = Watched()
    stage.push_to(700)
    assert (stage.position, stage.demand, stage.travel) == (700, 0, 0)
    stage.move_to(3000, 1000, 1000, trip=(-1, 2000))
    assert await stage.at(1) == (1200, 1000)
    stage.push_to(1900)
    assert (await stage.at(9), stage.demand) == ((2000, 0), 600)


@given(
    st.lists(
        st.tuples(st.integers(-3000, 3000), st.floats(50, 5000), st.floats(0, 1)),
        min_size=1,
        max_size=4,
    ),
    st.floats(1000, 1e5),
)
def test_any_run_of_targets_is_smooth_and_ends_at_the_last(moves, acceleration):
    async def play():
        stage = Stage()
        for target, speed, duration_s in moves:
            stage.move_to(target, speed, acceleration)
            for _ in range(5):
                position, velocity, step_s = stage.position, stage.velocity, duration_s / 5
                await asyncio.sleep(step_s)
                assert abs(stage.velocity - velocity) <= acceleration * step_s + 0.01
                drift = stage.position - position - velocity * step_s
                assert abs(drift) <= acceleration * step_s**2 / 2 + 1.01
        await asyncio.sleep(1000)
        assert (stage.position, stage.moving) == (moves[-1][0], False)

    run_virtual(play())
