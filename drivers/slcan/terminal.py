"""Typing on an RS232 line of boards: each character after the echo of the one before.

A board keeps what it has heard until a CR comes, and has no way to erase it. So a CR is sent only
after a whole command has been echoed correctly. Any other remnant is first spoilt with a letter
that no command or number contains, so that the board refuses it.
"""

import math
import re
from contextlib import suppress

from drivers.clock import now
from drivers.errors import CommError, unless_silent
from drivers.links.serial_line import SerialLine
from drivers.slcan.protocol import (
    ADDRESSES,
    DOUBT_FOR_S,
    ERROR_MARK,
    Command,
    decode_line,
    encode_line,
    is_prose,
    line_length,
)

SPOILER = "z"  # no flipped bit makes it a digit or a CR
SPOIL_TRIES = 3
QUIET_S = 0.003
NEXT_LINE_S = 0.04  # more than a USB adapter holds characters back
LONGEST_REPLY = 60
MOST_LINES = 4
WORTH_ABANDONING = 8  # characters to go; fewer are sent sooner than a remnant is cleared

_STARTS_MOTION = re.compile(r"m[ar]|ca|go|vm")
_MAY_WRITE = re.compile(r"m[ar]|ca|go|[pv]m|pg|k[pid]|s[^se]|ssy")


class GaveWayError(Exception):
    """A stop is waiting for the line, and the command has not been sent."""


class _GarbledError(CommError):
    """Something echoes, but never what was sent."""


class Terminal:
    """What the boards of one line share. Its coroutines are for use inside an exchange."""

    def __init__(self, link: SerialLine) -> None:
        self.selected: int | None = None
        self.stops_waiting = 0
        self.misfired: set[int] = set()  # addresses that may have obeyed a broken move command
        self.entered_at = 0.0  # when the last CR reached the board
        self._link = link
        self._remnant: str | None = None  # "" if there is none, None if it could be anything
        self._remnant_is_whole = False
        self._holder: int | None = None  # of the remnant
        self._mute = False  # nothing echoes
        self._echoes_cr = True  # learnt whenever a remnant is cleared
        self._noise_at = -math.inf
        self._timeout_s = 0.0
        self._yields = False

    @classmethod
    def of(cls, link: SerialLine) -> "Terminal":
        """A port that is opened again gets a new one, which assumes nothing."""
        if "slcan" not in link.notes:
            link.notes["slcan"] = cls(link)
        terminal: Terminal = link.notes["slcan"]
        return terminal

    @property
    def noisy(self) -> bool:
        return now() < self._noise_at + DOUBT_FOR_S

    def note_noise(self) -> None:
        self._noise_at = now()
        if self.selected != 0:
            self.selected = None  # the noise may be board 0, which is selected when it restarts
        if not self._echoes_cr and self._remnant == "":
            self._remnant = SPOILER  # in case that was learnt wrongly

    async def attend(self, address: int, timeout_s: float, yields: bool) -> None:
        """Leave the board at `address` selected, with an empty line.

        With `yields`, this and the next `enter` raise `GaveWayError` if a stop is waiting.
        """
        self._timeout_s, self._yields = timeout_s, yields
        if self._link.discard().strip(b"\n"):
            # A banner means that board 0 has restarted, and has selected itself.
            self.note_noise()
            self.selected = None
            await self._link.settle(QUIET_S)
        if self._remnant != "" or self._mute:
            await self._clear(address)
            self._give_way()
        if self.selected != address:
            await self._select(address)
            self._give_way()
        self._holder = address

    async def enter(self, line: str, takes_s: float = 0.0) -> bytes:
        """Type a line and return its reply."""
        await self._type_line(line)
        self._yields = False
        reply = await self._reply(takes_s)
        self._remnant = ""
        return reply

    async def error_number(self) -> int:
        """Reading it clears it, so this cannot be retried apart from the command that set it."""
        return decode_line(Command.RERRNO, await self.enter(Command.RERRNO.mnemonic))

    async def _type_line(self, line: str, *, chorus: bool = False) -> None:
        self._remnant_is_whole = False
        for place, character in enumerate(line):
            if line[:place].isalpha() and len(line) - place > WORTH_ABANDONING:
                self._give_way()
            self._remnant = line[: place + 1]
            echo = await self._type(character, line[place - 1] if chorus else "")
            if echo.lower() != character.lower():
                if echo == "\r":
                    self._suspect_misfire()
                raise CommError(f"{character!r} was echoed as {echo!r}")
        self._remnant_is_whole = True
        sent_at = now()
        if not self._echoes_cr:  # so only the reply will show that the line has been taken
            self._send("\r", line[-1] if chorus else "")
            self.entered_at = sent_at + self._link.format.byte_s
            return
        if (echo := await self._type("\r", line[-1] if chorus else "")) != "\r":
            raise CommError(f"CR was echoed as {echo!r}")
        self._remnant, self.entered_at = "", (sent_at + self._link.received_at) / 2

    async def _type(self, character: str, skipped: str = "") -> str:
        """Return the echo. Where two boards are selected at once, `skipped` may come again."""
        link = self._link
        self._send(character, skipped)
        ignored = "\n" if skipped == character else "\n" + skipped
        deadline = now() + self._timeout_s + 2 * link.format.byte_s
        with unless_silent():
            while (echo := chr((await link.read(lambda _: 1, deadline - now()))[0])) in ignored:
                pass
            return echo
        raise CommError("no echo")

    def _send(self, character: str, skipped: str) -> None:
        if stray := self._link.discard().strip(f"\n{skipped}".encode()):
            raise CommError(f"stray characters {stray[:40]!r}")  # so the last echo may be false
        self._link.write(character.encode())

    async def _reply(self, takes_s: float = 0.0) -> bytes:
        """Text may go on for more lines, and an error's mark may have one of its own."""
        link = self._link
        wire_s = LONGEST_REPLY * link.format.byte_s
        reply = await link.read(line_length, self._timeout_s + wire_s + takes_s)
        for _ in range(MOST_LINES):
            if not is_prose(reply):
                break
            with unless_silent():
                reply += await link.read(line_length, NEXT_LINE_S + wire_s)
                continue
            break
        return reply

    async def _select(self, address: int) -> None:
        self.selected = None
        await self._type_line(encode_line(Command.SE, address), chorus=True)
        self._mute = True  # until the board answers: the one that was selected has let go
        await self._reply()
        self.selected, self._mute, self._remnant = address, False, ""

    async def _clear(self, address: int) -> None:
        """Have the remnant refused."""
        if self._mute or not await self._spoil_despite_chorus(address):
            # A board that has only lost its cable would obey its remnant if the cable came back
            # just before a CR sent blind. Board 0 never needs one: it starts up selected.
            if self.selected == address == 0 and _MAY_WRITE.match(self._remnant or ""):
                raise CommError("no echo")
            await self._wake(address)
            if not await self._spoil_despite_chorus(address):
                raise CommError("no echo")
        self._send("\r", SPOILER)
        reply = await self._reply()
        echoed = not reply.strip(f"\r\n{SPOILER}".encode())
        if echoed:
            reply = b"?" if self._echoes_cr else b""
            with unless_silent():
                reply = await self._reply()
        if ERROR_MARK in reply:
            self._echoes_cr = echoed
        if self._remnant is None and not reply.strip():
            self.misfired.update(ADDRESSES)
        elif ERROR_MARK not in reply and not self._remnant_is_whole:
            self._suspect_misfire()
        self._remnant = ""

    async def _spoil_despite_chorus(self, address: int) -> bool:
        """Two boards that are selected at once may garble each other's every echo."""
        with suppress(_GarbledError):
            return await self._spoil()
        self.selected, self._mute = None, True
        for character in f"\r{encode_line(Command.SE, address)}\r":
            self._link.write(character.encode())
            with unless_silent():
                await self._link.read(lambda _: 1, self._timeout_s)
            await self._link.settle(NEXT_LINE_S if character == "\r" else QUIET_S)
        if not self._remnant_is_whole:
            self._suspect_misfire()
        self._mute = not await self._spoil()
        return not self._mute

    async def _spoil(self) -> bool:
        """Return whether any board echoes; if so, its line now has the spoiler in it."""
        for _ in range(SPOIL_TRIES):
            if (await self._link.settle(QUIET_S)).strip():
                self.selected = None
            with unless_silent():
                if (await self._type(SPOILER)).lower() == SPOILER:
                    return True
                continue
            return False
        raise _GarbledError(
            "the echoes are garbled; check the cable, and that the line is 19200 8N1"
        )

    async def _wake(self, address: int) -> None:
        """Select a board with no echo to go by, as when none is selected, until one is heard."""
        self.selected, self._mute = None, True
        for character in f"{SPOILER * SPOIL_TRIES}\r{encode_line(Command.SE, address)}\r":
            self._link.write(character.encode())
            if character == "\r" and not self._remnant_is_whole:
                self._suspect_misfire()
            if await self._link.settle(QUIET_S):
                break
        else:
            await self._link.read(lambda _: 1, self._timeout_s)
        self._mute = False

    def _suspect_misfire(self) -> None:
        """A board that reads numbers as C does would take `ma12z` for `ma12`."""
        if self._holder is not None and _STARTS_MOTION.match(self._remnant or ""):
            self.misfired.add(self._holder)

    def _give_way(self) -> None:
        if self._yields and self.stops_waiting:
            raise GaveWayError
