"""What the controller holds in RAM, and whether a restart has wiped it.

The marker is an odd start rate; the controller wakes up with 100. Writing the start rate would
therefore hide a restart, so the marker is read before each such write, and the ramp, which is
also kept off its power-on value, is read after it.
"""

import math
from typing import NoReturn

from drivers.clock import now
from drivers.errors import CommError, PowerLost, Refused
from drivers.smc30.dialogue import Busy, Dialogue
from drivers.smc30.protocol import PowerOn, Shape
from drivers.smc30.rates import SLOWEST_START, USUAL_RAMP_STEPS, Rates

CHECK_EVERY_S = 1.5
WRITE_ATTEMPTS = 3
# These may be refused: by a controller in standby, and by firmware with no factor on distances.
LEAVE_PROGRAMMING, UNSCALE = "PX", "con=1"

_SHAPES = {"S": Shape.START_RATE, "T": Shape.TOP_RATE, "R": Shape.RAMP}


class Memory:
    """Reading the marker raises `Busy` on a controller that answers nothing while it moves."""

    def __init__(self, dialogue: Dialogue) -> None:
        self.armed = False
        self.lost = ""  # the reason, until the next `connect`
        self.owed: list[str] = []  # for `catch_up`
        self._dialogue = dialogue
        self._known: dict[str, int] = {}
        self._marked = False
        self._start_rewritten = False
        self._checked_at = -math.inf

    @property
    def due(self) -> bool:
        return now() - self._checked_at > CHECK_EVERY_S

    def require_intact(self) -> None:
        if self.lost:
            raise PowerLost(self.lost)

    def lose(self, reason: str) -> NoReturn:
        self.lost = reason
        raise PowerLost(reason)

    async def find(self) -> bool:
        """Return whether the marker is there, and stop watching it until `mark`."""
        self.armed = False
        self._known.clear()
        start, ramp = await self._read("S"), await self._read("R")
        self._marked = start % 2 == 1 and ramp != PowerOn.RAMP_STEPS and not self.lost
        self._known = {"S": start, "R": ramp}
        self._start_rewritten = False
        return self._marked

    async def begin_anew(self) -> None:
        """Make sure that there is no marker, and that `mark` will notice a restart from now on."""
        await self._write("S", PowerOn.START_RATE)
        await self._write("R", USUAL_RAMP_STEPS)
        self.lost = ""

    async def mark(self) -> None:
        self.armed = True
        if not self._marked:
            await self._write_start(SLOWEST_START)
            self._marked = True

    async def mark_again(self, position: int) -> None:
        """After a program or a command by hand, which may have set any rates."""
        self._known.clear()
        if not self.armed:
            self._marked = False
            return
        found = [await self._read(name) for name in "STR"]
        if position == 0 and found == [PowerOn.START_RATE, PowerOn.TOP_RATE, PowerOn.RAMP_STEPS]:
            self.lose("its counter, rates and ramp are back at their power-on values")
        await self._write("R", USUAL_RAMP_STEPS)
        await self._write_start(SLOWEST_START)

    async def check(self) -> None:
        """Raise `PowerLost` if the marker has gone."""
        if not self.armed:
            return
        # A second look, with a reply to spare, comes before so grave a conclusion.
        if await self._evidence(extra=0) and (evidence := await self._evidence(extra=1)):
            self.lose(evidence)
        self._start_rewritten, self._checked_at = False, now()

    async def set_rates(self, rates: Rates) -> None:
        if self._start_rewritten or self._known.get("S") != rates.start:
            await self.check()
            await self._write_start(rates.start)
        await self._write("T", rates.top)
        if rates.ramp_steps is not None:
            await self._write("R", rates.ramp_steps)

    async def catch_up(self) -> None:
        """Give the commands that had to wait until the controller was at rest."""
        while self.owed:
            try:
                await self._dialogue.order(self.owed[0])
            except Refused as refusal:
                if isinstance(refusal, Busy) or self.owed[0] not in (LEAVE_PROGRAMMING, UNSCALE):
                    raise
            del self.owed[0]

    async def _evidence(self, extra: int) -> str:
        start = await self._read("S", extra)
        if start % 2 == 0 or start != self._known.get("S", start):
            return f"its start rate has changed by itself, to {start}"
        if self._start_rewritten and await self._read("R", extra) == PowerOn.RAMP_STEPS:
            return "its ramp is back at the power-on value"
        return ""

    async def _write_start(self, start: int) -> None:
        self._start_rewritten = True
        await self._write("S", start)
        await self.check()

    async def _read(self, name: str, extra: int = 0) -> int:
        return (await self._dialogue.read(f"V{name}", _SHAPES[name], extra)).number

    async def _write(self, name: str, value: int) -> None:
        if self._known.get(name) == value:
            return
        self._known.pop(name, None)
        for _ in range(WRITE_ATTEMPTS):
            await self._dialogue.order(f"{name}{value}")
            if self._dialogue.framing.checksum or await self._read(name) == value:
                self._known[name] = value
                return
        raise CommError(f"{name}{value} does not read back as it was sent")
