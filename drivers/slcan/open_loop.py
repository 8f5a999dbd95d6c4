"""Unregulated drive, which the board itself never ends: not at a switch, nor at a limit."""

from dataclasses import dataclass

from drivers.clock import now
from drivers.contract import Axis, Refused
from drivers.slcan.board import Board
from drivers.slcan.protocol import HIGH, LOW, BoardError, Command

DRIVING = "pwm"  # in the axis's memo


@dataclass(frozen=True)
class _Outset:
    time: float
    position: int
    switches: int


class OpenLoop:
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
