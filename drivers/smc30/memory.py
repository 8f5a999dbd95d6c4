"""What the controller holds in RAM, and whether a restart has wiped it.

The marker is the start rate that the driver last wrote; the controller wakes up with 100. Writing
the start rate would therefore hide a restart, so the marker is read before each such write, and the
ramp, which is also kept off its power-on value, is read after it. The memo names the start rates
that may be ours. With an empty memo, any odd one is.
"""

import math
from collections.abc import Callable, Iterable
from typing import NoReturn

from drivers.clock import now
from drivers.contract import CommError, Memo, PowerLost, Refused
from drivers.smc30.dialogue import Busy, Dialogue
from drivers.smc30.protocol import (
    SLOWEST_START,
    USUAL_RAMP_STEPS,
    PowerOn,
    Rates,
    Shape,
    can_be_marker,
    reads_as,
)

CHECK_EVERY_S = 1.5
WRITE_ATTEMPTS = 3
# These may be refused: by a controller in standby, and by firmware with no factor on distances.
LEAVE_PROGRAMMING, UNSCALE = "PX", "con=1"

_SHAPES = {"S": Shape.START_RATE, "T": Shape.TOP_RATE, "R": Shape.RAMP}


class Memory:
    """Reading the marker raises `Busy` on a controller that answers nothing while it moves."""

    def __init__(self, dialogue: Dialogue, memo: Callable[[], Memo]) -> None:
        self.armed = False
        self.lost = ""  # the reason, until the next `connect`
        self.owed: list[str] = []  # for `catch_up`
        self.can_unscale = True
        self._dialogue, self._memo = dialogue, memo
        self._known: dict[str, int] = {}
        self._marked = False
        self._start_rewritten = False
        self._checked_at = -math.inf

    @property
    def due(self) -> bool:
        return now() - self._checked_at > CHECK_EVERY_S

    @property
    def objection(self) -> str:
        """What spoke against a restart when the marker was found to be gone."""
        return str(self._memo().get("objection") or "")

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
        ours = self._start_rates
        if ours is None:
            marker = start if start % 2 else None
        else:
            marker = next((rate for rate in ours if reads_as(start, rate)), None)
        found = marker is not None and ramp != PowerOn.RAMP_STEPS and not self.lost
        # One that is too near the power-on value is good for now, and `mark` replaces it.
        self._marked = found and can_be_marker(marker or 0)
        self._known = {"S": marker or start, "R": ramp}
        self._start_rewritten = False
        return found

    async def has_power_on_rates(self, ramps: Iterable[int] = (PowerOn.RAMP_STEPS,)) -> bool:
        return (
            reads_as(await self._read("S"), PowerOn.START_RATE)
            and await self._read("R") in ramps
            and reads_as(await self._read("T"), PowerOn.TOP_RATE)
        )

    async def begin_anew(self, objection: str = "") -> None:
        """Make sure that there is no marker, and that `mark` will notice a restart from now on.

        That wipes out the evidence of what happened, so the verdict is saved first.
        """
        memo, ramps = self._memo(), [PowerOn.RAMP_STEPS.value]
        if self._start_rates == []:  # an earlier attempt got no further than this
            objection = objection or self.objection
            ramps.append(USUAL_RAMP_STEPS)
        if not objection and not await self.has_power_on_rates(ramps):
            objection = "and its rates are not those that a restart leaves"
        memo.note("objection", objection or None)
        await memo.commit("start_rates", "")
        self._marked = False
        await self._write("S", PowerOn.START_RATE)
        await self._write("R", USUAL_RAMP_STEPS)
        self.lost = ""

    async def mark(self) -> None:
        self.armed = True
        if not self._marked:
            await self._write_start(SLOWEST_START)
            self._marked = True
        elif self._start_rates is None:
            await self.expect_start_rates([])

    async def mark_again(self, position: int) -> None:
        """After a program or a command by hand, which may have set any rates."""
        self._known.clear()
        if not self.armed:
            self._marked = False
            return
        if position == 0 and await self.has_power_on_rates():
            self.lose("its counter, rates and ramp are back at their power-on values")
        await self.renew_ramp()
        await self._write_start(SLOWEST_START)

    def forget_ramp(self) -> None:
        self._known.pop("R", None)

    async def renew_ramp(self) -> None:
        self.forget_ramp()
        await self._write("R", USUAL_RAMP_STEPS)

    async def expect_start_rates(self, rates: list[int]) -> None:
        """Let the next process take any of these for the marker, beside the present one."""
        present = [self._known["S"]] if "S" in self._known else self._start_rates or []
        wanted = set(filter(can_be_marker, [*present, *rates]))
        if not wanted <= set(self._start_rates or []):
            await self._memo().commit("start_rates", " ".join(map(str, sorted(wanted))))

    async def check(self) -> None:
        """Raise `PowerLost` if the marker has gone."""
        if not self.armed:
            return
        # A second look, with a reply to spare, comes before so grave a conclusion.
        if await self._evidence(extra=0) and (evidence := await self._evidence(extra=1)):
            self.lose(evidence)
        self._start_rewritten, self._checked_at = False, now()

    async def set_rates(self, rates: Rates) -> None:
        began_at = now()
        if self._start_rewritten or self._known.get("S") != rates.start:
            await self.check()
            await self._write_start(rates.start)
        await self._write("T", rates.top)
        if rates.ramp_steps is not None:
            await self._write("R", rates.ramp_steps)
        # A write that had to be repeated may have reached a controller that has restarted.
        if self._dialogue.unanswered_since(began_at):
            await self.check()

    async def catch_up(self) -> None:
        """Give the commands that had to wait until the controller was at rest."""
        while self.owed:
            try:
                await self._dialogue.order(self.owed[0])
            except Refused as refusal:
                if isinstance(refusal, Busy) or self.owed[0] not in (LEAVE_PROGRAMMING, UNSCALE):
                    raise
                self.can_unscale &= self.owed[0] != UNSCALE
            del self.owed[0]

    @property
    def _start_rates(self) -> list[int] | None:
        noted = self._memo().get("start_rates")
        return None if noted is None else [int(rate) for rate in str(noted).split()]

    async def _evidence(self, extra: int) -> str:
        start = await self._read("S", extra)
        ours = [self._known["S"]] if "S" in self._known else self._start_rates or []
        if not any(reads_as(start, rate) for rate in ours):
            return f"its start rate has changed by itself, to {start}"
        if self._start_rewritten and await self._read("R", extra) == PowerOn.RAMP_STEPS:
            return "its ramp is back at the power-on value"
        return ""

    async def _write_start(self, start: int) -> None:
        await self.expect_start_rates([start])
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
            if self._dialogue.framing.checksum or await self._holds(name, value):
                self._known[name] = value
                return
        raise CommError(f"{name}{value} does not read back as it was sent")

    async def _holds(self, name: str, value: int) -> bool:
        reading = await self._read(name)
        return reading == value if name == "R" else reads_as(reading, value)
