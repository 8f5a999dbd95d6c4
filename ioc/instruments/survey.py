"""What the motors' limits, steps and speeds come to, along one virtual coordinate."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from drivers.contract import Capabilities
from ioc.instruments.kinematics import Kinematics, NoSolution, Vector
from ioc.instruments.members import Member, least_speed, open_range, tolerance
from ioc.instruments.peers import demands
from ioc.motor.drive import FAR_STEPS
from ioc.motor.fields import FieldValue
from ioc.motor.settings import MAX_PRECISION, TWEAK_STEPS

# A virtual step is so much finer than a real one that rounding to it costs nothing.
FINER = 100
# Toward a singular point a gearing has no bound, so no place counts as worse than this.
WORST_GEARING = 20


def anchor(kinematics: Kinematics, members: Sequence[Member], setpoints: Vector) -> Vector | None:
    """The setpoints; or where they have no solution, some place nearby that has."""

    def candidates() -> Iterator[list[float]]:
        yield [sum(open_range(member)) / 2 for member in members]
        for shift in (10, 1, -1):
            yield [member.values.readback + shift for member in members]

    with suppress(NoSolution):
        kinematics.to_real(setpoints)
        return setpoints
    for reals in candidates():
        with suppress(NoSolution):
            virtuals = kinematics.to_virtual(reals)
            kinematics.to_real(virtuals)
            return virtuals
    return None


class Survey:
    """Of one coordinate, while the others keep their values in `at`."""

    def __init__(
        self, kinematics: Kinematics, members: Sequence[Member], index: int, at: Vector, step: float
    ) -> None:
        self._kinematics, self._members, self._index, self._at = kinematics, members, index, at
        self._step, self._here = abs(step), at[index]
        self._reals = kinematics.to_real(at)
        self.gearing = self._gearing_at(self._here)  # how far each motor goes for one unit
        self._tolerance = sum(self._effects(tolerance))
        self.reach = (self._end(-1), self._end(1))

    def capabilities(self, step: float) -> Capabilities:
        low, high = (max(-FAR_STEPS, min(round(end / step), FAR_STEPS)) for end in self.reach)
        slowest, fastest = self._speeds(least_speed), self._speeds(lambda m: m.values.speed)
        return Capabilities(
            min(low, high),
            max(low, high),
            min(slowest) / abs(step),
            max(fastest) / abs(step),
            retarget=True,
            encoder=True,
            tolerance_steps=math.ceil(self._tolerance / abs(step)),
        )

    def defaults(self) -> dict[str, FieldValue]:
        """VELO is the least along the reach, so that no client's timeout is too short."""
        steps = self._effects(lambda member: abs(member.values.step_size))
        finest = min(filter(None, steps), default=self._step * FINER)
        speeds = self._speeds(lambda member: member.values.speed)
        digits = math.ceil(-math.log10(finest) - 1e-9)
        tweak = min(finest * TWEAK_STEPS, (self.reach[1] - self.reach[0]) / 10 or finest)
        fields: dict[str, FieldValue] = {
            "MRES": float(f"1e{-digits}") / FINER,
            "PREC": min(max(digits, 0), MAX_PRECISION),
            "TWV": float(f"1e{round(math.log10(tweak))}"),
            "ACCL": max(member.values.ramp_s for member in self._members),
            "EGU": self._kinematics.coordinates[self._index].units or self._members[0].values.units,
        }
        if 0 < (speed := max(min(speeds), speeds[0] / WORST_GEARING)) < math.inf:
            fields["VELO"] = float(f"{speed:.6g}")
        return fields

    def _reals_at(self, value: float) -> Vector:
        return self._kinematics.to_real(self._kinematics.complete(self._index, value, self._at))

    def _gearing_at(self, value: float) -> Vector:
        nudge = max(self._step, abs(value) * 1e-7)
        for other in (value + nudge, value - nudge):
            with suppress(NoSolution):
                pairs = zip(self._reals_at(other), self._reals_at(value), strict=True)
                return tuple((there - here) / (other - value) for there, here in pairs)
        return (0.0,) * len(self._members)

    def _speeds(self, speed_of: Callable[[Member], float]) -> list[float]:
        """The virtual speed at which the first motor has this one: here, and at both ends."""
        return [
            min(
                (speed_of(m) / abs(g) for m, g in zip(self._members, gearing, strict=True) if g),
                default=math.inf,
            )
            for gearing in (self.gearing, *filter(any, map(self._gearing_at, self.reach)))
        ]

    def _effects(self, distance_of: Callable[[Member], float]) -> list[float]:
        """How far the coordinate goes when each motor in turn goes that far."""
        effects = [0.0] * len(self._members)
        for n, member in enumerate(self._members):
            for sign in (1, -1):
                reals = list(self._reals)
                reals[n] += sign * distance_of(member)
                with suppress(NoSolution):
                    moved = self._kinematics.to_virtual(reals)[self._index]
                    effects[n] = abs(moved - self._kinematics.to_virtual(self._reals)[self._index])
                    break
        # What rounding leaves of no effect at all must not pass for a very fine one.
        return [effect * (effect > max(effects) * 1e-6) for effect in effects]

    def _end(self, sign: int) -> float:
        """The last whole step that way at which every motor is within its range."""
        ranges, room = [], math.inf
        try:
            asked = demands(self._members, self._reals)
        except NoSolution:
            return self._here
        for member, real, low, high in asked:
            hair = abs(member.values.step_size) * 1e-7
            ranges.append((min(low, real) - hair, max(high, real) + hair))
        for ends, real, gearing in zip(ranges, self._reals, self.gearing, strict=False):
            if gearing:
                room = min(room, (ends[gearing * sign > 0] - real) / (gearing * sign))

        def is_open(steps: int) -> bool:
            try:
                there = self._kinematics.complete(self._index, sign * steps * self._step, self._at)
                reals = self._kinematics.reals_for(self._index, there, self._tolerance)
                asked = demands(self._members, reals)
            except NoSolution:
                return False
            return all(lo <= d.position <= hi for d, (lo, hi) in zip(asked, ranges, strict=True))

        start = math.floor(sign * self._here / self._step)
        guess = start + max(round(min(room / self._step, FAR_STEPS)), 1)
        end = sign * _last(is_open, start, guess) * self._step
        return float(f"{end:.15g}") if (end - self._here) * sign > 0 else self._here


def _last(is_open: Callable[[int], bool], good: int, guess: int) -> int:
    """Strides double from `guess`, so a linear geometry takes two or three tries."""
    bad, stride = FAR_STEPS + 1, 1
    while bad - good > 1:
        guess = guess if good < guess < bad else (good + bad) // 2
        if is_open(guess):
            good, guess = guess, guess + stride
        else:
            bad, guess = guess, guess - stride
        stride *= 4
    return good
