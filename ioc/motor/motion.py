"""The move state machine: it gives a plan's steps to the drive, and deals with interruptions.

IDLE -> MOVING -> BACKLASH -> SETTLING -> (retry: MOVING) -> IDLE
IDLE -> JOGGING | HOMING | DEFINING | EXTERNAL -> IDLE
any  -> STOPPING -> IDLE, PAUSED, or the first step of the next plan
"""

from collections.abc import Callable
from typing import Protocol

from drivers.contract import Profile
from ioc.motor.bounds import Bounds
from ioc.motor.fields import Spmg
from ioc.motor.plans import Planner
from ioc.motor.position import Position
from ioc.motor.steps import Cause, Define, Dwell, Leg, Phase, Plan, Run, Shortfall, Step
from ioc.motor.values import Values

MIP_RETRY = 0x40


class Drive(Protocol):
    """Takes orders without waiting. It reports the end of the latest to `Motion.ended`."""

    def move(self, target: int, profile: Profile) -> None: ...
    def jog(self, direction: int, profile: Profile) -> None: ...
    def home(self, direction: int, profile: Profile) -> None: ...
    def define(self, position: int) -> None: ...
    def dwell(self, seconds: float) -> None: ...
    def follow(self) -> None: ...
    def stop(self) -> None: ...
    def ensure_stopped(self) -> None: ...


class Motion:
    def __init__(
        self,
        values: Values,
        planner: Planner,
        position: Position,
        drive: Drive,
        finish: Callable[[Shortfall | None], None],
    ) -> None:
        self.phase = Phase.IDLE
        self.step: Step | None = None
        self.bounds: Bounds | None = None  # of the step, once the controller has accepted it
        self._values, self._planner, self._position = values, planner, position
        self._drive, self._finish = drive, finish
        self._plan: Plan = iter(())
        self._pausable = False
        self._shortfall: Shortfall | None = None

    @property
    def aborting(self) -> bool:
        return self._shortfall is not None

    @property
    def is_move(self) -> bool:
        """Whether the plan is a move to the target, the only kind that can pause."""
        return self._pausable and self.phase is not Phase.IDLE and not self.aborting

    @property
    def is_commanded(self) -> bool:
        return self.phase not in (Phase.IDLE, Phase.DEFINING, Phase.EXTERNAL)

    def start(self, plan: Plan, *, pausable: bool = False, stop_first: bool = True) -> None:
        """Put `plan` in place of any other. It begins when the step under way has ended."""
        self._plan, self._pausable = plan, pausable
        if self._shortfall and self._shortfall.cause is not Cause.FAULT:
            self._shortfall = None  # asked for after the stop, so it stands
        if self.phase in (Phase.IDLE, Phase.PAUSED):
            self._advance()
        elif stop_first:
            self._stop()

    def retarget(self, plan: Plan) -> None:
        """Hand the first leg of `plan` to a controller that can change course in flight."""
        self._plan = plan
        self._advance()

    def resume(self) -> None:
        if self.phase is Phase.PAUSED:
            self._advance()

    def abort(self, shortfall: Shortfall) -> None:
        """Stop, and end with `shortfall`. A fault outranks any other reason."""
        if self.phase is Phase.IDLE:
            return
        earlier = self._shortfall
        if not earlier or (shortfall.cause is Cause.FAULT and earlier.cause is not Cause.FAULT):
            self._shortfall = shortfall
        if self.phase is Phase.PAUSED:
            self._end()
        else:
            self._stop()

    def abandon(self, shortfall: Shortfall) -> None:
        """End at once: the drive has dropped its orders."""
        if self.phase is not Phase.IDLE:
            self._shortfall = shortfall
            self._end()

    def follow_external(self, plan: Plan) -> None:
        self._plan, self._pausable = plan, False
        self._enter(Phase.EXTERNAL)
        self._drive.follow()

    def ended(self, refusal: str) -> None:
        if refusal:
            self._shortfall = Shortfall(Cause.FAULT, refusal)
        if self._shortfall:
            self._end()
        else:
            self._advance()

    def _advance(self) -> None:
        if self._pausable and self._values.go_mode == Spmg.PAUSE:
            self._enter(Phase.PAUSED)
            return
        try:
            step = next(self._plan, None)
        except Shortfall as shortfall:
            step, self._shortfall = None, shortfall
        if isinstance(step, Leg | Run) and self._values.disabled:
            # An interlock may follow DMOV, and so trip between the request and its first step.
            step, self._shortfall = None, Shortfall(Cause.HALTED, "Stopped by being disabled")
        if step is None:
            self._end()
        else:
            self._take(step)

    def _take(self, step: Step) -> None:
        self._enter(step.phase, step)
        if isinstance(step, Dwell):
            self._drive.dwell(step.seconds)
            return
        self._position.moving = True
        if isinstance(step, Define):
            self._drive.define(step.position)
        elif isinstance(step, Leg):
            self._head(step.target > self._planner.status.position)
            self._drive.move(step.target, step.profile)
        else:
            self._head(step.direction > 0)
            self._position.searching = step.search
            (self._drive.home if step.search else self._drive.jog)(step.direction, step.profile)

    def _head(self, up: bool) -> None:
        self._planner.has_moved = True
        self._values.commanded_up = self._values.travelling_up = up

    def _stop(self) -> None:
        # A definition moves nothing, and is over in a moment.
        if self.phase not in (Phase.STOPPING, Phase.DEFINING):
            self._enter(Phase.STOPPING)
            self._drive.stop()

    def _enter(self, phase: Phase, step: Step | None = None) -> None:
        self.phase, self.step, self.bounds = phase, step, None
        values = self._values
        bits = Phase.STOPPING.value if phase is Phase.PAUSED else phase.value
        if phase in (Phase.JOGGING, Phase.HOMING) and (values["JOGR"] or values["HOMR"]):
            bits <<= 1
        elif phase is Phase.MOVING and self._pausable and values.retries:
            bits |= MIP_RETRY
        values.progress = bits

    def _end(self) -> None:
        shortfall, self._shortfall, self._plan = self._shortfall, None, iter(())
        self._enter(Phase.IDLE)
        self._finish(shortfall)
