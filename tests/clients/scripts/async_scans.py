"""A step scan and a fly scan of ophyd-async's Motor, under a RunEngine."""

import os

import bluesky.plan_stubs as bps
import numpy as np
from bluesky import RunEngine
from bluesky.plans import scan
from ophyd_async.core import FlyMotorInfo, init_devices
from ophyd_async.epics.core import epics_signal_r
from ophyd_async.epics.motor import Motor

engine = RunEngine(call_returns_result=True)
with init_devices(timeout=30):
    motor = Motor("DEMO:smsipc:m1")
    stage = epics_signal_r(int, "DEMO:smsipc:m1:Sim:Position")

points = []
engine(scan([stage], motor, 0, 0.4, 5), {"event": lambda _, e: points.append(e["data"])})
np.testing.assert_allclose([point["motor"] for point in points], np.linspace(0, 0.4, 5))
assert [point["stage"] for point in points] == [0, 100, 200, 300, 400]

flight = FlyMotorInfo(start_position=0, end_position=1, time_for_move=1)


def fly():
    ramp_s = yield from bps.rd(motor.acceleration_time)
    yield from bps.stage(motor, wait=True)
    yield from bps.prepare(motor, flight, wait=True)
    assert (yield from bps.rd(stage)) == round(1000 * flight.ramp_up_start_pos(ramp_s))
    yield from bps.open_run()
    yield from bps.kickoff(motor, wait=True)
    yield from bps.complete(motor, wait=True)
    yield from bps.close_run()
    assert (yield from bps.rd(stage)) == round(1000 * flight.ramp_down_end_pos(ramp_s))


engine(fly())
print("stepped and flew", flush=True)
os._exit(0)  # with both pyepics and aioca loaded, libca sometimes crashes as Python shuts down
