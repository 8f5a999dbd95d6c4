"""The SMSIPC's frames, status bits, limits and speed codes. No I/O.

A frame is STX, address, function, decimal digits, a three-digit CRC, EOT.
"""

import math
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from functools import cache, lru_cache
from typing import NamedTuple

from drivers.contract import Profile

STX = 0x02
EOT = 0x04
ADDRESSES = range(0x20, 0x100)  # lower ones would be control characters
MOTORS = 6
MAX_COUNT = 999_999
TOP_COUNT = 999_899  # an upper limit above this is no limit, and no move goes there
LONGEST_FRAME = 13
MICROSTEPS = (1, 2, 4, 8, 16)  # by their code
CLOCK_HZ = 16e6
DEFAULT_PRESCALER = 3
MAX_SPEED_CODE = 255
CLOSE_ENOUGH = 0.01  # of the speed; within this, the ramp decides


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
LATCHING = Status.HARDWARE_ERROR | Status.OVERCURRENT
MASKABLE = sum(bit for bit in Status if bit >= Status.AT_MINIMUM)
_KNOWN_BITS = sum(Status)

MEANINGS = {
    Answer.ACK: "done",
    Answer.NAK: "the card saw a wrong CRC",
    Answer.DC1: "the card does not know this function",
    Answer.DC2: "the card does not accept this value",
    Answer.DC3: "the card could not do it",
}
_FAULTS = {
    SWITCHES: "both limit switches are open: release the emergency stop, or plug in the cable",
    Status.OVERHEATED: "the power stage is over 90 C: let it cool",
    Status.UNDERVOLTAGE: "the motor supply is below 12 V: switch it on",
    Status.OPEN_PHASE: "a motor phase is open: check the motor cable",
    Status.HARDWARE_ERROR: "the card has had a hardware error: write 1 to its Reset",
    Status.OVERCURRENT: "overcurrent: look for a short, then write 1 to the card's Reset",
}
_ANSWERS = {bytes([answer]): answer for answer in Answer}

LOW, HIGH = 0, 1
LIMIT_READS, LIMIT_WRITES = (Read.MINIMUM, Read.MAXIMUM), (Write.MINIMUM, Write.MAXIMUM)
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


class Span(NamedTuple):
    """A lower and an upper limit, in counts. `LOW` and `HIGH` index it."""

    low: int = 0
    high: int = MAX_COUNT

    def with_side(self, side: int, count: int) -> "Span":
        return Span(count, self.high) if side == LOW else Span(self.low, count)

    def within(self, other: "Span") -> "Span":
        return Span(max(self.low, other.low), min(self.high, other.high))

    def narrowed(self, other: "Span") -> "Span":
        """As `within`, unless that would leave nothing."""
        both = self.within(other)
        return both if both.low < both.high else self

    def around(self, other: "Span") -> "Span":
        return Span(min(self.low, other.low), max(self.high, other.high))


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


@cache
def fault_words(status: Status, powered: bool) -> str:
    if status & Status.MOVING or not powered:
        status &= ~Status.OPEN_PHASE  # it is inferred from the current, so holds only at standstill
    return "; ".join(words for bits, words in _FAULTS.items() if bits in status)


def identity(firmware: int) -> str:
    return f"SMSIPC, firmware {firmware}"


@dataclass(frozen=True, slots=True)
class Codes:
    prescaler: int
    speed: int = 1
    ramp: int = 1

    @property
    def steps_per_s(self) -> float:
        return self.speed * CLOCK_HZ / (65536 << self.prescaler)

    @property
    def steps_per_s2(self) -> float:
        return self.ramp * CLOCK_HZ**2 / (1 << 2 * self.prescaler + 29)


@lru_cache(maxsize=1024)
def choose_codes(profile: Profile, prescalers: range, max_ramp_code: int) -> Codes:
    """The prescaler scales both speed and ramp. Meet the speed first, then the ramp."""

    def nearest(prescaler: int) -> Codes:
        unit = Codes(prescaler)
        return Codes(
            prescaler,
            round(min(max(profile.steps_per_s / unit.steps_per_s, 1), MAX_SPEED_CODE)),
            round(min(max(profile.steps_per_s2 / unit.steps_per_s2, 1), max_ramp_code)),
        )

    def errors(codes: Codes) -> tuple[float, float, float]:
        speed_error = _error(codes.steps_per_s, profile.steps_per_s)
        ramp_error = _error(codes.steps_per_s2, profile.steps_per_s2)
        return max(speed_error, CLOSE_ENOUGH), ramp_error, speed_error

    return min(map(nearest, prescalers), key=errors)


def _error(actual: float, wanted: float) -> float:
    return abs(math.log(actual / min(max(wanted, 1e-3), 1e9)))
