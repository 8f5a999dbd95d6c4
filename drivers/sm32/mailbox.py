"""The handshakes on one motor's eight ports."""

import asyncio
from typing import NamedTuple

from drivers.clock import now
from drivers.errors import CommError, Refused
from drivers.links.io_ports import PortLink
from drivers.links.link import ATTEMPTS
from drivers.sm32.protocol import (
    Command,
    Pending,
    Port,
    data_ports,
    decode_value,
    encode_write,
    port,
)

QUICKEST_S, SLOWEST_S = 0.001, 0.002  # of a handshake
LOOK_AGAIN_S = 0.0001
ROUNDED = {Command.F, Command.FMAX, Command.A, Command.AMAX, Command.U, Command.UHOLD, Command.FG}


class Sample(NamedTuple):
    value: int
    time: float


class Mailbox:
    """The card has no interrupt, so its flags are looked at between short sleeps."""

    def __init__(self, link: PortLink, channel: int, timeout_s: float) -> None:
        self.channel = channel
        self.hurried = False  # if not, one long sleep saves the host several short ones
        self._link, self._timeout_s = link, timeout_s
        self._flags_port = port(channel, Port.FLAGS)
        self._read_port = port(channel, Port.READ_COMMAND)

    async def sample(self, command: Command) -> Sample:
        return await self._link.transact(lambda: self._fetch(command), self._meaning(command))

    async def read(self, command: Command) -> int:
        return (await self.sample(command)).value

    async def read_both(self, first: Command, second: Command) -> tuple[int, int]:
        """No write of ours can come between the two."""

        async def exchange() -> tuple[int, int]:
            return (await self._fetch(first)).value, (await self._fetch(second)).value

        return await self._link.transact(exchange, f"{self._meaning(first)}, {second.label}")

    async def write(self, command: Command, value: int = 0) -> None:
        """Hand a command over. The card deals with it before it answers the next read.

        Nothing acknowledges a write, so only its effect shows that it was not overwritten.
        """
        await self._link.transact(
            lambda: self._post(command, value), f"{self._meaning(command)} {value}"
        )

    async def assign(self, command: Command, value: int) -> None:
        """Write a register, and see that it holds the value."""
        for _ in range(ATTEMPTS):
            await self.write(command, value)
            if (held := await self.read(command)) == value:
                return
            self._link.health.retries += 1
        if not _agrees(command, held, value):
            raise Refused(f"the card keeps {self._meaning(command)} at {held}, not {value}")

    async def holds(self, command: Command, value: int) -> bool:
        return _agrees(command, await self.read(command), value)

    async def write_and_wait(self, command: Command, value: int, timeout_s: float) -> None:
        """Write once, and keep the link until the card has dealt with it and answers again."""

        async def exchange() -> None:
            await self._post(command, value)
            await self._wait(Pending.WRITE, QUICKEST_S, timeout_s)
            self._link.write(self._read_port, Command.VERSION)
            await self._wait(Pending.READ, QUICKEST_S, timeout_s)

        await self._link.transact(exchange, f"{self._meaning(command)} {value}", repeatable=False)

    def _meaning(self, command: Command) -> str:
        return f"motor {self.channel + 1} {command.label}"

    async def _post(self, command: Command, value: int) -> None:
        if self._flags() & Pending.WRITE:
            await self._wait(Pending.WRITE, LOOK_AGAIN_S, self._timeout_s)
        accesses = encode_write(self.channel, command, value)
        for offset, byte in accesses:
            self._link.write(offset, byte)
        self._link.trace(">", bytes(byte for _, byte in accesses))

    async def _fetch(self, command: Command) -> Sample:
        link, flags = self._link, self._flags()
        handshakes = 2 if flags & Pending.WRITE else 1
        first_look_s = handshakes * (QUICKEST_S if self.hurried else SLOWEST_S)
        # If an older request is still pending, the next answer may belong to that one.
        for _ in range(2 if flags & Pending.READ else 1):
            link.write(self._read_port, command)
            link.trace(">", bytes([command]))
            answered_at = await self._wait(Pending.READ, first_look_s, self._timeout_s)
        reply = bytes(link.read(offset) for offset in (*data_ports(self.channel), self._read_port))
        link.trace("<", reply)
        if reply[4] != command:
            link.require_card()
            raise CommError("another program is using the card, or it has just restarted")
        return Sample(decode_value(reply[:4]), answered_at)

    def _flags(self) -> int:
        flags = self._link.read(self._flags_port)
        if flags == 0xFF:
            self._link.require_card()
        return flags

    async def _wait(self, pending: Pending, first_look_s: float, timeout_s: float) -> float:
        """Return when the flag fell, as well as that is known."""
        began = looked_at = now()
        await asyncio.sleep(first_look_s)
        # The time comes first, so that a stall of this process never counts as the card's silence.
        while True:
            time = now()
            if not self._flags() & pending:
                break
            looked_at = time
            waited_s = looked_at - began
            if waited_s > timeout_s:
                raise CommError("the card's processor does not answer")
            overdue = waited_s > 2 * SLOWEST_S
            await asyncio.sleep(min(waited_s / 4, 0.02) if overdue else LOOK_AGAIN_S)
        # If this process was held up, the card was not.
        return min(now(), max(looked_at, began + first_look_s) + QUICKEST_S)


def _agrees(command: Command, held: int, value: int) -> bool:
    """The firmware may keep a speed or a voltage in units of its own."""
    slack = max(1, abs(value) / 50) if command in ROUNDED and value else 0
    return abs(held - value) <= slack
