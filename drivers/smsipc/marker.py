"""Tell whether the card has restarted.

The marker is an upper card limit just short of the counter's end, where no move goes. A restart
is known to reload that register from EEPROM, writing it cannot start a motor, no move alters it,
and every firmware has it.
"""

import math
from contextlib import suppress

from drivers.clock import now
from drivers.errors import CommError, PowerLost
from drivers.smsipc.channel import Channel, Reading
from drivers.smsipc.protocol import Read, Write

TOP_COUNT = 999_899  # an upper limit from here on is no limit; the counts above are the marker's
MARKS = range(999_900, 999_990)
UNSETTLED = 999_990  # stands in for the marker until the counters have been restored
SILENT_S = 0.4  # a reset leaves the card silent for 0.5 s at the least, and a power cut for 5 s
READ_EVERY_S = 2.0
RENEW_ATTEMPTS = 10


class Marker:
    def __init__(self) -> None:
        self.host: Channel | None = None  # the motor whose limit it is
        self.armed = False
        self.in_eeprom = False  # another program has stored one
        self.read_at = -math.inf
        self._value: int | None = None
        self._found = 0
        self._lost = False
        self._proven_at = -math.inf  # the card had not restarted by then

    async def adopt(self, host: Channel, found: int) -> bool:
        """Take over the limit that reads `found`, and return whether that was a marker."""
        kept = found in MARKS and not self._lost and self._value in (None, found)
        self.in_eeprom |= found in MARKS and not kept
        self.host, self._found, self._lost = host, found, not kept
        if kept and await self._renew():
            return True
        self._lost = True
        await self._write(UNSETTLED)
        return False

    async def arm(self) -> None:
        """Raises `PowerLost` if the card has restarted since `adopt`."""
        await self._compare()
        self._lost = False
        if self._value == UNSETTLED:
            await self._write(self._fresh_mark())
        self.armed = True

    def declare_lost(self) -> PowerLost:
        self._lost = True
        return PowerLost("the card has restarted, and reloaded its counters from EEPROM")

    def raise_if_lost(self) -> None:
        if self.armed and self._lost:
            raise self.declare_lost()

    def heard(self, reading: Reading) -> None:
        """Two replies closer together than the shortest restart prove that there was none."""
        if not reading.strays and self.proven:
            self._proven_at = max(self._proven_at, reading.asked_at)

    @property
    def proven(self) -> bool:
        return now() - self._proven_at < SILENT_S

    @property
    def due(self) -> bool:
        return not self.proven or now() - self.read_at > READ_EVERY_S

    async def check(self) -> None:
        if self.armed:
            self.raise_if_lost()
            await self._compare()

    async def _compare(self) -> None:
        assert self.host
        reading = await self.host.read(Read.MAXIMUM)
        reading = await self.host.confirm(reading, expected=reading.value == self._value)
        if reading.value != self._value:
            raise self.declare_lost()
        self.read_at = self._proven_at = reading.asked_at

    def _fresh_mark(self) -> int:
        """Never the one that was found, which might have come from EEPROM."""
        index = MARKS.index(self._found) + 1 if self._found in MARKS else 0
        return MARKS[index % len(MARKS)]

    async def _renew(self) -> bool:
        """Look before each try: a write that was simply repeated could land after a reset."""
        assert self.host
        fresh, self._value = self._fresh_mark(), None
        for _ in range(RENEW_ATTEMPTS):
            started = now()
            if (found := await self.host.value(Read.MAXIMUM)) != self._found:
                self._value, self.read_at, self._proven_at = fresh, started, started
                return found == fresh
            with suppress(CommError):
                await self.host.write(Write.MAXIMUM, fresh, repeatable=False)
        raise CommError("the card does not take a new restart marker")

    async def _write(self, value: int) -> None:
        assert self.host
        self._value, started = None, now()
        await self.host.set(Write.MAXIMUM, value, check=True)
        self._value = value
        self.read_at = self._proven_at = started
