"""Poll one motor: whether it still moves, where it is, and whether it must be stopped."""

from drivers.contract import Axis, AxisStatus, Refused
from drivers.slcan.board import Board
from drivers.slcan.motion import Motion
from drivers.slcan.protocol import (
    HIGH,
    HOLDING,
    IN_POSITION,
    LOW,
    POWERED,
    RUNNING,
    Command,
    Status,
)
from drivers.slcan.servo import UNREAD, Servo
from drivers.slcan.transport import VOTES_IN_DOUBT, Reading, stop_urgency

MARKER_EVERY_S = 1.5
MARKER_AT_LEAST_EVERY_S = 2.5  # even where it delays the end of a move
AT_SWITCH_S = 0.05  # for a motor halted by a switch, in case the board never says in position
AFTER_HALT_S = 0.5  # for the loop to catch a coasting motor, before it is judged as at rest
MOST_SEARCHES = 3
SAME_PLACE_S = 0.05  # of travel at the search's speed
FREE_DITHER = 5  # the most, either way: with no current nothing hunts, however wide the window


class Monitor:
    def __init__(self, board: Board, servo: Servo, axis: Axis) -> None:
        self._board, self._transport, self._servo, self._axis = board, board.transport, servo, axis

    async def status(self, only_if_done: bool) -> AxisStatus | None:
        servo = self._servo
        self._board.require_no_restart()
        flags = await servo.checked_flags()
        if servo.open_loop.driving:
            return await self._in_open_loop(flags)
        if servo.motion and servo.motion.search and not flags & Status.CALIBRATED:
            servo.motion.search.unvouched = False
        if flags & RUNNING:
            servo.motion = servo.motion or Motion()
            servo.motion.note_moving()
            servo.homed = False
        under_way = servo.motion and await self._under_way(servo.motion, flags)
        if not under_way and (status := await self._at_rest(flags)):
            return status
        return None if only_if_done else await self._in_motion()

    async def _under_way(self, motion: Motion, flags: int) -> bool:
        if flags & RUNNING:
            return True
        if not flags & HOLDING:
            return False
        if motion.homing:
            # The manual does not say that the move flag covers a calibration, or all its legs.
            reading = await self._board.confirmed(Command.RP, quick=True)
            if not motion.stands_still(reading, self._dither(flags)):
                return True
        if flags & IN_POSITION:
            return False
        late_s = motion.settling_for_s()
        if motion.halted:
            return late_s < AFTER_HALT_S
        late_s -= self._axis.capabilities.settle_s
        if self._servo.at_switch(motion, flags):
            return late_s < AT_SWITCH_S
        timeout_s = float(self._axis.settings["settle_timeout_s"])
        if late_s >= timeout_s:
            error = await self._board.read(Command.PE)
            reason = f"Not in position {timeout_s:g} s after the ramp: {error} steps off"
            await self._servo.trip(reason, at_rest=False)
        return True

    async def _in_motion(self) -> AxisStatus:
        servo = self._servo
        motion = servo.motion or Motion()
        reading = await self._transport.ask(Command.RP)
        # A board that has restarted since its status word was read counts 0.
        if not reading.value or not motion.plausible(reading, self._dither(HOLDING)):
            reading = await self._board.confirmed(Command.RP, first=reading, quick=True)
            await self._board.check_marker()
        else:
            await self._board.check_marker(MARKER_EVERY_S)
        motion.last = reading
        if motion.search and motion is servo.motion and servo.flags != UNREAD:
            switches = servo.flags & servo.heeded_switches
            if reason := motion.search.watch.breach(switches, reading, self._dither(HOLDING)):
                await servo.give_up(reason)
        flags, settling = servo.flags, motion.settling
        # After a mere stop, a large error may be no more than the way that it takes to brake.
        watched = servo.motion and (servo.stall or not motion.halted)
        if flags == UNREAD or (watched and await servo.check_following_error(at_rest=False)):
            flags = await servo.checked_flags()
        return self._describe(reading, flags, moving=True, settling=settling)

    async def _at_rest(self, flags: int) -> AxisStatus | None:
        """Return None if a move turns out not to be over. Motion with no flag shows here."""
        servo, board = self._servo, self._board
        motion, drift = servo.motion, servo.drift
        expected = motion.target if motion else servo.position
        reading = await self._transport.ask(Command.RP)
        in_doubt = self._transport.votes(Command.SS) == VOTES_IN_DOUBT
        if motion and (reading.value != expected or in_doubt):
            servo.flags = (await board.confirmed(Command.SS, first=Reading(flags, 0))).value
            if servo.flags != flags:
                return None
        if reading.value != expected:
            reading = await board.confirmed(Command.RP, first=reading, quick=drift.moving)
        off_mark = expected is None or abs(reading.value - expected) > servo.window
        if motion and off_mark and motion.only_just_accepted and not servo.at_switch(motion, flags):
            return None
        astray = flags & HOLDING and (drift.moving or not flags & IN_POSITION)
        if astray and await servo.check_following_error(at_rest=True):
            return await self.status(only_if_done=False)
        if motion and flags & HOLDING and flags & IN_POSITION:
            drift.rests_at(reading)
        else:
            first, reading = reading, await drift.look(reading, self._dither(flags))
            off_mark |= reading is not first
        suspect = off_mark or not flags & HOLDING or (reading.value == 0 != expected)
        age_s = MARKER_AT_LEAST_EVERY_S if motion else MARKER_EVERY_S
        await board.check_marker(0 if suspect else age_s)
        if motion:
            self._conclude(motion, flags, reading.value)
        servo.position = reading.value
        if motion and servo.homed and await self._search_again(motion, reading.value):
            return None
        servo.homed &= not drift.moving
        return self._describe(reading, flags, moving=drift.moving)

    async def _in_open_loop(self, flags: int) -> AxisStatus:
        servo = self._servo
        reading = await self._board.confirmed(Command.RP, quick=True)
        switches = flags & servo.heeded_switches
        if reason := servo.open_loop.breach(reading.value, switches, self._dither(flags)):
            with stop_urgency():
                await servo.let_go()
            servo.stall = f"Open-loop drive was ended {reason}"
        await self._board.check_marker()
        return self._describe(reading, flags, moving=True)

    def _conclude(self, motion: Motion, flags: int, position: int) -> None:
        servo = self._servo
        servo.motion = None
        if not motion.accepted or servo.at_switch(motion, flags):
            return
        if motion.homing:
            servo.homed = bool(flags & Status.CALIBRATED)
        elif motion.target is not None and abs(position - motion.target) > 2 * servo.window + 1:
            servo.stall = (
                f"The board ended a move to {motion.target} at {position}, as if a limit switch "
                "had tripped briefly; the next move clears this"
            )

    async def _search_again(self, motion: Motion, position: int) -> bool:
        """Where `cal` proves nothing, it takes two searches that end at the same place."""
        servo, search = self._servo, motion.search
        if not (search and search.unvouched and search.repeatable):
            return False
        scatter = self._dither(HOLDING) + motion.steps_per_s * SAME_PLACE_S
        if search.ends and abs(position - search.ends[-1]) <= scatter:
            return False
        servo.homed = False
        search.ends.append(position)
        if len(search.ends) == MOST_SEARCHES:
            places = ", ".join(map(str, search.ends))
            servo.stall = f"Home searches ended at {places} steps; the next move clears this"
            return False
        again = Motion(
            steps_per_s=motion.steps_per_s, home_still_s=motion.home_still_s, search=search
        )
        try:
            await servo.start(Command.CA, search.mode, again)
        except Refused as refusal:
            servo.stall = f"The home search could not be repeated: {refusal}"
            return False
        return True

    def _dither(self, flags: int) -> int:
        """From peak to peak."""
        window = self._servo.window
        return 2 * (window if flags & HOLDING else min(window, FREE_DITHER)) + 1

    def _describe(
        self, reading: Reading, flags: int, moving: bool, settling: bool = False
    ) -> AxisStatus:
        servo, note = self._servo, ""
        switches, fault = flags & servo.heeded_switches, servo.power.lockout or servo.stall
        if servo.open_loop.driving:
            note = "The motor is driven unregulated; STOP or pwm = 0 ends that"
        elif servo.drift.moving and not flags & POWERED:
            note = "The stage is moving with its servo off"
        return AxisStatus(
            reading.value,
            moving,
            reading.time,
            high_switch=bool(switches & HIGH),
            low_switch=bool(switches & LOW),
            homed=servo.homed,
            enabled=bool(flags & POWERED),
            stalled=bool(fault),
            fault=fault,
            note=note,
            settling=settling,
        )
