"""Questions and commands to one SMC30, and when to believe its answers.

A reply bears neither an address nor a number, so a late one looks like any other. The line
remembers how many requests have lately gone unanswered, and an answer is believed once it has
come more often than those could explain.
"""

import asyncio
from collections import Counter, deque
from typing import NamedTuple

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.links.link import ATTEMPTS
from drivers.links.serial_line import SerialLine
from drivers.smc30.protocol import (
    LONGEST_REPLY,
    MIN_RATE,
    Code,
    Framing,
    Shape,
    describe,
    is_refusal,
    number_in,
    purpose,
)

LATE_S = 1.5  # how long a missing reply may still turn up
MAX_DOUBTS = 3  # so that a dead neighbour does not multiply every read
MAX_READS = 16
LAST_STEP_S = 1.2 / MIN_RATE  # the controller may stay busy for a step after its last one
BACKLOG_S = 10.0
QUIET_BYTES = 5  # a pause as long as this ends a burst of characters


class Busy(Refused):
    """The controller answered B."""


class Answer(NamedTuple):
    text: str
    time: float  # when the controller began to send it
    doubts: int  # how many replies to earlier requests could have come in its place

    @property
    def number(self) -> int:
        return int(number_in(self.text))


class Dialogue:
    def __init__(self, line: SerialLine, framing: Framing, timeout_s: float) -> None:
        self.line, self.framing = line, framing
        # In programming mode the controller would store whatever else it was sent; out of it, it
        # would execute the lines of a program. So a request goes only in the mode it was meant for.
        self.editing = False
        self.free_at = 0.0  # until then, B only means that the last step is not over
        self.backlog = False  # what went unanswered during a move may all be answered at its end
        self._timeout_s = timeout_s

    async def ask(
        self,
        command: str,
        shape: Shape,
        *,
        once: bool = False,
        editing: bool = False,
        extra_s: float = 0.0,
    ) -> Answer:
        """Return the first reply that fits, which may be a refusal, stale or garbled.

        The request is repeated if it is lost or gets E1, unless it is to be sent only `once`.
        """
        request = self.framing.encode(command)
        # A frame that ends early may be answered twice, and a line of a program cannot be
        # repeated to make sure; so these leave nothing behind for the next request.
        drain = editing or request.endswith(b"\r\r")
        doubts: int | None = None
        heard = False

        async def exchange() -> Answer:
            nonlocal doubts, heard
            if editing != self.editing:
                raise Refused(
                    "the upload was stopped" if editing else "a program is being uploaded"
                )
            if doubts is None:
                doubts = self._count_missing()
            received_at = self.line.received_at
            try:
                answer = await self._exchange(request, shape, extra_s)
            finally:
                heard |= self.line.received_at != received_at
            if self.backlog:
                self.backlog = False
                await self.line.settle(self._timeout_s + self._quiet_s, BACKLOG_S)
            elif drain:
                await self.line.settle(self._quiet_s)
            if answer.text == Code.GARBLED and not once:
                raise CommError(describe(answer.text))
            return answer._replace(doubts=doubts + answer.doubts)

        try:
            return await self.line.transact(exchange, purpose(command), repeatable=not once)
        except CommError:
            if once or drain or not heard:
                raise
        # The controller is there, behind a noisy line, so it is worth a second round.
        return await self.line.transact(exchange, purpose(command))

    def needed(self, answer: Answer, doubts: int) -> int:
        """How many times `answer` must come. No single error turns another reply into Y."""
        return 1 + doubts + (not self.framing.checksum and answer.text != Code.YES)

    async def agreed(
        self,
        command: str,
        shape: Shape,
        *,
        first: Answer | None = None,
        extra: int = 0,
        editing: bool = False,
    ) -> Answer:
        """Repeat a request until one answer is beyond doubt, and has come `extra` times more."""
        answer = first = first or await self.ask(command, shape, editing=editing)
        tally: Counter[str] = Counter()
        for _ in range(MAX_READS):
            tally[answer.text] += 1
            if tally[answer.text] >= self.needed(answer, first.doubts) + extra:
                return answer
            answer = await self.ask(command, shape, editing=editing)
        raise CommError(f"{purpose(command)}: the replies do not agree: {', '.join(tally)}")

    async def confirms(self, command: str, shape: Shape, first: Answer) -> bool:
        """As `agreed`, but give up at the first answer that differs."""
        for _ in range(self.needed(first, first.doubts) - 1):
            if (await self.ask(command, shape)).text != first.text:
                return False
        return True

    async def read(
        self, command: str, shape: Shape, extra: int = 0, *, editing: bool = False
    ) -> Answer:
        """Return the agreed answer, or raise `Refused`."""
        wait_s = self.free_at - now()
        answer = await self.agreed(command, shape, extra=extra, editing=editing)
        if answer.text == Code.BUSY and wait_s > 0:
            await asyncio.sleep(wait_s)
            answer = await self.agreed(command, shape, extra=extra, editing=editing)
        return accepted(command, answer)

    async def sample(self, command: str) -> Answer:
        """Read a quantity that may never give the same value twice."""
        answer = await self.ask(command, Shape.NUMBER)
        for _ in range(answer.doubts):
            answer = await self.ask(command, Shape.NUMBER)
        return accepted(command, answer)

    async def order(self, command: str, *, editing: bool = False) -> None:
        """Give a command that does no harm when it is repeated."""
        await self.read(command, Shape.ACKNOWLEDGEMENT, editing=editing)

    async def order_once(self, command: str, extra_s: float = 0.0) -> None:
        """Give a command, and again only if the controller says that it did not understand."""
        await asyncio.sleep(self.free_at - now())
        for _ in range(ATTEMPTS):
            answer = await self.ask(command, Shape.ACKNOWLEDGEMENT, once=True, extra_s=extra_s)
            if answer.text != Code.GARBLED:
                accepted(command, answer)
                return
            if answer.doubts:
                break
        if self.framing.ends_early(command):
            raise Refused(f"{command} cannot be sent at this address, where its checksum is CR")
        raise CommError(f"{purpose(command)}: {describe(answer.text)}")

    async def state(self, first: Answer | None = None) -> Code:
        """Return READY, BUSY or OVERFLOW."""
        answer = await self.agreed("F", Shape.STATE, first=first)
        if answer.text != Code.BUSY and answer.text != Code.OVERFLOW:
            accepted("F", answer)
        return Code(answer.text)

    async def comes_to_rest(self, within_s: float) -> bool:
        give_up_at = now() + within_s
        while await self.state() is Code.BUSY:
            if now() > give_up_at:
                return False
            await asyncio.sleep(0.05)
        return True

    def unanswered_since(self, time: float) -> bool:
        return any(missed_at >= time for missed_at in self._missing)

    async def outlast_late_replies(self) -> None:
        if self._count_missing():
            await asyncio.sleep(self._missing[-1] + LATE_S - now())

    async def raw(self, command: str) -> bytes:
        """Send a command once, and return whatever comes."""
        request = self.framing.encode(command)

        async def burst(deadline: float) -> bytes:
            data = await self.line.read(len, deadline - now())
            return data + await self.line.settle(self._timeout_s / 2 + self._quiet_s, 2.0)

        async def exchange() -> bytes:
            deadline = self._send(request)
            try:
                if (data := await burst(deadline)) == request and self._is_echo(data, request):
                    data += await burst(deadline)
            except CommError:
                self._missing.append(now())
                raise
            return data.removeprefix(request) or data

        return await self.line.transact(exchange, purpose(command), repeatable=False)

    def _send(self, request: bytes) -> float:
        """Return the time by which the reply is due."""
        self.line.discard()
        self.line.write(request)
        return now() + (len(request) + LONGEST_REPLY) * self.line.format.byte_s + self._timeout_s

    async def _exchange(self, request: bytes, shape: Shape, extra_s: float) -> Answer:
        line, byte_s, sent_at = self.line, self.line.format.byte_s, now()
        deadline = self._send(request) + extra_s
        echoed, unfit = False, None
        try:
            while True:
                frame = await line.read(self.framing.reply_length, deadline - now())
                if not echoed and (echoed := self._is_echo(frame, request)):
                    continue
                text = self.framing.decode(frame)
                if text is not None and shape.fits(text):
                    break
                unfit = frame
        except CommError as error:
            self._missing.append(now())
            if now() < deadline:
                await self.line.settle(self._quiet_s)
            elif unfit and not isinstance(error, LinkDown):
                raise CommError(f"unexpected reply {unfit[:40]!r}") from None
            raise
        began_at = line.received_at - len(frame) * byte_s
        # A reply that began before the request was through is the echo of an earlier one.
        early = began_at < sent_at + len(request) * byte_s / 2
        if early:
            self._missing.append(now())
        return Answer(text, max(began_at, sent_at), int(early))

    def _is_echo(self, frame: bytes, request: bytes) -> bool:
        """Some adapters return what is sent. V1 is also a position, so other requests must tell."""
        if frame.lstrip(b"\r\n") != request:
            return False
        if request != self.framing.encode("V1"):
            self.line.notes["echoes"] = True
        return "echoes" in self.line.notes

    @property
    def _quiet_s(self) -> float:
        return QUIET_BYTES * self.line.format.byte_s

    @property
    def _missing(self) -> deque[float]:
        """When each of the latest requests on this line, to any address, went unanswered."""
        missing: deque[float] = self.line.notes.setdefault("missing", deque(maxlen=MAX_DOUBTS))
        return missing

    def _count_missing(self) -> int:
        missing = self._missing
        while missing and now() >= missing[0] + LATE_S:
            missing.popleft()
        return len(missing)


def accepted(command: str, answer: Answer) -> Answer:
    if is_refusal(answer.text):
        kind = Busy if answer.text == Code.BUSY else Refused
        raise kind(f"the controller answered {command} with {describe(answer.text)}")
    return answer
