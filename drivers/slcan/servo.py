"""Start, stop and follow one motor.

Position mode is off after a restart, so a status word that shows it proves that there was none.
A reply that is the expected one is believed at once; any other is read again.
"""

import asyncio
import math
from contextlib import suppress

from drivers.clock import now
from drivers.contract import Axis, CommError, LinkDown, PowerLost, Refused
from drivers.links.link import ATTEMPTS, Priority, urgency
from drivers.slcan.board import Board
from drivers.slcan.motion import Drift, Motion
from drivers.slcan.power import Loop, OpenLoop, Power
from drivers.slcan.protocol import (
    HIGH,
    HOLDING,
    IN_POSITION,
    LOW,
    POWERED,
    PROGRESS,
    RUNNING,
    BoardError,
    Command,
    Status,
)
from drivers.slcan.transport import Reading, stop_urgency

UNREAD = -1  # for a status word that a command has outdated
FIRST_TRIES = 3  # at a status word before a stop, where there is no earlier one to go by
# A loop with swapped leads runs away as soon as it is closed, and an idle poll is a long way off.
WATCHES, WATCH_S = 10, 0.025


class Servo:
    """The commands, and what they leave behind. `Monitor` makes a status of it."""

    def __init__(self, board: Board, axis: Axis) -> None:
        self.heeded_switches = LOW | HIGH  # an input with nothing wired to it reads as pressed
        self.position: int | None = None  # as last seen at rest
        self.flags = UNREAD
        self.motion: Motion | None = None
        self.homed = False
        self.stall = ""  # stands until the next motion
        self.power, self.open_loop = Power(board, axis), OpenLoop(board, axis)
        self.drift = Drift(board)
        self._board, self._transport, self._axis = board, board.transport, axis
        self._found_disabled = False

    @property
    def window(self) -> int:
        return self._axis.capabilities.tolerance_steps

    async def take_stock(self, restarted: bool) -> None:
        """Whatever must not be on is switched off."""
        if restarted:
            self.stall, self.homed, self.motion, self.power.loop = "", False, None, Loop.OPEN
        elif self.motion and not self.motion.halted:
            self.motion = None
        self.flags, self.position = UNREAD, None
        flags = await self._read_flags()
        if not flags & POWERED and await self.open_loop.left_on():
            if self.open_loop.driving and not restarted:
                self.stall = "Open-loop drive was ended, since contact had been lost"
            await self._end_drive()
        self.open_loop.ended()
        await self._heed_power(flags)
        # A runaway must not wait until all the settings have been written.
        astray = not self.motion and self.flags & (HOLDING | IN_POSITION | RUNNING) == HOLDING
        if astray and await self.check_following_error(at_rest=True):
            await self._read_flags()
        reading = await self._board.confirmed(Command.RP, quick=True)
        self.position = reading.value
        self.drift.rests_at(reading)
        if self.flags & RUNNING:
            self.motion = Motion()
        if not restarted:
            self._found_disabled = self.power.loop is Loop.OPEN

    async def start_up(self, restarted: bool) -> None:
        """A marked board whose servo is off was disabled on purpose, or has tripped."""
        wanted = restarted and (self._axis.power_choice or not self._found_disabled)
        if self.power.loop is Loop.OWED or (wanted and self.power.loop is Loop.OPEN):
            await self._switch_on()
        else:
            await asyncio.sleep(2 * WATCH_S)  # for a changing count to show in the first status

    async def enable(self) -> None:
        await self._board.check_marker()
        if self.open_loop.driving:
            await self.let_go()
        self.power.forgive()
        self.stall = ""
        self._found_disabled = False
        await self._switch_on()

    async def let_go(self) -> None:
        self.flags = UNREAD
        await self.power.open()
        self.open_loop.ended()
        self.motion = None

    async def drive(self, pwm: int) -> None:
        if pwm and self.power.lockout:
            raise Refused(self.power.lockout)
        await self._board.check_marker()
        if (flags := await self._read_flags(exactly=True)) & POWERED:
            raise Refused("the servo must be disabled first")
        if not pwm:
            await self._end_drive()
            return
        start = await self._board.confirmed(Command.RP, quick=True)
        self.drift.rests_at(start)
        self.stall, self.homed, self.motion = "", False, None
        await self.open_loop.drive(pwm, start.value, flags & self.heeded_switches)

    async def require_rest(self) -> None:
        self._board.require_no_restart()
        if self.power.lockout:
            raise Refused(self.power.lockout)
        await self._require_still(bool(self.motion))

    async def start(self, command: Command, value: int, motion: Motion) -> None:
        """Send `ma` or `ca`. After any doubt, see what the board has done before trying again."""
        if self.power.loop is Loop.OWED:
            await self.checked_flags()
        await self._board.check_marker(older_than_s=math.inf)
        self.stall, self.homed = "", False
        before = self.flags, self.position
        motion.last = Reading(self.position or 0, now())
        self.drift.rests_at(motion.last)
        needed, failure = self._transport.acknowledgements(command), "the board did not start"
        for _ in range(ATTEMPTS + needed):
            self.motion = motion
            try:
                await self._transport.ask(command, value, repeatable=False)
                needed -= 1
            except BoardError:
                self.motion = None
                await self._board.check_marker()
                raise
            except LinkDown:
                raise
            except CommError as error:
                failure = str(error)
            if not needed or await self._has_started(motion, *before):
                motion.accepted_at = now()
                self.power.seen_closed()
                return
        raise CommError(failure)

    async def stop(self) -> None:
        """`st` is always sent. `pm` follows only where the loop was closed."""
        with stop_urgency(), suppress(PowerLost):
            if await self._loop_is_closed():
                await self._halt()
                return
            await self._end_drive()
            if self.power.loop is Loop.OWED:
                await self.power.close()

    async def kill(self) -> None:
        """Leave the motor without current, unless the last stop turns out to have worked."""
        try:
            with stop_urgency(), urgency(Priority.STOP, attempts=1):
                flags = (await self._board.confirmed(Command.SS, quick=True)).value
        except CommError:
            flags = 0
        if flags & POWERED and (flags & PROGRESS != IN_POSITION or self.drift.moving):
            await self.lock_out("The motor did not come to rest after a stop")
        else:
            await self.stop()

    async def set_position(self, position: int) -> tuple[int, int]:
        """Return the count of the place where the stage was, and how far from there the loop has
        caught it, if it gave while it had no current.
        """
        await self._board.check_marker()
        await self._require_still(True)
        before = await self._board.confirmed(Command.RP, quick=True)
        if before.value == position:
            return position, 0
        if self._board.awaits_restore and abs(before.value) <= self.window + 1:
            position += before.value  # a saved count is that of the place where the power returned
        held = bool(self.flags & HOLDING) or self.power.loop is Loop.OWED
        self.position, self.motion, self.flags = None, None, UNREAD
        self.drift.rests_at(None)
        await (self.power.interrupt() if held else self._end_drive())
        try:
            given = await self._board.rename(before, position)
        finally:
            if held:
                await self.power.close()
        self.position = position + given
        await self._board.check_marker()
        return position, given if held else 0

    async def checked_flags(self) -> int:
        """Read the status word, and see to it that the loop is as it should be."""
        await self._heed_power(await self._read_flags())
        for _ in range(1 + self._transport.votes(Command.PM)):
            if self.power.loop is not Loop.OWED:
                break
            await self.power.close()
            await self._read_flags(exactly=True)
        if self.power.loop is Loop.OWED:
            await self._found_off("The board does not keep its servo on")
        return self.flags

    async def check_following_error(self, at_rest: bool) -> bool:
        """Return whether it has tripped."""
        limit = int(self._axis.settings["following_error_limit"])
        if not limit or abs((reading := await self._transport.ask(Command.PE)).value) <= limit:
            return False
        error = (await self._board.confirmed(Command.PE, first=reading, quick=True)).value
        if abs(error) > limit:
            await self.trip(f"Following error of {error} steps, over {limit}", at_rest)
        return abs(error) > limit

    async def trip(self, reason: str, at_rest: bool) -> None:
        if at_rest or self.power.has_tripped:
            when = "at rest (blocked, or its leads swapped?)" if at_rest else "as a second trip"
            await self.lock_out(f"{reason}, {when}")
        else:
            self.power.note_trip()
            await self.give_up(f"{reason}; the next move clears this")

    async def give_up(self, reason: str) -> None:
        self.stall = reason
        with stop_urgency():
            await self._halt()

    async def lock_out(self, reason: str) -> None:
        self.motion, self.homed, self.stall, self.flags = None, False, "", UNREAD
        with stop_urgency():
            await self.power.lock_out(reason)

    def at_switch(self, motion: Motion, flags: int) -> bool:
        either = motion.homing or not motion.direction
        ahead = LOW | HIGH if either else HIGH if motion.direction > 0 else LOW
        return bool(flags & self.heeded_switches & ahead)

    async def _require_still(self, ask: bool) -> None:
        unflagged = self.drift.moving or self.open_loop.driving
        if unflagged or (ask and await self._read_flags(exactly=True) & RUNNING):
            raise Refused("the motor is still moving")

    async def _switch_on(self) -> None:
        self.flags = UNREAD
        await self.power.close()
        for _ in range(WATCHES):
            if not await self.checked_flags() & HOLDING or self.flags & RUNNING:
                return
            if not self.flags & IN_POSITION and await self.check_following_error(at_rest=True):
                return
            await asyncio.sleep(WATCH_S)
        if self.drift.moving:  # it has been caught
            self.drift.rests_at(None)

    async def _end_drive(self) -> None:
        """For a loop that is open already."""
        await self._board.write(Command.ST)
        self.open_loop.ended()

    async def _loop_is_closed(self) -> bool:
        """Decide with one exchange at most, as a rule, since a stop is waiting."""
        power = self.power
        if power.forbidden or (power.loop is Loop.CLOSED and power.just_seen_closed):
            return True
        if power.loop is Loop.OPEN:
            return False
        try:
            with urgency(Priority.STOP, FIRST_TRIES if power.loop is Loop.UNKNOWN else 1):
                reading = await self._transport.ask(Command.SS)
                if not (reading.value & POWERED and power.loop is Loop.CLOSED):
                    reading = await self._board.confirmed(Command.SS, first=reading)
        except CommError:  # the board may hear us even so
            return power.loop is not Loop.UNKNOWN
        if reading.value & POWERED:
            power.seen_closed()
        if reading.value & RUNNING:
            self.motion = self.motion or Motion()
        return bool(reading.value & POWERED)

    async def _halt(self) -> None:
        self.flags = UNREAD
        if self.motion:
            self.motion.accepted_at = None  # ending short is now no fault
        await self.power.interrupt()
        self.open_loop.ended()
        if self.motion or self.drift.moving:
            self.motion, self.homed = Motion(halted=True), False
        await self.power.close()

    async def _heed_power(self, flags: int) -> None:
        power, motion = self.power, self.motion
        if flags & POWERED:
            self.open_loop.ended()
            if power.forbidden:
                await self.let_go()
                await self._read_flags()
        elif power.loop is Loop.UNKNOWN:
            power.loop = Loop.OPEN
        elif power.loop is Loop.CLOSED:
            if motion and motion.accepted and self.at_switch(motion, flags):
                motion.accepted_at, power.loop = None, Loop.OWED  # a switch may act as `st` does
            else:
                await self._found_off("The board, or another program, switched the servo off")

    async def _found_off(self, reason: str) -> None:
        """A restart does that too, and is no trip."""
        if await self._board.has_marker():
            await self.lock_out(reason)
            await self._read_flags()
        else:
            self.power.loop = Loop.OPEN
            await self._board.check_marker()

    async def _read_flags(self, exactly: bool = False) -> int:
        """During motion its two flags may change unconfirmed, unless `exactly`."""
        reading = await self._transport.ask(Command.SS)
        free = PROGRESS if self.motion else 0
        if exactly or (reading.value ^ self.flags) & ~free or self._transport.misfired:
            reading = await self._board.confirmed(Command.SS, first=reading)
        self.flags = reading.value
        if self.flags & POWERED:
            self.power.seen_closed()
        if self._transport.misfired:
            if self.flags & RUNNING:
                self.motion = self.motion or Motion()
                with stop_urgency():
                    await self._halt()
            self._transport.forget_misfire()
            return await self._read_flags(exactly=True)
        return self.flags

    async def _has_started(self, motion: Motion, flags_before: int, position: int | None) -> bool:
        flags = await self._read_flags(exactly=True)
        if self.motion is not motion or not flags & HOLDING:
            return False
        if flags & RUNNING:
            return True
        if motion.homing:
            if flags & ~flags_before & Status.CALIBRATED.value:
                return True
            await asyncio.sleep(motion.home_still_s)
        found = (await self._board.confirmed(Command.RP, quick=True)).value
        if motion.homing:
            return position is not None and abs(found - position) > self.window
        return found == motion.target
