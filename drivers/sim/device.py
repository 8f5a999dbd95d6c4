"""What every simulated controller has: stages, power and a cable."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

from drivers.clock import now
from drivers.sim.faults import Faults
from drivers.sim.stage import Stage


class Device(ABC):
    """Starts up already booted, as if switched on some time ago."""

    def __init__(self, channels: int, boot_s: float) -> None:
        self.stages = [Stage() for _ in range(channels)]
        self.faults = Faults()
        self.boot_s = boot_s
        self.deaf_until = 0.0

    @property
    def reachable(self) -> bool:
        return not self.faults.unplugged and now() >= self.deaf_until

    def power_cycle(self) -> None:
        for stage in self.stages:
            stage.halt()
        self.deaf_until = now() + self.boot_s
        self.power_on()

    @abstractmethod
    def power_on(self) -> None:
        """Take the state that the controller has when its power returns."""


class Medium:
    _heard_at: float | None = None  # replies count from this, so that a late timer slows nothing

    def _ready_at(self, after_s: float) -> float:
        return (self._heard_at or now()) + after_s

    def _deliver(self, arrival: float, sent: object, ears: Iterable[Callable[..., None]]) -> None:
        def arrive() -> None:
            self._heard_at = arrival
            try:
                for hear in ears:
                    hear(sent)
            finally:
                self._heard_at = None

        asyncio.get_running_loop().call_at(arrival, arrive)
