"""Whether the loop is closed, whether it may be, and what drives the motor while it is not."""

import math
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto

from drivers.clock import now
from drivers.contract import Axis, Refused
from drivers.slcan.board import Board
from drivers.slcan.protocol import HIGH, LOW, BoardError, Command

TRUST_FOR_S = 0.25  # less than a board takes to restart
# In the axis's memo. Only `enable` forgets them.
TRIPPED = "tripped"
LOCKOUT = "lockout"  # why the servo must stay off
DRIVING = "pwm"  # there too, until it has been seen to end


class Loop(Enum):
    UNKNOWN = auto()
    OPEN = auto()
    OWED = auto()  # it should be closed, and has not been seen to be
    CLOSED = auto()


class Power:
    def __init__(self, board: Board, axis: Axis) -> None:
        self.loop = Loop.UNKNOWN
        self._board, self._axis = board, axis
        self._seen_closed_at = -math.inf

    @property
    def lockout(self) -> str:
        reason = self._axis.memo.get(LOCKOUT)
        return f"{reason}; the servo stays off until it is enabled" if reason else ""

    @property
    def forbidden(self) -> bool:
        return self._axis.power_choice is False or bool(self._axis.memo.get(LOCKOUT))

    @property
    def has_tripped(self) -> bool:
        return bool(self._axis.memo.get(TRIPPED))

    @property
    def just_seen_closed(self) -> bool:
        return now() < self._seen_closed_at + TRUST_FOR_S

    def seen_closed(self) -> None:
        self.loop, self._seen_closed_at = Loop.CLOSED, now()

    def note_trip(self) -> None:
        self._axis.memo.note(TRIPPED, True)

    def forgive(self) -> None:
        for key in (TRIPPED, LOCKOUT):
            self._axis.memo.note(key, None)

    async def lock_out(self, reason: str) -> None:
        """Noted first, so that it holds even if `st` is lost; but `st` waits for no disk."""
        self._axis.memo.note(LOCKOUT, reason)
        await self.open()
        with suppress(Refused):
            await self._axis.memo.commit(LOCKOUT, reason)

    async def open(self) -> None:
        self.loop = Loop.OPEN
        await self._board.write(Command.ST)

    async def interrupt(self) -> None:
        """Open the loop, and owe it to the motor to close it again."""
        self.loop = Loop.OPEN if self.forbidden else Loop.OWED
        await self._board.write(Command.ST)

    async def close(self) -> None:
        """Not if that is forbidden, nor on a board that has restarted and lost its settings."""
        self.loop = Loop.OPEN if self.forbidden else Loop.OWED
        if self.loop is Loop.OWED:
            if not self.just_seen_closed:
                await self._board.check_marker()
            await self._board.close_loop()


@dataclass(frozen=True)
class _Outset:
    time: float
    position: int
    switches: int


class OpenLoop:
    """Unregulated drive, which the board itself never ends: not at a switch, nor at a limit."""

    def __init__(self, board: Board, axis: Axis) -> None:
        self._board, self._axis = board, axis
        self._outset: _Outset | None = None

    @property
    def driving(self) -> bool:
        return bool(self._axis.memo.get(DRIVING))

    async def drive(self, pwm: int, position: int, switches: int) -> None:
        """A change of strength does not renew the bounds."""
        if not self.driving:
            self._outset = _Outset(now(), position, switches)
        try:
            await self._axis.memo.commit(DRIVING, True)
            if not self.driving:
                raise Refused("it was stopped meanwhile")
            await self._board.write(Command.SPWM, pwm)
            if not self.driving:
                raise Refused("a stop has overtaken it")
        except BaseException:
            self._outset = None  # so whatever has come of it ends at the next poll
            self._axis.memo.note(DRIVING, True)
            raise

    def ended(self) -> None:
        self._axis.memo.note(DRIVING, None)

    async def left_on(self) -> bool:
        """Whether a board with its servo off may be driving, for whoever it was."""
        try:
            return self.driving or bool(await self._board.read(Command.RPWM))
        except BoardError:  # RS232 may not have the command
            return True

    def breach(self, position: int, switches: int, dither: int) -> str:
        """Say why it must end, if it must. The count tells the way: the leads may be swapped."""
        if not (outset := self._outset):
            return "since it was not seen to start"
        settings, can = self._axis.settings, self._axis.capabilities
        made = position - outset.position
        ahead = 0 if abs(made) <= dither else HIGH if made > 0 else LOW
        if switches & (ahead | ~outset.switches):
            return "at a limit switch"
        if ahead == HIGH and position > can.max_position:
            return "beyond the board's high_limit"
        if ahead == LOW and position < can.min_position:
            return "beyond the board's low_limit"
        if abs(made) >= int(settings["pwm_travel_limit"]):
            return f"after {abs(made)} steps, by pwm_travel_limit"
        if now() - outset.time >= float(settings["pwm_timeout_s"]):
            return f"after {settings['pwm_timeout_s']:g} s, by pwm_timeout_s"
        return ""
