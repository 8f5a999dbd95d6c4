"""One motor's card limits: those that it came with, and the narrower ones that we may put on."""

from typing import NamedTuple

from drivers.errors import CommError, LinkDown
from drivers.smsipc.channel import Channel
from drivers.smsipc.protocol import MAX_COUNT, Read, Write

LOW, HIGH = 0, 1
WRITE_ATTEMPTS = 10

_REGISTERS = ((Read.MINIMUM, Write.MINIMUM), (Read.MAXIMUM, Write.MAXIMUM))


class Span(NamedTuple):
    """A lower and an upper limit, in counts. `LOW` and `HIGH` index it."""

    low: int = 0
    high: int = MAX_COUNT

    def with_side(self, side: int, count: int) -> "Span":
        return Span(count, self.high) if side == LOW else Span(self.low, count)

    def within(self, other: "Span") -> "Span":
        return Span(max(self.low, other.low), min(self.high, other.high))

    def narrowed(self, other: "Span") -> "Span":
        """As `within`, unless that would leave nothing."""
        both = self.within(other)
        return both if both.low < both.high else self

    def around(self, other: "Span") -> "Span":
        return Span(min(self.low, other.low), max(self.high, other.high))


class Fence:
    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.own = Span()  # the card's, which it gets back
        self.wanted = Span()  # `own`, narrowed by the settings
        self.held = Span()  # what the registers hold, with the marker

    async def read(self) -> Span:
        self.held = Span(*[await self.channel.value(read) for read, _ in _REGISTERS])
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
        read, write = _REGISTERS[side]
        if await self.channel.value(read) != old:
            return False
        for _ in range(WRITE_ATTEMPTS):
            try:
                await self.channel.write(write, new, repeatable=False)
            except LinkDown:
                raise
            except CommError:
                pass
            if (found := await self.channel.value(read)) != old:
                return found == new
        raise CommError(f"0x{self.channel.address:02X} does not take the limit {new}")
