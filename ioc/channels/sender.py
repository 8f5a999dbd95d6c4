"""A put, and who sent it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(eq=False)
class Client:
    """One connection, which carries all of a program's channels. No address: this process."""

    address: str = ""
    port: int = 0
    user: str = ""  # these two are whatever the client claims
    host: str = ""

    def __str__(self) -> str:
        return f"{self.address}:{self.port}" if self.address else "this IOC"


class Sender:
    """One client's channel to one PV. With no client given, it is related to no other sender."""

    __slots__ = ("_on_gone", "client", "gone", "unsettled")

    def __init__(self, client: Client | None = None) -> None:
        self.client = client or Client()
        self.gone = False
        self.unsettled: asyncio.Future[None] | None = None
        self._on_gone: tuple[Callable[[], None], ...] = ()

    @property
    def listens(self) -> bool:
        """Whether a program is still there that may draw conclusions from what the PVs show."""
        return bool(self.client.address) and not self.gone

    def acts_later(self, acted: asyncio.Future[None]) -> None:
        """The put just sent takes effect in a moment. The client's reads should wait for that."""
        self.unsettled = acted

    def when_gone(self, callback: Callable[[], None]) -> None:
        if callback not in self._on_gone:
            self._on_gone += (callback,)

    def leave(self) -> None:
        """The callbacks come a turn later, when the client's other channels have gone too."""
        self.gone, callbacks, self._on_gone = True, self._on_gone, ()
        for callback in callbacks:
            asyncio.get_running_loop().call_soon(callback)


@dataclass(frozen=True, slots=True)
class Put:
    """All of a put but its value."""

    waits: bool = False  # for its completion
    sender: Sender = field(default_factory=Sender)
