"""Exchanges with one motor, on a line where a reply may belong to an earlier request.

A frame names its address and function but not which request it answers, and a one-byte answer
names nothing. So every request that went without its reply is remembered for a while, and
whatever could be that reply is checked before it is believed.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple
from weakref import WeakKeyDictionary

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.links.serial_line import SerialLine
from drivers.smsipc import protocol
from drivers.smsipc.protocol import Answer, Frame, FrameError, Read, Write

LATE_S = 2.0  # how long a missing reply may still turn up
MAX_FLUKES = 3  # more strays than this will not all say just what was expected
SPARE_READS = 12
MAX_WRITES = 4
EEPROM_S: dict[int, float] = {Write.STORE: 0.6, Write.USER_VALUE: 0.1}


class Reading(NamedTuple):
    function: Read
    value: int
    asked_at: float
    sampled_at: float
    strays: int  # earlier requests that this might be the reply to


class Receipt(NamedTuple):
    """The answer to a write, and why it might not be."""

    answer: Answer
    after_failure: bool  # it might be a late one, or a piece of a garbled frame
    after_write: bool  # it might be the last answer over again

    @property
    def doubts(self) -> int:
        return 2 if self.after_failure else int(self.after_write)


@dataclass
class _History:
    """Of one line, whichever cards are on it."""

    failed_at: float = -math.inf
    last_was_write: bool = False
    unanswered: dict[bytes, list[float]] = field(default_factory=dict)

    def note_failure(self, request: bytes) -> None:
        self.failed_at = now()
        if request[2] >= min(Read):
            self.unanswered[request] = [*self._recent(request), self.failed_at]

    def strays(self, request: bytes) -> int:
        return len(self._recent(request)) if request in self.unanswered else 0

    def _recent(self, request: bytes) -> list[float]:
        since = now() - LATE_S
        return [time for time in self.unanswered.get(request, ()) if time > since]


_histories: WeakKeyDictionary[SerialLine, _History] = WeakKeyDictionary()


class Channel:
    def __init__(self, line: SerialLine, address: int, margin_s: float) -> None:
        self.line = line
        self.address = address
        self._margin_s = margin_s
        self._history = _histories.setdefault(line, _History())
        self.silent_at = -math.inf  # when it last failed to answer
        self.let_go_at = -math.inf  # when the line was last found closed, and so free for others

    async def read(self, function: Read) -> Reading:
        """Ask once. With `strays`, the value may be out of date."""
        request, meaning = _read_request(self.address, function)
        line, refusals = self.line, list[Answer]()
        first: tuple[float, int] | None = None

        def is_mine(reply: Frame | Answer) -> bool:
            if isinstance(reply, Answer):
                return reply is not Answer.ACK
            return reply[:2] == (self.address, function) and reply.value is not None

        async def exchange() -> Reading:
            nonlocal first
            if first is None:  # a late reply to an earlier attempt of this read is new enough
                first = now(), self._history.strays(request)
            reply, length = await self._exchange(request, is_mine)
            if isinstance(reply, Answer):
                self._history.note_failure(request)
                raise rejection(reply, refusals, meaning)
            self._history.last_was_write = False
            sampled_at = max(line.received_at - length * line.format.byte_s, first[0])
            return Reading(function, reply.value or 0, first[0], sampled_at, first[1])

        try:
            return await line.transact(exchange, meaning)
        except LinkDown:
            self.let_go_at = now()
            raise

    async def confirm(self, reading: Reading, *, expected: bool = True) -> Reading:
        """Read on until one value has come more often than late replies could explain."""
        needed = 1 + (min(reading.strays, MAX_FLUKES) if expected else max(reading.strays, 1))
        if needed == 1:
            return reading
        values, asked_at = [reading.value], reading.asked_at
        while values.count(reading.value) < needed:
            if len(values) == needed + SPARE_READS:
                meaning = describe(self.address, reading.function)
                raise CommError(f"{meaning}: the replies keep changing")
            reading = await self.read(reading.function)
            values.append(reading.value)
        return reading._replace(asked_at=asked_at, strays=0)

    async def value(self, function: Read) -> int:
        """Return the present value of something that holds still."""
        return (await self.confirm(await self.read(function))).value

    async def write(
        self, function: Write, value: int | None = None, *, repeatable: bool = True
    ) -> Receipt:
        """Return the ACK; or, if the write may not be repeated, whichever answer came."""
        request = protocol.encode(self.address, function, value)
        meaning, refusals = describe(self.address, function, value), list[Answer]()
        history = self._history

        async def exchange() -> Receipt:
            doubts = now() - history.failed_at < LATE_S, history.last_was_write
            history.last_was_write = True
            reply, _ = await self._exchange(request, lambda reply: isinstance(reply, Answer))
            assert isinstance(reply, Answer)
            if reply is not Answer.ACK:
                history.note_failure(request)
                if repeatable:
                    raise rejection(reply, refusals, meaning)
            return Receipt(reply, *doubts)

        return await self.line.transact(exchange, meaning, repeatable=repeatable)

    async def set(self, function: Write, value: int, *, check: bool = False) -> None:
        """Write a register, and read it back if asked to or if the ACK is in doubt."""
        for _ in range(MAX_WRITES):
            receipt = await self.write(function, value)
            if not (check or receipt.doubts) or await self.value(Read[function.name]) == value:
                return
        raise Refused(f"{describe(self.address, function, value)}: the card keeps another value")

    async def insist(self, function: Write) -> None:
        """Send what cannot be read back until there are too many ACKs for all to be strays."""
        for _ in range((await self.write(function)).doubts):
            await self.write(function)

    async def raw(self, request: bytes, meaning: str) -> list[bytes]:
        """Send any request once. Return all that comes, up to the first valid reply."""

        async def exchange() -> list[bytes]:
            line, pieces = self.line, []
            self._history.note_failure(request)  # nothing here can tell whose reply it is
            line.discard()
            line.write(request)
            deadline = now() + self._timeout_s(request)
            while True:
                try:
                    pieces.append(await line.read(protocol.reply_length, deadline - now()))
                except CommError as error:
                    if isinstance(error, LinkDown) or pieces in ([], [request]):
                        raise
                    return pieces
                with suppress(FrameError):
                    protocol.decode(pieces[-1])
                    if pieces[-1] != request:
                        return pieces

        return await self.line.transact(exchange, meaning, repeatable=False)

    def _timeout_s(self, request: bytes) -> float:
        wire_s = (len(request) + protocol.LONGEST_FRAME) * self.line.format.byte_s
        return wire_s + EEPROM_S.get(request[2], 0.0) + self._margin_s

    async def _exchange(
        self, request: bytes, is_mine: Callable[[Frame | Answer], bool]
    ) -> tuple[Frame | Answer, int]:
        """Return the reply and its length, passing over noise, echoes and others' replies."""
        line = self.line
        line.discard()
        deadline = now() + self._timeout_s(request)
        try:
            line.write(request)
            while True:
                data = await line.read(protocol.reply_length, deadline - now())
                try:
                    reply = protocol.decode(data)
                except FrameError as error:
                    if len(data) > 1:
                        raise CommError(str(error)) from None
                    continue
                if is_mine(reply):
                    return reply, len(data)
        except CommError as error:
            self._history.note_failure(request)
            self.silent_at = now()
            if isinstance(error, LinkDown):
                self.let_go_at = now()
            raise


def rejection(answer: Answer, earlier: list[Answer], meaning: str) -> CommError | Refused:
    """One flipped bit turns NAK into DC1, so only the same refusal twice counts as one."""
    words = f"{protocol.MEANINGS[answer]} ({answer.name})"
    repeated = answer is not Answer.NAK and answer in earlier
    earlier.append(answer)
    return Refused(f"{meaning}: {words}") if repeated else CommError(words)


def describe(address: int, function: Read | Write, value: int | None = None) -> str:
    words = function.name.lower().replace("_", " ")
    if isinstance(function, Read):
        words = f"read {words}"
    return f"0x{address:02X} {words}" + ("" if value is None else f" {value}")


@cache
def _read_request(address: int, function: Read) -> tuple[bytes, str]:
    return protocol.encode(address, function), describe(address, function)
