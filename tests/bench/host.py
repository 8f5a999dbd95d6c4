"""The machine itself. A virtual one may stall for longer than a move takes."""

import select
import time

from tests.bench.figures import Figure, spread


async def lateness():
    late = []
    for _ in range(300):
        started = time.perf_counter()
        select.select([], [], [], 0.01)
        late.append(time.perf_counter() - started - 0.01)
    yield Figure("this machine: a 10 ms sleep ends late by", spread(late))
