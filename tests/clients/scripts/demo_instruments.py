"""Scans of the demo's instruments, checked by its stages and its diode: `... LIBRARY`."""

import math
import os
import sys
import threading

import bluesky.plan_stubs as bps
import numpy as np
import pytest
from bluesky import RunEngine
from bluesky.plans import list_scan
from bluesky.utils import RunEngineInterrupted
from caproto.threading.client import Context

from db.diode import STAGES, current_ua
from tests.ca_client import Client
from tests.server import wait_until

(library,) = sys.argv[1:]
engine = RunEngine()
operator = Client(Context(timeout=60))
AXES = {
    "gap": "DEMO:slit:X:SIZE",
    "centre": "DEMO:slit:X:CENTRE",
    "height": "DEMO:slit:Y:SIZE",
    "energy": "DEMO:mono:ENERGY",
    "pitch": "DEMO:table:PITCH",
}
DIODE = "DEMO:diode:Current"
SIGNALS = {
    name: f"DEMO:{axis}:Sim:Position"
    for name, axis in (STAGES | {"crystal": "optics:m2", "jack": "optics:m3"}).items()
}
if library == "ophyd":
    from ophyd import EpicsMotor, EpicsSignal, EpicsSignalRO
    from ophyd.signal import EpicsSignalBase

    EpicsSignalBase.set_defaults(timeout=60, connection_timeout=60)
    motors = [EpicsMotor(pv, name=name, settle_time=0.02) for name, pv in AXES.items()]
    detectors = [EpicsSignalRO(pv, name=name) for name, pv in SIGNALS.items()]
    detectors.append(EpicsSignalRO(DIODE, name="diode-current"))
    foil = EpicsSignal("DEMO:filter:SELECT", name="foil", string=True, put_complete=True)
    for device in (*motors, *detectors, foil):
        device.wait_for_connection(timeout=60)
else:
    from ophyd_async.core import FlyMotorInfo, StandardReadable, StandardReadableFormat
    from ophyd_async.epics.core import epics_signal_r, epics_signal_rw
    from ophyd_async.epics.motor import Motor
    from ophyd_async.plan_stubs import ensure_connected

    motors = [Motor(pv, name) for name, pv in AXES.items()]

    class Diode(StandardReadable):
        def __init__(self):
            # A monitor's last value may still be on its way when a move completes.
            with self.add_children_as_readables(StandardReadableFormat.UNCACHED_SIGNAL):
                self.current = epics_signal_r(float, DIODE)
            super().__init__("diode")

    detectors = [Diode(), *(epics_signal_r(int, pv, name) for name, pv in SIGNALS.items())]
    foil = epics_signal_rw(str, "DEMO:filter:SELECT", name="foil")
    engine(ensure_connected(*motors, *detectors, foil, timeout=60))
gap, centre, height, energy, pitch = motors
points = []
engine.subscribe(lambda _, event: points.append(event["data"]), "event")


def taken(*names):
    """The points since the last call, at each of which the diode must agree with the stages."""
    for point in points:
        assert point["diode-current"] == pytest.approx(current_ua({n: point[n] for n in STAGES})), (
            point
        )
    columns = [[point[name] for point in points] for name in names]
    points.clear()
    return columns


def step():
    engine(list_scan(detectors, gap, [0.2, 0.6, 1]))
    gaps, left, right = taken("gap", "left", "right")
    assert gaps == pytest.approx([0.2, 0.6, 1])
    assert (left, right) == ([-100, -300, -500], [100, 300, 500])

    engine(bps.mv(foil, "Cu"))
    engine(list_scan(detectors, energy, [8.5, 8.95, 9]))
    energies, currents, crystal, wheel = taken("energy", "diode-current", "crystal", "wheel")
    assert energies == pytest.approx([8.5, 8.95, 9], abs=0.001)
    assert currents[0] < currents[1] > 5 * currents[2] > 0  # copper's edge is at 8.979 keV
    gaps = [10 / math.cos(math.asin(1.97704 / each)) for each in energies]
    assert [10.32 + steps / 1000 for steps in crystal] == pytest.approx(gaps, abs=0.001)
    assert wheel == [3000] * 3

    engine(list_scan(detectors, pitch, [0.2, -0.2]))
    assert taken("jack") == [[-100, 100]]


def pause_with_two_axes_under_way():
    def creep_after_the_first_point(*_):
        if len(points) == 1:
            operator.put(f"{AXES['gap']}.VELO", 0.1)
            threading.Thread(target=pause_in_flight, daemon=True).start()

    def pause_in_flight():
        wait_until(lambda: operator.get(f"{AXES['gap']}.RBV") > 1.01)
        engine.request_pause()

    moves = []
    engine.waiting_hook = lambda statuses: moves.extend(statuses or ())
    token = engine.subscribe(creep_after_the_first_point, "event")
    with pytest.raises(RunEngineInterrupted):
        engine(list_scan(detectors, gap, [1, 2, 1.8], centre, [0, 0.8, 0.6]))
    operator.until("DEMO:slit:DMOV", 1)
    # ophyd fails a move if it is resumed before its own thread has seen the stop.
    wait_until(lambda: all(move.done for move in moves))
    assert 1 < operator.get(f"{AXES['gap']}.RBV") < 2
    operator.put(f"{AXES['gap']}.VELO", 0)
    engine.resume()
    engine.unsubscribe(token)
    assert taken("left", "right") == [[-500, -200, -300], [500, 1800, 1500]]


def fly(motor, pv, start, end):
    flight = FlyMotorInfo(start_position=start, end_position=end, time_for_move=1.5)

    def plan():
        yield from bps.stage(motor, wait=True)
        yield from bps.prepare(motor, flight, wait=True)
        yield from bps.open_run()
        yield from bps.kickoff(motor, wait=True)
        yield from bps.complete(motor, wait=True)
        yield from bps.close_run()
        yield from bps.unstage(motor, wait=True)

    engine(plan())
    last = flight.ramp_down_end_pos(operator.get(f"{pv}.ACCL"))
    assert operator.get(f"{pv}.RBV") == pytest.approx(last, abs=0.002)
    times, positions = (operator.pv(f"{pv}:Trace:{n}").read().data for n in ("Time", "Position"))
    cruising = (positions - start) * (end - positions) > 0
    speed = np.polyfit(times[cruising] - times[0], positions[cruising], 1)[0]
    assert speed == pytest.approx((end - start) / 1.5, rel=0.1)


engine(bps.mv(height, 1))
step()
pause_with_two_axes_under_way()
if library != "ophyd":
    fly(gap, AXES["gap"], 2, 1)
    assert operator.get(f"{AXES['centre']}.RBV") == pytest.approx(0.6, abs=0.001)
    fly(energy, AXES["energy"], 8.8, 9.2)
print("scanned the instruments", flush=True)
os._exit(0)  # libca sometimes crashes as Python shuts down
