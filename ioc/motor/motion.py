"""The move state machine: it gives a plan's steps to the drive, and deals with interruptions.

IDLE -> MOVING -> BACKLASH -> SETTLING -> (retry: MOVING) -> IDLE
IDLE -> JOGGING | HOMING | DEFINING | EXTERNAL -> IDLE
any  -> STOPPING -> IDLE, PAUSED, or the first step of the next plan
"""

import asyncio
import math
from collections.abc import Callable
from enum import Enum, auto

from drivers.clock import now
from drivers.contract import AxisStatus
from ioc.motor import coordinates
from ioc.motor.bounds import Bounds
from ioc.motor.fields import BUTTONS, Spmg
from ioc.motor.health import Stop
from ioc.motor.parts import Part, State
from ioc.motor.plans import Planner
from ioc.motor.steps import Cause, Define, Dwell, Leg, Phase, Plan, Run, Shortfall, Step
from ioc.motor.ticket import Ticket

MIP_RETRY = 0x40


class Job(Enum):
    """What the latest plan is for. The step under way may still be an earlier one's."""

    NONE = auto()
    MOVE = auto()
    JOG = auto()
    HOME = auto()
    DEFINE = auto()
    FOLLOW = auto()


class Motion(Part):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.phase = Phase.IDLE
        self.step: Step | None = None
        self.planner = Planner(state)
        self._job = Job.NONE
        self._plan: Plan = iter(())
        self._bounds: Bounds | None = None  # of the step, once it may be under way
        self._deadline: asyncio.TimerHandle | None = None
        self._goals: list[float] = []  # on the dial: all that the drive was told since it rested
        self._shortfall: Shortfall | None = None
        self._on_finish: list[Callable[[Shortfall | None], None]] = []

    @property
    def aborting(self) -> bool:
        return self._shortfall is not None

    @property
    def is_move(self) -> bool:
        """Whether the plan is a move to the target, the only kind that can pause."""
        return self._job is Job.MOVE and not self.aborting

    @property
    def homing(self) -> bool:
        return self._job is Job.HOME and not self.aborting

    @property
    def redefining(self) -> bool:
        """Whether the counter is taking a value that a client gave it. Nothing moves meanwhile."""
        return self._job is Job.DEFINE

    @property
    def may_move(self) -> bool:
        return self.phase is not Phase.IDLE and not self.redefining

    @property
    def only_follows(self) -> bool:
        """A virtual axis shows motion that one of its motors was asked for by itself."""
        return self._job is Job.FOLLOW and self._values.virtual

    @property
    def moves_unbidden(self) -> bool:
        """Something else has set it going, be it while a request of its own pauses or settles."""
        waits = self.phase in (Phase.PAUSED, Phase.SETTLING)
        return self._job is Job.FOLLOW or (waits and self._readback.status.moving)

    @property
    def itinerary(self) -> list[float]:
        """Dial positions between which it stays until it rests. Empty if that cannot be told."""
        values, step, guard = self._values, self.step, self.planner.clearance.guard
        if self.moves_unbidden or self._health.may_be_moving:
            return []
        dials = [values.dial_readback, *self._goals, *self.planner.ahead]
        if self.is_move:
            dials += self.planner.stations()
        if isinstance(step, Run) and guard:  # a search may turn round
            speed = step.profile.steps_per_s
            ahead = speed * (guard.lag_s + speed / step.profile.steps_per_s2 / 2) * values.step_size
            dials.append(values.dial_readback + (ahead if values.travelling_up else -ahead))
        return dials

    def when_finished(self, callback: Callable[[Shortfall | None], None]) -> None:
        self._on_finish.insert(0, callback)  # the first raises DMOV, and may start the next

    def move(self, stop_first: bool = True, ticket: Ticket | None = None) -> None:
        self._start(Job.MOVE, self.planner.move(), stop_first, ticket)

    def jog(self) -> None:
        """Start the jog that the buttons ask for, or end it if they ask for none."""
        direction = self._values.jog_direction
        self._start(Job.JOG, self.planner.jog(direction) if direction else self.planner.end_jog())

    def home(self, direction: int) -> None:
        self._start(Job.HOME, self.planner.home(direction))

    def redefine(self, steps: int) -> None:
        self._readback.anticipate(steps)
        self._start(Job.DEFINE, iter([Define(steps)]))

    def skip(self) -> None:
        """For a request that is over at once, and still owes its clients a pulse of DMOV."""
        self._start(Job.NONE, iter(()))

    def retarget(self) -> None:
        """Hand the new target to a controller that can change course in flight."""
        self._hand_over(None)
        self._poster.publish()
        self._plan = self.planner.move()
        self._advance()

    def resume(self) -> None:
        if self.phase is Phase.PAUSED:
            self._advance()

    def halt(self, why: str, cause: Cause) -> None:
        """Stop whatever is under way, and forget the target."""
        values = self._values
        if self._health.offline and self._health.stop is Stop.SETTLED:
            self._health.stop = Stop.UNDELIVERED
        if self.phase in (Phase.IDLE, Phase.PAUSED):
            self._drive.ensure_stopped()
        if not self.redefining:
            short_of = f", short of {values.show(values.target)}" if self.is_move else ""
            self.abort(Shortfall(cause, f"Stopped by {why}{short_of}"))

    def abort(self, shortfall: Shortfall) -> None:
        """Stop, and end with `shortfall`. A fault outranks any other reason."""
        if self.phase is Phase.IDLE:
            return
        earlier, self.planner.clearance.judges_afresh = self._shortfall, True
        if not earlier or (shortfall.cause is Cause.FAULT and earlier.cause is not Cause.FAULT):
            self._shortfall = shortfall
        if self.planner.ticket:
            self.planner.ticket.fail(str(shortfall), fault=not shortfall.is_orderly)
        if self.phase is Phase.PAUSED:
            self._end()
        else:
            self._stop()

    def abandon(self, shortfall: Shortfall) -> None:
        """End at once: the drive has dropped its orders."""
        if self.phase is not Phase.IDLE:
            self._shortfall = shortfall
            self._end()

    def follow_external(self) -> None:
        self._job, self._plan, self._values.done = Job.FOLLOW, self.planner.follow(), False
        # These outlast the job, if a request takes over and must wait for it to brake.
        self._goals, self.planner.clearance.judges_afresh = [-math.inf, math.inf], True
        self._enter(Phase.EXTERNAL)
        self._drive.follow()

    def ordered(self) -> None:
        """The step goes out now. The controller may obey it long before it is heard to."""
        if isinstance(self.step, Run) and self.step.beyond:
            self._bound(self.step)

    def started(self) -> None:
        step, values = self.step, self._values
        if isinstance(step, Leg | Run):
            if not (values.virtual or self._bounds):
                self._bound(step)
            if self.planner.ticket:
                self.planner.ticket.has_set_out()
            values.moving = True
            speed = coordinates.as_long(round(step.profile.steps_per_s))
            values.raw_velocity = speed if values.commanded_up else -speed

    def watch(self, status: AxisStatus) -> None:
        """Stop if this sample shows that the motion has left its bounds."""
        if self._health.waiting and not status.moving:
            return  # it has not set out, so a stall that the status shows is the last move's
        bounds = self._bounds
        astray = bounds.astray(status) if bounds else ""
        if (status.fault or astray) and self._position.moving:
            if not self._drive.capabilities.encoder:
                self._position.distrust(astray or "steps may have been lost to a fault")
            self.abort(Shortfall(Cause.FAULT, f"Stopped: {status.fault or astray}"))
        elif bounds and (reason := status.cut_short or bounds.breach(status, now())):
            beyond = self.step.beyond if isinstance(self.step, Run) else None
            self.abort(
                beyond if beyond and reason == str(beyond) else Shortfall(Cause.FAULT, reason)
            )
        elif bounds and (ticket := self.planner.ticket) and self.planner.clearance.guard:
            if bounds.stands_short(status) and status.moving:
                ticket.fail("It has stopped short of its target")
        elif isinstance(self.step, Leg) and (overrun := self.planner.clearance.overrun(self.step)):
            self.abort(overrun)
        elif self.phase is Phase.EXTERNAL and status.moving and self._leaves_soft_limits():
            self.abort(Shortfall(Cause.LIMIT, "Stopped: it was running beyond the soft limits"))
        elif self.phase is Phase.JOGGING and status.moving and self._values.jog_direction:
            try:
                self.planner.check_jog(self._values.jog_direction)
            except Shortfall as shortfall:
                self.abort(shortfall)
        self._time_search()

    def _bound(self, step: Leg | Run) -> None:
        self._bounds = Bounds(step, self._readback.status, self._drive.capabilities, now())
        self._time_search()

    def _time_search(self) -> None:
        """A search that a guard has cut short must be stopped even if no sample comes in time."""

        def stop(shortfall: Shortfall) -> None:
            self.abort(shortfall)
            self._poster.publish()

        if self._deadline:
            self._deadline.cancel()
        step, bounds, self._deadline = self.step, self._bounds, None
        if bounds and isinstance(step, Run) and step.beyond:
            self._deadline = asyncio.get_running_loop().call_at(bounds.spent_at, stop, step.beyond)

    def ended(self, refusal: str, cause: Cause = Cause.FAULT) -> None:
        self._goals = []
        if refusal:
            self._shortfall = Shortfall(cause, refusal)
        if self._shortfall:
            self._end()
        else:
            self._advance()

    def _leaves_soft_limits(self) -> bool:
        values = self._values
        heading = coordinates.raw_sense(values) * (1 if values.travelling_up else -1)
        outside = coordinates.side_outside(values, values.dial_readback)
        return outside == heading and not (self._readback.doubt or values.virtual)

    def _hand_over(self, ticket: Ticket | None) -> None:
        earlier, self.planner.ticket = self.planner.ticket, ticket
        self.planner.clearance.judges_afresh |= ticket is not None
        self.planner.ahead = []
        if earlier:
            paused = self._values.go_mode == Spmg.PAUSE
            reason = "Paused by SPMG" if paused else "Taken over by a request of its own"
            earlier.fail(reason, fault=False)
            earlier.close()

    def _start(
        self, job: Job, plan: Plan, stop_first: bool = True, ticket: Ticket | None = None
    ) -> None:
        """Put `plan` in place of any other. It begins when the step under way has ended."""
        self._hand_over(ticket)
        self._poster.begin()
        self._job, self._plan = job, plan
        if self._shortfall and self._shortfall.cause is not Cause.FAULT:
            self._shortfall = None  # asked for after the stop, so it stands
        if self.phase in (Phase.IDLE, Phase.PAUSED):
            self._advance()
        elif stop_first:
            self._stop()

    def _advance(self) -> None:
        if self._job is Job.MOVE and self._values.go_mode == Spmg.PAUSE:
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
            self._goals.append(self._readback.dial_at(step.target))
            self._head(step.target > self._readback.status.position)
            self._drive.move(step.target, step.profile)
        else:
            self._head(step.direction > 0)
            self._position.searching = step.search
            reach = (step.travel or 2**62) + self.planner.clearance.stopping_steps(step.profile)
            far = self._readback.status.position + step.direction * reach
            self._goals.append(self._readback.dial_at(far))
            (self._drive.home if step.search else self._drive.jog)(step.direction, step.profile)

    def _head(self, up: bool) -> None:
        self.planner.has_moved = True
        self._values.commanded_up = self._values.travelling_up = up

    def _stop(self) -> None:
        # A definition moves nothing, and is over in a moment.
        if self.phase not in (Phase.STOPPING, Phase.DEFINING):
            self._enter(Phase.STOPPING)
            self._drive.stop()

    def _enter(self, phase: Phase, step: Step | None = None) -> None:
        self.phase, self.step, self._bounds = phase, step, None
        self._time_search()
        values = self._values
        bits = Phase.STOPPING.value if phase is Phase.PAUSED else phase.value
        if phase in (Phase.JOGGING, Phase.HOMING) and (values["JOGR"] or values["HOMR"]):
            bits <<= 1
        elif phase is Phase.MOVING and self._job is Job.MOVE and values.retries:
            bits |= MIP_RETRY
        values.progress = bits

    def _end(self) -> None:
        values, shortfall = self._values, self._shortfall
        self._job, self._plan, self._shortfall = Job.NONE, iter(()), None
        self._goals, self.planner.ahead = [], []
        self._enter(Phase.IDLE)
        for button in BUTTONS:
            values[button] = 0
        if shortfall:
            self._health.fall_short(shortfall)
            if shortfall.cause is not Cause.MISSED:
                coordinates.sync_target(values)
        if values.go_mode == Spmg.MOVE and self.planner.has_moved:
            values.go_mode = values["LSPG"] = Spmg.PAUSE
        self.planner.has_moved = self.planner.clearance.judges_afresh = False
        values.moving = values.raw_velocity = 0
        if ticket := self.planner.ticket:
            self.planner.ticket = None
            ticket.fail(str(shortfall or ""), fault=not (shortfall and shortfall.is_orderly))
            ticket.close()
        for callback in self._on_finish:
            callback(shortfall)
