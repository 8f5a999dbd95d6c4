"""Borrow another IOC's VELO for a move, and give it back whatever happens."""

import asyncio
import math
from collections import deque

from drivers.clock import now
from ioc.channels.errors import PutRefused
from ioc.runtime.remote.mirror import Mirror
from ioc.state.keeper import Keeper
from ioc.state.store import Saved

# An IOC that restarts may restore any VELO that it had for this long before.
AUTOSAVE_LAG_S = 120.0


class SpeedLoan:
    """VELO is written with plain puts: a C record holds a put-callback until its move is over."""

    def __init__(self, mirror: Mirror, keeper: Keeper) -> None:
        self._mirror, self._keeper, self._owner = mirror, keeper, f"ca://{mirror.name}"
        memo = keeper.saved(self._owner).memo
        self._original = float(memo.get("original", 0))
        # The speeds of ours that VELO may hold, and those that it held until lately.
        self._lent = [float(value) for key, value in memo.items() if key.startswith("lent")]
        self._returned: deque[tuple[float, float]] = deque()
        self._turn = asyncio.Lock()
        keeper.track(self._owner, self._snapshot)

    @property
    def outstanding(self) -> bool:
        return bool(self._lent)

    @property
    def own_speed(self) -> float:
        """VELO as its owners have set it."""
        return self._original if self._is_ours else self._speed

    async def borrow(self, speed: float) -> None:
        """Raises Disconnected, PutRefused, or Refused if the original cannot be saved."""
        async with self._turn:
            await self._mirror.refresh(["VELO"])
            if not _same(self.own_speed, self._original):
                self._returned.clear()
            self._original = self.own_speed
            self._lent = [self._speed, speed] if self._is_ours else [speed]
            self._keeper.touch(self._owner)
            await self._keeper.secure()
            await self._mirror.refresh(["VELO"])  # the disk may have taken its time
            if not _same(self.own_speed, self._original):
                raise PutRefused("someone else has just set it")
            await self._write(speed)

    async def give_back(self) -> None:
        """Unless someone has set another VELO since. Raises Disconnected or PutRefused."""
        async with self._turn:
            if not self._lent:
                return
            await self._mirror.refresh(["VELO", "VBAS"])
            if self._is_ours:
                await self._write(max(self._original, self._base_speed))
            self._forget_old()
            self._returned.extend((now(), speed) for speed in self._lent)
            self._lent = []
            self._keeper.touch(self._owner)

    def connection_lost(self) -> None:
        """The IOC may come back with a speed that we had already given back."""
        self._forget_old()
        if self._returned and _same(self.own_speed, self._original):
            self._lent = list({*self._lent, *(speed for _, speed in self._returned)})
            self._keeper.touch(self._owner)
        self._returned.clear()

    @property
    def _speed(self) -> float:
        return float(self._mirror.fields.get("VELO", 0))

    @property
    def _base_speed(self) -> float:
        return float(self._mirror.fields.get("VBAS", 0))

    @property
    def _is_ours(self) -> bool:
        """A record raises VELO to a new VBAS by itself, which is no one's choice of a speed."""
        return any(_same(self._speed, max(speed, self._base_speed)) for speed in self._lent)

    async def _write(self, speed: float) -> None:
        await self._mirror.put("VELO", speed)
        await self._mirror.refresh(["VELO"])
        if not _same(self._speed, speed):
            raise PutRefused(f"it is {self._speed:g} after a put of {speed:g}")

    def _forget_old(self) -> None:
        while self._returned and self._returned[0][0] < now() - AUTOSAVE_LAG_S:
            self._returned.popleft()

    def _snapshot(self) -> Saved:
        if not self._lent:
            return Saved()
        lent = {f"lent{n}": speed for n, speed in enumerate(self._lent)}
        return Saved(memo={"original": self._original, **lent})


def _same(speed: float, other: float) -> bool:
    """Old records, and autosave files, keep only so many digits."""
    return math.isclose(speed, other, rel_tol=1e-6)
