"""What the virtual axes show of their motors: positions, switches, alarms, limits and defaults."""

import math
from collections.abc import Sequence

from drivers.clock import now
from drivers.contract import AxisStatus
from ioc.instruments.kinematics import Kinematics, NoSolution, Vector
from ioc.instruments.members import Member, worst_alarm
from ioc.instruments.survey import Survey, anchor
from ioc.instruments.virtual import VirtualDrive
from ioc.motor import coordinates
from ioc.motor.fields import Condition, Msta, Severity
from ioc.motor.motor import MESSAGE

STALE_S = 0.5  # for which the readbacks wait for a moving motor's next sample

_SETTINGS = frozenset("HLM LLM OFF DIR MRES RDBD SPDB BDST VELO VBAS ACCL EGU".split())
_STATE = frozenset((*_SETTINGS, *"RBV SEVR STAT HLS LLS MSTA".split(), MESSAGE))


class Readout:
    def __init__(
        self, kinematics: Kinematics, members: Sequence[Member], drives: Sequence[VirtualDrive]
    ) -> None:
        self._kinematics, self._members, self._drives = kinematics, members, drives
        self._gearings: list[Vector] = [(0.0,) * len(members)] * len(drives)
        self._surveyed_at: Vector | None = None
        self._sampled_at = -math.inf
        self.has_news = True  # since `measure`

    def notice(self, fields: Sequence[str]) -> None:
        """These fields of a motor have changed."""
        self.has_news |= not _STATE.isdisjoint(fields)
        if not _SETTINGS.isdisjoint(fields):
            self._surveyed_at = None

    def survey(self, setpoints: Vector) -> None:
        """Bring the limits and the defaults up to date, if they are not."""
        if setpoints == self._surveyed_at:
            return
        kinematics, members = self._kinematics, self._members
        settings_changed, self._surveyed_at = self._surveyed_at is None, setpoints
        if not (at := anchor(kinematics, members, setpoints)):
            self._surveyed_at = None
            return
        limited = any(coordinates.has_limits(member.values) for member in members)
        for n, drive in enumerate(self._drives):
            motor, values = drive.motor, drive.motor.values
            survey = Survey(kinematics, members, n, at, values.step_size)
            if settings_changed:
                defaults = survey.defaults()
                if not values.done:
                    del defaults["MRES"]  # the record's plan is in steps
                motor.suggest(defaults)
                survey = Survey(kinematics, members, n, at, values.step_size)
            self._gearings[n] = survey.gearing
            drive.capabilities = survey.capabilities(values.step_size)
            if settings_changed and values.done and not motor.offline:
                self._measure(self._positions(), n, moving=False)
                motor.reports.sampled(drive.status)
            motor.reaches(*(survey.reach if limited else (-math.inf, math.inf)))

    def is_fresh(self) -> bool:
        """Positions of different ages would make a geometry that has never been."""
        stale = any(m.values.moving and m.sample_time <= self._sampled_at for m in self._members)
        return not stale or now() > self._sampled_at + STALE_S

    def measure(self, moving: set[int]) -> None:
        """Give each drive its status, and each record its motors' alarm."""
        members, positions = self._members, self._positions()
        self.has_news = False
        self._sampled_at = max(member.sample_time for member in members)
        alarm = worst_alarm(members)
        if isinstance(positions, NoSolution) and alarm[1] < Severity.INVALID:
            alarm = (Condition.CALC, Severity.INVALID, f"No readback: {positions}")
        homed = all(int(member.values.status_bits) & Msta.HOMED for member in members)
        for n, drive in enumerate(self._drives):
            self._measure(positions, n, n in moving)
            drive.motor.inherit(*alarm, homed)

    def _positions(self) -> Vector | NoSolution:
        try:
            return self._kinematics.to_virtual([m.values.readback for m in self._members])
        except NoSolution as error:
            return error

    def _measure(self, positions: Vector | NoSolution, n: int, moving: bool) -> None:
        drive, values = self._drives[n], self._drives[n].motor.values
        dial = values.dial_readback if isinstance(positions, NoSolution) else positions[n]
        # Which way the count would go if a motor went further into its switch.
        ways = [
            gearing * values.step_size * (member.values.high_switch - member.values.low_switch)
            for member, gearing in zip(self._members, self._gearings[n], strict=True)
        ]
        steps = coordinates.to_steps(values, dial)
        drive.status = AxisStatus(steps, moving, self._sampled_at, max(ways) > 0, min(ways) < 0)
