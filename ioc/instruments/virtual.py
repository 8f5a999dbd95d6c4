"""The drive of one virtual axis. It passes the record's orders to the gang that it is part of."""

import asyncio
import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from drivers.contract import AxisStatus, Profile
from ioc.motor import coordinates
from ioc.motor.drive import DerivedDrive, FullSpeed
from ioc.motor.motor import Motor
from ioc.motor.steps import Cause, Shortfall

if TYPE_CHECKING:
    from ioc.instruments.gang import Gang

LEAST_STRETCH_S = 1.0  # of a jog, since the motors rest between two


class Order(NamedTuple):
    value: float
    speed: float  # infinite if its motors may go at their own
    ramp_s: float


class VirtualDrive(DerivedDrive):
    """The geometry's coordinate is the record's dial position."""

    motor: Motor  # made on this drive, and then given to it

    def __init__(self, gang: "Gang", index: int) -> None:
        self.status = AxisStatus(0, moving=False, time=0.0)
        self.gang, self.index = gang, index
        self._dwell: asyncio.TimerHandle | None = None

    @property
    def tolerance(self) -> float:
        return self.capabilities.tolerance_steps * abs(self.motor.values.step_size)

    @property
    def jog_objection(self) -> str:
        return self.gang.jog_objection(self.index)

    def objection(self, dial: float) -> Shortfall | None:
        return self.gang.objection(self.index, dial)

    def rests_at(self, dial: float) -> bool:
        return self.gang.rests_at(self.index, dial)

    def stretch(self, end: int, profile: Profile) -> int:
        step = self.motor.values.step_size
        least = max(profile.steps_per_s * abs(step) * LEAST_STRETCH_S, self.tolerance)
        dial = self.gang.stretch(self.index, end * step, least)
        return end if dial == end * step else coordinates.to_steps(self.motor.values, dial)

    def move(self, target: int, profile: Profile) -> None:
        values = self.motor.values
        whole_way = coordinates.to_steps(values, values.dial_target) == target
        value = values.dial_target if whole_way else target * values.step_size
        speed = profile.steps_per_s * abs(values.step_size)
        speed = math.inf if isinstance(profile, FullSpeed) else speed
        self.end_dwell()
        ramp_s = profile.steps_per_s / profile.steps_per_s2
        self.gang.move(self.index, Order(value, speed, ramp_s))

    def dwell(self, seconds: float) -> None:
        self._dwell = asyncio.get_running_loop().call_later(seconds, self.end, None)

    def follow(self) -> None:
        self.gang.follow(self.index)

    def stop(self) -> None:
        if self._dwell:
            self.end_dwell()
            self.dwell(0)  # its motors have arrived, and may be at work for another axis
        else:
            self.gang.stop(self.index)

    def show_setpoint(self, dial: float) -> None:
        values = self.motor.values
        if abs(values.dial_target - dial) > abs(values.step_size):
            self.motor.aim(dial)

    def end(self, shortfall: Shortfall | None) -> None:
        self._dwell = None
        status, cause = replace(self.status, moving=False), shortfall and shortfall.cause
        self.motor.reports.ended(status, str(shortfall or ""), cause or Cause.FAULT)

    def end_dwell(self) -> None:
        if self._dwell:
            self._dwell.cancel()
            self._dwell = None
