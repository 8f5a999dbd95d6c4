"""The times and positions of an axis's last move."""

import numpy as np
from numpy.typing import NDArray

CAPACITY = 2000  # as doubles, this fits the 16 kB that older clients accept


class Trace:
    """A move that outgrows the buffer is thinned, not cut, so the trace always spans all of it."""

    def __init__(self) -> None:
        self._samples = np.empty((2, 0))
        self._count = self._offered = 0
        self._stride = 1
        self._running = False

    @property
    def times(self) -> NDArray[np.float64]:
        return self._samples[0, : self._count].copy()

    @property
    def positions(self) -> NDArray[np.float64]:
        return self._samples[1, : self._count].copy()

    def begin(self, time: float, position: float) -> None:
        """A further leg of the same move adds to its trace."""
        if not self._running:
            self._count, self._offered, self._stride, self._running = 0, 0, 1, True
        self.add(time, position)

    def end(self) -> None:
        self._running = False

    def add(self, time: float, position: float) -> None:
        if not self._running or (self._count and time <= self._samples[0, self._count - 1]):
            return
        # The latest sample is always there, but stays only if it falls on the stride.
        if self._offered and (self._offered - 1) % self._stride:
            self._count -= 1
        if self._count == CAPACITY:
            self._count, self._stride = CAPACITY // 2, 2 * self._stride
            self._samples[:, : self._count] = self._samples[:, ::2].copy()
        elif self._count == self._samples.shape[1]:
            grown = np.empty((2, min(max(4 * self._count, 32), CAPACITY)))
            grown[:, : self._count] = self._samples
            self._samples = grown
        self._samples[:, self._count] = time, position
        self._count += 1
        self._offered += 1
