"""The description of instruments and rules."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ioc.instruments.conditions import Condition
from ioc.instruments.kinematics import Kinematics

if TYPE_CHECKING:
    from ioc.config.model import AxisConfig


@dataclass(frozen=True)
class MotorRef:
    name: str  # the record's whole name; of one of ours, its own name and never an alias
    remote: bool = False  # in another IOC

    def __str__(self) -> str:
        return f"ca://{self.name}" if self.remote else self.name


@dataclass(frozen=True)
class PartConfig:
    """Motors that move as one, and the virtual axes that they make."""

    kinematics: Kinematics
    motors: tuple[MotorRef, ...]  # one for each of `kinematics.roles`
    axes: tuple[AxisConfig, ...]  # one for each of `kinematics.coordinates`


@dataclass(frozen=True)
class PositionerConfig:
    motors: tuple[MotorRef, ...]
    tolerances: tuple[float, ...]  # one for each motor
    places: Mapping[str, tuple[float, ...]]  # in the file's order


@dataclass(frozen=True)
class InstrumentConfig:
    name: str  # its PVs are under prefix + name + ":"
    kind: str  # the `type` of its TOML table
    description: str
    section: str
    order: int  # among the instruments of the file, from 0
    parts: tuple[PartConfig, ...] = ()
    positioner: PositionerConfig | None = None
    # Whole names, such as P:slit:X:PLUS. Those of our own motors are among their `aliases` too.
    motor_names: Mapping[str, MotorRef] = field(default_factory=dict)
    asg: str = ""  # also of the virtual axes that name none

    @property
    def motors(self) -> tuple[MotorRef, ...]:
        if self.positioner:
            return self.positioner.motors
        return tuple(motor for part in self.parts for motor in part.motors)

    @property
    def axes(self) -> tuple[AxisConfig, ...]:
        return tuple(axis for part in self.parts for axis in part.axes)


@dataclass(frozen=True)
class RuleConfig:
    name: str  # its PVs are under prefix + name + ":"
    condition: Condition
    motors: tuple[MotorRef, ...]  # one for each of `condition.names`
    message: str
    asg: str = ""
