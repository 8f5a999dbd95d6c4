"""Reads and writes that can be relied on, whichever the transport, and the restart marker."""

import asyncio
import math
from collections import Counter
from contextlib import suppress

from drivers.clock import now
from drivers.errors import CommError, PowerLost, Refused
from drivers.slcan.protocol import (
    MAX_POSITION,
    POWERED,
    BoardError,
    Command,
    Config,
    Error,
    Status,
    meaning,
)
from drivers.slcan.transport import Reading, Transport

# Kept in the board's user value C, which is 0 after power-on. Short, since it is read by the digit.
MARKER = 7391
CONNECTED = 5826  # stands there between `connect` and `mark`, so that no restart goes unseen
DISTURBED = 5827  # in its place, where the board was not as a restart leaves it
MOST_READS = 11
MEASURED = (Command.RP, Command.PE, Command.RAD, Command.RIN)  # may differ at every read
RENAMING_PASSES = 3
FLICKER = 1  # of an encoder that stands on an edge


class Board:
    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.writing = asyncio.Lock()  # several settings share the configuration word
        self.sign_of_use = ""  # what, at the last `connect`, spoke against a plain restart
        self._marked = False
        self._found_fresh = False
        self._restarted = False
        self._marker_read_at = -math.inf
        self._runs_program = False

    @property
    def awaits_restore(self) -> bool:
        """Whether it was found as a restart leaves it, and has not been marked since."""
        return self._found_fresh and not self._marked

    async def confirmed(
        self, command: Command, value: int = 0, *, first: Reading | None = None, quick: bool = False
    ) -> Reading:
        """Read until enough replies agree. A measurement that keeps changing gives its median.

        `quick` is for one that is expected to change.
        """
        readings = [first or await self.transport.ask(command, value)]
        while True:
            votes, last = self.transport.votes(command), readings[-1]
            tally = Counter(reading.value for reading in readings)
            agreeing = tally.pop(last.value)
            # Late replies to one poll after another agree too, so a rival must be well beaten.
            if agreeing >= max(votes, max(tally.values(), default=0) + votes - 1):
                return last
            if len(readings) >= (2 * votes - 1 if quick else MOST_READS):
                if command not in MEASURED:
                    raise CommError(f"{meaning(command, command.mnemonic)}: the replies disagree")
                return sorted(readings)[len(readings) // 2]
            readings.append(await self.transport.ask(command, value))

    async def read(self, command: Command, value: int = 0) -> int:
        return (await self.confirmed(command, value, quick=command in MEASURED)).value

    async def write(self, command: Command, value: int = 0) -> float:
        """For a command that does no harm if it is obeyed twice. Return when it last was."""
        for _ in range(self.transport.acknowledgements(command)):
            reading = await self.transport.ask(command, value)
        return reading.time

    async def close_loop(self) -> None:
        """Enter position mode, which holds the motor where it is."""
        # Until the marker has been read, that mode no longer proves that there was no restart.
        self._marker_read_at = -math.inf
        for _ in range(self.transport.acknowledgements(Command.PM)):
            try:
                await self.transport.ask(Command.PM)
            except BoardError as refusal:
                if refusal.number != Error.PM_NEEDS_STOP:  # which says that the loop is closed
                    raise

    async def rename(self, before: Reading, position: int) -> int:
        """Call the place that read `before` `position`; return how far the stage has left it.

        This takes an open loop, and so a stage that is free to give.
        """
        owed = position - before.value  # what is still to be added to the counter
        last = await self.confirmed(Command.RP, quick=True)
        steps_per_s = 0.0
        if last.value != before.value:  # has it sprung back, or is it sinking?
            first, last = last, await self.confirmed(Command.RP, quick=True)
            if abs(last.value - first.value) > FLICKER:
                steps_per_s = (last.value - first.value) / (last.time - first.time)
        # A stage goes on sinking while `sp` is on its way, for as long as the last one took.
        delay_s = 0.0
        for _ in range(RENAMING_PASSES):
            count = last.value + owed + round(steps_per_s * delay_s)
            delay_s = await self.write(Command.SP, count) - last.time
            owed += last.value + round(steps_per_s * delay_s) - count
            if abs(owed) <= FLICKER:
                break
            last = await self.confirmed(Command.RP, quick=True)
        return count - position

    async def connect(self) -> bool:
        """Return whether the marker is there."""
        try:
            found = await self.read(Command.RPARAMC)
        except BoardError as refusal:
            raise Refused(f"{refusal}; the driver needs firmware 1.28 or later") from None
        # A program that starts with the board may close the loop by itself.
        self._runs_program = bool(await self.read(Command.RSYSCON) & Config.AUTOSTART)
        if found != MARKER:
            self.sign_of_use = await self._find_sign_of_use(found)
            await self.write(Command.SPARAMC, DISTURBED if self.sign_of_use else CONNECTED)
        self._found_fresh = found != MARKER and not self.sign_of_use
        self._marked = self._restarted = False
        return found == MARKER

    async def _find_sign_of_use(self, found: int) -> str:
        """`found` is what stands in the marker's place."""
        if found not in (0, CONNECTED):
            return "user value C has been written"
        flags = await self.read(Command.SS)
        if flags & Status.CALIBRATED:
            return "a home search has run"
        if found == CONNECTED or self._runs_program:  # either may have done what follows
            return ""
        if flags & POWERED:
            return "the servo has been switched on"
        if await self.read(Command.RPARAMA) or await self.read(Command.RPARAMB):
            return "a user value has been written"
        low, high = await self.read(Command.RNEGLIMIT), await self.read(Command.RPOSLIMIT)
        return "its limits have been set" if min(-low, high) < MAX_POSITION else ""

    async def has_marker(self) -> bool:
        return await self.read(Command.RPARAMC) == MARKER

    async def mark(self) -> None:
        """Look before each try: a write that was simply repeated could land after a restart."""
        for _ in range(MOST_READS):
            if (found := await self.read(Command.RPARAMC)) not in (CONNECTED, DISTURBED):
                break
            with suppress(CommError):
                await self.transport.ask(Command.SPARAMC, MARKER, repeatable=False)
        else:
            raise CommError("the board does not take the restart marker")
        self._restarted |= found != MARKER
        self._marked, self._marker_read_at = True, now()

    def require_no_restart(self) -> None:
        if self._restarted:
            raise PowerLost("the marker in the board's RAM is gone")

    async def check_marker(self, older_than_s: float = 0.0) -> None:
        """Raise `PowerLost` if it is gone. With infinity, only if the mode proves nothing."""
        fresh = now() < self._marker_read_at + older_than_s and not self._runs_program
        if self._marked and not fresh and not self._restarted:
            reading = await self.transport.ask(Command.RPARAMC)
            if reading.value != MARKER:
                reading = await self.confirmed(Command.RPARAMC, first=reading)
            self._restarted, self._marker_read_at = reading.value != MARKER, now()
        self.require_no_restart()
