"""Two of Diamond's devices, as dodal ships them, on the demo's slit and monochromator."""

import asyncio
import os

from dodal.devices.common_dcm import DoubleCrystalMonochromatorWithDSpacing, StationaryCrystal
from dodal.devices.slits import SlitsWithIndividualBlades


async def expect(device, tolerance, **wanted):
    readings = await device.read()
    for name, value in wanted.items():
        got = readings[f"{device.name}-{name}"]["value"]
        assert abs(got - value) <= tolerance, (name, got)


async def main():
    slit = SlitsWithIndividualBlades("DEMO:slit:", name="slit")
    mono = DoubleCrystalMonochromatorWithDSpacing(
        "DEMO:mono:", StationaryCrystal, StationaryCrystal, name="mono"
    )
    await asyncio.gather(slit.connect(timeout=60), mono.connect(timeout=60))

    await asyncio.gather(
        slit.x_gap.set(1), slit.x_centre.set(0.3), slit.y_gap.set(0.4), slit.y_centre.set(-0.1)
    )
    await expect(slit, 1e-9, x_minus=-0.2, x_plus=0.8, y_minus=-0.3, y_plus=0.1)
    await slit.x_plus.set(1)
    await expect(slit, 1e-9, x_gap=1.2, x_centre=0.4)

    await mono.energy_in_keV.set(10)
    await expect(mono, 0.001, wavelength_in_a=1.2398, offset_in_mm=10.201)
    await expect(mono, 0.002, bragg_in_degrees=11.4027)  # a step
    await expect(mono, 1, energy_in_eV=10_000)
    await expect(mono, 1e-6, crystal_metadata_d_spacing_a=3.135601)
    await mono.wavelength_in_a.set(1.5)
    await expect(mono, 0.001, energy_in_keV=8.2656)
    await mono.bragg_in_degrees.set(14.3077)
    await expect(mono, 0.001, energy_in_keV=8)


asyncio.run(main())
print("drove both", flush=True)
os._exit(0)  # libca sometimes crashes as Python shuts down
