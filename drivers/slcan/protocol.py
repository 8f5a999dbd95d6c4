"""The board's commands and replies, as RS232 lines and as CAN frames. No I/O."""

import re
from enum import IntEnum, IntFlag

from drivers.errors import CommError, Refused

MAX_POSITION = 2**25 - 1
# A distance may have no more bits than the counter, and counts from a set point near the position.
LONGEST_MOVE = 2**25 - 2**16
STEPS_PER_S = 15.625  # for one unit of sv or scv
STEPS_PER_S2 = 250.0  # for one unit of sa or sca
MAX_RATE = 2**15 - 1  # in either unit
CREEP = 16  # a calibration leaves its switch this many times slower
VOLTS_PER_COUNT = 5 / 1023

ADDRESSES = range(16)
CR = b"\r"
ERROR_MARK = b"-1UC"
FRAME_BYTES = 6
ERROR_BIT = 0x80
RS232_ONLY = 0x100
DOUBT_FOR_S = 5.0  # after an exchange has gone wrong, since its reply may yet turn up


class Command(IntEnum):
    """The name is the mnemonic, and the value the CAN code. Those from RS232_ONLY on have none."""

    PM = 1
    VM = 2
    ST = 3
    SPWM = 4
    RPWM = 5
    MA = 6
    MR = 7
    RP = 8  # the manual's prose says 7, but its table gives that to a move
    SP = 9
    CA = 10
    SV = 11
    RV = 12
    SCV = 13
    RCV = 14
    SA = 15
    RA = 16
    SCA = 17
    RCA = 18
    KP = 19
    QP = 20
    KI = 21
    QI = 22
    KD = 23
    QD = 24
    PE = 25
    SS = 26
    ID = 27
    SLCD = 28
    RLCD = 29
    SIPW = 30
    RIPW = 31
    SIPT = 32
    RIPT = 33
    SL = 34
    RL = 35
    SIL = 36
    RIL = 37
    SSYSCON = 38
    RSYSCON = 39
    RCAL = 40
    RAD = 41
    RIN = 42
    SCBR = 46
    RCBR = 47
    SII = 48
    RII = 49
    SOI = 50
    ROI = 51
    RERRNO = 52
    SPEL = 53
    RPEL = 54
    STP = 55
    RTP = 56
    GO = 57
    SNEGLIMIT = 58
    RNEGLIMIT = 59
    SPOSLIMIT = 60
    RPOSLIMIT = 61
    SPARAMA = 62
    RPARAMA = 63
    SPARAMB = 64
    RPARAMB = 65
    SPARAMC = 66
    RPARAMC = 67
    SCL = RS232_ONLY
    RCL = RS232_ONLY + 1
    SOUT = RS232_ONLY + 2
    PG = RS232_ONLY + 3
    SADDR = RS232_ONLY + 4
    SE = RS232_ONLY + 5

    @property
    def mnemonic(self) -> str:
        return self.name.lower()


_PURPOSES = {
    Command.SS: "reading the status",
    Command.RP: "reading the position",
    Command.PE: "reading the following error",
    Command.ID: "asking who it is",
    Command.PM: "switching the motor on",
    Command.VM: "starting a jog",
    Command.ST: "switching the motor off",
    Command.MA: "sending a target",
    Command.MR: "sending a target",
    Command.SP: "setting the position",
    Command.CA: "starting a home search",
    Command.PG: "storing the settings",
    Command.GO: "starting the program",
}
READS = frozenset(c for c in Command if c.name[0] in "RQ") | {Command.PE, Command.SS, Command.ID}
WITHOUT_NUMBER = READS - {Command.RAD} | {Command[name] for name in ("PM", "VM", "ST", "PG", "GO")}
# The manual's table of commands spells these differently from their descriptions.
OTHER_SPELLING = {Command.PE: "re", Command.SCA: "sac"}
# The manual lists these among the CAN codes only.
PERHAPS_CAN_ONLY = (Command.RPWM, Command.SPEL, Command.RPEL)


class Status(IntFlag):
    LOW_SWITCH = 1
    HIGH_SWITCH = 2
    POSITION_MODE = 4
    VELOCITY_MODE = 8
    MOVE = 16
    IN_POSITION = 32
    CALIBRATED = 64


# Plain numbers, since arithmetic on an IntFlag costs more than the rest of an idle poll.
LOW, HIGH = Status.LOW_SWITCH.value, Status.HIGH_SWITCH.value
HOLDING, IN_POSITION = Status.POSITION_MODE.value, Status.IN_POSITION.value
RUNNING = (Status.MOVE | Status.VELOCITY_MODE).value
POWERED = (Status.POSITION_MODE | Status.VELOCITY_MODE).value
PROGRESS = (Status.MOVE | Status.IN_POSITION).value


class Config(IntFlag):
    LCD = 1
    KNOB = 2
    BRUSHLESS = 4
    DIFFERENTIAL = 8
    HEX = 256
    EXTENDED_IDS = 512
    AUTOSTART = 1024


class Calibration(IntEnum):
    """The argument of `ca` for a run toward lower counts. One more runs toward higher ones."""

    SWITCH = 0
    SWITCH_INDEX = 2
    INDEX = 4


class Error(IntEnum):
    NONE = 0
    PM_NEEDS_STOP = 1
    VM_NEEDS_STOP = 2
    SP_NEEDS_STOP = 3
    SPWM_NEEDS_STOP = 4
    CA_NEEDS_PM = 5
    LCD_TYPE = 6
    ANALOG_CHANNEL = 7
    ADDRESS = 8
    UNKNOWN_COMMAND = 9
    BELOW_LIMIT = 10
    ABOVE_LIMIT = 11
    MOVE_NEEDS_PM = 12


REFUSALS: dict[Command, set[int]] = {
    Command.PM: {Error.PM_NEEDS_STOP},
    Command.SP: {Error.SP_NEEDS_STOP},
    Command.SPWM: {Error.SPWM_NEEDS_STOP},
    Command.CA: {Error.CA_NEEDS_PM},
    Command.MA: {Error.BELOW_LIMIT, Error.ABOVE_LIMIT, Error.MOVE_NEEDS_PM},
}  # those that a command as the driver sends it can be expected to get

_ERROR_WORDS: dict[int, str] = {
    Error.PM_NEEDS_STOP: "the servo is already on",
    Error.VM_NEEDS_STOP: "the servo must be disabled first",
    Error.SP_NEEDS_STOP: "the servo must be disabled first",
    Error.SPWM_NEEDS_STOP: "the servo must be disabled first",
    Error.CA_NEEDS_PM: "the servo is disabled",
    Error.LCD_TYPE: "there is no such display",
    Error.ANALOG_CHANNEL: "there is no such analogue input",
    Error.ADDRESS: "the address is not in 0..15",
    Error.UNKNOWN_COMMAND: "it does not know the command",
    Error.BELOW_LIMIT: "the target is below its low_limit",
    Error.ABOVE_LIMIT: "the target is above its high_limit",
    Error.MOVE_NEEDS_PM: "the servo is disabled",
}


class BoardError(Refused):
    def __init__(self, request: str, number: int) -> None:
        words = _ERROR_WORDS.get(number, "for an undocumented reason")
        super().__init__(f"the board refused {request}: {words} (error {number})")
        self.number = number


_DECIMAL = re.compile(rb"[-+]?[0-9]{1,10}")
_HEXADECIMAL = re.compile(rb"0[xX][0-9a-fA-F]{8}")
_TYPED = re.compile(r"([a-z]+)(0x[0-9a-f]{1,8}|[-+]?[0-9]{1,10})?")


def _signed(value: int) -> int:
    return value - 2**32 if value >= 2**31 else value


def meaning(command: Command, line: str) -> str:
    """What a request is for, in words that an operator may read in a message."""
    usual = "reading a value" if command in READS else "writing a setting"
    return f"{_PURPOSES.get(command, usual)} ({line})"


def encode_line(command: Command, value: int = 0, spelling: str = "") -> str:
    """Without the CR. In lower case, since one flipped bit turns a capital M into a CR."""
    return (spelling or command.mnemonic) + ("" if command in WITHOUT_NUMBER else str(value))


def line_length(received: bytes) -> int | None:
    return received.find(CR) + 1 or None


def decode_text(reply: bytes) -> str:
    lines = reply.decode("latin-1").replace("\r", "\n").split("\n")
    shown = ("".join(filter(str.isprintable, line)).strip() for line in lines)
    return "\n".join(filter(None, shown))


def is_prose(line: bytes) -> bool:
    """Whether a line of a reply is neither empty nor a number, nor yet marked as an error."""
    body = line.strip(b" \r\n")
    numeric = _DECIMAL.fullmatch(body) or _HEXADECIMAL.fullmatch(body)
    return bool(body) and not numeric and ERROR_MARK not in body


def decode_line(command: Command, reply: bytes) -> int:
    """Return the number that answers a read, in either of the board's formats; 0 for a write."""
    body = reply.strip(b" \r\n")
    if command not in READS:
        if not body:
            return 0
    elif _HEXADECIMAL.fullmatch(body):
        return _signed(int(body, 16))
    elif _DECIMAL.fullmatch(body) and -(2**31) <= int(body) < 2**32:
        return _signed(int(body))
    raise CommError(f"garbled reply {reply[:40]!r}")


def encode_frame(command: Command, value: int = 0) -> bytes:
    if command >= RS232_ONLY:
        raise Refused(f"the board takes {command.mnemonic} over RS232 only")
    return bytes([command, 0]) + value.to_bytes(4, signed=True)


def answers(command: Command, data: bytes) -> bool:
    return len(data) == FRAME_BYTES and data[0] == command


def decode_frame(command: Command, value: int, data: bytes) -> int:
    """Return the number in the reply to `command` with `value`."""
    if not answers(command, data):
        raise CommError(f"unexpected reply {data.hex(' ')}")
    if data[1] & ERROR_BIT:
        raise BoardError(encode_line(command, value), data[1] - ERROR_BIT)
    return int.from_bytes(data[2:], signed=True)


def decode_identity(value: int) -> str:
    """For the reply to `id` over CAN."""
    return f"SLCAN, software version {value >> 24 & 0xFF}, serial number {value & 0xFFFF}"


def parse_typed(line: str) -> tuple[Command, int]:
    """Understand a command as a person types it, such as `ma -1000`."""
    typed = _TYPED.fullmatch("".join(line.lower().split()))
    if not typed or typed[1].upper() not in Command.__members__:
        raise Refused(f"{line!r} is not a command that the board takes over CAN")
    command, digits = Command[typed[1].upper()], typed[2] or ""
    if bool(digits) == (command in WITHOUT_NUMBER):
        raise Refused(f"{command.mnemonic} takes {'no' if digits else 'a'} number")
    value = _signed(int(digits, 16)) if "x" in digits else int(digits or 0)
    if not -(2**31) <= value < 2**31:
        raise Refused(f"{value} does not fit in 32 bits")
    return command, value
