"""One client's monitor of one PV, behind its read access and its filters."""

from abc import ABC, abstractmethod

from ioc.channels.filters import Gate
from ioc.channels.group import View


class Subscription(ABC):
    """A protocol adds `send` and `deny`, and calls `set_readable` when the rights change."""

    __slots__ = ("_gates", "_readable", "_started", "mask", "view")

    def __init__(self, view: View, mask: int, readable: bool) -> None:
        self.view = view
        self.mask = mask
        self._readable = readable
        self._started = False
        self._gates: list[Gate] = []

    @abstractmethod
    def send(self) -> None:
        """Give the client the view's present value."""

    @abstractmethod
    def deny(self) -> None:
        """Tell the client that it may not read."""

    def deliver(self, events: int) -> None:
        if not self._started:
            self._started = True
            self._begin()
        elif self._readable and (not self._gates or self._passes(events)):
            self.send()

    def set_readable(self, readable: bool) -> None:
        if readable != self._readable:
            self._readable = readable
            if self._started:
                self._begin()

    def _begin(self) -> None:
        """No filter holds back the first value, and each counts from it."""
        if self._readable:
            self._gates = [make() for make in self.view.filters.gates]
            self._passes(self.mask)
            self.send()
        else:
            self.deny()

    def _passes(self, events: int) -> bool:
        channel = self.view.channel
        return all(gate.passes(channel.value, events) for gate in self._gates)
