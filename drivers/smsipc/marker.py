"""Tell whether the card has restarted while the driver has it.

The marker is one card limit, narrowed by a few counts. A restart is known to reload that register
from EEPROM, writing it cannot start a motor, no move alters it, and every firmware has it. Another
program may erase it or store it, so `evidence` has the last word on what it means.
"""

import asyncio
import math
from typing import NamedTuple

from drivers.clock import now
from drivers.errors import CommError, PowerLost, Refused, unless_silent
from drivers.smsipc.channel import Channel, Reading
from drivers.smsipc.evidence import Notes
from drivers.smsipc.protocol import HIGH, LIMIT_READS, LIMIT_WRITES, LOW, MAX_COUNT, TOP_COUNT, Span

DEPTHS = range(2, 9)  # by how much a marker narrows its limit; they take turns
UNSETTLED = 1  # the depth until the counters have been dealt with
ROOM = 2 * DEPTHS[-1]  # that a motor's limits need between them to carry it
# On a motor with no upper limit a marker is known by its value, even with no memo.
TOP_MARKS = range(MAX_COUNT - DEPTHS[-1], MAX_COUNT)
RELEASE_1_MARKS = range(999_900, 999_991)  # these may stand in for any limit at all
UNSETTLED_MARKS = (RELEASE_1_MARKS[-1], MAX_COUNT - UNSETTLED)
REMEMBERED = 8
SILENT_S = 0.4  # a reset leaves the card silent for 0.5 s at the least, and a power cut for 5 s
READ_EVERY_S = 2.0
WRITE_ATTEMPTS = 10


class Fence:
    """One motor's card limits: those that it came with, and the narrower ones that we put on."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.own = Span()  # the card's, which it gets back
        self.wanted = Span()  # `own`, narrowed by the settings
        self.held = Span()  # what the registers hold, with the marker

    async def read(self) -> Span:
        self.held = Span(*[await self.channel.value(read) for read in LIMIT_READS])
        return self.held

    async def hold(self, span: Span) -> bool:
        """Change the registers. Return False, and leave them, if they are not as `held` says.

        What narrows goes first, unless the two would then cross or meet.
        """
        held = self.held
        high_first = span.low >= held.high or held.low < span.high < held.high
        for side in (HIGH, LOW) if high_first else (LOW, HIGH):
            if span[side] != held[side]:
                if not await self._swap(side, held[side], span[side]):
                    return False
                self.held = self.held.with_side(side, span[side])
        return True

    async def _swap(self, side: int, old: int, new: int) -> bool:
        """Look before each try: a write that was simply repeated could land after a restart."""
        read, write = LIMIT_READS[side], LIMIT_WRITES[side]
        if await self.channel.value(read) != old:
            return False
        for _ in range(WRITE_ATTEMPTS):
            with unless_silent():
                await self.channel.write(write, new, repeatable=False)
            if (found := await self.channel.value(read)) != old:
                return found == new
        raise CommError(f"0x{self.channel.address:02X} does not take the limit {new}")


class Mark(NamedTuple):
    motor: int
    side: int
    limit: int


class Marker:
    """Its notes are lists of marks.

    `placed` may be in the card's RAM, `vouching` are those of them that stand for good counters,
    and `stored` came out of the EEPROM. `past` has each with the limit that it narrowed.
    """

    def __init__(self, fences: list[Fence], notes: Notes) -> None:
        self.mark: Mark | None = None
        self.armed = False
        self.read_at = -math.inf
        self.gap_at = -math.inf  # when it was last read after a silence that could hide a restart
        self._fences, self._notes = fences, notes
        self._lost = False
        self._proven_at = -math.inf  # the card had not restarted by then
        self._lock = asyncio.Lock()

    @property
    def in_eeprom(self) -> bool:
        return bool(self._notes["stored"])

    @property
    def last_hosts(self) -> set[int]:
        return {mark.motor for mark in self._marks("placed") if mark.motor < len(self._fences)}

    def sight(self, motor: int) -> dict[Mark, int]:
        """Return the marks among a motor's limits as last read, and the limits behind them."""
        held, seen = self._fences[motor].held, {}
        past = {Mark(*entry[:3]): entry[3] for entry in self._notes["past"] or ()}
        for side in (LOW, HIGH):
            mark = Mark(motor, side, held[side])
            if mark in past:
                seen[mark] = past[mark]
            elif side == HIGH and (mark.limit in TOP_MARKS or mark.limit in RELEASE_1_MARKS):
                seen[mark] = MAX_COUNT
        return seen

    def vouches(self, mark: Mark) -> bool:
        if self._notes["past"] is None:
            return mark.limit not in UNSETTLED_MARKS
        return mark in self._marks("vouching")

    def is_left_over(self, mark: Mark) -> bool:
        """Whether it had left the RAM, so that it must have come out of the EEPROM."""
        return self._notes["past"] is not None and mark not in self._marks("placed")

    def note_stored(self, marks: list[Mark]) -> None:
        self._notes["stored"] = marks or None

    def disarm(self) -> None:
        self.armed, self._lost, self.mark = False, False, None

    async def take_over(self, motors: list[int], found: Mark | None) -> None:
        """Put a new marker on one of `motors`. It vouches at once only if `found` does."""
        roomy = [motor for motor in motors if has_room(self._fences[motor].wanted)]
        if not roomy:
            raise Refused(
                f"no motor's card limits are over {ROOM} counts apart, as the restart marker needs"
            )
        host = max(roomy, key=lambda motor: (self._fences[motor].wanted.high > TOP_COUNT, motor))
        self.mark = found
        await self._place(host, HIGH, vouching=found is not None)

    async def arm(self) -> None:
        """Raises `PowerLost` if the card has restarted since `take_over`."""
        if not self.mark:
            raise Refused("the card has not been connected")
        await self.compare()
        if not self.vouches(self.mark):
            await self.renew()
        self.armed = True

    async def renew(self) -> None:
        assert self.mark
        await self._place(self.mark.motor, self.mark.side, vouching=True)

    async def make_way(self, motor: int, target: int) -> None:
        """Go over to the other limit if a move to `target` would reach the marker."""
        mark = self.mark
        if not mark or mark.motor != motor:
            return
        if target >= mark.limit if mark.side == HIGH else target <= mark.limit:
            # A stop may cancel the move, but must not leave the marker half way.
            change = asyncio.ensure_future(self._place(motor, HIGH - mark.side, self.armed))
            change.add_done_callback(lambda task: task.cancelled() or task.exception())
            await asyncio.shield(change)

    async def put_up(self, motor: int) -> None:
        """Bring a motor's limits to those wanted, with the marker if it has that."""
        fence, mark = self._fences[motor], self.mark
        if mark and mark.motor == motor:
            await self._place(motor, mark.side, self.vouches(mark))
        elif not await fence.hold(fence.wanted):
            raise self.declare_lost()

    async def lift(self) -> None:
        """Until `renew`, nothing shows a restart."""
        assert self.mark
        async with self._lock:
            fence = self._fences[self.mark.motor]
            if not await fence.hold(fence.wanted):
                raise self.declare_lost()

    def retire(self) -> None:
        self.disarm()
        self._notes["placed"] = self._notes["vouching"] = None

    def declare_lost(self) -> PowerLost:
        self._lost, self._notes["vouching"] = True, None
        return PowerLost("the card has restarted, or another program is using it")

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

    @property
    def nearly_due(self) -> bool:
        """A read during a move costs no time, and spares one at its end."""
        return not self.proven or now() - self.read_at > READ_EVERY_S - 0.15

    async def check(self) -> None:
        if self.armed:
            self.raise_if_lost()
            await self.compare()

    async def compare(self) -> None:
        async with self._lock:
            if not (mark := self.mark):
                raise CommError("a change of the restart marker was cut short")
            channel = self._fences[mark.motor].channel
            reading = await channel.read(LIMIT_READS[mark.side])
            reading = await channel.confirm(reading, expected=reading.value == mark.limit)
            if reading.value != mark.limit or self._lost:
                raise self.declare_lost()
            self._prove(reading.asked_at)

    def _prove(self, time: float) -> None:
        if not self.proven:
            self.gap_at = time
        self.read_at = self._proven_at = time

    def _marks(self, key: str) -> list[Mark]:
        return [Mark(*entry) for entry in self._notes[key] or ()]

    async def _place(self, motor: int, side: int, vouching: bool) -> None:
        """The old one goes only when the new one is there, so that no restart falls between."""
        async with self._lock:
            if self._lost:
                raise self.declare_lost()
            notes, fence, old = self._notes, self._fences[motor], self.mark
            new = self._fresh(motor, side) if vouching else self._at_depth(motor, side, UNSETTLED)
            proof = [old] if old and self.vouches(old) else []
            past = [entry for entry in notes["past"] or () if Mark(*entry[:3]) != new]
            notes["past"] = [*past, [*new, fence.own[side]]][-REMEMBERED:]
            notes["placed"] = list({*self._marks("placed"), *proof, new})
            await notes.commit("vouching", [*proof, new] if vouching else None)

            self.mark, started = None, now()
            changed = await fence.hold(fence.wanted.with_side(side, new.limit))
            if changed and old and old.motor != motor:
                changed = await self._fences[old.motor].hold(self._fences[old.motor].wanted)
            self.mark = new
            if not changed:
                raise self.declare_lost()
            self._prove(started)
            if old and not proof:  # a site may well choose a limit just like an unsettled one
                notes["past"] = [e for e in notes["past"] if old == new or Mark(*e[:3]) != old]
            notes["placed"] = [new]
            await notes.commit("vouching", [new] if vouching else None)

    def _fresh(self, motor: int, side: int) -> Mark:
        """The one longest out of use, and never one that may well be in the EEPROM."""
        past = [Mark(*entry[:3]) for entry in self._notes["past"] or ()]
        shunned = [Mark(motor, side, self._fences[motor].held[side]), *self._marks("stored")]
        marks = [self._at_depth(motor, side, depth) for depth in reversed(DEPTHS)]
        return min(marks, key=lambda m: (m in shunned, past.index(m) if m in past else -1))

    def _at_depth(self, motor: int, side: int, depth: int) -> Mark:
        low, high = self._fences[motor].wanted
        edge = high if high == MAX_COUNT else min(high, RELEASE_1_MARKS[0])
        return Mark(motor, side, low + depth if side == LOW else edge - depth)


def has_room(span: Span) -> bool:
    return min(span.high, TOP_COUNT) - span.low > ROOM
