"""The SMC30's frames, replies, limits and rates, with no I/O.

A request is [address] command [checksum] CR, and a reply is text [checksum] CR.
"""

import re
from dataclasses import dataclass
from enum import Enum, IntEnum, StrEnum
from functools import lru_cache
from typing import NamedTuple

from drivers.contract import CommError, Profile, Refused

CR = 13
BAUD_RATES = (110, 150, 300, 600, 1200, 2400, 4800, 9600)
ADDRESSES = range(8)  # 0 is point to point, where a request has no address
LONGEST_REPLY = 12  # bytes

MIN_POSITION, MAX_POSITION = -8_388_608, 8_388_607
POSITION_DIGITS = 7
MIN_RATE, MAX_START_RATE, MAX_TOP_RATE = 16, 2000, 15_000
MAX_RAMP_STEPS = 10_000
MAX_CURRENT_MA = {"B": 6000, "C": 12_000}
SETTING_DIGITS = 5  # of a rate, a ramp or a current
REGISTERS, MAX_REGISTER_VALUE = 510, 65_535
VOLTS_PER_COUNT = 0.02


class PowerOn(IntEnum):
    START_RATE = 100
    TOP_RATE = 1000
    RAMP_STEPS = 100
    CURRENT_MA = 1000


# The start rate is kept odd, and both it and the ramp off their power-on values: see `memory`.
SLOWEST_START, FASTEST_START = MIN_RATE + 1, MAX_START_RATE - 1
USUAL_RAMP_STEPS = PowerOn.RAMP_STEPS + 1
START_CLEARANCE = 3  # more than a rate near the power-on one may be rounded by


class Code(StrEnum):
    YES = "Y"
    READY = "R"
    BUSY = "B"
    GARBLED = "E1"
    OVERFLOW = "E5"


MEANINGS = {
    "Y": "accepted",
    "R": "ready",
    "B": "busy with a move or a program",
    "E1": "the command arrived with a parity or checksum error, or was too long",
    "E2": "the argument is too long, or not wanted",
    "E3": "the working memory is full",
    "E4": "the command is unknown, or cannot be carried out",
    "E5": "the position counter would overflow, or the rates and the ramp do not agree",
    "E6": "the transfer to or from the EEPROM failed",
}

_REFUSAL = re.compile(r"B|E\d")
_REPLY = re.compile(r"([1-7]?)([A-Z][ -~]*)")
_NUMBER = re.compile(r"([+-]?) *(\d+(?:[.,]\d+)?)\D*$")


class Shape(Enum):
    """What can answer a request, beside a refusal. Replies carry nothing else that tells."""

    ACKNOWLEDGEMENT = re.compile(r"[YR]")
    STATE = re.compile(r"R")
    POSITION = re.compile(r"V *[+-]? *\d{1,8}")
    TOP_RATE = re.compile(r"(V?T|V) *\+?\d{1,7}")
    START_RATE = re.compile(r"(V?S|V) *\+?\d{1,7}")
    RAMP = re.compile(r"(V?R|V) *\+?\d{1,7}")
    USER_IO = re.compile(r"V[0-7][0-7]")
    LEVELS = re.compile(r"VA?[01]{6}")
    NUMBER = re.compile(r"[A-Z]{1,2}(\d+ *=)? *[+-]? *\d{1,7}([.,]\d+)? *[CV]?")

    def fits(self, reply: str) -> bool:
        return is_refusal(reply) or self.value.fullmatch(reply) is not None


def checksum_of(data: bytes) -> int:
    return sum(data) % 128


@dataclass(frozen=True)
class Framing:
    """How the controller's switches are set."""

    address: int = 0
    checksum: bool = True

    def ends_early(self, command: str) -> bool:
        """Whether its checksum is CR, which the controller may take for the end of the frame."""
        return self.checksum and checksum_of(self._addressed(command)) == CR

    def spell(self, command: str) -> str:
        """Return `command`, with a leading zero on a number if it would end early without."""
        if not self.ends_early(command):
            return command
        # Not in text, nor on the decimals of `con`, nor on the number of an analogue input.
        head = command.partition("." if command.startswith("con=") else '"')[0]
        places = [number.start() for number in re.finditer(r"(?<![\dA])\d+", head)]
        return f"{command[: places[-1]]}0{command[places[-1] :]}" if places else command

    def fits(self, command: str, digits: int) -> bool:
        """Whether the number of `command`, as it is sent, has no more than so many digits."""
        return sum(map(str.isdigit, self.spell(command))) <= digits

    def nearest(self, name: str, value: int) -> int:
        """Return the value for a setting, or one less if there is no room for a leading zero."""
        return value if self.fits(f"{name}{value}", SETTING_DIGITS) else value - 1

    def encode(self, command: str) -> bytes:
        body = self._addressed(self.spell(command))
        return body + bytes([checksum_of(body), CR] if self.checksum else [CR])

    def reply_length(self, data: bytes) -> int | None:
        """Return the length of the first reply in `data`, or None if it is not complete."""
        start = len(data) - len(data.lstrip(b"\r\n"))
        end = data.find(CR, start)
        if end < 0:
            return None
        # Text with its checksum sums to an even number and CR is odd, so this is never in doubt.
        if self.checksum and checksum_of(data[start:end]) == CR:
            end += 1
        return end + 1 if end < len(data) else None

    def decode(self, frame: bytes) -> str | None:
        """Return the text of a reply, or None if it bears another controller's address."""
        body = frame.lstrip(b"\r\n")[:-1]
        intact = frame.endswith(b"\r")
        if self.checksum:
            intact = intact and len(body) > 1 and checksum_of(body[:-1]) == body[-1]
            body = body[:-1]
        match = _REPLY.fullmatch(body.decode("latin-1"))
        if not intact or not match:
            raise CommError(f"garbled reply {frame[:40]!r}")
        return match[2].rstrip() if match[1] in ("", str(self.address)) else None

    def _addressed(self, command: str) -> bytes:
        return f"{self.address or ''}{command}".encode("ascii")


def require_in_range(position: int) -> None:
    if not MIN_POSITION <= position <= MAX_POSITION:
        raise Refused(f"{position} is outside the counter's range, {MIN_POSITION}..{MAX_POSITION}")


def is_refusal(reply: str) -> bool:
    return _REFUSAL.fullmatch(reply) is not None


def describe(reply: str) -> str:
    return f"{reply}: {MEANINGS[reply]}" if reply in MEANINGS else reply


def number_in(reply: str) -> float:
    match = _NUMBER.search(reply)
    if not match:
        raise CommError(f"there is no number in the reply {reply!r}")
    return float(match[1] + match[2].replace(",", "."))


def volts_in(reply: str) -> float:
    """A number with decimals is in volts, and a whole one in counts of the converter."""
    return number_in(reply) * (1 if re.search("[.,]", reply) else VOLTS_PER_COUNT)


def user_inputs_in(reply: str) -> list[bool]:
    return _three_bits(reply[1])


def user_outputs_in(reply: str) -> list[bool]:
    return _three_bits(reply[2])


def levels_in(reply: str) -> list[bool]:
    return [digit == "1" for digit in reply[-6:]]


def _three_bits(digit: str) -> list[bool]:
    return [bool(int(digit) >> place & 1) for place in range(3)]


class Rates(NamedTuple):
    """A profile in the controller's terms: S, T and R."""

    start: int
    top: int
    ramp_steps: int | None  # with a start rate no lower than the top rate, there is no ramp

    @property
    def profile(self) -> Profile:
        if self.ramp_steps is None:
            return Profile(self.top, 1, self.top)
        return Profile(self.top, (self.top**2 - self.start**2) / (2 * self.ramp_steps), self.start)

    @property
    def ramp_s(self) -> float:
        return 2 * (self.ramp_steps or 0) / (self.start + self.top)


def reads_as(reading: int, rate: int) -> bool:
    """The controller may give back a rate as its timer rounds it, the coarser the faster."""
    return abs(reading - rate) <= 1 + min(rate**2 / 30_000, rate / 10)


def can_be_marker(start_rate: int) -> bool:
    return abs(start_rate - PowerOn.START_RATE) >= START_CLEARANCE


@lru_cache(maxsize=64)
def rates_for(profile: Profile, framing: Framing) -> Rates:
    top = framing.nearest("T", _within(profile.steps_per_s, MIN_RATE, MAX_TOP_RATE))
    start = _within(profile.start_steps_per_s, 0, top)
    start = _within(start | 1 if start == top else (start - 1) | 1, SLOWEST_START, FASTEST_START)
    if not can_be_marker(start):
        start = PowerOn.START_RATE + (START_CLEARANCE if start >= top else -START_CLEARANCE)
    if start >= top:
        return Rates(start, top, None)
    # Only R, in steps, covers the whole range: RS ends at 30000 steps/s², and RT counts in 10 ms.
    ramp = _within((top**2 - start**2) / (2 * max(profile.steps_per_s2, 1e-9)), 1, MAX_RAMP_STEPS)
    ramp = USUAL_RAMP_STEPS if ramp == PowerOn.RAMP_STEPS else framing.nearest("R", ramp)
    return Rates(start, top, ramp)


def homing_rates(profile: Profile, framing: Framing) -> Rates:
    """A search runs at the start rate."""
    speed = min(profile.steps_per_s, FASTEST_START)
    return rates_for(Profile(speed, profile.steps_per_s2, speed), framing)


def quantised(profile: Profile, framing: Framing) -> Profile:
    rates = rates_for(profile, framing)
    if rates.ramp_steps is None:
        return Profile(rates.top, profile.steps_per_s2, rates.top)
    return rates.profile


def _within(value: float, low: int, high: int) -> int:
    return round(min(max(value, low), high))


_PURPOSES = (
    (re.compile("V1"), "reading the position"),
    (re.compile("F"), "asking whether it is busy"),
    (re.compile("[ZK]"), "stopping"),
    (re.compile(r"G?[+-]\d+"), "sending a target"),
    (re.compile("H[+-]"), "starting a home search"),
    (re.compile(r"f[+-]\d+"), "setting the position"),
    (re.compile("V.*|TP"), "reading a value"),
)


@lru_cache(maxsize=64)
def purpose(command: str) -> str:
    """What a request is for, in words that an operator may read in a message."""
    known = (words for pattern, words in _PURPOSES if pattern.fullmatch(command))
    return f"{next(known, 'sending a command')} ({command})"
