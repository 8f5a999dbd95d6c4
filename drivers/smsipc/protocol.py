"""SMSIPC frames: STX, address, function, decimal digits, a three-digit CRC, EOT. No I/O."""

from enum import IntEnum, IntFlag
from functools import lru_cache
from typing import NamedTuple

STX = 0x02
EOT = 0x04
ADDRESSES = range(0x20, 0x100)  # lower ones would be control characters
MOTORS = 6
MAX_COUNT = 999_999
LONGEST_FRAME = 13
MICROSTEPS = (1, 2, 4, 8, 16)  # by their code


class Write(IntEnum):
    RESET = 31
    START = 32
    STOP = 33
    FORWARD = 34
    BACKWARD = 35
    STORE = 40
    SPEED = 41
    RAMP = 42
    COUNTER = 43
    MAXIMUM = 44
    MINIMUM = 45
    MOVE_BY = 46
    USER_VALUE = 51
    POWER_OFF = 53
    POWER_ON = 54
    TARGET = 56
    MICROSTEPS = 57
    RUN = 59
    PRESCALER = 60


class Read(IntEnum):
    SPEED = 128
    RAMP = 129
    COUNTER = 130
    MAXIMUM = 131
    MINIMUM = 132
    STATUS = 134
    FIRMWARE = 137
    USER_VALUE = 138
    TARGET = 140
    MICROSTEPS = 141
    LOAD = 142
    PRESCALER = 144


class Answer(IntEnum):
    """The one-byte replies. They carry no address, function or CRC."""

    ACK = 0x06
    DC1 = 0x11
    DC2 = 0x12
    DC3 = 0x13
    NAK = 0x15


class Status(IntFlag):
    MOVING = 0x0001
    BACKWARD = 0x0002
    LOW_SWITCH = 0x0020
    HIGH_SWITCH = 0x0040
    AT_MINIMUM = 0x0100
    AT_MAXIMUM = 0x0200
    OVERHEATED = 0x0400
    UNDERVOLTAGE = 0x0800
    OPEN_PHASE = 0x1000
    HARDWARE_ERROR = 0x2000
    OVERCURRENT = 0x8000


class Firmware(IntEnum):
    """The first version that has each of these."""

    POWER_SWITCH = 55
    FAST_RAMPS = 58
    SWITCHES_RIGHT = 63
    PRESCALER = 65


SWITCHES = Status.LOW_SWITCH | Status.HIGH_SWITCH
LIMITS = Status.AT_MINIMUM | Status.AT_MAXIMUM
MASKABLE = sum(bit for bit in Status if bit >= Status.AT_MINIMUM)
_KNOWN_BITS = sum(Status)

MEANINGS = {
    Answer.ACK: "done",
    Answer.NAK: "the card saw a wrong CRC",
    Answer.DC1: "the card does not know this function",
    Answer.DC2: "the card does not accept this value",
    Answer.DC3: "the card could not do it",
}
_ANSWERS = {bytes([answer]): answer for answer in Answer}

_COUNTS = range(MAX_COUNT + 1)
VALUES: dict[int, range] = {
    Write.SPEED: range(1, 256),
    Write.RAMP: range(1, 31),
    Write.COUNTER: _COUNTS,
    Write.MAXIMUM: _COUNTS,
    Write.MINIMUM: _COUNTS,
    Write.MOVE_BY: _COUNTS,
    Write.USER_VALUE: _COUNTS,
    Write.TARGET: _COUNTS,
    Write.MICROSTEPS: range(len(MICROSTEPS)),
    Write.PRESCALER: range(1, 8),
}


class Frame(NamedTuple):
    address: int
    function: int
    value: int | None = None


class FrameError(ValueError):
    """The bytes are no reply."""


def _shift_out(register: int) -> int:
    for _ in range(8):
        register = register >> 1 ^ (0xA1 if register & 1 else 0)
    return register


_CRC_TABLE = bytes(_shift_out(byte) for byte in range(256))


def crc(body: bytes) -> bytes:
    register = 0xFF
    for byte in body:
        register = _CRC_TABLE[register ^ byte]
    return b"%03d" % register


def encode(address: int, function: int, value: int | None = None) -> bytes:
    """Raises ValueError for anything that the card could misread."""
    if address not in ADDRESSES:
        raise ValueError(f"address {address} is not in 32..255")
    if not Write.RESET <= function <= 0xFF:
        raise ValueError(f"function {function} is not in 31..255")
    body = bytes([address, function])
    if values := VALUES.get(function):
        if value is None or value not in values:
            raise ValueError(f"function {function} needs a value in {values[0]}..{values[-1]}")
        body += b"%0*d" % (6 if values is _COUNTS else 3, value)
    elif value is not None:
        raise ValueError(f"function {function} takes no value")
    return bytes([STX, *body, *crc(body), EOT])


def ping(address: int) -> bytes:
    """A motor that is there answers NAK."""
    return bytes([STX, address, EOT])


def reply_length(data: bytes) -> int | None:
    """How many bytes make up the first reply, or piece of noise; None if more must come."""
    if data[0] != STX:
        return 1
    end, restart = data.find(EOT, 1, LONGEST_FRAME), data.find(STX, 1, LONGEST_FRAME)
    if restart > 0 and not 0 < end < restart:
        return restart
    if end > 0:
        return end + 1
    return LONGEST_FRAME if len(data) >= LONGEST_FRAME else None


def decode(data: bytes) -> Frame | Answer:
    if data in _ANSWERS:
        return _ANSWERS[data]
    if len(data) < 7 or data[0] != STX or data[-1] != EOT or not data[3:-1].isdigit():
        raise FrameError(f"garbled reply {data!r}")
    if crc(data[1:-4]) != data[-4:-1]:
        raise FrameError(f"wrong CRC in the reply {data!r}")
    return Frame(data[1], data[2], int(data[3:-4]) if len(data) > 7 else None)


@lru_cache(maxsize=256)
def decode_status(word: int, firmware: int) -> Status:
    """Drop the unused bits, and name the switches rightly whatever the firmware."""
    status = Status(word & _KNOWN_BITS)
    if firmware < Firmware.SWITCHES_RIGHT and (status & SWITCHES).bit_count() == 1:
        status ^= SWITCHES
    return status
