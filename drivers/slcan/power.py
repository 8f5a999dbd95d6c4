"""Whether the loop is closed, and whether it may be."""

import math
from contextlib import suppress
from enum import Enum, auto

from drivers.clock import now
from drivers.contract import Axis, Refused
from drivers.slcan.board import Board
from drivers.slcan.protocol import Command

TRUST_FOR_S = 0.25  # less than a board takes to restart
# In the axis's memo. Only `enable` forgets them.
TRIPPED = "tripped"
LOCKOUT = "lockout"  # why the servo must stay off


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
