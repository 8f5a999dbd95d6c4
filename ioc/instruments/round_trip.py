"""Whether a geometry's two directions undo each other, judged by samples."""

import random
from collections.abc import Sequence
from typing import NamedTuple

from ioc.instruments.intervals import Interval
from ioc.instruments.kinematics import Kinematics, NoSolution, listed

_SAMPLES = 120
_SCALES = (1.0, 10.0, 100.0, 0.1, 1e3, 1e4)  # of the positions tried for a motor with no limits
_TOLERANCE = 1e-5  # relative: enough for a constant that was typed to six digits


class Mismatch(NamedTuple):
    reason: str
    certain: bool  # if not, it may lie only where the motors never go


def find_mismatch(kinematics: Kinematics, limits: Sequence[Interval | None]) -> Mismatch | None:
    """`limits` has each motor's range, if that is known. The samples are the same in each run."""
    bounded = all(limits)
    pairs, no_value = [], ""
    for reals in _samples(limits):
        try:
            pairs.append((reals, kinematics.to_virtual(reals)))
        except NoSolution as error:
            no_value = no_value or str(error)
    if not pairs:
        return Mismatch(f"no position that was tried has a readback ({no_value})", bounded)
    real_sizes, virtual_sizes = (_typical(side) for side in zip(*pairs, strict=True))
    names = [each.name for each in kinematics.coordinates]
    wrong, elsewhere = [], []
    for reals, virtuals in pairs:
        start = f"{listed(kinematics.roles, reals)} reads as {listed(names, virtuals)}"
        try:
            targets = kinematics.to_real(virtuals)
            again = kinematics.to_virtual(targets)
        except NoSolution as error:
            wrong.append(f"{start}, but {error}")
            continue
        trip = f"{start}, which leads to {listed(kinematics.roles, targets)}"
        if not _close(virtuals, again, virtual_sizes):
            wrong.append(f"{trip}, which reads as {listed(names, again)}")
        # A motor that only follows the others cannot be expected to come back.
        elif len(reals) == len(virtuals) and not _close(reals, targets, real_sizes):
            elsewhere.append(trip)
    if not wrong and not elsewhere:
        return None
    return Mismatch((wrong or elsewhere)[0], bounded or len(wrong) > 0.9 * len(pairs))


def _samples(limits: Sequence[Interval | None]) -> list[list[float]]:
    chance = random.Random(0)
    return [
        [chance.uniform(*(known or (-scale, scale))) for known in limits]
        for scale in _SCALES * (_SAMPLES // len(_SCALES))
    ]


def _typical(points: Sequence[Sequence[float]]) -> list[float]:
    """A modest size for each column, so that a value near zero is not judged too finely."""
    middle = (len(points) - 1) // 2
    return [sorted(map(abs, column))[middle] / 10 for column in zip(*points, strict=True)]


def _close(these: Sequence[float], those: Sequence[float], sizes: Sequence[float]) -> bool:
    return all(
        abs(this - that) <= _TOLERANCE * max(abs(this), size)
        for this, that, size in zip(these, those, sizes, strict=True)
    )
