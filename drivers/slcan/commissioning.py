"""Find boards by asking each place for its identity, type to one, and record its raw answers."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from drivers.contract import CommError, Found, LinkDown, Refused, Settings
from drivers.errors import unless_silent
from drivers.links.can_bus import CanBus, Frame, is_can
from drivers.links.link import Links, Priority, urgency
from drivers.links.serial_line import SerialLine
from drivers.slcan import protocol
from drivers.slcan.parameters import LINK_DEFAULTS, MAX_EXTENDED_ID, MAX_STANDARD_ID
from drivers.slcan.protocol import ADDRESSES, ERROR_MARK, BoardError, Command
from drivers.slcan.terminal import SPOILER, Terminal
from drivers.slcan.transport import LINE, STORING_S, CanTransport, SerialTransport, Transport

Progress = Callable[[int, int], None]
Finds = list[tuple[Settings, str]]  # the keys that say where a board is, and its identity

# To another maker's node our read could be any command, so not every identifier is tried.
IDS_TRIED = 128
IDS_AT_ONCE = 16
LISTEN_S = 0.25
FRAME_GAP_S = 0.002
LONGEST_TYPED = 30
# The spoilt read shows whether junk after a number is refused, as the driver hopes.
ON_RS232 = f"id ss rp rsyscon rv ra rcv rca pe re rpel rtp rpwm rad0{SPOILER} rad8 rerrno".split()
# rp comes last: were its code a relative move after all, that would show as a refusal or a 0.
ON_CAN = "id ss rsyscon rv ra rcv rca pe rpel rtp rpwm rparamc rp".upper().split()


async def probe(settings: Settings, links: Links, progress: Progress) -> list[Found]:
    url, given = str(settings["url"]), LINK_DEFAULTS | dict(settings)
    timeout_s, first_id = float(given["timeout_s"]), int(given["input_id"])
    if is_can(url):
        found = await _on_bus(CanBus.on(links, url), first_id, timeout_s, progress)
    else:
        found = await _on_line(SerialLine.on(links, url, LINE), timeout_s, progress)
    link_keys = {key: settings[key] for key in ("url", "timeout_s") if key in settings}
    return [Found({**link_keys, **place}, (0,), identity) for place, identity in found]


async def _on_line(link: SerialLine, timeout_s: float, progress: Progress) -> Finds:
    found: Finds = []
    for address in ADDRESSES:
        if identity := await _identity(SerialTransport(link, address, timeout_s)):
            found.append(({"address": address}, identity))
        progress(address + 1, len(ADDRESSES))
    return found


async def _on_bus(link: CanBus, first: int, timeout_s: float, progress: Progress) -> Finds:
    """Try the identifiers from `first` on, in both lengths, except any that are heard in use."""
    taken = {(frame.id, frame.extended) for frame in await _call(link, [], LISTEN_S)}
    question = protocol.encode_frame(Command.ID)
    requests = [
        Frame(identifier, question, extended)
        for extended, highest in ((False, MAX_STANDARD_ID), (True, MAX_EXTENDED_ID))
        for identifier in range(first, min(first + IDS_TRIED, highest + 1))
        if (identifier, extended) not in taken
    ]

    async def replies(asked: Sequence[Frame]) -> list[Frame]:
        heard = await _call(link, asked, timeout_s)
        ours = (frame for frame in heard if (frame.id, frame.extended) not in taken)
        # Some interfaces hand back what they have sent.
        return [f for f in ours if protocol.answers(Command.ID, f.data) and f.data != question]

    async def search(asked: Sequence[Frame]) -> Finds:
        """A reply does not name its request, so halve each group that draws one."""
        if not (heard := await replies(asked)):
            return []
        if half := len(asked) // 2:
            return await search(asked[:half]) + await search(asked[half:])
        input_id, _, extended = asked[0]
        identity = await _identity(CanTransport(link, input_id, heard[0].id, extended, timeout_s))
        keys = {"input_id": input_id, "output_id": heard[0].id, "extended_ids": extended}
        return [(keys, identity)] if identity else []

    found = []
    for start in range(0, len(requests), IDS_AT_ONCE):
        found += await search(requests[start : start + IDS_AT_ONCE])
        progress(min(start + IDS_AT_ONCE, len(requests)), len(requests))
    return found


async def _identity(transport: Transport) -> str:
    with unless_silent(), suppress(Refused), urgency(Priority.COMMAND, attempts=2):
        return await transport.identify()
    return ""


async def _call(link: CanBus, requests: Sequence[Frame], wait_s: float) -> list[Frame]:
    """Send `requests`, and return every frame that is heard until `wait_s` after the last."""
    heard: list[Frame] = []

    def note(frame: Frame) -> bool:
        heard.append(frame)
        return False

    async def exchange() -> None:
        for request in requests:
            link.send(request)
            with unless_silent():
                await link.receive(note, FRAME_GAP_S)
        with unless_silent():
            await link.receive(note, wait_s)

    await link.transact(exchange, "probe", repeatable=False)
    return heard


class SerialConsole:
    def __init__(self, transport: SerialTransport) -> None:
        self._transport = transport
        self._typed_to: int | None = transport.address  # None after a bad `se`

    async def send(self, line: str) -> str:
        line = line.strip().lower()
        try:
            selection = _selection(line)
        except Refused:
            self._typed_to = None  # what follows is meant for another board
            raise
        if selection is not None:
            self._typed_to = selection
            return await self._transport.transact(_selected, line, True, selection)
        if self._typed_to is None:
            raise Refused("no board is selected; choose one with se")
        if not (line.isascii() and line.isprintable() and 0 < len(line) <= LONGEST_TYPED):
            raise Refused(f"a command is 1 to {LONGEST_TYPED} ASCII characters, such as ma 1000")

        async def exchange(terminal: Terminal) -> str:
            reply = await terminal.enter(line, STORING_S if line == Command.PG.mnemonic else 0)
            # rss and rrsyscon answer in many lines.
            more = await self._transport.link.settle(self._transport.timeout_s, 2.0)
            text = protocol.decode_text(reply + more)
            if ERROR_MARK in reply:
                return f"{text}\n{BoardError(line, await terminal.error_number())}"
            return text or "done"

        return await self._transport.transact(exchange, line, False, self._typed_to)

    async def report(self) -> list[tuple[str, str]]:
        return [(line, await _or_error(self._raw_answer(line))) for line in ON_RS232]

    async def _raw_answer(self, line: str) -> str:
        async def exchange(terminal: Terminal) -> bytes:
            return await terminal.enter(line) + await self._transport.link.settle(0.03)

        return repr(await self._transport.transact(exchange, line, True))


class CanConsole:
    def __init__(self, transport: CanTransport) -> None:
        self._transport, self._other_board_wanted = transport, False

    async def send(self, line: str) -> str:
        # What follows an `se` is meant for another board, so it must not reach this one.
        self._other_board_wanted |= _selects(line)
        if self._other_board_wanted:
            raise Refused(
                "se works over RS232 only, so nothing more is sent; "
                "start again with the other board's input_id and output_id"
            )
        command, value = protocol.parse_typed(line)
        try:
            reply = await self._transport.ask(command, value, repeatable=False)
        except BoardError as refusal:
            return str(refusal)
        if command is Command.ID:
            return protocol.decode_identity(reply.value)
        return str(reply.value) if command in protocol.READS else "done"

    async def report(self) -> list[tuple[str, str]]:
        return [
            (f"{c.mnemonic} (code {c.value})", await _or_error(self._raw_answer(c), "no reply"))
            for c in (Command[name] for name in ON_CAN)
        ]

    async def _raw_answer(self, command: Command) -> str:
        return (await self._transport.transact(command, 0, True))[0].hex(" ")


async def _or_error(answer: Awaitable[str], words: str = "") -> str:
    try:
        return await answer
    except LinkDown:
        raise
    except CommError as error:
        return words or str(error)


def _selects(line: str) -> bool:
    return "".join(line.lower().split()).startswith(Command.SE.mnemonic)


def _selection(line: str) -> int | None:
    """Return the address in a typed `se`, or None for any other command."""
    if not _selects(line):
        return None
    with suppress(Refused):
        if (address := protocol.parse_typed(line)[1]) in ADDRESSES:
            return address
    raise Refused(f"se takes an address from 0 to {ADDRESSES[-1]}")


async def _selected(terminal: Terminal) -> str:
    await terminal.enter(Command.SS.mnemonic)  # one that was selected already may have gone
    return f"board {terminal.selected} is selected"
