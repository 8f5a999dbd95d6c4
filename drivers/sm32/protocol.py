"""The SM32's ports, commands and values. No I/O."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum, IntFlag
from functools import cached_property

from drivers.links.io_ports import CardKind

KIND = CardKind("SM32", (0x10B5, 0x9030, 0x10B5, 0x2337), bar=3, magic_offset=28, magic=0x534D3332)
CHANNELS, PORTS_PER_CHANNEL = 3, 8
RESET_KEY, STORE_KEY = 12345678, 87654321
FINEST_STEP = 64  # the card counts inside in 64ths of a full step, whatever it shows


class Port(IntEnum):
    FLAGS = 0
    WRITE_COMMAND = 2
    READ_COMMAND = 3
    DATA = 4


class Pending(IntEnum):
    WRITE = 1
    READ = 2


class Command(IntEnum):
    F = 1
    FMAX = 2
    A = 3
    AMAX = 4
    U = 5
    POWER = 6
    GO = 7
    POS_MODE = 8
    POSITION = 9
    FG = 10
    SWITCH_MODE = 11
    UHOLD = 12
    GO_HOME = 15
    BREAK = 16
    STEP_WIDTH = 17
    WATCHDOG = 18
    RESET = 19
    VERSION = 21
    POWER_METER = 22
    SWI_POS = 23
    UACT = 24
    PHASE = 25
    FACT = 26
    SWITCHES = 27
    ABS_REL = 28
    STATE = 29
    ERROR = 30
    AUX_IN = 31
    STORE_CFG = 32

    @cached_property
    def label(self) -> str:
        """As the manual spells it."""
        return "mc" + self.name.title().replace("_", "")


class Mode(IntEnum):
    VELOCITY = 1
    POSITION = 3


class AbsRel(IntEnum):
    ABSOLUTE = 0
    RELATIVE = 1


class Power(IntEnum):
    SHUTDOWN = -1
    OFF = 0
    ON = 1


class State(IntEnum):
    REST = 0
    RUNNING = 1
    POSITIONING = 3
    HOMING = 8
    BRAKING = 9


class Error(IntFlag):
    OVERCURRENT_0 = 0x01
    OVERCURRENT_1 = 0x02
    OVERCURRENT_2 = 0x04
    CURRENT_LIMIT = 0x08
    SUPPLY = 0x10
    SWITCH = 0x20
    WATCHDOG = 0x40
    INTERNAL = 0x80


LASTING = Error.SUPPLY | Error.SWITCH | Error.WATCHDOG | Error.INTERNAL

_ERROR_WORDS = {
    Error.OVERCURRENT_0: "overcurrent on channel 0",
    Error.OVERCURRENT_1: "overcurrent on channel 1",
    Error.OVERCURRENT_2: "overcurrent on channel 2",
    Error.CURRENT_LIMIT: "the card is limiting its total current",
    Error.SUPPLY: "emergency stop, 5 V output shorted or no 12 V supply",
    Error.SWITCH: "a limit switch in emergency-stop mode was hit",
    Error.WATCHDOG: "the watchdog halted the motors",
    Error.INTERNAL: "internal error of the card",
}
_SWITCH_MODES = {"none": 0, "low1_high2": 21, "low2_high1": 12}


def port(channel: int, which: int) -> int:
    return PORTS_PER_CHANNEL * channel + which


def encode_write(channel: int, command: Command, value: int) -> list[tuple[int, int]]:
    """Return each offset and byte, in order. The command comes last, since it starts the card."""
    if not -(2**31) <= value < 2**31:
        raise ValueError(f"{value} does not fit in 32 bits")
    data = enumerate(value.to_bytes(4, "little", signed=True), start=port(channel, Port.DATA))
    return [*data, (port(channel, Port.WRITE_COMMAND), command)]


def data_ports(channel: int) -> range:
    return range(port(channel, Port.DATA), port(channel, Port.DATA) + 4)


def decode_value(data: Iterable[int]) -> int:
    return int.from_bytes(data, "little", signed=True)


def describe_errors(bits: int) -> str:
    return "; ".join(words for bit, words in _ERROR_WORDS.items() if bits & bit) if bits else ""


def describe_version(value: int) -> str:
    return f"{value / 1000:.3f}"


def name_of(kind: type[IntEnum], value: int) -> str:
    return next((member.name.lower() for member in kind if member == value), "unknown")


@dataclass(frozen=True)
class SwitchMode:
    """Three decimal digits: an option, the positive direction's switch, and the negative's."""

    value: int

    @classmethod
    def parse(cls, text: str) -> "SwitchMode":
        if text in _SWITCH_MODES:
            return cls(_SWITCH_MODES[text])
        if text.isascii() and text.isdigit() and int(text) <= 121:
            return cls(int(text))
        raise ValueError(f"{text!r} is not {', '.join(_SWITCH_MODES)} or a number from 0 to 121")

    def __str__(self) -> str:
        return next((n for n, v in _SWITCH_MODES.items() if v == self.value), str(self.value))

    @property
    def has_option(self) -> bool:
        return self.value >= 100

    @property
    def in_use(self) -> bool:
        return bool(self.switch(1) or self.switch(-1))

    def switch(self, direction: int) -> int:
        """The number of the switch for that direction, which is also its bit; 0 for none."""
        digit = self.value // (10 if direction > 0 else 1) % 10
        return digit if digit in (1, 2) else 0

    def active(self, direction: int, levels: int, normally_closed: bool) -> bool:
        """The inputs are pulled up, and a contact closes to ground."""
        bit = self.switch(direction)
        return bool(bit) and bool(levels & bit) == normally_closed
