"""What every geometry offers: its coordinates from its motors' positions, and back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ioc.instruments.intervals import Interval, closed

Vector = tuple[float, ...]


class NoSolution(Exception):
    """The geometry has no answer there. The message is the reason, with the values."""


@dataclass(frozen=True)
class Coordinate:
    name: str
    units: str | None
    """None for those of the first motor."""
    description: str


class Kinematics(ABC):
    """Pure functions between user coordinates. Each gives finite floats or raises NoSolution."""

    roles: tuple[str, ...]
    """The motors, in the order of `reals`."""
    coordinates: tuple[Coordinate, ...]
    """In the order of `virtuals`."""

    @property
    def independent(self) -> tuple[int, ...]:
        """The indices of the coordinates that form the setpoint vector. The others follow."""
        return tuple(range(len(self.coordinates)))

    @abstractmethod
    def to_virtual(self, reals: Sequence[float]) -> tuple[float, ...]:
        """Every coordinate, with the motors at `reals`."""

    @abstractmethod
    def to_real(self, virtuals: Sequence[float]) -> tuple[float, ...]:
        """Every motor's position. `virtuals` is whole, but only its independent part is read."""

    @abstractmethod
    def virtual_ranges(self, real_ranges: Sequence[Interval]) -> tuple[Interval, ...]:
        """Bounds on each coordinate while each motor stays within its range.

        They may be too wide, never too narrow. Raises NoSolution if some point may have none.
        """

    def complete(self, index: int, value: float, virtuals: Sequence[float]) -> tuple[float, ...]:
        """The whole vector, after one coordinate is set to `value`."""
        require_finite([self.coordinates[index].name], [value])
        return (*virtuals[:index], value, *virtuals[index + 1 :])

    def reals_for(self, index: int, virtuals: Sequence[float], slack: float) -> tuple[float, ...]:
        """As `to_real`, but only if that coordinate would read there as asked, within `slack`."""
        return self.to_real(virtuals)

    def _reals(self, *values: float) -> tuple[float, ...]:
        return require_finite(self.roles, values)

    def _virtuals(self, *values: float) -> tuple[float, ...]:
        return require_finite((each.name for each in self.coordinates), values)


def require_finite(names: Iterable[str], values: Sequence[float]) -> tuple[float, ...]:
    if not all(map(math.isfinite, values)):
        raise NoSolution(f"{listed(names, values)} is not a finite position")
    return tuple(values)


def finite_box(ranges: Sequence[Interval]) -> list[Interval]:
    try:
        return closed(ranges)
    except ValueError as error:
        raise NoSolution(str(error)) from None


def listed(names: Iterable[str], values: Iterable[float]) -> str:
    """As in `a = 1, b = 2.5`."""
    return ", ".join(f"{name} = {value:.7g}" for name, value in zip(names, values, strict=True))
