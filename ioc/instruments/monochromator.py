"""A crystal monochromator, with or without a fixed exit."""

import math
import re
from collections.abc import Sequence

from ioc.instruments.intervals import Interval
from ioc.instruments.kinematics import Coordinate, Kinematics, NoSolution, finite_box

HC_KEV_ANGSTROM = 12.398419843320026
LATTICE_ANGSTROM = {"Si": 5.4310196, "Ge": 5.657952, "Diamond": 3.56712}
"""At room temperature. All three have diamond's structure."""

_CRYSTAL = re.compile(r"(si|ge|diamond|c) ?(?:([0-9]{3})|\(([-0-9, ]{3,20})\))", re.IGNORECASE)


def d_spacing_of(crystal: str) -> float:
    """In ångströms, for a name such as Si111, Ge(220) or Si(12, 4, 0). Raises ValueError."""
    match = _CRYSTAL.fullmatch(crystal.strip())
    written = (match[2] or match[3]) if match else ""
    indices = re.findall(r"[0-9]+" if re.search("[, ]", written) else "[0-9]", written)
    if match is None or len(indices) != 3:
        raise ValueError(
            f"{crystal!r} is not Si, Ge or Diamond with three Miller indices, "
            "as in Si111 or Si(12, 4, 0)"
        )
    hkl = [int(index) for index in indices]
    odd = sum(index % 2 for index in hkl)
    if not any(hkl) or not (odd == 3 or (odd == 0 and sum(hkl) % 4 == 0)):
        raise ValueError(
            f"{crystal} does not reflect: the indices must be all odd, "
            "or all even with a sum of 4, 8, 12 and so on"
        )
    material = match[1].capitalize()
    return LATTICE_ANGSTROM["Diamond" if material == "C" else material] / math.hypot(*hkl)


class Monochromator(Kinematics):
    """WAVELENGTH = hc / ENERGY = 2 d sin(bragg), with the Bragg angle in degrees.

    With a `beam_offset`, a second motor keeps the crystals beam_offset / (2 cos(bragg)) apart.
    The readbacks come from the Bragg angle alone.
    """

    coordinates = (
        Coordinate("ENERGY", "keV", "Energy"),
        Coordinate("WAVELENGTH", "Angstrom", "Wavelength"),
    )

    def __init__(self, d_spacing: float, beam_offset: float | None = None) -> None:
        if not 0 < d_spacing < math.inf:
            raise ValueError(f"a d-spacing must be above zero, not {d_spacing:g}")
        self.d_spacing = d_spacing
        self.beam_offset = beam_offset
        self.roles = ("bragg",) if beam_offset is None else ("bragg", "gap")

    @property
    def independent(self) -> tuple[int, ...]:
        return (0,)

    def complete(self, index: int, value: float, virtuals: Sequence[float]) -> tuple[float, ...]:
        other = self._reciprocal(index, value)
        return self._virtuals(value, other) if index == 0 else self._virtuals(other, value)

    def to_virtual(self, reals: Sequence[float]) -> tuple[float, ...]:
        if not 0 < reals[0] <= 90:
            raise NoSolution(
                f"a Bragg angle of {reals[0]:.7g} deg has no energy: it must be above 0, up to 90"
            )
        return self.complete(1, 2 * self.d_spacing * math.sin(math.radians(reals[0])), ())

    def to_real(self, virtuals: Sequence[float]) -> tuple[float, ...]:
        energy = virtuals[0]
        wavelength, longest = self._reciprocal(0, energy), 2 * self.d_spacing
        # Rounding must not put the energy that is read at 90 degrees out of reach.
        if wavelength > longest * (1 + 1e-15):
            raise NoSolution(
                f"{energy:.7g} keV ({wavelength:.7g} Angstrom) has no Bragg angle: the crystal "
                f"ends at {HC_KEV_ANGSTROM / longest:.7g} keV ({longest:.7g} Angstrom)"
            )
        angle = math.asin(min(wavelength / longest, 1.0))
        if self.beam_offset is None:
            return self._reals(math.degrees(angle))
        if wavelength >= longest:
            raise NoSolution(f"{energy:.7g} keV is at 90 deg, where no gap gives a fixed exit")
        return self._reals(math.degrees(angle), self.beam_offset / (2 * math.cos(angle)))

    def virtual_ranges(self, real_ranges: Sequence[Interval]) -> tuple[Interval, ...]:
        ((low, high),) = finite_box(real_ranges[:1])
        slack = 0.0 if low == high else 1e-15
        ends = zip(self.to_virtual([low]), self.to_virtual([high]), strict=True)
        return tuple((min(pair) * (1 - slack), max(pair) * (1 + slack)) for pair in ends)

    def _reciprocal(self, index: int, value: float) -> float:
        """A wavelength from an energy, or the reverse."""
        if not 0 < value < math.inf:
            given = self.coordinates[index]
            raise NoSolution(f"{given.name} must be above 0 {given.units}, not {value:.7g}")
        return HC_KEV_ANGSTROM / value
