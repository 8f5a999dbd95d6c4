"""A plan must fail, and take no data, where its motor did not arrive."""

import pytest
from bluesky import RunEngine
from bluesky.plans import list_scan
from bluesky.utils import FailedStatus
from ophyd import EpicsMotor, EpicsSignal

motor = EpicsMotor("T:strict", name="motor", settle_time=0.1)
backlash, unplug = EpicsSignal("T:strict.BDST"), EpicsSignal("T:rack:Sim:Unplug")
for device in (motor, backlash, unplug):
    device.wait_for_connection(timeout=30)
engine = RunEngine()


def points_taken(*positions):
    points = []
    with pytest.raises(FailedStatus):
        engine(list_scan([], motor, positions), {"event": lambda _, e: points.append(e["data"])})
    return [point["motor"] for point in points]


backlash.put(0.2, wait=True)  # the overshoot is what ophyd's own check of the limits cannot see
assert points_taken(0.1, -0.45, 0.2) == [0.1]
unplug.put(1, wait=True)
assert points_taken(0.3) == []
print("failed twice")
