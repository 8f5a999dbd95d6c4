"""What a card shows of who has had it since we last did.

Any program that positions a motor leaves it in mmPos, so the marker alone could have been put
there after a restart. It counts together with something else that a restart erases: the watchdog
that we left armed, or else the speed that we left, which the change to mmPos overwrites.
"""

from contextlib import suppress

from drivers.contract import Memo, Refused, Value
from drivers.sm32.card import Motor
from drivers.sm32.protocol import AbsRel, Command, Mode, Power, State

SIGNATURE_HZ = 37  # slow, and no one's choice

# Keys of the memos
ARMED_MS = "watchdog_ms"  # the card's: as it was left with the marker
LAST_HZ = "speed_hz"  # F of the last motion that had no watchdog; 0 for a jog or a home run
SIGN_OF_USE = "sign_of_use"  # from finding no marker to leaving one; "" after a plain restart
MARKED = "marked"  # an axis's: its count has been under our marker
FIRST_PHASE = "first_phase"  # as seen after a restart


async def sign(motor: Motor) -> None:
    if motor.marked and await motor.read(Command.STATE) == State.REST:
        await motor.set_ramp(Mode.POSITION, {Command.F: SIGNATURE_HZ})


async def note_speed(motor: Motor, memo: Memo) -> None:
    """In place of `sign`, where a move may be under way."""
    positioning = not motor.homing and await motor.read(Command.POS_MODE) == Mode.POSITION
    memo.note(LAST_HZ, await motor.read(Command.F) if positioning else 0)


async def is_signed(motor: Motor, memo: Memo) -> bool:
    mode, abs_rel = await motor.modes()
    last_hz = memo.get(LAST_HZ)
    if mode != Mode.POSITION:
        return abs_rel == AbsRel.RELATIVE and last_hz == 0
    return any([await motor.holds(Command.F, int(hz)) for hz in (SIGNATURE_HZ, last_hz) if hz])


async def find_sign_of_use(motor: Motor, memo: Memo, watchdog_ms: int) -> str:
    """Say what is not as a restart leaves it, other than the count. Call it before any write."""
    earlier = memo.get(SIGN_OF_USE)
    if earlier:
        return str(earlier)
    if await motor.has_marker():
        return "its modes have been set"
    # An earlier attempt to connect has switched the motor on, and armed the watchdog.
    if earlier is None and await motor.read(Command.POWER) != Power.OFF:
        return "the motor is switched on"
    if earlier is None and watchdog_ms:
        return "the watchdog is armed"
    # These two outlast a counter that is set to zero.
    if await motor.read(Command.SWI_POS):
        return "the motor has been at a switch"
    phase = await motor.read(Command.PHASE)
    if motor.card.watched and earlier is None:
        memo.note(FIRST_PHASE, phase or None)
    return "" if phase == (memo.get(FIRST_PHASE) or 0) else "the motor has turned"


async def keep(memo: Memo, key: str, value: Value | None) -> None:
    """Get it to the disk if that can be done. The keeper has its own alarm if not."""
    if memo.get(key) != value:
        with suppress(Refused):
            await memo.commit(key, value)
