"""What a record needs of whatever moves it: a controller's poller, or a group of other motors."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Protocol

from drivers.contract import Capabilities, Profile
from ioc.motor.steps import Shortfall

FAR_STEPS = 2**50  # either way, of an axis with no counter of its own


class Drive(Protocol):
    """Speaks steps, and takes orders without waiting. It tells the record's `Reports` the rest."""

    @property
    def capabilities(self) -> Capabilities: ...
    def quantise(self, profile: Profile) -> Profile: ...
    def move(self, target: int, profile: Profile) -> None: ...
    def jog(self, direction: int, profile: Profile) -> None: ...
    def home(self, direction: int, profile: Profile) -> None: ...
    def define(self, position: int) -> None: ...
    def dwell(self, seconds: float) -> None: ...
    def follow(self) -> None: ...
    def stop(self) -> None: ...
    def ensure_stopped(self) -> None: ...


class Preparer(Protocol):
    """Switches an axis's power on and releases its brake, for as long as there is a claim."""

    @property
    def ready(self) -> bool:
        """An order to move would go out at once."""

    def linger(self) -> None:
        """Begin the off delay anew."""

    def claim(self, on_outcome: Callable[[str], None]) -> Callable[[], None]:
        """Return what withdraws it. Later it is told "" when ready, and any reason that ends it."""


class DerivedDrive(Drive):
    """A drive whose position follows from other motors, which watch over their own motion.

    It takes a new target at any time, has no counter to set, and cannot search.
    """

    capabilities = Capabilities(-FAR_STEPS, FAR_STEPS, 0, math.inf, retarget=True, encoder=True)

    @property
    def jog_objection(self) -> str:
        return ""

    @abstractmethod
    def objection(self, dial: float) -> Shortfall | None:
        """Why it could not go there now."""

    def rests_at(self, dial: float) -> bool:
        """Whether it is sure that a move there would leave its motors as they are."""
        return False

    def stretch(self, end: int, profile: Profile) -> int:
        """How far a jog toward `end` may go as one move."""
        return end

    def ensure_stopped(self) -> None:
        """Its motors may be at work for someone else. A client's STOP is heard by `on_stop`."""

    def quantise(self, profile: Profile) -> Profile:
        top = self.capabilities.max_steps_per_s
        if profile.steps_per_s <= top:
            return profile
        return type(profile)(top, profile.steps_per_s2 * top / profile.steps_per_s)

    def jog(self, direction: int, profile: Profile) -> None:
        raise TypeError("its capabilities offer no jog, so a jog is made of moves")

    def home(self, direction: int, profile: Profile) -> None:
        raise TypeError("the record refuses to home a virtual axis")

    def define(self, position: int) -> None:
        raise TypeError("the record sets a virtual axis by its offset")


class FullSpeed(Profile):
    """No one has chosen a speed for the virtual axis, so its motors may go at their own."""
