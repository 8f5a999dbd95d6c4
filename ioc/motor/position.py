"""Whether the controller's counter can be believed, and what to do when it has restarted."""

from collections.abc import Callable
from dataclasses import dataclass

from drivers.contract import AxisStatus, Capabilities
from drivers.optional import NO_MARKER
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
    searching: bool = False  # the controller's own search is under way, and may set the counter
    counted_on: str = ""  # where `steps` was counted, if the configuration now names another place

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
        if status.doubt:
            self.distrust(status.doubt)
        self.steps, self.microsteps = status.position, can.microsteps
        self.moving |= status.moving
        self.homed &= not status.jolt

    def lose_sight(self) -> None:
        """What the controller does from here on goes unseen."""
        if self.searching:
            self.distrust("a home search was not seen to end, and may have set the counter")
        self.searching = False

    def change_controller(self, status: AxisStatus, can: Capabilities, show: Show) -> None:
        """Whether it is the same one at a new place cannot be told, nor whose its marker is."""
        before, self.counted_on = self.counted_on, ""
        if not before or self.imported or self.steps is None:
            return
        self.homed = False
        if abs(self.steps - status.position) > can.tolerance_steps:
            self.distrust(
                f"it was at {show(self.steps)} on {before}, "
                f"and the controller now configured says {show(status.position)}"
            )

    def adopt(self, status: AxisStatus, can: Capabilities, show: Show) -> str:
        """Start up on a controller that has kept its power: it wins. Return what to report."""
        saved, report = self.steps, ""
        if self.moving:
            report = "It was in use when the IOC ended; the controller has kept count"
        elif saved is not None and abs(saved - status.position) > can.tolerance_steps:
            report = f"The controller's {show(status.position)} replaces the saved {show(saved)}"
            self.homed = False
            if can.marker_in_doubt:
                report = ""
                self.distrust(
                    f"it was at {show(saved)}, the controller says {show(status.position)}"
                )
        self.moving = True
        self.observe(status, can, show)
        self.moving = status.moving
        return "" if self.doubt else report

    def restore(
        self, status: AxisStatus, can: Capabilities, mode: int, objection: str, show: Show
    ) -> tuple[int | None, str]:
        """Deal with a controller that has no marker. Return the count to give it, and a report.

        `objection` is what the driver has against a restart with no motion since.
        """
        last, found = self.steps, status.position
        if self.imported and objection != NO_MARKER:
            chosen = mode == RestoreMode.ALWAYS or abs(found) <= can.tolerance_steps + 1
            objection = "" if chosen else "which is not near zero"
        self.homed = False
        if last is None or self.doubt:
            pass
        elif status.doubt:
            self.distrust(status.doubt)
        elif self.moving:
            causes = {"": "restarted", NO_MARKER: "may have restarted"}
            cause = causes.get(objection, "lost its marker")
            self.distrust(f"the controller {cause} during or just after a move from {show(last)}")
        elif self.microsteps not in (None, can.microsteps):
            self.distrust(f"the microsteps went from {self.microsteps} to {can.microsteps}")
        elif obstacle := last != found and (_obstacle(last, status, can, mode) or objection):
            self.distrust(f"it was at {show(last)}, the controller says {show(found)}, {obstacle}")
        elif objection == NO_MARKER:
            return None, f"The controller is still at {show(last)}, {NO_MARKER}: not homed"
        elif objection and not self.imported:
            return None, f"The controller has lost its marker, but is still at {show(last)}"
        else:
            cause = "It was imported or put back" if self.imported else "The controller restarted"
            self.microsteps = can.microsteps
            report = f"{cause}; restored to {show(last)}, not homed"
            return (last if last != found else None), report
        self.steps, self.moving, self.microsteps = found, status.moving, can.microsteps
        return None, ""


def _obstacle(last: int, status: AxisStatus, can: Capabilities, mode: int) -> str:
    if mode == RestoreMode.NEVER:
        return "and RSTM is Never"
    if status.moving:
        return "and it is moving"
    return "" if can.holds(last) else "and its counter cannot hold that"
