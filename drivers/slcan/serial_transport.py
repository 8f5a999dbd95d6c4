"""One board on an RS232 line. Echoes vouch for what it has heard, but nothing for its replies."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from drivers.errors import CommError, LinkDown, Refused
from drivers.links.serial_line import SerialLine
from drivers.links.serial_ports import LineFormat
from drivers.slcan import protocol
from drivers.slcan.protocol import ERROR_MARK, BoardError, Command, Error
from drivers.slcan.terminal import SPOILER, GaveWayError, Terminal
from drivers.slcan.transport import VOTES_IN_DOUBT, Reading, Transport, stopping

T = TypeVar("T")

LINE = LineFormat(19200)
STORING_S = 2.0  # the manual gives no figure
LONGEST_TYPED = 30
DECISIVE = (Command.MA, Command.CA, Command.SP)
# The spoilt read shows whether junk after a number is refused, as the driver hopes.
REPORTED = f"id ss rp rsyscon rv ra rcv rca pe re rpel rtp rpwm rad0{SPOILER} rad8 rerrno".split()


class SerialTransport(Transport):
    link: SerialLine

    def __init__(self, link: SerialLine, address: int, timeout_s: float) -> None:
        self.link = link
        self._address, self._timeout_s = address, timeout_s
        self._typed_to: int | None = address  # the console's board; None after a bad `se`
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
        return self._address in Terminal.of(self.link).misfired

    def forget_misfire(self) -> None:
        Terminal.of(self.link).misfired.discard(self._address)

    async def identify(self) -> str:
        async def exchange(terminal: Terminal) -> str:
            reply = await terminal.enter(Command.ID.mnemonic)
            if ERROR_MARK in reply or not (text := protocol.decode_text(reply)):
                raise CommError(f"unexpected reply {reply[:40]!r}")
            return text

        return await self._transact(exchange, Command.ID.mnemonic, True)

    async def console(self, line: str) -> str:
        line = line.strip().lower()
        try:
            selection = protocol.typed_selection(line)
        except Refused:
            self._typed_to = None  # what follows is meant for another board
            raise
        if selection is not None:
            self._typed_to = selection
            return await self._transact(_selected, line, True, selection)
        if self._typed_to is None:
            raise Refused("no board is selected; choose one with se")
        if not (line.isascii() and line.isprintable() and 0 < len(line) <= LONGEST_TYPED):
            raise Refused(f"a command is 1 to {LONGEST_TYPED} ASCII characters, such as ma 1000")

        async def exchange(terminal: Terminal) -> str:
            reply = await terminal.enter(line, STORING_S if line == Command.PG.mnemonic else 0)
            # rss and rrsyscon answer in many lines.
            text = protocol.decode_text(reply + await self.link.settle(self._timeout_s, 2.0))
            if ERROR_MARK in reply:
                return f"{text}\n{BoardError(line, await _error_number(terminal))}"
            return text or "done"

        return await self._transact(exchange, line, False, self._typed_to)

    async def report(self) -> list[tuple[str, str]]:
        async def raw_answer(line: str) -> str:
            async def exchange(terminal: Terminal) -> bytes:
                return await terminal.enter(line) + await self.link.settle(0.03)

            try:
                return repr(await self._transact(exchange, line, True))
            except LinkDown:
                raise
            except CommError as error:
                return str(error)

        return [(line, await raw_answer(line)) for line in REPORTED]

    async def _ask(self, command: Command, value: int, spelling: str, repeatable: bool) -> Reading:
        line = protocol.encode_line(command, value, spelling)

        async def exchange(terminal: Terminal) -> Reading:
            reply = await terminal.enter(line, STORING_S if command is Command.PG else 0)
            if ERROR_MARK not in reply:
                self._doubted = None
                return Reading(protocol.decode_line(command, reply), terminal.entered_at)
            number = await _error_number(terminal)
            # The refusal may be that of a spoilt line, and its number may be garbled.
            fits = number in protocol.REFUSALS.get(command, ())
            may_be_unknown = command in (*protocol.OTHER_SPELLING, *protocol.PERHAPS_CAN_ONLY)
            repeated = may_be_unknown and self._doubted == (line, number)
            doubtful = terminal.noisy and not (fits or repeated)
            self._doubted = (line, number) if doubtful else None
            if doubtful or number == Error.NONE:
                raise CommError(f"stray reply {reply[:40]!r}")
            raise BoardError(line, number)

        return await self._transact(exchange, line, repeatable)

    async def _transact(
        self,
        exchange: Callable[[Terminal], Awaitable[T]],
        meaning: str,
        repeatable: bool,
        address: int | None = None,
    ) -> T:
        board = self._address if address is None else address
        is_stop = stopping.get()

        async def attempt() -> T:
            terminal = Terminal.of(self.link)
            try:
                await terminal.attend(board, self._timeout_s, yields=not is_stop)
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


async def _selected(terminal: Terminal) -> str:
    await terminal.enter(Command.SS.mnemonic)  # one that was selected already may have gone
    return f"board {terminal.selected} is selected"


async def _error_number(terminal: Terminal) -> int:
    """Reading it clears it, so this cannot be retried apart from the command that set it."""
    return protocol.decode_line(Command.RERRNO, await terminal.enter(Command.RERRNO.mnemonic))
