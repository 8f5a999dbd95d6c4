"""What the state machine needs of a simulated controller: its truth, and ways to be unkind to it.

Each `tests/drivers/TYPE/world.py` has a subclass called `World`. All of it concerns channel 0, and
positions are the driver's steps. It looks at the simulator, never at the driver.
"""

import math
from abc import ABC, abstractmethod
from typing import ClassVar


class BaseWorld(ABC):
    # The simulator's options for what a manual leaves open, each with its values, the usual first.
    # Any combination is hardware that works: what is broken is among the faults.
    READINGS: ClassVar[dict[str, tuple]] = {}
    # Inputs that can stick and wiring that can be wrong, other than a jam. See `set_fault`.
    FAULTS: ClassVar[tuple[str, ...]] = ()
    # Parameter writes that set the motor going with no target: ("axis" | "controller", name, value)
    DRIVES: ClassVar[tuple[tuple, ...]] = ()

    def __init__(self, pair, media, readings):
        """Put a simulator behind `media`, a `Links`. `readings` has one value for each option.

        Set `device`, and the `settings` and `axis_settings` that an IOC on it should have.
        """
        self.settings, self.axis_settings = dict(pair.settings), dict(pair.axis_settings)

    @property
    def stage(self):
        return self.device.stages[0]

    @property
    @abstractmethod
    def count(self):
        """What the controller's counter holds."""

    @property
    @abstractmethod
    def count_writes(self):
        """How often the counter has been written over the wire."""

    @property
    def limits(self):
        """The controller's own limits in force, low and high; infinite where it has none."""
        return -math.inf, math.inf

    @property
    def stored_limits(self):
        """Those that it would have after a restart."""
        return -math.inf, math.inf

    @property
    @abstractmethod
    def switch_ons(self):
        """How often a command has taken the power stage from off to on."""

    @abstractmethod
    def set_fault(self, name, present):
        """Bring on one of FAULTS, or mend it."""

    # Another program, which knows the manual and nothing of us. It runs only while no IOC does,
    # with the controller reachable, and returns with the motor at rest.

    @abstractmethod
    async def stranger_moves(self, steps):
        """Set the controller up as such a program would, and move by `steps`."""

    @abstractmethod
    async def stranger_sets_limits(self, low, high):
        """Set the controller's own limits, if it has any."""

    @abstractmethod
    async def stranger_stores(self):
        """Store to EEPROM, if the controller can."""
