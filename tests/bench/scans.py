"""Bluesky scans of one step a point, with no detector. Run as a module, this is their client."""

import asyncio
import json
import subprocess
import sys
import time

import numpy as np

from tests.bench.figures import Figure, middle_and_range
from tests.bench.iocs import BASELINE, FIELDS, LIGHT, ioc
from tests.bench.movers import ROUNDS, ready
from tests.server import ROOT

POINTS = (100, 15)  # of our scans, and of the slower rival's
HUNG_S = 5


async def scans(other=None):
    cases = [("CAN", "can", LIGHT, 8)] + [("SMSIPC", "smsipc", FIELDS, None)] * (not other)
    for title, name, fields, target in cases:
        with ioc(name, fields=fields) as ours, ioc(name, 1, BASELINE, fields) as plain:
            axes = (ours.axes[0], other or plain.axes[0])
            await ready(*axes)
            command = [sys.executable, "-m", __name__, *axes]
            output = await asyncio.to_thread(subprocess.check_output, command, cwd=ROOT)
        times_ms, hangs = json.loads(output.splitlines()[-1])
        ratios = np.divide(times_ms[1], times_ms[0])
        yield Figure(
            f"a bluesky point on {title}, no settle time; {hangs} scans hung",
            *(middle_and_range(each, unit=" ms") for each in times_ms),
            middle_and_range(ratios, unit="x"),
            f"{target}x" if target else "",
            np.median(ratios) >= (target or 0),
        )


def scan_in_turns(names):
    """A scan that ophyd's race has hung is counted, and made again."""
    from bluesky import RunEngine
    from bluesky.plans import scan
    from bluesky.utils import FailedStatus
    from ophyd import EpicsMotor

    engine, times_ms, hangs = RunEngine(), [[] for _ in names], 0
    motors = [EpicsMotor(name, name="motor", timeout=HUNG_S) for name in names]
    for motor in motors:
        motor.wait_for_connection(timeout=30)
    for round_ in range(ROUNDS + 1):
        for motor, points, times in zip(motors, POINTS, times_ms, strict=True):
            while len(times) <= round_:
                step = abs(motor.user_setpoint.cl.caget(f"{motor.prefix}.MRES")) * (-1) ** round_
                here, started = motor.user_setpoint.get(), time.perf_counter()
                try:
                    engine(scan([], motor, here + step, here + points * step, points))
                    times.append(1000 * (time.perf_counter() - started) / points)
                except FailedStatus:
                    hangs += 1
    print(json.dumps([[times[1:] for times in times_ms], hangs]))


if __name__ == "__main__":
    scan_in_turns(sys.argv[1:])
