"""The steps that a plan is made of, and the ways in which it can fall short."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto

from drivers.contract import Profile


class Phase(Enum):
    """The states of an axis. The values are the C record's bits for them in MIP."""

    IDLE = 0
    JOGGING = 0x1
    HOMING = 0x8
    MOVING = 0x20
    DEFINING = 0x80
    BACKLASH = 0x100
    STOPPING = 0x200
    PAUSED = 0x220
    SETTLING = 0x400
    EXTERNAL = 0x8000


class Cause(Enum):
    """Why an axis is not where it was sent."""

    LIMIT = auto()
    COUNTER = auto()
    HALTED = auto()  # on request
    RECALLED = auto()  # stopped by the very client that had sent it
    BLOCKED = auto()
    MISSED = auto()
    UNAVAILABLE = auto()  # it is in alarm already, for as long as that lasts
    FAULT = auto()


class Shortfall(Exception):
    def __init__(self, cause: Cause, message: str) -> None:
        super().__init__(message)
        self.cause = cause

    @property
    def is_orderly(self) -> bool:
        """Nothing is broken: a limit, a switch or a client has been obeyed."""
        return self.cause in (Cause.LIMIT, Cause.HALTED, Cause.RECALLED, Cause.BLOCKED)


@dataclass(frozen=True, slots=True)
class Leg:
    phase: Phase
    target: int
    profile: Profile


@dataclass(frozen=True, slots=True)
class Run:
    """Motion with no target: the controller's own jog, or its search for the home mark."""

    phase: Phase
    direction: int
    profile: Profile
    search: bool = False
    travel: int | None = None  # after which it is given up
    beyond: Shortfall | None = None  # what forbids it to go further, if not its own setting


@dataclass(frozen=True, slots=True)
class Define:
    position: int
    phase: Phase = Phase.DEFINING
    provisional: bool = False  # only to give a search room: the count is not the position


@dataclass(frozen=True, slots=True)
class Dwell:
    seconds: float
    phase: Phase = Phase.SETTLING


Step = Leg | Run | Define | Dwell
Plan = Iterator[Step]
