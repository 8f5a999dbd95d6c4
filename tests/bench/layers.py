"""What a virtual axis, a rule and pvAccess add to a move."""

import asyncio
import time

import numpy as np

from tests.bench.figures import Figure, middle_and_range, ratio, spread
from tests.bench.iocs import FIELDS, LIGHT, ioc
from tests.bench.movers import ROUNDS, Mover, in_turns
from tests.ioc.instruments.hutch import hutch

TEN_STEPS = 10 * FIELDS["MRES"]
SLIT = '[instruments.slit]\ntype = "slit"\nx_plus = "m0"\nx_minus = "m1"\n'
RULE = """[rules.clear]
motors = { a = "%s", b = "%s", c = "%s", d = "%s" }
require = "a - b < 20 and (hypot(a - c, d - 50) > 5 or b < -30)"
"""


def beside(name, times, baseline, most_ms=None):
    more_ms = 1000 * (np.median(times, axis=1) - np.median(baseline, axis=1))
    return Figure(
        name,
        f"{spread(times)}: {middle_and_range(more_ms, '{:+.1f}', ' ms')}",
        spread(baseline),
        ratio(baseline, times),
        f"+{most_ms} ms" if most_ms else "",
        not most_ms or np.median(more_ms) <= most_ms,
    )


async def virtual_axis():
    with ioc("can", 3, fields=LIGHT, more=SLIT) as running:
        names = (f"{running.prefix}slit:X:CENTRE", running.axes[2])
        times = await in_turns(*(Mover(name, TEN_STEPS, 30, 1) for name in names))
    yield beside("a slit's centre over two CAN links, beside one motor", *times, most_ms=1)


async def rules():
    with ioc("can", 5, fields=LIGHT, more=RULE % ("m0", "m1", "m2", "m3")) as running:
        times = await in_turns(*(Mover(running.axes[n], TEN_STEPS, 30, 1) for n in (0, 4)))
    yield beside("a move in a rule of four axes, beside one in none", *times)
    async with hutch(RULE % tuple("abcd"), a="", b="", c="", d="") as h:
        rule, costs_ms = h.beamline.rules["clear"], []
        mover = rule.reals[0]
        for _ in range(ROUNDS):
            started = time.perf_counter()
            for _ in range(1000):
                assert not rule.objection({mover: 3}, {mover: (0, 3)})
            costs_ms.append(time.perf_counter() - started)
            await asyncio.sleep(0)
    cost = middle_and_range(costs_ms, "{:.3f}", " ms")
    yield Figure("one check of that rule", cost, target="0.2 ms", met=np.median(costs_ms) < 0.2)


async def pv_access():
    from p4p.client.asyncio import Context

    with ioc("can", 2, fields=LIGHT, arguments=["--pva"]) as running, Context("pva") as client:

        async def put(axis, target):
            await client.put(axis, target, wait=True, get=False)

        over_pva, over_ca = running.axes
        times = await in_turns(
            Mover(over_pva, TEN_STEPS, 30, 1, put), Mover(over_ca, TEN_STEPS, 30, 1)
        )
    yield beside("a move over pvAccess, beside Channel Access", *times)
