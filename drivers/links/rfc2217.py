"""A serial port behind a Telnet server that can set its format (RFC 2217).

Not pyserial's client, which needs two threads, blames the server for a stall of this host, and
insists on answers about modem lines that a port may not have.
"""

import re
from enum import IntEnum
from typing import TYPE_CHECKING

from drivers.errors import LinkDown
from drivers.links.streams import Handshake, OnData, OnLost, TcpPort

if TYPE_CHECKING:
    from drivers.links.serial_ports import LineFormat

NEGOTIATION_S = 3.0
LONGEST_COMMAND = 1024
IAC = b"\xff"  # starts a command; doubled, it is data
ANSWER = 100  # added to a setting's number by the server
PARITIES = " NOEMS"
NO_FLOW_CONTROL, DTR_ON, RTS_ON = 1, 8, 11
BOTH_BUFFERS = 3


class Verb(IntEnum):
    END = 240
    BEGIN = 250
    WILL = 251
    WONT = 252
    DO = 253
    DONT = 254


class Option(IntEnum):
    BINARY = 0
    NO_GO_AHEAD = 3
    COM_PORT = 44


class Setting(IntEnum):
    BAUD_RATE = 1
    DATA_BITS = 2
    PARITY = 3
    STOP_BITS = 4
    CONTROL = 5
    PURGE = 12


# We ask for each of these first, so the server's word on one of them needs no answer.
WISHES = [(verb, option) for option in Option for verb in (Verb.WILL, Verb.DO)]

_PIECE = re.compile(
    rb"(?P<data>(?:[^\xff]|\xff\xff)+)"
    rb"|\xff(?P<option>[\xfb-\xfe].)"
    rb"|\xff\xfa(?P<setting>(?:[^\xff]|\xff[^\xf0])*)\xff\xf0"
    rb"|\xff[^\xfa-\xff]",
    re.DOTALL,
)


class Rfc2217Port:
    def __init__(self, connection: TcpPort, line: "LineFormat", timeout_s: float) -> None:
        self._connection, self._line, self._timeout_s = connection, line, timeout_s

    async def open(self, on_data: OnData, on_lost: OnLost) -> None:
        self._on_data, self._unparsed, self._agreed = on_data, b"", False
        self._answers: dict[int, bytes] = {}
        line = self._line
        wanted = {
            Setting.BAUD_RATE: line.baud.to_bytes(4),
            Setting.DATA_BITS: bytes([line.data_bits]),
            Setting.PARITY: bytes([PARITIES.index(line.parity)]),
            Setting.STOP_BITS: bytes([line.stop_bits]),
        }
        self._handshake = Handshake(self._connection, self._parse, on_lost, self._timeout_s)
        async with self._handshake as server:
            server.say(b"".join(IAC + bytes(wish) for wish in WISHES))
            await server.until(lambda: self._agreed, "no answer in RFC 2217: hung, or a raw port")
            # The answers to these are not awaited: a port with no modem lines gives none.
            for control in (NO_FLOW_CONTROL, DTR_ON, RTS_ON):
                server.say(_request(Setting.CONTROL, bytes([control])))
            server.say(_request(Setting.PURGE, bytes([BOTH_BUFFERS])))
            server.say(b"".join(_request(*setting) for setting in wanted.items()))
            await server.until(
                lambda: wanted.keys() <= self._answers.keys(), f"the server does not confirm {line}"
            )
            for setting, value in wanted.items():
                if not self._answers[setting].startswith(value):
                    raise LinkDown(
                        f"cannot open {self._connection.address}: the server refuses the "
                        f"{setting.name.lower().replace('_', ' ')} of {line}"
                    )

    def write(self, data: bytes) -> None:
        self._connection.write(data.replace(IAC, 2 * IAC))

    def close(self) -> None:
        self._connection.close()

    def _parse(self, received: bytes) -> None:
        stream, place = self._unparsed + received, 0
        while piece := _PIECE.match(stream, place):
            place = piece.end()
            if piece["option"]:
                self._negotiate(*piece["option"])
            elif piece["setting"]:
                body = piece["setting"].replace(2 * IAC, IAC)
                if len(body) > 2 and body[0] == Option.COM_PORT:
                    self._answers[body[1] - ANSWER] = body[2:]
            elif piece["data"] and self._handshake.over:
                self._on_data(piece["data"].replace(2 * IAC, IAC))
        self._unparsed = stream[place:]
        if len(self._unparsed) > LONGEST_COMMAND:
            self._handshake.fail("the server sends a Telnet command with no end")

    def _negotiate(self, verb: int, option: int) -> None:
        if option == Option.COM_PORT:
            self._agreed |= verb == Verb.DO
            if verb == Verb.DONT:
                self._handshake.fail("the server declines RFC 2217")
        elif option not in tuple(Option) and verb in (Verb.WILL, Verb.DO):
            self._handshake.say(
                IAC + bytes([Verb.DONT if verb == Verb.WILL else Verb.WONT, option])
            )


def _request(setting: Setting, value: bytes) -> bytes:
    body = bytes([Verb.BEGIN, Option.COM_PORT, setting]) + value.replace(IAC, 2 * IAC)
    return IAC + body + IAC + bytes([Verb.END])
