"""A table on three jacks, or a mirror on two."""

import itertools
import math
from collections.abc import Sequence

from ioc.instruments.intervals import Interval
from ioc.instruments.kinematics import Coordinate, Kinematics, NoSolution, finite_box

HEIGHT = Coordinate("HEIGHT", None, "Height")
PITCH = Coordinate("PITCH", "mrad", "Pitch")
ROLL = Coordinate("ROLL", "mrad", "Roll")
RIGHT_ANGLE_MRAD = 500 * math.pi
# A triangle whose height is less than this part of its longest side counts as a line.
_THINNEST = 1e-4


class Table(Kinematics):
    """A jack at (x, z) from the pivot stands at HEIGHT + z tan(PITCH) + x tan(ROLL).

    z runs downstream. Raises ValueError if the jacks cannot define the table's attitude.
    """

    def __init__(self, jacks: Sequence[tuple[float, float]]) -> None:
        import numpy as np

        angles = _angles(jacks)
        self.jacks = tuple(jacks)
        self.roles = tuple(f"jack{number}" for number in range(1, len(jacks) + 1))
        self.coordinates = (HEIGHT, *angles)
        self._arms = [[z if angle is PITCH else x for angle in angles] for x, z in jacks]
        # Solving for the rises above the first jack makes a level table's angles exactly zero.
        arms = np.array(self._arms, dtype=float)
        slopes = np.linalg.inv(arms[1:] - arms[0])
        self._weights: list[list[float]] = np.vstack([-arms[0] @ slopes, slopes]).tolist()

    def to_virtual(self, reals: Sequence[float]) -> tuple[float, ...]:
        first, *others = self._reals(*reals)
        rises = [each - first for each in others]
        lift, *slopes = self._virtuals(*[_dot(row, rises) for row in self._weights])
        return self._virtuals(first + lift, *[1000 * math.atan(slope) for slope in slopes])

    def to_real(self, virtuals: Sequence[float]) -> tuple[float, ...]:
        height, *angles = self._virtuals(*virtuals)
        for coordinate, angle in zip(self.coordinates[1:], angles, strict=True):
            if abs(angle) >= RIGHT_ANGLE_MRAD:
                raise NoSolution(f"{coordinate.name} = {angle:.7g} mrad is a right angle or more")
        slopes = [math.tan(angle / 1000) for angle in angles]
        return self._reals(*[height + _dot(arms, slopes) for arms in self._arms])

    def virtual_ranges(self, real_ranges: Sequence[Interval]) -> tuple[Interval, ...]:
        box = finite_box(real_ranges)
        if all(low == high for low, high in box):
            return tuple((value, value) for value in self.to_virtual([low for low, _ in box]))
        ranges = []
        for index, row in enumerate(self._weights):
            own = 1.0 if index == 0 else 0.0
            terms = list(zip([own - sum(row), *row], box, strict=True))
            low = sum(min(weight * a, weight * b) for weight, (a, b) in terms)
            high = sum(max(weight * a, weight * b) for weight, (a, b) in terms)
            # to_virtual adds in another order, and so rounds differently.
            reach = max(abs(end) for ends in box for end in ends)
            doubt = 1e-14 * reach * (own + sum(map(abs, row))) + 1e-300
            low, high = low - doubt, high + doubt
            ranges.append((1000 * math.atan(low), 1000 * math.atan(high)) if index else (low, high))
        return tuple(ranges)


def _dot(weights: Sequence[float], values: Sequence[float]) -> float:
    return sum([weight * value for weight, value in zip(weights, values, strict=True)])


def _angles(jacks: Sequence[tuple[float, float]]) -> tuple[Coordinate, ...]:
    if len(jacks) not in (2, 3):
        raise ValueError(f"a table has two or three jacks, not {len(jacks)}")
    places = ", ".join(f"({x:g}, {z:g})" for x, z in jacks)
    if not all(abs(length) < 1e100 for jack in jacks for length in jack):
        raise ValueError(f"the jacks at {places} are not all at a finite distance")
    sides = [math.dist(a, b) for a, b in itertools.combinations(jacks, 2)]
    if min(sides) < 1e-100:
        raise ValueError(f"two of the jacks at {places} are in the same place")
    (x0, z0), (x1, z1) = jacks[:2]
    if len(jacks) == 2:
        if x0 != x1 and z0 != z1:
            raise ValueError(
                f"the jacks at {places} would mix pitch and roll: "
                "give them the same x for a pitch, or the same z for a roll"
            )
        return (PITCH,) if x0 == x1 else (ROLL,)
    x2, z2 = jacks[2]
    if abs((x1 - x0) * (z2 - z0) - (x2 - x0) * (z1 - z0)) < _THINNEST * max(sides) ** 2:
        raise ValueError(f"the jacks at {places} are collinear, so they cannot set both angles")
    return PITCH, ROLL
