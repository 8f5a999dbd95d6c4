"""A step scan and a fly scan of ophyd-async's Motor, on an axis and on a slit: `[pva://]`."""

import os
import sys

import bluesky.plan_stubs as bps
import numpy as np
from bluesky import RunEngine
from bluesky.plans import scan
from ophyd_async.core import FlyMotorInfo, init_devices
from ophyd_async.epics.core import epics_signal_r
from ophyd_async.epics.motor import Motor

prefix = "".join(sys.argv[1:]) + "DEMO:"
engine = RunEngine(call_returns_result=True)
with init_devices(timeout=30):
    motor = Motor(f"{prefix}smsipc:m1")
    stage = epics_signal_r(int, f"{prefix}smsipc:m1:Sim:Position")
    gap = Motor(f"{prefix}slit:Y:SIZE")
    top = epics_signal_r(int, f"{prefix}smsipc:m3:Sim:Position")
    bottom = epics_signal_r(int, f"{prefix}smsipc:m4:Sim:Position")


def step_and_fly(axis, stages):
    """`stages` has the sign with which each true position adds to that of the axis."""
    points = []
    engine(scan(list(stages), axis, 0, 0.4, 5), {"event": lambda _, e: points.append(e["data"])})
    np.testing.assert_allclose([point[axis.name] for point in points], np.linspace(0, 0.4, 5))
    steps = [sum(sign * point[each.name] for each, sign in stages.items()) for point in points]
    assert steps == [0, 100, 200, 300, 400]
    flight = FlyMotorInfo(start_position=0, end_position=1, time_for_move=1)

    def is_at(position):
        total = 0
        for each, sign in stages.items():
            total += sign * (yield from bps.rd(each))
        assert abs(total - round(1000 * position)) < len(stages), (total, position)

    def fly():
        ramp_s = yield from bps.rd(axis.acceleration_time)
        yield from bps.stage(axis, wait=True)
        yield from bps.prepare(axis, flight, wait=True)
        yield from is_at(flight.ramp_up_start_pos(ramp_s))
        yield from bps.open_run()
        yield from bps.kickoff(axis, wait=True)
        yield from bps.complete(axis, wait=True)
        yield from bps.close_run()
        yield from is_at(flight.ramp_down_end_pos(ramp_s))

    engine(fly())


step_and_fly(motor, {stage: 1})
step_and_fly(gap, {top: 1, bottom: -1})
print("stepped and flew an axis and a slit", flush=True)
os._exit(0)  # with both pyepics and aioca loaded, libca sometimes crashes as Python shuts down
