"""How commands reach one board, and how far its replies can be trusted."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from drivers.links.link import Link, Priority, urgency
from drivers.slcan.protocol import Command

DOUBT_FOR_S = 5.0  # after an exchange has gone wrong, since its reply may yet turn up
VOTES_IN_DOUBT = 3  # a late reply may come twice, and two replies may be garbled alike

stopping = ContextVar("stopping", default=False)


@contextmanager
def stop_urgency() -> Iterator[None]:
    """Go first in the queue, and have an exchange that is under way make room where it can."""
    token = stopping.set(True)
    try:
        with urgency(Priority.STOP):
            yield
    finally:
        stopping.reset(token)


class Reading(NamedTuple):
    value: int
    time: float  # when the board took it


class Transport(ABC):
    link: Link

    @abstractmethod
    async def ask(self, command: Command, value: int = 0, *, repeatable: bool = True) -> Reading:
        """Make one transaction. Raises `BoardError` if the board refuses."""

    @abstractmethod
    def votes(self, command: Command) -> int:
        """Return how many replies to this read must agree, if the value is unexpected."""

    @abstractmethod
    def acknowledgements(self, command: Command) -> int:
        """Return how many it takes to be sure that this write, if sent next, has arrived."""

    @property
    def misfired(self) -> bool:
        """Whether the board may have obeyed a broken move command, since `forget_misfire`."""
        return False

    def forget_misfire(self) -> None:  # noqa: B027
        """Note that the board has been looked at since."""

    @abstractmethod
    async def identify(self) -> str: ...

    @abstractmethod
    async def console(self, line: str) -> str:
        """Send a typed command once, and return the reply in words."""

    @abstractmethod
    async def report(self) -> list[tuple[str, str]]: ...
