"""One motor's share in a move of several."""

from collections.abc import Callable
from dataclasses import dataclass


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

    def fail(self, reason: str, fault: bool = True) -> None:
        if not self.failure:
            self.failure, self.fault = reason, fault and bool(reason)
            self.on_change()

    def close(self) -> None:
        self.over = True
        self.on_change()
