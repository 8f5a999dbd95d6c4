"""Start, stop and follow one motor.

Position mode is off after a restart, so a status word that shows it proves that there was none.
A reply that is the expected one is believed at once; any other is read again.
"""

import asyncio
import math
from collections.abc import Mapping
from contextlib import suppress

from drivers.clock import now
from drivers.contract import AxisStatus, CommError, LinkDown, PowerLost, Refused, Value
from drivers.links.link import ATTEMPTS, Priority, urgency
from drivers.slcan.board import Board
from drivers.slcan.motion import Motion
from drivers.slcan.protocol import BoardError, Command, Status
from drivers.slcan.transport import VOTES_IN_DOUBT, Reading, stop_urgency

MARKER_EVERY_S = 1.5
MARKER_AT_LEAST_EVERY_S = 2.5  # even where it delays the end of a move
AT_SWITCH_S = 0.05  # for a motor halted by a switch, in case the board never says in position

# Plain numbers, since arithmetic on an IntFlag costs more than the rest of an idle poll.
LOW, HIGH = Status.LOW_SWITCH.value, Status.HIGH_SWITCH.value
HOLDING, IN_POSITION = Status.POSITION_MODE.value, Status.IN_POSITION.value
RUNNING = (Status.MOVE | Status.VELOCITY_MODE).value
POWERED = (Status.POSITION_MODE | Status.VELOCITY_MODE).value
PROGRESS = (Status.MOVE | Status.IN_POSITION).value


class Servo:
    def __init__(self, board: Board, settings: Mapping[str, Value]) -> None:
        self.window = 0  # steps
        self.dwell_s = 0.0
        self.heeded_switches = LOW | HIGH  # an input with nothing wired to it reads as pressed
        self.unregulated = False
        self.position: int | None = None  # as last seen at rest
        self._board, self._transport, self._settings = board, board.transport, settings
        self._flags = -1
        self._motion: Motion | None = None
        self._hold_owed = False  # the loop should be closed, and has not been seen to be
        self._homed = False
        self._stall = ""

    async def connect(self, restarted: bool) -> bool:
        """Take stock. Return whether the servo is on, or was when a stop got only half way."""
        self._motion, self._flags, self.position = None, -1, None
        if restarted:
            self._stall, self._homed, self.unregulated = "", False, False
        flags = await self._read_flags()
        self.position = (await self._board.confirmed(Command.RP, quick=True)).value
        if flags & RUNNING:
            self._motion = Motion()
        return bool(flags & POWERED) or self._hold_owed

    async def status(self, only_if_done: bool) -> AxisStatus | None:
        self._board.require_no_restart()
        flags = await self._flags_once_held()
        if flags & RUNNING:
            self._motion = self._motion or Motion()
            self._motion.note_moving()
            self._homed = False
        under_way = self._motion and await self._under_way(self._motion, flags)
        if not under_way and (status := await self._status_at_rest(flags)):
            return status
        return None if only_if_done else await self._status_in_motion()

    async def require_rest(self) -> None:
        self._board.require_no_restart()
        if self._motion and await self._read_flags(exactly=True) & RUNNING:
            raise Refused("the motor is still moving")

    async def start(self, command: Command, value: int, motion: Motion, takes_s: float) -> None:
        """Send `ma` or `ca`. After any doubt, see what the board has done before trying again."""
        if self._hold_owed:
            await self._flags_once_held()
        await self._board.check_marker(older_than_s=math.inf)
        self._stall, self._homed = "", False
        before = self._flags, self.position
        motion.last = Reading(self.position or 0, now())
        needed, failure = self._transport.acknowledgements(command), "the board did not start"
        for _ in range(ATTEMPTS + needed):
            self._motion = motion
            try:
                await self._transport.ask(command, value, repeatable=False)
                needed -= 1
            except BoardError:
                self._motion = None
                await self._board.check_marker()
                raise
            except LinkDown:
                raise
            except CommError as error:
                failure = str(error)
            if not needed or await self._has_started(motion, *before):
                motion.accepted, motion.ramp_ends_at = True, now() + takes_s
                motion.note_moving()
                return
        raise CommError(failure)

    async def stop(self) -> None:
        """`st` drops the current, so it is sent only to a motor that is moving or has none."""
        motion = self._motion
        with stop_urgency():
            if motion and not motion.halted and await self._seems_to_run(motion):
                await self._halt()
                return
            flags = await self._read_flags(exactly=True)
            if not flags & POWERED:
                await self._board.write(Command.ST)  # ends spwm
                self.unregulated = False
                if self._hold_owed:
                    with suppress(PowerLost):
                        await self.hold()
            elif flags & RUNNING or (self._motion and _unfinished(self._motion, flags)):
                await self._halt()

    async def hold(self) -> None:
        """Close the loop, unless the board has restarted and so lost its motor's settings."""
        await self._board.check_marker()
        await self._close_loop()

    async def let_go(self) -> None:
        self._hold_owed = False
        await self._board.write(Command.ST)
        self._motion, self.unregulated = None, False

    async def set_position(self, position: int) -> None:
        await self._board.check_marker()
        flags = await self._read_flags(exactly=True)
        if flags & RUNNING:
            raise Refused("the motor is still moving")
        if (await self._board.confirmed(Command.RP, quick=True)).value == position:
            return
        self._hold_owed |= bool(flags & HOLDING)
        self.position, self._motion, self._flags = None, None, -1
        await self._board.write(Command.ST)
        try:
            await self._board.write(Command.SP, position)
        finally:
            if self._hold_owed:
                await self._close_loop()
        self.position, self.unregulated = position, False
        await self._board.check_marker()

    async def _seems_to_run(self, motion: Motion) -> bool:
        """Decide with at most one exchange, since a stop is waiting."""
        if motion.surely_moving:
            return True
        try:
            with urgency(Priority.STOP, attempts=1):
                return bool((await self._transport.ask(Command.SS)).value & RUNNING)
        except CommError:
            # The board may hear us even so. It may also have restarted, so pm has to wait.
            self._hold_owed, self._flags = True, -1
            await self._board.write(Command.ST)
            self._motion = Motion(halted=True)
            return False

    async def _close_loop(self) -> None:
        self._hold_owed, self._flags = True, -1
        await self._board.close_loop()
        self.unregulated = False

    async def _flags_once_held(self) -> int:
        flags = await self._read_flags()
        if self._hold_owed:
            await self.hold()
            flags = await self._read_flags()
        return flags

    async def _halt(self) -> None:
        with stop_urgency():
            self._hold_owed, self._homed, self._flags = True, False, -1
            if self._motion:
                self._motion.accepted = False  # ending short is now no fault
            await self._board.write(Command.ST)
            self._motion = Motion(halted=True)
            await self._close_loop()

    async def _stalled(self, reason: str) -> None:
        await self._board.check_marker()
        self._stall = f"{reason}; the next move clears this"
        await self._halt()

    async def _read_flags(self, exactly: bool = False) -> int:
        """During motion its two flags may change unconfirmed, unless `exactly`."""
        reading = await self._transport.ask(Command.SS)
        free = PROGRESS if self._motion else 0
        if exactly or (reading.value ^ self._flags) & ~free or self._transport.misfired:
            reading = await self._board.confirmed(Command.SS, first=reading)
        self._flags = reading.value
        if self._flags & POWERED:
            self._hold_owed = False
        if self._transport.misfired:
            if self._flags & RUNNING:
                await self._halt()
            self._transport.forget_misfire()
            return await self._read_flags(exactly=True)
        return self._flags

    async def _has_started(self, motion: Motion, flags_before: int, position: int | None) -> bool:
        flags = await self._read_flags(exactly=True)
        if self._motion is not motion or not flags & HOLDING:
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

    async def _under_way(self, motion: Motion, flags: int) -> bool:
        if flags & RUNNING:
            return True
        if not flags & HOLDING:
            return False
        if motion.homing:
            # The manual does not say that the move flag covers a calibration, or all its legs.
            reading = await self._board.confirmed(Command.RP, quick=True)
            if not motion.stands_still(reading, self.window):
                return True
        if flags & IN_POSITION:
            return False
        late_s = motion.settling_for_s() - self.dwell_s
        if self._at_switch(motion, flags):
            return late_s < AT_SWITCH_S
        timeout_s = float(self._settings["settle_timeout_s"])
        if late_s < timeout_s:
            return True
        if motion.halted:
            return False
        error = await self._board.read(Command.PE)
        await self._stalled(f"Not in position {timeout_s:g} s after the ramp: {error} steps off")
        return True

    async def _status_in_motion(self) -> AxisStatus:
        motion = self._motion or Motion()
        reading = await self._transport.ask(Command.RP)
        # A board that has restarted since its status word was read counts 0.
        if not reading.value or not motion.plausible(reading, self.window + 1):
            reading = await self._board.confirmed(Command.RP, first=reading, quick=True)
            await self._board.check_marker()
        else:
            await self._board.check_marker(MARKER_EVERY_S)
        motion.last = reading
        if not motion.halted:
            await self._check_following_error()
        return self._describe(reading, moving=True)

    async def _status_at_rest(self, flags: int) -> AxisStatus | None:
        """Return None if the motor turns out not to be at rest."""
        motion, board = self._motion, self._board
        expected = motion.target if motion else self.position
        reading = await self._transport.ask(Command.RP)
        marker_age_s = MARKER_AT_LEAST_EVERY_S if motion else MARKER_EVERY_S
        in_doubt = self._transport.votes(Command.SS) == VOTES_IN_DOUBT
        if motion and (reading.value != expected or in_doubt):
            self._flags = (await board.confirmed(Command.SS, first=Reading(flags, 0))).value
            if self._flags != flags:
                return None
        if reading.value != expected:
            reading = await board.confirmed(Command.RP, first=reading)
            if expected is None or not reading.value or abs(reading.value - expected) > self.window:
                marker_age_s = 0
        await board.check_marker(marker_age_s if flags & HOLDING else 0)
        if motion:
            self._conclude(motion, flags, reading.value)
        elif flags & (HOLDING | IN_POSITION | self.heeded_switches) == HOLDING:
            await self._check_following_error()
        self.position = reading.value
        return self._describe(reading, moving=self._motion is not None)

    def _conclude(self, motion: Motion, flags: int, position: int) -> None:
        self._motion = None
        if not motion.accepted or self._at_switch(motion, flags):
            return
        if not flags & HOLDING:
            self._stall = "The board switched its servo off during a move; enable it and move again"
        elif motion.homing:
            self._homed = bool(flags & Status.CALIBRATED)
        elif motion.target is not None and abs(position - motion.target) > 2 * self.window + 1:
            self._stall = (
                f"The board ended a move to {motion.target} at {position}, as if a limit switch "
                "had tripped briefly; the next move clears this"
            )

    async def _check_following_error(self) -> None:
        if limit := int(self._settings["following_error_limit"]):
            reading = await self._transport.ask(Command.PE)
            if abs(reading.value) > limit:
                error = (await self._board.confirmed(Command.PE, first=reading, quick=True)).value
                if abs(error) > limit:
                    await self._stalled(f"Following error of {error} steps, over {limit}")

    def _at_switch(self, motion: Motion, flags: int) -> bool:
        either = motion.homing or not motion.direction
        ahead = LOW | HIGH if either else HIGH if motion.direction > 0 else LOW
        return bool(flags & self.heeded_switches & ahead)

    def _describe(self, reading: Reading, moving: bool) -> AxisStatus:
        switches = self._flags & self.heeded_switches
        return AxisStatus(
            reading.value,
            moving,
            reading.time,
            high_switch=bool(switches & HIGH),
            low_switch=bool(switches & LOW),
            homed=self._homed,
            enabled=bool(self._flags & POWERED),
            stalled=bool(self._stall),
            fault=self._stall,
            note="The motor is driven unregulated; set pwm to 0" if self.unregulated else "",
        )


def _unfinished(motion: Motion, flags: int) -> bool:
    """A blocked motor's ramp has ended, but it would jump to its target if it came free."""
    return motion.homing or not (motion.halted or flags & IN_POSITION)
