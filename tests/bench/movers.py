"""Timed moves of several contestants, in turns, so that the machine's noise hits all alike."""

import asyncio
import time
from dataclasses import dataclass, field
from itertools import count

import aioca
import numpy as np

ROUNDS = 10


async def ready(*axes):
    for axis in axes:
        while await aioca.caget(f"{axis}.SEVR", timeout=60):
            await asyncio.sleep(0.01)


async def over_ca(axis, target):
    await aioca.caput(axis, target, wait=True, timeout=60)


@dataclass
class Mover:
    axis: str
    distance: float
    per_round: int
    turn_after: int = 10**9  # moves
    put: object = over_ca
    warm_up: int = 10  # moves, from which the IOC learns its prediction
    targets: list = field(default_factory=list)
    _numbers: object = field(default_factory=count)

    async def moves(self, how_many):
        """Return the time from each put to its completion."""
        target, seconds = await aioca.caget(self.axis), []
        for _ in range(how_many):
            target += self.distance * (-1) ** (next(self._numbers) // self.turn_after)
            started = time.perf_counter()
            await self.put(self.axis, target)
            seconds.append(time.perf_counter() - started)
            self.targets.append(target)
        readback, deadband = await aioca.caget([f"{self.axis}.RBV", f"{self.axis}.RDBD"])
        assert abs(readback - target) <= deadband, f"{self.axis} has not arrived"
        return seconds


async def in_turns(*movers):
    """Return an array of times for each, with one row a round."""
    await ready(*(mover.axis for mover in movers))
    for mover in movers:
        await mover.moves(mover.warm_up)
        mover.targets.clear()
    rounds = [[await mover.moves(mover.per_round) for mover in movers] for _ in range(ROUNDS)]
    return [np.array(times) for times in zip(*rounds, strict=True)]
