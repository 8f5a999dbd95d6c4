"""How often ophyd's race hangs a scan. Run as a module, this is the client."""

import asyncio
import os
import subprocess
import sys
from contextlib import ExitStack

from tests.bench.figures import Figure
from tests.bench.iocs import FIELDS, LIGHT, ioc
from tests.bench.movers import ready
from tests.server import ROOT, running

POINTS = 2000
HUNG_S = 1
SETTLE_S = 0.01
LOADS = ("a quiet machine", "four busy processes a core", "threads switched every 10 µs")


async def race():
    with ioc("can", fields=LIGHT) as server:
        await ready(*server.axes)
        for load in LOADS:
            command = [sys.executable, "-m", __name__, server.axes[0], load]
            output = await asyncio.to_thread(subprocess.check_output, command, cwd=ROOT, text=True)
            bare, settled = output.split()[-2:]
            name = f"hangs in {POINTS:,} points with no settle time, and with one: {load}"
            yield Figure(name, bare, settled)


def hangs(name, settle_s):
    from bluesky import RunEngine
    from bluesky.plan_stubs import mv
    from bluesky.utils import FailedStatus
    from ophyd import EpicsMotor

    engine, count = RunEngine(), 0
    motor = EpicsMotor(name, name="motor", timeout=HUNG_S, settle_time=settle_s)
    motor.wait_for_connection(timeout=30)
    points = iter(range(POINTS))

    def the_rest():
        for point in points:
            yield from mv(motor, 0.1 + point % 2 * FIELDS["MRES"])

    while True:
        try:
            engine(the_rest())
            return count
        except FailedStatus:
            count += 1


def main(name, load):
    with ExitStack() as stack:
        if load == LOADS[1]:
            for _ in range(4 * os.cpu_count()):
                hog = [sys.executable, "-uc", "print('Ready')\nwhile True: pass"]
                stack.enter_context(running(hog, "Ready"))
        if load == LOADS[2]:
            sys.setswitchinterval(1e-5)
        print(hangs(name, 0), hangs(name, SETTLE_S))


if __name__ == "__main__":
    main(*sys.argv[1:])
