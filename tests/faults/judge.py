"""Hold what an IOC says and does against the truth of a simulated stage."""

import math

from ioc.motor.fields import Severity

ANYWHERE = (-math.inf, math.inf)


class Judge:
    """It is told what was asked for and what befell the hardware, and keeps what follows."""

    def __init__(self, world, servo):
        self.world, self.servo = world, servo
        self.offset = world.count - self.truth  # None while no one could know it
        self.allowed = (self.truth, self.truth)  # where requests may have taken the stage
        self.site_limits, self.site_stored_limits = world.limits, world.stored_limits
        self.may_write_count = False
        self.switched_off_at = None  # the number of switch-ons, while the power is to stay off
        self._count_writes = world.count_writes

    @property
    def truth(self):
        """A step counter can at best know where the motor was driven to."""
        return self.world.stage.position if self.servo else self.world.stage.demand

    def allow(self, *places):
        self.allowed = (min(*places, self.allowed[0]), max(*places, self.allowed[1]))

    def all_is_over(self):
        self.allowed, self.may_write_count = (self.truth, self.truth), False

    def calibrated(self, m):
        self.offset = m.RRBV - self.truth

    def error(self, m):
        """How far a readback that claims to be true is not."""
        if self.offset is None or not m.DMOV or m.SEVR == Severity.INVALID:
            return 0
        if m.live.motor.may_be_moving:
            return 0
        error = abs(m.RRBV - self.offset - self.truth)
        return error * (error > m.live.axis.capabilities.tolerance_steps + self.servo)

    def check_hardware(self, slack):
        world = self.world
        low, high = self.allowed
        assert low - slack <= self.truth <= high + slack, "motion that no one asked for"
        written, self._count_writes = world.count_writes - self._count_writes, world.count_writes
        assert self.may_write_count or not written, "a count was written with no cause"
        assert _within(world.limits, self.site_limits), "a limit was widened"
        assert _within(world.stored_limits, self.site_stored_limits), "a wider limit was stored"
        assert self.switched_off_at in (None, world.switch_ons), "switched on against the choice"

    def stranger_was_here(self):
        """What it did is not held against the IOC."""
        self._count_writes = self.world.count_writes
        self.allow(self.truth)
        if self.switched_off_at is not None:
            self.switched_off_at = self.world.switch_ons


def _within(inner, outer):
    return outer[0] <= inner[0] and inner[1] <= outer[1]
