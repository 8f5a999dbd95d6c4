"""Hundreds and thousands of axes in one IOC: SMSIPC cards, each on a line of its own."""

import asyncio
import os
import re
import time
from pathlib import Path

import aioca

from tests.bench.databases import load_seconds
from tests.bench.figures import Figure, median_and_p99_ms, spread
from tests.bench.iocs import ioc

WATCH_S = 10
MOVING = 64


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
    while any(await aioca.caget(severities, timeout=60)):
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
    return [
        Figure(
            f"64 moving, monitored at {rate:.1f} Hz: CPU", f"{busy:.1f}%", "", "", "20%", busy <= 20
        ),
        Figure(
            "64 moving: caget",
            spread(reads),
            "",
            "",
            "p99 10 ms",
            bool(median_and_p99_ms(reads)[1] < 10),
        ),
    ]


async def crowds():
    kinds = (("start-up", "{:.2f} s", 1.5), ("memory", "{:.0f} MB", 90), ("idle CPU", "{:.1f}%", 5))
    with ioc("smsipc", 256) as running:
        small = await at_rest(running)
        moving = await in_motion(running)
    for (what, form, limit), value in zip(kinds, small, strict=True):
        yield Figure(
            f"256 axes: {what}", form.format(value), "", "", form.format(limit), value <= limit
        )
    for figure in moving:
        yield figure
    with ioc("smsipc", 2560) as running:
        large = await at_rest(running)
    for (what, form, _), value, before in zip(kinds, large, small, strict=True):
        measured = f"{form.format(value)}, {value / before:.1f}x"
        yield Figure(f"2,560 axes: {what}", measured, "", "", "10x", value <= 10 * before)


async def databases():
    for form, substitutions in (("records", False), ("substitutions", True)):
        small, large = (load_seconds(n, substitutions=substitutions) for n in (5000, 50_000))
        yield Figure(f"loading 5,000 {form}", f"{small:.2f} s", "", "", "5 s", small < 5)
        measured = f"{large:.1f} s, {large / small:.1f}x"
        yield Figure(f"loading 50,000 {form}", measured, "", "", "about 10x", large < 12 * small)
