"""A geometry that the user gives as formulas, in both directions."""

from collections.abc import Mapping, Sequence

from ioc.instruments.formulas import Formula
from ioc.instruments.intervals import Interval
from ioc.instruments.kinematics import Coordinate, Kinematics, NoSolution


class FormulaKinematics(Kinematics):
    """`readbacks` gives each coordinate from the motors, and `targets` each motor from those.

    The order of `targets` is that of the roles. Raises FormulaError.
    """

    def __init__(self, readbacks: Mapping[str, str], targets: Mapping[str, str]) -> None:
        self.roles = tuple(targets)
        self._readbacks = [Formula(text, self.roles) for text in readbacks.values()]
        self._targets = [Formula(text, tuple(readbacks)) for text in targets.values()]
        self.coordinates = tuple(Coordinate(name, None, name) for name in readbacks)

    def to_virtual(self, reals: Sequence[float]) -> tuple[float, ...]:
        self._reals(*reals)
        return tuple([formula(reals) for formula in self._readbacks])

    def to_real(self, virtuals: Sequence[float]) -> tuple[float, ...]:
        self._virtuals(*virtuals)
        return tuple([formula(virtuals) for formula in self._targets])

    def reals_for(self, index: int, virtuals: Sequence[float], slack: float) -> tuple[float, ...]:
        """A square or an angle has targets also for values that no position reads as."""
        reals, asked = self.to_real(virtuals), virtuals[index]
        reading, name = self.to_virtual(reals)[index], self.coordinates[index].name
        if abs(reading - asked) > max(slack, abs(asked) * 1e-5):
            raise NoSolution(
                f"the targets for {name} = {asked:.7g} would read {name} = {reading:.7g}"
            )
        return reals

    def virtual_ranges(self, real_ranges: Sequence[Interval]) -> tuple[Interval, ...]:
        return tuple([formula.bounds(real_ranges) for formula in self._readbacks])
