"""Dead time: from a put to its completion, less the motion itself."""

import asyncio
import os
import random
import re
import subprocess
import sys
import time

import aioca
import numpy as np

from drivers.contract import Profile
from drivers.links.link import Links
from drivers.polling.prediction import travel_time_s
from drivers.registry import find_driver
from tests.bench.figures import Figure, median_and_p99_ms, spread
from tests.bench.floors import SMSIPC_READ_S, floor_s
from tests.bench.iocs import BASELINE, FIELDS, ioc
from tests.drivers.pairs import PAIRS
from tests.server import serve

WARM_UP = 10  # moves, during which the IOC learns its prediction
LENGTHS = {"short": (10, 300), "long": (500, 100)}  # steps, and how many moves
SCAN = """
import sys, time
from bluesky import RunEngine
from bluesky.plans import scan
from ophyd import EpicsMotor
# With no settle time at all, a race in ophyd hangs the scan now and then.
motor, engine = EpicsMotor(sys.argv[1], name="motor", settle_time=0.002), RunEngine()
motor.wait_for_connection(timeout=30)
motor.move(0.001)
started = time.perf_counter()
engine(scan([], motor, 0.002, 0.101, 100))
print(time.perf_counter() - started)
"""


async def ready(*axes):
    for axis in axes:
        while await aioca.caget(f"{axis}.SEVR", timeout=60):
            await asyncio.sleep(0.01)


async def time_moves(axis, steps, count, turn_after=sys.maxsize, warm_up=WARM_UP):
    """Return each move's target, and the time from its put to its completion."""
    await ready(axis)
    target, targets, seconds = int(await aioca.caget(f"{axis}.RVAL")), [], []
    for number in range(warm_up + count):
        target += -steps if number // turn_after % 2 else steps
        started = time.perf_counter()
        await aioca.caput(f"{axis}.RVAL", target, wait=True, timeout=60)
        seconds.append(time.perf_counter() - started)
        targets.append(target)
    assert await aioca.caget(f"{axis}.RRBV") == target
    return targets[warm_up:], np.array(seconds[warm_up:])


def motion_s(name, steps, ramp_s=FIELDS["ACCL"]):
    """The ramp that the controller really runs, and a servo's in-position time."""
    pair, speed = PAIRS[name], FIELDS["VELO"] / FIELDS["MRES"]
    axis = find_driver(pair.type)(pair.settings, Links()).add_axis(0, pair.axis_settings)
    profile = axis.quantise(Profile(speed, speed / ramp_s))
    return travel_time_s(steps, profile) + axis.capabilities.settle_s


async def dead_time():
    for name in PAIRS:
        for length, (steps, count) in LENGTHS.items():
            with ioc(name) as ours:
                ours_axis = ours.axes[0]
                turn = 8 if name == "sm32" else sys.maxsize  # that stage's switches are near
                targets, seconds = await time_moves(ours_axis, steps, count, turn)
            with ioc(name, 1, BASELINE) as plain:
                _, baseline = await time_moves(plain.axes[0], steps, 7, turn, warm_up=1)
            motion, floors = (
                motion_s(name, steps),
                np.array([floor_s(name, steps, t) for t in targets]),
            )
            median, p99 = median_and_p99_ms(seconds - motion - floors)
            yield Figure(
                f"dead time over the floor, {name}, {length}",
                spread(seconds - motion - floors),
                f"{1000 * np.median(floors):.1f} ms",
                f"{1000 * np.median(baseline - motion - np.median(floors)):.1f} ms",
                "5 / 20 ms",
                bool(median <= 5 and p99 <= 20),
            )


async def other_ioc(axis):
    """The motion is worked out from the record's fields, since its controller is unknown."""
    names = [f"{axis}.{field}" for field in ("MRES", "VELO", "VBAS", "ACCL")]
    step, speed, base, ramp_s = map(abs, await aioca.caget(names))
    profile = Profile(speed / step, (speed - base or speed) / ramp_s / step, base / step)
    for length, (steps, count) in {"one-step": (1, 100), **LENGTHS}.items():
        _, seconds = await time_moves(axis, steps, min(count, 100), turn_after=1)
        yield Figure(f"put to completion, {length}", spread(seconds))
        yield Figure(f"dead time, {length}", spread(seconds - travel_time_s(steps, profile)))


async def one_step():
    with serve("demo", env=dict(os.environ)):
        for name in ("can", "sm32"):
            _, seconds = await time_moves(f"DEMO:{name}:m1", 1, 300)
            floor = f"{1000 * floor_s(name, 1, 100):.1f} ms"
            met = bool(np.median(seconds) < 0.01)
            yield Figure(f"one step on the demo's {name}", spread(seconds), floor, "", "10 ms", met)


def scan_s(axis):
    command = [sys.executable, "-c", SCAN, axis]
    done = subprocess.run(command, capture_output=True, check=True, timeout=60)
    return float(done.stdout.split()[-1])


async def scans():
    for name, ramp_s, target in (("smsipc", 0.1, 2.5), ("can", 0.1, 5), ("can", 0.002, 5)):
        seconds = []
        for keys in ({}, BASELINE):
            with ioc(name, 1, keys) as running:
                await ready(running.axes[0])
                await aioca.caput(f"{running.axes[0]}.ACCL", ramp_s, wait=True)
                seconds.append(scan_s(running.axes[0]))
        ours, baseline = seconds
        yield Figure(
            f"100-point bluesky scan, {name}, ACCL {ramp_s}",
            f"{ours:.2f} s, {baseline / ours:.1f}x",
            f"{100 * (floor_s(name, 1, 100) + motion_s(name, 1, ramp_s)):.2f} s",
            f"{baseline:.2f} s",
            f"{target}x",
            baseline / ours >= target,
        )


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
        "STOP to the wire, six axes moving",
        spread(delays),
        f"{1000 * SMSIPC_READ_S:.1f} ms",
        "",
        f"{1000 * allowed_s:.1f} ms",
        bool(np.percentile(delays, 99) <= allowed_s),
    )
