"""Tell motion that the status word does not show from dither, and from a single shove.

A stage may coast or sag with its servo off, and a calibration may not set the move flag.
"""

import asyncio

from drivers.slcan.board import Board
from drivers.slcan.protocol import Command
from drivers.slcan.transport import Reading

# Motion is so many quick samples that all go one way, which dither hardly ever does...
SAMPLES, SAMPLE_S = 6, 0.02
# ...or, if too slow for that, so many strides one way, each wider than any dither.
STRIDES, STRIDE_WITHIN_S = 3, 5.0
STILL_S = (0.15, 3.0)  # the shortest and longest time with no headway that ends it


class Drift:
    def __init__(self, board: Board) -> None:
        self.moving = False
        self._board = board
        self._mark: Reading | None = None  # where it last stood, or has got to
        self._direction = self._strides = 0
        self._still_s = 0.0

    def rests_at(self, reading: Reading | None) -> None:
        self.moving, self._mark, self._direction = False, reading, 0

    async def look(self, reading: Reading, dither: int) -> Reading:
        """Take a reading, and more if need be; return the last. `dither` is from peak to peak."""
        mark = self._mark = self._mark or reading
        step, taken_s = reading.value - mark.value, reading.time - mark.time
        if self.moving and step * self._direction > 0:
            self._advance(mark, reading, dither)
        elif abs(step) > dither:
            onward = (
                _sign(step) == self._direction and abs(step) * STRIDE_WITHIN_S > dither * taken_s
            )
            self._strides = self._strides + 1 if onward else 1
            self.moving, self._mark, self._direction = False, reading, _sign(step)
            if self._strides < STRIDES:
                return await self._look_closely(reading, dither)
            self._advance(mark, reading, dither)
        elif self.moving and taken_s > self._still_s:
            self.rests_at(reading)
        return reading

    async def _look_closely(self, first: Reading, dither: int) -> Reading:
        last, direction = first, 0
        for _ in range(SAMPLES):
            await asyncio.sleep(SAMPLE_S)
            before, last = last, await self._board.confirmed(Command.RP, quick=True)
            direction = direction or _sign(last.value - before.value)
            if (last.value - before.value) * direction <= 0:
                return await self._board.confirmed(Command.RP, first=last)
        self._advance(first, last, dither)
        return last

    def _advance(self, start: Reading, end: Reading, dither: int) -> None:
        step = end.value - start.value
        stride_s = dither * (end.time - start.time) / abs(step)
        self._still_s = min(max(stride_s, STILL_S[0]), STILL_S[1])
        self.moving, self._mark, self._direction = True, end, _sign(step)


def _sign(number: int) -> int:
    return (number > 0) - (number < 0)
