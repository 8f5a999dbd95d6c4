"""How commands reach one board, and how far its replies can be trusted."""

import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeVar

from drivers.clock import now
from drivers.errors import CommError
from drivers.links.can_bus import CanBus, Frame
from drivers.links.link import Link, Priority, urgency
from drivers.links.serial_line import SerialLine
from drivers.links.serial_ports import LineFormat
from drivers.slcan import protocol
from drivers.slcan.protocol import DOUBT_FOR_S, ERROR_MARK, BoardError, Command, Error
from drivers.slcan.terminal import GaveWayError, Terminal

T = TypeVar("T")

LINE = LineFormat(19200)
STORING_S = 2.0  # the manual gives no figure
DECISIVE = (Command.MA, Command.CA, Command.SP)
EXCHANGE_BITS = 2 * 135  # two six-byte frames with long identifiers and the most stuffing
VOTES_IN_DOUBT = 3  # a late reply may come twice, and two replies may be garbled alike

stopping = ContextVar("stopping", default=False)


@contextmanager
def stop_urgency() -> Iterator[None]:
    """Go first in the queue, and have an exchange that is under way make room where it can."""
    token = stopping.set(True)
    try:
        with urgency(Priority.STOP):
            yield
    finally:
        stopping.reset(token)


class Reading(NamedTuple):
    value: int
    time: float  # when the board took it


class Transport(ABC):
    link: Link

    @abstractmethod
    async def ask(self, command: Command, value: int = 0, *, repeatable: bool = True) -> Reading:
        """Make one transaction. Raises `BoardError` if the board refuses."""

    @abstractmethod
    def votes(self, command: Command) -> int:
        """Return how many replies to this read must agree, if the value is unexpected."""

    @abstractmethod
    def acknowledgements(self, command: Command) -> int:
        """Return how many it takes to be sure that this write, if sent next, has arrived."""

    @property
    def misfired(self) -> bool:
        """Whether the board may have obeyed a broken move command, since `forget_misfire`."""
        return False

    def forget_misfire(self) -> None:  # noqa: B027
        """Note that the board has been looked at since."""

    @abstractmethod
    async def identify(self) -> str: ...


class SerialTransport(Transport):
    """On RS232, echoes vouch for what a board has heard, but nothing for its replies."""

    link: SerialLine

    def __init__(self, link: SerialLine, address: int, timeout_s: float) -> None:
        self.link = link
        self.address, self.timeout_s = address, timeout_s
        self._spellings: dict[Command, str] = {}
        self._doubted: tuple[str, int] | None = None  # the last line and its error number

    async def ask(self, command: Command, value: int = 0, *, repeatable: bool = True) -> Reading:
        try:
            return await self._ask(command, value, self._spellings.get(command, ""), repeatable)
        except BoardError as refusal:
            other = protocol.OTHER_SPELLING.get(command)
            if refusal.number != Error.UNKNOWN_COMMAND or not other:
                raise
        spelling = "" if self._spellings.get(command) else other
        reading = await self._ask(command, value, spelling, repeatable)
        self._spellings[command] = spelling
        return reading

    def votes(self, command: Command) -> int:
        return VOTES_IN_DOUBT if Terminal.of(self.link).noisy else 2

    def acknowledgements(self, command: Command) -> int:
        # Two late acknowledgements look just like the echo of a lost CR and its reply.
        return 2 if command in DECISIVE and Terminal.of(self.link).noisy else 1

    @property
    def misfired(self) -> bool:
        return self.address in Terminal.of(self.link).misfired

    def forget_misfire(self) -> None:
        Terminal.of(self.link).misfired.discard(self.address)

    async def identify(self) -> str:
        async def exchange(terminal: Terminal) -> str:
            reply = await terminal.enter(Command.ID.mnemonic)
            if ERROR_MARK in reply or not (text := protocol.decode_text(reply)):
                raise CommError(f"unexpected reply {reply[:40]!r}")
            return text

        return await self.transact(exchange, protocol.meaning(Command.ID, "id"), True)

    async def _ask(self, command: Command, value: int, spelling: str, repeatable: bool) -> Reading:
        line = protocol.encode_line(command, value, spelling)

        async def exchange(terminal: Terminal) -> Reading:
            reply = await terminal.enter(line, STORING_S if command is Command.PG else 0)
            if ERROR_MARK not in reply:
                self._doubted = None
                return Reading(protocol.decode_line(command, reply), terminal.entered_at)
            number = await terminal.error_number()
            # The refusal may be that of a spoilt line, and its number may be garbled.
            fits = number in protocol.REFUSALS.get(command, ())
            may_be_unknown = command in (*protocol.OTHER_SPELLING, *protocol.PERHAPS_CAN_ONLY)
            repeated = may_be_unknown and self._doubted == (line, number)
            doubtful = terminal.noisy and not (fits or repeated)
            self._doubted = (line, number) if doubtful else None
            if doubtful or number == Error.NONE:
                raise CommError(f"stray reply {reply[:40]!r}")
            raise BoardError(line, number)

        return await self.transact(exchange, protocol.meaning(command, line), repeatable)

    async def transact(
        self,
        exchange: Callable[[Terminal], Awaitable[T]],
        meaning: str,
        repeatable: bool,
        address: int | None = None,
    ) -> T:
        board = self.address if address is None else address
        is_stop = stopping.get()

        async def attempt() -> T:
            terminal = Terminal.of(self.link)
            try:
                await terminal.attend(board, self.timeout_s, yields=not is_stop)
                return await exchange(terminal)
            except CommError:
                terminal.note_noise()
                raise

        waited_on = Terminal.of(self.link)
        waited_on.stops_waiting += is_stop
        try:
            while True:
                try:
                    return await self.link.transact(attempt, meaning, repeatable=repeatable)
                except GaveWayError:
                    continue
        finally:
            waited_on.stops_waiting -= is_stop


class CanTransport(Transport):
    """A frame cannot be garbled, but a reply names only its command, so a late one may mislead."""

    link: CanBus

    def __init__(
        self, link: CanBus, input_id: int, output_id: int, extended: bool, timeout_s: float
    ) -> None:
        self.link = link
        self._input_id, self._output_id, self._extended = input_id, output_id, extended
        self.timeout_s = timeout_s + EXCHANGE_BITS / link.address.bitrate
        self._unanswered_at: dict[Command, float] = {}

    async def ask(self, command: Command, value: int = 0, *, repeatable: bool = True) -> Reading:
        reply, time = await self.transact(command, value, repeatable)
        return Reading(protocol.decode_frame(command, value, reply), time)

    def votes(self, command: Command) -> int:
        in_doubt = now() < self._unanswered_at.get(command, -math.inf) + DOUBT_FOR_S
        return VOTES_IN_DOUBT if in_doubt else 1

    def acknowledgements(self, command: Command) -> int:
        return self.votes(command)

    async def identify(self) -> str:
        return protocol.decode_identity((await self.ask(Command.ID)).value)

    async def transact(self, command: Command, value: int, repeatable: bool) -> tuple[bytes, float]:
        request = Frame(self._input_id, protocol.encode_frame(command, value), self._extended)

        def is_reply(frame: Frame) -> bool:
            ours = frame.id == self._output_id and frame.extended == self._extended
            return ours and protocol.answers(command, frame.data)

        async def exchange() -> tuple[bytes, float]:
            sent_at = now()
            self.link.send(request)
            try:
                reply = await self.link.receive(is_reply, self.timeout_s)
            except CommError:
                self._unanswered_at[command] = now()
                raise
            return reply.data, (sent_at + now()) / 2

        meaning = protocol.meaning(command, protocol.encode_line(command, value))
        return await self.link.transact(exchange, meaning, repeatable=repeatable)
