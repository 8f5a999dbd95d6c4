"""Find cards on a line, send a command by hand, and record what a real card answers."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from drivers.contract import CommError, Found, LinkDown, Refused, Settings
from drivers.errors import unless_silent
from drivers.links.link import Priority, urgency
from drivers.links.serial_line import SerialLine
from drivers.smsipc import protocol
from drivers.smsipc.channel import Channel
from drivers.smsipc.protocol import ADDRESSES, MOTORS, Answer, Read, identity

USAGE = "type [MOTOR:] FUNCTION [VALUE] or [MOTOR:] ping, as in 130, 2: 134 or 46 1000"

_COMMAND = re.compile(
    r"(?:(?P<motor>\d)\s*:\s*)?(?:ping|(?P<function>\d{1,3})(?:\s+(?P<value>\d{1,9}))?)",
    re.ASCII | re.IGNORECASE,
)


@dataclass(frozen=True)
class Command:
    channel: Channel
    request: bytes
    function: int | None  # a ping has none

    @property
    def writes(self) -> bool:
        return self.function is not None and self.function < min(Read)

    async def run(self) -> str:
        data = (await self.channel.raw(self.request, "console"))[-1]
        try:
            reply = protocol.decode(data)
        except protocol.FrameError as error:
            raise CommError(str(error)) from None
        if reply is Answer.NAK and self.function is None:
            return "NAK: present"
        if isinstance(reply, Answer):
            return f"{reply.name}: {protocol.MEANINGS[reply]}"
        if (reply.address, reply.function) != (self.channel.address, self.function):
            raise CommError(f"the reply {data!r} belongs to another request")
        if reply.function != Read.STATUS:
            return str(reply.value)
        status = protocol.decode_status(reply.value or 0, await self.channel.value(Read.FIRMWARE))
        bits = [str(bit.name) for bit in status]
        return f"{reply.value}: {', '.join(bits).lower().replace('_', ' ') or 'no bit set'}"


def parse_command(line: str, channels: list[Channel]) -> Command:
    if not (match := _COMMAND.fullmatch(line.strip())):
        raise Refused(USAGE)
    motor, function, value = (text if text is None else int(text) for text in match.groups())
    if (motor or 0) >= len(channels):
        raise Refused(f"motor {motor} is not in 0..{len(channels) - 1}")
    channel = channels[motor or 0]
    if function is None:
        return Command(channel, protocol.ping(channel.address), None)
    try:
        return Command(channel, protocol.encode(channel.address, function, value), function)
    except ValueError as error:
        raise Refused(str(error)) from None


async def report(channels: list[Channel]) -> list[tuple[str, str]]:
    lines = []
    for channel in channels:
        address = channel.address
        requests = {"ping": protocol.ping(address)}
        for function in Read:
            requests[f"{function} ({function.name.lower()})"] = protocol.encode(address, function)
        for name, request in requests.items():
            question = f"0x{address:02X} {name}"
            try:
                lines.append((question, repr(b"".join(await channel.raw(request, question)))))
            except LinkDown:
                raise
            except CommError as error:
                lines.append((question, str(error)))
                if name == "ping":
                    break
    return lines


async def probe(
    line: SerialLine, margin_s: float, settings: Settings, progress: Callable[[int, int], None]
) -> list[Found]:
    """Take each run of up to six answering addresses for one card."""

    async def firmware_at(address: int, attempts: int) -> int | None:
        channel = Channel(line, address, margin_s)
        with unless_silent(), suppress(Refused):
            with urgency(Priority.COMMAND, attempts):
                # Unlike a ping's NAK, this reply says who sent it; and only this card has it.
                await channel.read(Read.MICROSTEPS)
            return (await channel.read(Read.FIRMWARE)).value
        return None

    firmwares: dict[int, int] = {}
    for done, address in enumerate(ADDRESSES, start=1):
        # Beside a motor there is likely another, and missing it would shift all the channels.
        attempts = 4 if address - 1 in firmwares else 1
        while address in ADDRESSES and address not in firmwares:
            if (firmware := await firmware_at(address, attempts)) is None:
                break
            firmwares[address], address, attempts = firmware, address - 1, 4
        progress(done, len(ADDRESSES))

    cards: list[list[int]] = []
    for address in sorted(firmwares):
        if cards and cards[-1][-1] == address - 1 and len(cards[-1]) < MOTORS:
            cards[-1].append(address)
        else:
            cards.append([address])
    return [
        Found(
            {**settings, "address": card[0]}, tuple(range(len(card))), identity(firmwares[card[0]])
        )
        for card in cards
    ]
