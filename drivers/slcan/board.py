"""Reads and writes that can be relied on, whichever the transport, and the restart marker."""

import asyncio
import math
from collections import Counter
from contextlib import suppress

from drivers.clock import now
from drivers.errors import CommError, PowerLost
from drivers.slcan.protocol import BoardError, Command, Config, Error
from drivers.slcan.transport import Reading, Transport

# Kept in the board's user value C, which is 0 after power-on. Short, since it is read by the digit.
MARKER = 7391
CONNECTED = 5826  # stands there between `connect` and `mark`, so that no restart goes unseen
MOST_READS = 11
MEASURED = (Command.RP, Command.PE, Command.RAD, Command.RIN)  # may differ at every read


class Board:
    def __init__(self, transport: Transport) -> None:
        self.transport = transport
        self.writing = asyncio.Lock()  # several settings share the configuration word
        self._marked = False
        self._restarted = False
        self._marker_read_at = -math.inf
        self._runs_program = False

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
                    raise CommError(f"{command.mnemonic}: the replies disagree")
                return sorted(readings)[len(readings) // 2]
            readings.append(await self.transport.ask(command, value))

    async def read(self, command: Command, value: int = 0) -> int:
        return (await self.confirmed(command, value, quick=command in MEASURED)).value

    async def write(self, command: Command, value: int = 0) -> None:
        """For a command that does no harm if it is obeyed twice."""
        for _ in range(self.transport.acknowledgements(command)):
            await self.transport.ask(command, value)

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

    async def connect(self) -> bool:
        """Return whether the marker is there."""
        self._marked = self._restarted = False
        kept = await self.read(Command.RPARAMC) == MARKER
        if not kept:
            await self.write(Command.SPARAMC, CONNECTED)
        # A program that starts with the board may close the loop by itself.
        self._runs_program = bool(await self.read(Command.RSYSCON) & Config.AUTOSTART)
        return kept

    async def mark(self) -> None:
        """Look before each try: a write that was simply repeated could land after a restart."""
        for _ in range(MOST_READS):
            if (found := await self.read(Command.RPARAMC)) != CONNECTED:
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
