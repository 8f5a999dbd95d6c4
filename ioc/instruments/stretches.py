"""How far a jog may go on one straight line of the motors, in a geometry that is curved."""

from collections.abc import Sequence

from ioc.instruments.kinematics import Kinematics, NoSolution, Vector

UNEVENNESS = 0.03  # of the stretch, by which the jogged axis may lead or lag
STRAYING = 10  # tolerances, by which another axis may leave its setpoint


def stretch_end(
    kinematics: Kinematics,
    at: Vector,
    index: int,
    end: float,
    least: float,
    tolerances: Sequence[float],
) -> float:
    """`end` itself if the line is straight enough. No stretch is made shorter than `least`."""
    while abs(end - at[index]) > 2 * least and _is_bent(kinematics, at, index, end, tolerances):
        end = (at[index] + end) / 2
    return end


def _is_bent(
    kinematics: Kinematics, at: Vector, index: int, end: float, tolerances: Sequence[float]
) -> bool:
    try:
        there = kinematics.complete(index, end, at)
        first, last = kinematics.to_real(at), kinematics.to_real(there)
        for part in (0.25, 0.5, 0.75):
            passed = kinematics.to_virtual(_between(first, last, part))
            for n, wanted in enumerate(_between(at, there, part)):
                way = abs(there[n] - at[n])
                allowed = max(STRAYING * tolerances[n], UNEVENNESS * way)
                if (n == index or not way) and abs(passed[n] - wanted) > allowed:
                    return True
    except NoSolution:
        return True
    return False


def _between(first: Vector, last: Vector, part: float) -> Vector:
    return tuple(a + (b - a) * part for a, b in zip(first, last, strict=True))
