import math
import statistics

import pytest

from drivers.clock import now
from drivers.contract import Profile
from drivers.polling.prediction import Predictor, travel_time_s
from tests.drivers.pairs import PAIRS
from tests.ioc.station import motor

ROUND_TRIP_S = 0.01


@pytest.mark.parametrize(
    ("steps", "start", "seconds"), [(1000, 0, 1.1), (25, 0, 0.1), (1000, 1000, 1), (0, 0, 0)]
)
def test_the_time_of_a_trapezoid(steps, start, seconds):
    assert travel_time_s(steps, Profile(1000, 10_000, start)) == pytest.approx(seconds)


def delays(true_ends_s):
    """How long after each move's true end, counted from its nominal one, it is found done."""
    predictor = Predictor()
    for true_end_s in true_ends_s:
        first_s = predictor.correction_s(1, ROUND_TRIP_S)
        misses = max(math.ceil((true_end_s - first_s) / ROUND_TRIP_S), 0)
        done_s = first_s + misses * ROUND_TRIP_S
        predictor.learn(1, done_s - ROUND_TRIP_S if misses else None, done_s)
        yield done_s - true_end_s, misses


@pytest.mark.parametrize("error_s", [-0.08, -0.004, 0.007, 0.3])
def test_a_wrong_profile_is_learnt(error_s):
    late, misses = zip(*list(delays([error_s] * 100))[30:], strict=True)
    assert statistics.median(late) < 0.003
    assert sum(misses) < 10


def test_one_hiccup_does_not_slow_the_moves_after_it():
    late = [delay for delay, _ in delays([0] * 50 + [0.1] + [0] * 20)]
    assert max(late[51:]) < 0.005


@pytest.mark.parametrize("pair", PAIRS)
async def test_a_move_is_found_done_within_a_few_transactions_of_its_end(pair):
    async with motor(pair) as m:
        can, dead = m.live.axis.capabilities, []
        motion_s = travel_time_s(10, m.live.axis.quantise(Profile(2000, 20_000))) + can.settle_s
        for target in range(100, 500, 10):
            started = now()
            await m.put(RVAL=target)
            dead.append(now() - started - motion_s)
        assert statistics.median(dead) < 5 * m.controller.controller.link.health.round_trip_s
