"""What another program has put in the board's RAM, and a restart would take back."""

import logging

from drivers.contract import Axis, Value
from drivers.slcan.board import Board
from drivers.slcan.parameters import MOTOR_REGISTERS, SIDES

log = logging.getLogger("motorioc")

LIMITS = ("low_limit", "high_limit")
WIRING = ("motor_type", "encoder_type", "inverted_switches")
GUARDS = ("current_limit", "limit_switches", *LIMITS)


class Heritage:
    """Not saved: between two runs, a site may have changed these on purpose."""

    def __init__(self, board: Board, axis: Axis) -> None:
        self._board, self._axis = board, axis
        self._found: dict[str, Value] = {}

    async def keep(self, restarted: bool) -> None:
        """Note what the board has, or put it back. This comes before the loop is closed."""
        axis, offered = self._axis, {parameter.name for parameter in self._axis.parameters}
        for name in (*WIRING, *GUARDS):
            if name not in offered or (name in axis.settings and name not in LIMITS):
                continue
            register = MOTOR_REGISTERS[name]
            value = await register.read(self._board)
            if restarted and name in self._found:
                wanted = _safer(name, self._found[name], value)
                if wanted != value:
                    await register.write(self._board, wanted)
                    log.warning("A restart took back %s = %s, which is put back", name, wanted)
                value = wanted
            if value == axis.memo.get(name):  # a limit of our own
                self.forget(name)
            else:
                self._found[name] = value

    def forget(self, name: str) -> None:
        self._found.pop(name, None)


def _safer(name: str, before: Value, after: Value) -> Value:
    match name:
        case "low_limit":
            return max(int(before), int(after))
        case "high_limit" | "current_limit":
            return min(int(before), int(after))
        case "limit_switches":
            return SIDES[SIDES.index(before) | SIDES.index(after)]
    return before
