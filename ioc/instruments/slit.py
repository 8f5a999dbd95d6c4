"""One pair of blades. A four-blade slit is two of these."""

from collections.abc import Sequence

from ioc.instruments.intervals import Interval
from ioc.instruments.kinematics import Coordinate, Kinematics, finite_box


class Slit(Kinematics):
    """SIZE = plus - minus, and CENTRE is their mean. Blades that overlap have a negative SIZE.

    `direction` is "X" or "Y". With `outward`, the minus blade counts away from the beam too.
    """

    def __init__(self, direction: str, *, outward: bool = False) -> None:
        self.roles = (f"{direction.lower()}_plus", f"{direction.lower()}_minus")
        way = {"X": "Horizontal", "Y": "Vertical"}[direction]
        self.coordinates = (
            Coordinate(f"{direction}:SIZE", None, f"{way} size"),
            Coordinate(f"{direction}:CENTRE", None, f"{way} centre"),
        )
        self.direction, self.outward = direction, outward
        self._sign = -1.0 if outward else 1.0

    def to_virtual(self, reals: Sequence[float]) -> tuple[float, ...]:
        plus, minus = reals[0], self._sign * reals[1]
        return self._virtuals(plus - minus, (plus + minus) / 2)

    def to_real(self, virtuals: Sequence[float]) -> tuple[float, ...]:
        size, centre = virtuals
        # Adding zero keeps -0.0 off the screens.
        return self._reals(centre + size / 2, self._sign * (centre - size / 2) + 0.0)

    def virtual_ranges(self, real_ranges: Sequence[Interval]) -> tuple[Interval, ...]:
        pluses, minuses = finite_box(real_ranges)
        corners = [self.to_virtual((plus, minus)) for plus in pluses for minus in minuses]
        return tuple((min(values), max(values)) for values in zip(*corners, strict=True))
