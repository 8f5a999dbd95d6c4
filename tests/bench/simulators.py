"""Simulators at true wire speed, each on a pty of its own, in a process of their own."""

import asyncio
import json
import os
import sys
import time
import tty
from contextlib import contextmanager

from drivers import clock
from drivers.links.link import Links
from drivers.registry import find_driver
from drivers.sim import bridge
from tests.drivers.pairs import PAIRS
from tests.server import ROOT, running

SMSIPC_STOP = b"!"  # function 33


@contextmanager
def simulators(pair, count=1):
    """Yield the process, and the url of each simulator."""
    with running([sys.executable, "-m", __name__, pair, count], "Ready", cwd=ROOT) as process:
        yield process, json.loads(process.output.splitlines()[0])


def null_modem():
    """Return the paths of two ptys that lead to each other."""
    (one, one_far), (other, other_far) = os.openpty(), os.openpty()
    for near, far, onward in ((one, one_far, other), (other, other_far, one)):
        tty.setraw(far)
        asyncio.get_running_loop().add_reader(
            near, lambda near=near, onward=onward: os.write(onward, os.read(near, 4096))
        )
    return os.ttyname(one_far), os.ttyname(other_far)


def report_stops(wire):
    write = wire.write

    def watched(data):
        if data[2:3] == SMSIPC_STOP:
            print("stop", time.monotonic(), flush=True)
        write(data)

    wire.write = watched


async def main(name, count):
    pair, urls, buses = PAIRS[name], [], []
    for _ in range(count):
        device = find_driver(pair.type).simulate(pair.settings, Links())
        for stage in device.stages:
            stage.low_switch, stage.high_switch = -400_000, 400_000
        if name == "can":
            ours, theirs = null_modem()
            opened = asyncio.Event()
            buses.append(asyncio.create_task(device.bus.serve(f"can://serial/{ours}", opened)))
            await opened.wait()
            urls.append(f"can://serial/{theirs}")
        else:
            report_stops(device.wire)
            urls.append(await bridge.on_pty(device.wire))
    print(json.dumps(urls), "Ready", sep="\n", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    clock.run(main(sys.argv[1], int(sys.argv[2])))
