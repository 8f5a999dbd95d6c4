"""What may forbid a motion besides the soft limits, and how far one may go in spite of it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

from drivers.contract import Profile
from ioc.motor import coordinates
from ioc.motor.drive import DerivedDrive, Drive
from ioc.motor.readback import Readback
from ioc.motor.steps import Cause, Define, Leg, Plan, Run, Shortfall
from ioc.motor.values import Values

CLOSE_ENOUGH = 0.001  # of the way, by which a jog may end short of what it must not reach


class Guard(Protocol):
    @property
    def lag_s(self) -> float:
        """From something happening until a stop for it has reached the controller."""

    @property
    def in_force(self) -> str:
        """What forbids motion that cannot be judged beforehand."""

    def objection(self, way: Sequence[float], afresh: bool = False) -> str:
        """What forbids going through these user positions in turn, and why.

        With `afresh`, it counts for nothing that the motor is already on its way there.
        """


class Clearance:
    def __init__(self, values: Values, drive: Drive, readback: Readback) -> None:
        self.guard: Guard | None = None
        # Until it rests, being on its way is no licence to go on: it has been stopped, perhaps by a
        # rule, or it set out unasked, or with an instrument, and is safe only in step with that.
        self.judges_afresh = False
        self._values, self._drive, self._readback = values, drive, readback

    def require_possible(self, dial: float) -> None:
        if isinstance(self._drive, DerivedDrive) and (objection := self._drive.objection(dial)):
            raise objection

    def require_allowed(self, *counts: int) -> None:
        if self.guard:
            way = [coordinates.to_user(self._values, self._readback.dial_at(c)) for c in counts]
            if objection := self.guard.objection(way, self.judges_afresh):
                raise Shortfall(Cause.LIMIT, f"Refused by {objection}")

    def furthest(self, end: int) -> tuple[int, Shortfall | None]:
        """As far toward the count `end` as nothing objects to. Raises if that is nowhere."""
        good = here = self._readback.status.position
        if not (objection := _caught(self._require, end)):
            return end, None
        while abs(end - good) > max(1, abs(good - here) * CLOSE_ENOUGH):
            middle = (good + end) // 2
            if nearer := _caught(self._require, middle):
                end, objection = middle, nearer
            else:
                good = middle
        if abs(good - here) <= self._drive.capabilities.tolerance_steps:
            raise objection
        return good, _as_stop(objection)

    def overrun(self, leg: Leg) -> Shortfall | None:
        """An outside encoder may count more than the steps do, and so end past what was judged."""
        if not (self.guard and self._values.uses_outside_encoder):
            return None
        stopping = self.stopping_steps(leg.profile)
        near = abs(leg.target - self._readback.status.position) < 2 * stopping
        objection = _caught(self.require_allowed, leg.target) if near else None
        return objection and _as_stop(objection)

    def search(self, plan: Plan) -> Plan:
        """End each step of a search short of what the guard forbids."""
        for step in plan:
            if self.guard and isinstance(step, Leg):
                end, beyond = self.furthest(step.target)
                yield replace(step, target=end)
                left = abs(end - self._readback.status.position)
                if beyond and left <= self._drive.capabilities.tolerance_steps:
                    raise beyond
            elif self.guard and isinstance(step, Run):
                yield self._shortened(step)
            elif isinstance(step, Define) and step.provisional and (rule := self._blinded):
                reason = "the search must preset the counter to go on. Set its Override first"
                raise Shortfall(Cause.LIMIT, f"Stopped by {rule}: {reason}")
            else:
                yield step

    def stopping_steps(self, profile: Profile) -> int:
        """How far it may still go, once there is reason to stop it."""
        speed, lag_s = profile.steps_per_s, self.guard.lag_s if self.guard else 0
        return round(speed * (speed / profile.steps_per_s2 + lag_s))

    @property
    def _blinded(self) -> str:
        """What would stop the axis if its counter could no longer be believed."""
        return self.guard.in_force if self.guard and not self._values.uses_outside_encoder else ""

    def _shortened(self, run: Run) -> Run:
        """The controller's own search has no target, so it must be stopped in good time."""
        here, margin = self._readback.status.position, self.stopping_steps(run.profile)
        end, beyond = self.furthest(here + run.direction * ((run.travel or 0) + margin))
        if not beyond:
            return run
        if abs(end - here) <= margin:
            raise beyond
        return replace(run, travel=abs(end - here) - margin, beyond=beyond)

    def _require(self, counts: int) -> None:
        self.require_possible(self._readback.dial_at(counts))
        self.require_allowed(counts)


def _as_stop(refusal: Shortfall) -> Shortfall:
    return Shortfall(refusal.cause, str(refusal).replace("Refused", "Stopped", 1))


def _caught(check: Callable[[int], None], counts: int) -> Shortfall | None:
    try:
        check(counts)
    except Shortfall as objection:
        return objection
    return None
