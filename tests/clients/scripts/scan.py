"""An 11-point bluesky scan of one motor; with --sim, checked against the stage at each point."""

import sys

import numpy as np
from bluesky import RunEngine
from bluesky.plans import scan
from ophyd import EpicsMotor, EpicsSignalRO

pv = sys.argv[1]
# The settle time keeps clear of a race in ophyd: see docs/motor-record.md.
motor = EpicsMotor(pv, name="motor", settle_time=0.1)
stages = [EpicsSignalRO(f"{pv}:Sim:Position", name="stage")] if "--sim" in sys.argv else []
for device in (motor, *stages):
    device.wait_for_connection(timeout=30)
points = []
RunEngine()(scan(stages, motor, -0.5, 0.5, 11), {"event": lambda _, e: points.append(e["data"])})
np.testing.assert_allclose([p["motor"] for p in points], np.linspace(-0.5, 0.5, 11), atol=1e-9)
if stages:
    assert [p["stage"] for p in points] == list(range(-500, 501, 100))
print("scanned", len(points))
