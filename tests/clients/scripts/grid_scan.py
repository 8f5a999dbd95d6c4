"""One bluesky grid scan over an axis of each of the demo's controllers."""

from itertools import product

from bluesky import RunEngine
from bluesky.plans import grid_scan
from ophyd import EpicsMotor, EpicsSignalRO

names = ("smsipc", "sm32", "slcan", "can", "smc30")
motors = [EpicsMotor(f"DEMO:{name}:m1", name=name, settle_time=0.1) for name in names]
stages = [EpicsSignalRO(f"DEMO:{name}:m1:Sim:Position", name=f"{name}_stage") for name in names]
for device in (*motors, *stages):
    device.wait_for_connection(timeout=30)
points = []
ranges = [item for motor in motors for item in (motor, -0.05, 0.1, 2)]
RunEngine()(grid_scan(stages, *ranges), {"event": lambda _, e: points.append(e["data"])})
visited = [tuple(point[f"{name}_stage"] for name in names) for point in points]
assert visited == list(product((-50, 100), repeat=5)), visited
assert visited == [tuple(round(1000 * point[name]) for name in names) for point in points]
print("scanned", len(points))
