"""The demo's diode: an ordinary caproto group that works out how much beam gets through.

It looks at where the simulated stages really are, so a jammed blade or a wrong offset shows.
"""

import math
from typing import Any

from caproto.server import PVGroup, pvproperty

STAGES = {
    "left": "smsipc:m1",
    "right": "smsipc:m2",
    "top": "smsipc:m3",
    "bottom": "smsipc:m4",
    "wheel": "smsipc:m5",
    "bragg": "optics:m1",
}
MM_PER_STEP, DEGREES_PER_STEP = 0.001, 0.002
BRAGG_AT_CENTRE = 14.3077  # degrees
SI111_KEV = 1.97704  # the energy at 90 degrees

BEAM_X, BEAM_Y, BEAM_SIGMA = 0.3, 0.0, 0.2  # mm; off centre, so that there is something to find
FULL_BEAM_UA, CRITICAL_KEV = 100.0, 10.0
FOIL_WIDTH, ALUMINIUM_AT, COPPER_AT = 1.0, 1.5, 3.0  # mm
COPPER_EDGE_KEV = 8.979


def between(low: float, high: float, centre: float) -> float:
    """The part of a Gaussian beam that passes two blades."""
    below = [math.erf((blade - centre) / (BEAM_SIGMA * math.sqrt(2))) / 2 for blade in (low, high)]
    return max(below[1] - below[0], 0)


def transmission(wheel: float, kev: float) -> float:
    """Roughly that of 100 um of aluminium, or of 10 um of copper with its K edge."""
    depth_at_8_kev = 0.0
    if abs(wheel - ALUMINIUM_AT) < FOIL_WIDTH / 2:
        depth_at_8_kev = 1.36
    elif abs(wheel - COPPER_AT) < FOIL_WIDTH / 2:
        depth_at_8_kev = 0.47 if kev < COPPER_EDGE_KEV else 3.5
    return math.exp(-depth_at_8_kev * (8 / kev) ** 3)


def current_ua(steps: dict[str, int]) -> float:
    mm = {name: count * MM_PER_STEP for name, count in steps.items()}
    angle = BRAGG_AT_CENTRE + steps["bragg"] * DEGREES_PER_STEP
    kev = SI111_KEV / math.sin(math.radians(angle))
    source = FULL_BEAM_UA * kev / CRITICAL_KEV * math.exp(1 - kev / CRITICAL_KEV)
    opening = between(mm["left"], mm["right"], BEAM_X) * between(mm["bottom"], mm["top"], BEAM_Y)
    return source * opening * transmission(mm["wheel"], kev)


class Diode(PVGroup):  # type: ignore[misc]
    async def _measure(self, _: object = None) -> float:
        return current_ua({name: await self._pvs.get(pv) for name, pv in self._stages.items()})

    # Each read measures afresh, so a scan never gets the point before. A monitor lags a little:
    # in ophyd-async, make it an UNCACHED_SIGNAL.
    current = pvproperty(
        _measure, name="Current", value=0.0, read_only=True, units="uA", precision=3
    )

    def __init__(self, *args: Any, pvs: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._pvs = pvs
        self._stages = {name: f"{pvs.prefix}{axis}:Sim:Position" for name, axis in STAGES.items()}
        for pv in self._stages.values():
            pvs.monitor(pv, self._moved)

    async def _moved(self, reading: object) -> None:
        """For those who monitor it."""
        if reading is not None and (current := await self._measure()) != self.current.value:
            await self.current.write(current)
