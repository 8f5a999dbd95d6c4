"""A CAN bus behind a socketcand server.

Not python-can's client, which spins while there is no server, waits for ever for a mute one, and
does not notice one that hangs up.
"""

import re
from contextlib import suppress

from drivers.errors import CommError, Refused
from drivers.links.can_ports import BusAddress, Frame, OnFrame, SenderClaims, trouble_after
from drivers.links.streams import Handshake, OnLost, TcpPort

ANSWER_S = 1.5
LONGEST_ELEMENT = 256
_ELEMENT = re.compile(rb"<([^<>]*)>")


class SocketcandPort:
    def __init__(self, address: BusAddress) -> None:
        host, number = address.options.get("host", ""), address.options.get("port", "")
        try:
            if not (host.encode("idna") and 0 < int(number) < 2**16):
                raise ValueError
        except ValueError:
            raise Refused(
                f"can://socketcand/{address.channel} needs its server: ?host=HOST&port=PORT"
            ) from None
        self._address, self._trouble = address, ""
        self._connection = TcpPort(host, int(number), exclusive=False)

    async def open(self, on_frame: OnFrame, on_lost: OnLost) -> None:
        self._on_frame, self._unparsed = on_frame, b""
        self._answers: set[str] = set()
        self._handshake = Handshake(self._connection, self._parse, on_lost, ANSWER_S)
        channel = self._address.channel
        async with self._handshake as server:
            await server.until(lambda: "hi" in self._answers, "no greeting from socketcand")
            for request in (f"open {channel}", "rawmode"):
                self._answers.clear()
                server.say(f"< {request} >".encode())
                await server.until(lambda: "ok" in self._answers, f"no answer to {request}")
        self._claims = SenderClaims(f"{self._connection.peer}/{channel}", self._address.name)

    def send(self, frame: Frame) -> None:
        self._claims.cover(frame)
        identifier = f"{frame.id:0{8 if frame.extended else 3}X}"
        request = f"< send {identifier} {len(frame.data)} {frame.data.hex(' ')} >"
        try:
            self._connection.write(request.encode())
        except OSError as error:
            self._handshake.fail(error.strerror or str(error))
            raise CommError(f"cannot send on {self._address.name}") from None

    def withdraw(self) -> None:
        """The protocol has no way to."""

    def trouble(self) -> str:
        return self._trouble

    def close(self) -> None:
        self._connection.close()
        self._claims.close()

    def _parse(self, received: bytes) -> None:
        whole, end, rest = (self._unparsed + received).rpartition(b">")
        self._unparsed = rest[-LONGEST_ELEMENT:]
        for element in _ELEMENT.findall(whole + end):
            with suppress(ValueError):  # an element that is damaged is a frame lost
                self._take(element.decode("ascii").split())

    def _take(self, words: list[str]) -> None:
        match words:
            case ["frame", identifier, _, *data] if self._handshake.over:
                frame = Frame(
                    int(identifier, 16), bytes.fromhex("".join(data)), len(identifier) > 3
                )
                self._trouble = ""
                self._on_frame(frame)
            case ["error", code, time] if time.replace(".", "").isdecimal():
                self._trouble = trouble_after(int(code, 16), self._trouble)
            case ["error", *_] if not self._handshake.over:
                self._handshake.fail(f"socketcand refuses {self._address.channel}")
            case ["hi" | "ok" as answer]:
                self._answers.add(answer)
