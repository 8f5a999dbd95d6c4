"""Whether the controller's counter can be believed, and what to do when it has restarted."""

from collections.abc import Callable
from dataclasses import dataclass

from drivers.contract import AxisStatus, Capabilities
from ioc.motor.fields import RestoreMode

Show = Callable[[int], str]


@dataclass(slots=True)
class Position:
    """What is known of where an axis is. This is also what is saved."""

    steps: int | None = None  # when last seen; None before the first contact ever
    moving: bool = False  # it may have left `steps` since
    doubt: str = ""  # why the counter cannot be believed
    homed: bool = False
    microsteps: int | None = None
    imported: bool = False  # or left out for a while: the controller's marker says nothing of it

    def distrust(self, reason: str) -> None:
        self.doubt, self.homed = self.doubt or reason, False

    def define(self, steps: int) -> None:
        self.steps, self.doubt = steps, ""

    def observe(self, status: AxisStatus, can: Capabilities, show: Show) -> None:
        """Take a sample from a controller that has not restarted."""
        before, resting = self.steps, not self.moving and not status.moving
        if before and self.microsteps not in (None, can.microsteps):
            self.distrust(f"the microsteps went from {self.microsteps} to {can.microsteps}")
        elif resting and not can.encoder and before not in (None, status.position):
            assert before is not None
            self.distrust(f"it jumped from {show(before)} to {show(status.position)} with no move")
        self.steps, self.microsteps = status.position, can.microsteps
        self.moving |= status.moving

    def adopt(self, status: AxisStatus, can: Capabilities, show: Show) -> str:
        """Start up on a controller that has kept its power: it wins. Return what to report."""
        saved, report = self.steps, ""
        if self.moving:
            report = "It was in use when the IOC ended; the controller has kept count"
        elif saved is not None and abs(saved - status.position) > can.tolerance_steps:
            report = f"The controller's {show(status.position)} replaces the saved {show(saved)}"
            self.homed = False
        self.moving = True
        self.observe(status, can, show)
        self.moving = status.moving
        return report

    def restore(
        self, status: AxisStatus, can: Capabilities, mode: int, show: Show
    ) -> tuple[int | None, str]:
        """Deal with a restarted controller. Return the count to give it, and what to report."""
        last, found = self.steps, status.position
        self.homed = False
        if last is None or self.doubt:
            pass
        elif self.moving:
            self.distrust(f"the controller restarted during or just after a move from {show(last)}")
        elif last and self.microsteps not in (None, can.microsteps):
            self.distrust(f"the microsteps went from {self.microsteps} to {can.microsteps}")
        elif obstacle := last != found and self._obstacle(last, status, can, mode):
            self.distrust(f"it was at {show(last)}, the controller says {show(found)}, {obstacle}")
        else:
            cause = "It was imported or put back" if self.imported else "The controller restarted"
            self.microsteps = can.microsteps
            report = f"{cause}; restored to {show(last)}, not homed"
            return (last if last != found else None), report
        self.steps, self.moving, self.microsteps = found, status.moving, can.microsteps
        return None, ""

    def _obstacle(self, last: int, status: AxisStatus, can: Capabilities, mode: int) -> str:
        if mode == RestoreMode.NEVER:
            return "and RSTM is Never"
        if status.moving:
            return "and it is moving"
        if not can.min_position <= last <= can.max_position:
            return "and its counter cannot hold that"
        # A count that a restart cannot explain means that another program has moved the axis.
        telling = can.zero_at_power_on or self.imported
        if (
            mode != RestoreMode.ALWAYS
            and telling
            and abs(status.position) > can.tolerance_steps + 1
        ):
            return "which is not near zero"
        return ""
