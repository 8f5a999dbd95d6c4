"""One motor's share in a move of several."""

import asyncio
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field


@dataclass(eq=False)
class Ticket:
    """In the motor's user coordinates. The motor fills in what becomes of it."""

    target: float
    speed: float
    ramp_s: float
    on_change: Callable[[], None] = lambda: None
    failure: str = ""  # known as soon as it is sure not to arrive, so perhaps before `over`
    over: bool = False
    fault: bool = False  # the failure is worse than a switch, a limit or a stop
    leaders: Sequence["Ticket"] = ()  # of the motors without which it must not be on its way
    before_stop: Callable[[], None] = lambda: None  # if it fails, ahead of its motor's stop
    _decided: asyncio.Event = field(default_factory=asyncio.Event)  # it has set out, or never will

    async def may_set_out(self) -> bool:
        """Wait until its leaders' controllers have taken their orders."""
        for leader in self.leaders:
            await leader._decided.wait()
            if leader.failure:
                return False
        return True

    def has_set_out(self) -> None:
        self._decided.set()

    def fail(self, reason: str, fault: bool = True) -> None:
        if not self.failure:
            self.failure, self.fault = reason, fault and bool(reason)
            if reason:
                self.before_stop()
            self._decided.set()
            self.on_change()

    def close(self) -> None:
        self.over = True
        self._decided.set()
        self.on_change()
