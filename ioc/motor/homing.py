"""Find the home position, with the controller's own search or on a limit switch. All in steps."""

from collections.abc import Generator
from dataclasses import dataclass

from drivers.contract import Profile
from ioc.motor.bounds import BOTH_ACTIVE
from ioc.motor.drive import Drive
from ioc.motor.readback import Readback
from ioc.motor.steps import Cause, Define, Leg, Phase, Plan, Run, Shortfall, Step

BACK_OFF_S = 0.25  # of travel at the homing speed
BACK_OFF_TRIES = 20
CREEP_FRACTION = 0.1

Stretch = Generator[Step, None, int]  # returns the steps made


@dataclass(frozen=True)
class Search:
    drive: Drive
    readback: Readback
    direction: int
    profile: Profile
    travel: int  # after which it is given up
    home: int

    def natively(self) -> Plan:
        if self.drive.capabilities.readable_switches:
            yield from self._clear()
        yield Run(Phase.HOMING, self.direction, self.profile, search=True, travel=self.travel)
        if not self.readback.status.homed:
            raise Shortfall(Cause.FAULT, "Homing ended without finding its mark")
        yield Define(self.home)

    def on_switch(self) -> Plan:
        """By moves alone, so that the controller ends each even if the IOC does not."""
        can = self.drive.capabilities
        slow = max(self.profile.steps_per_s * CREEP_FRACTION, can.min_steps_per_s)
        creep = self.drive.quantise(Profile(slow, self.profile.steps_per_s2))
        yield from self._seek(self.profile, self.travel)
        for tries in range(1, BACK_OFF_TRIES + 1):
            yield from self._go(-self.direction, self._stride, self.profile)
            if self.readback.at_switch(self.direction):
                continue
            # A switch that cannot be read shows only by a creep of no steps that it is still on.
            crept = yield from self._seek(creep, (tries + 1) * self._stride)
            if crept > can.tolerance_steps + 2:
                yield Define(self.home)
                yield from self._leave(max(crept, self._stride))
                return
        raise self._still_active()

    @property
    def _stride(self) -> int:
        tolerance = self.drive.capabilities.tolerance_steps
        return max(round(self.profile.steps_per_s * BACK_OFF_S), 10 + 4 * tolerance)

    def _seek(self, profile: Profile, steps: int) -> Stretch:
        made = yield from self._go(self.direction, steps, profile)
        if not self.readback.at_switch(self.direction):
            spent = made + self.drive.capabilities.tolerance_steps >= self.travel
            within = " within home_travel" if spent else ""
            raise Shortfall(Cause.FAULT, f"Homing ended without finding a switch{within}")
        return made

    def _go(self, direction: int, steps: int, profile: Profile) -> Stretch:
        """Go so far, or to a switch. A counter that runs out is set to the middle of its range."""
        can, made = self.drive.capabilities, 0
        low, high, tolerance = can.min_position, can.max_position, can.tolerance_steps
        while made + tolerance < steps and not self.readback.at_switch(direction):
            here = self.readback.status.position
            if not low <= here + direction * (tolerance + 1) <= high:
                here = (low + high) // 2
                yield Define(here, provisional=True)
            target = can.toward(here, here + direction * (steps - made))
            yield Leg(Phase.HOMING, target, profile)
            reached = self.readback.status.position
            made += (reached - here) * direction
            if abs(reached - target) > tolerance or abs(target - here) <= tolerance:
                break
        return made

    def _clear(self) -> Plan:
        """A broken switch reads as pressed. A controller would back off it through the other."""
        for _ in range(BACK_OFF_TRIES):
            if self.readback.at_switch(self.direction):
                yield from self._go(-self.direction, self._stride, self.profile)
        if self.readback.at_switch(self.direction):
            raise self._still_active()

    def _leave(self, steps: int) -> Plan:
        """Clients take an axis on a switch for one that has failed."""
        for _ in range(BACK_OFF_TRIES):
            here = self.readback.status.position
            target = self.drive.capabilities.toward(here, here - self.direction * steps)
            if (here - target) * self.direction <= 0:
                raise Shortfall(Cause.FAULT, "Homing: the controller's limits bar the way back")
            yield Leg(Phase.HOMING, target, self.profile)
            if not self.readback.at_switch(self.direction):
                return
            steps = self._stride
        raise self._still_active()

    def _still_active(self) -> Shortfall:
        if self.readback.at_switch(-self.direction):
            return Shortfall(Cause.FAULT, BOTH_ACTIVE)
        steps = BACK_OFF_TRIES * self._stride
        return Shortfall(Cause.FAULT, f"Homing: the switch is still active after {steps} steps")
