"""Hundreds and thousands of axes in one IOC: SMSIPC cards, each on a line of its own."""

import asyncio
import os
import re
import time
from pathlib import Path

import aioca
import numpy as np

from tests.bench.databases import load_seconds
from tests.bench.figures import Figure, middle_and_range, spread
from tests.bench.iocs import ioc
from tests.bench.movers import ready

WATCH_S = 10
MOVING = 64
REPEATS = 3
AT_REST = (
    ("start-up", "{:.2f}", " s", 1),
    ("memory", "{:.0f}", " MB", 50),
    ("CPU at rest", "{:.1f}", "%", 2.5),
)


def cpu_s(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def memory_mb(process):
    return (
        int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) / 1024
    )


async def cpu_percent(process, work):
    before, started = cpu_s(process), time.monotonic()
    await work
    return 100 * (cpu_s(process) - before) / (time.monotonic() - started)


async def at_rest(running):
    """Return the time until every axis is out of alarm, the memory, and the idle CPU."""
    start_s, severities = running.start_s, [f"{axis}.SEVR" for axis in running.axes]
    if any(await aioca.caget(severities, timeout=60)):
        await ready(*running.axes)  # one by one, or the asking would slow the start
        start_s = time.monotonic() - running.started
    await asyncio.sleep(3)
    idle = await cpu_percent(running.process, asyncio.sleep(WATCH_S))
    return start_s, memory_mb(running.process), idle


async def in_motion(running):
    axes, events, reads = running.axes[::4][:MOVING], [], []
    monitors = aioca.camonitor(
        [f"{a}.RBV" for a in axes], lambda *_: events.append(1), all_updates=True
    )
    await aioca.caput(axes, 100, repeat_value=True)
    await asyncio.sleep(1)

    async def read_often():
        events.clear()
        ends = time.monotonic() + WATCH_S
        while time.monotonic() < ends:
            started = time.perf_counter()
            await aioca.caget(f"{axes[len(reads) % MOVING]}.RBV")
            reads.append(time.perf_counter() - started)
            await asyncio.sleep(0.02)

    busy = await cpu_percent(running.process, read_often())
    rate = len(events) / WATCH_S / MOVING
    for monitor in monitors:
        monitor.close()
    return busy, rate, reads


async def crowds():
    rests, motions = [], []
    for _ in range(REPEATS):
        with ioc("smsipc", 256) as running:
            rests.append(await at_rest(running))
            motions.append(await in_motion(running))
    with ioc("smsipc", 2560) as running:
        large = await at_rest(running)
    for (what, form, unit, most), small, big in zip(
        AT_REST, np.transpose(rests), large, strict=True
    ):
        measured, middle = middle_and_range(small, form, unit), np.median(small)
        yield Figure(f"256 axes: {what}", measured, target=f"{most}{unit}", met=middle <= most)
        times, measured = big / middle, form.format(big) + unit
        yield Figure(f"2,560 axes: {what}", measured, "", f"{times:.1f}x", "10x", times <= 10)
    busy, rates, reads = zip(*motions, strict=True)
    name = f"64 of 256 moving, monitored at {np.median(rates):.1f} Hz: CPU"
    yield Figure(name, middle_and_range(busy, unit="%"), target="12%", met=np.median(busy) <= 12)
    yield Figure("meanwhile, a caget", spread(np.concatenate(reads)))


async def databases():
    for form, substitutions in (("records", False), ("substitutions", True)):
        small, large = (load_seconds(n, substitutions=substitutions) for n in (5000, 50_000))
        yield Figure(f"loading 5,000 {form}", f"{small:.1f} s", target="5 s", met=small < 5)
        yield Figure(f"loading 50,000 {form}", f"{large:.1f} s", ratio=f"{large / small:.1f}x")
