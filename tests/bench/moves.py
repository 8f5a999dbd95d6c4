"""From a put to its completion, and from STOP to the wire."""

import asyncio
import random
import re
import time

import aioca
import numpy as np

from drivers.contract import Profile
from drivers.links.link import Links
from drivers.polling.prediction import travel_time_s
from drivers.registry import find_driver
from tests.bench.figures import Figure, median_and_p99_ms, ratio, spread
from tests.bench.floors import SMSIPC_READ_S, floor_s
from tests.bench.iocs import BASELINE, FIELDS, LIGHT, ioc
from tests.bench.movers import Mover, in_turns, ready
from tests.drivers.pairs import PAIRS

STEP = FIELDS["MRES"]
# The steps of a move, the moves of a round, and how many go one way.
KINDS = {"10 steps": (10, 20, 200), "turning round": (10, 20, 1), "500 steps": (500, 5, 8)}
START = 0.1  # a move from or to the count of a restart takes one more read
DEAD_TIME_MS = (2.5, 10)


def motion_s(name, steps):
    """The ramp that the controller really runs, and a servo's in-position time."""
    pair, speed = PAIRS[name], FIELDS["VELO"] / STEP
    axis = find_driver(pair.type)(pair.settings, Links()).add_axis(0, pair.axis_settings)
    profile = axis.quantise(Profile(speed, speed / FIELDS["ACCL"]))
    return travel_time_s(steps, profile) + axis.capabilities.settle_s


def over_the_floor(name, steps, mover, seconds):
    turns = mover.turn_after == 1
    floors = [floor_s(name, steps, round(target / STEP), turns) for target in mover.targets]
    return seconds.ravel() - motion_s(name, steps) - floors, np.median(floors)


async def dead_time():
    for name in PAIRS:
        with ioc(name) as ours, ioc(name, controller_keys=BASELINE) as plain:
            for kind, (steps, per_round, one_way) in KINDS.items():
                await ready(*ours.axes, *plain.axes)
                await aioca.caput([*ours.axes, *plain.axes], [START] * 2, wait=True, timeout=60)
                movers = (
                    Mover(ours.axes[0], steps * STEP, per_round, one_way),
                    Mover(plain.axes[0], steps * STEP, 1, one_way, warm_up=1),
                )
                times = await in_turns(*movers)
                (dead, floor), (baseline, _) = (
                    over_the_floor(name, steps, *each) for each in zip(movers, times, strict=True)
                )
                yield Figure(
                    f"{name}, {kind}: over a floor of {1000 * floor:.1f} ms",
                    spread(dead),
                    f"{1000 * np.median(baseline):.0f} ms",
                    ratio(times[1], times[0]),
                    "{} / {} ms".format(*DEAD_TIME_MS),
                    all(np.less_equal(median_and_p99_ms(dead), DEAD_TIME_MS)),
                )


async def one_step(other=None):
    """Beside the same IOC at a fixed poll, or else the motor `other` of any IOC."""
    with ioc("can", fields=LIGHT) as ours, ioc("can", 1, BASELINE, LIGHT) as plain:
        rival = other or plain.axes[0]
        step = abs(await aioca.caget(f"{rival}.MRES", timeout=60))
        times = await in_turns(Mover(ours.axes[0], STEP, 30, 1), Mover(rival, step, 10, 1))
    yield Figure("one step on CAN", *map(spread, times), ratio(times[1], times[0]))


async def stops():
    rng, delays = random.Random(0), []
    with ioc("smsipc", 6) as running:
        await ready(*running.axes)
        first, simulators = running.axes[0], running.simulators
        await aioca.caput(running.axes, 300, repeat_value=True)
        await aioca.connect(f"{first}.STOP")
        for _ in range(100):
            await aioca.caput(first, 300)
            await asyncio.sleep(rng.uniform(0.15, 0.25))
            sent = time.monotonic()
            await aioca.caput(f"{first}.STOP", 1)
            await asyncio.sleep(0.05)
            while not await aioca.caget(f"{first}.DMOV"):
                await asyncio.sleep(0.01)
            seen = map(float, re.findall(r"stop (\S+)", simulators.output))
            delays.append(min(at for at in seen if at > sent) - sent)
    allowed_s = SMSIPC_READ_S + 0.003
    yield Figure(
        "STOP to the wire, six axes moving on one line",
        spread(delays),
        target=f"p99 {1000 * allowed_s:.1f} ms",
        met=np.percentile(delays, 99) <= allowed_s,
    )
