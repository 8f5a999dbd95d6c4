"""Find boards on a line or a bus, by asking each place for its identity."""

from collections.abc import Callable, Sequence

from drivers.contract import CommError, LinkDown, Refused, Settings
from drivers.links.can_bus import CanBus, Frame
from drivers.links.link import Priority, urgency
from drivers.links.serial_line import SerialLine
from drivers.slcan import protocol
from drivers.slcan.can_transport import CanTransport
from drivers.slcan.parameters import MAX_EXTENDED_ID, MAX_STANDARD_ID
from drivers.slcan.protocol import ADDRESSES, Command
from drivers.slcan.serial_transport import SerialTransport
from drivers.slcan.transport import Transport

Progress = Callable[[int, int], None]
Finds = list[tuple[Settings, str]]  # the keys that say where a board is, and its identity

# To another maker's node our read could be any command, so not every identifier is tried.
IDS_TRIED = 128
IDS_AT_ONCE = 16
LISTEN_S = 0.25
FRAME_GAP_S = 0.002


async def on_line(link: SerialLine, timeout_s: float, progress: Progress) -> Finds:
    found: Finds = []
    for address in ADDRESSES:
        if identity := await _identity(SerialTransport(link, address, timeout_s)):
            found.append(({"address": address}, identity))
        progress(address + 1, len(ADDRESSES))
    return found


async def on_bus(link: CanBus, first: int, timeout_s: float, progress: Progress) -> Finds:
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
    try:
        with urgency(Priority.COMMAND, attempts=2):
            return await transport.identify()
    except LinkDown:
        raise
    except (CommError, Refused):
        return ""


async def _call(link: CanBus, requests: Sequence[Frame], wait_s: float) -> list[Frame]:
    """Send `requests`, and return every frame that is heard until `wait_s` after the last."""
    heard: list[Frame] = []

    def note(frame: Frame) -> bool:
        heard.append(frame)
        return False

    async def listen(seconds: float) -> None:
        try:
            await link.receive(note, seconds)
        except LinkDown:
            raise
        except CommError:
            pass

    async def exchange() -> None:
        for request in requests:
            link.send(request)
            await listen(FRAME_GAP_S)
        await listen(wait_s)

    await link.transact(exchange, "probe", repeatable=False)
    return heard
