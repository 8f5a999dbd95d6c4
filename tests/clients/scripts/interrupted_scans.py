"""Scans that are interrupted in mid-move: `interrupted_scans.py LIBRARY AXIS`."""

import os
import sys
import threading

import pytest
from bluesky import RunEngine
from bluesky.plans import list_scan
from bluesky.suspenders import SuspendBoolHigh
from bluesky.utils import FailedStatus, RunEngineInterrupted
from caproto.threading.client import Context
from ophyd import Signal

from tests.ca_client import Client
from tests.server import wait_until

library, axis = sys.argv[1:]
engine = RunEngine()
operator = Client(Context(timeout=60))  # its own connection, and so another client
if library == "ophyd":
    from ophyd import EpicsMotor, EpicsSignalRO
    from ophyd.signal import EpicsSignalBase

    EpicsSignalBase.set_defaults(timeout=60, connection_timeout=60)
    motor = EpicsMotor(axis, name="motor", settle_time=0.02)
    stage = EpicsSignalRO(f"{axis}:Sim:Position", name="stage")
    motor.wait_for_connection(all_signals=True, timeout=60)
else:
    from ophyd_async.core import init_devices
    from ophyd_async.epics.core import epics_signal_r
    from ophyd_async.epics.motor import Motor

    with init_devices(timeout=60):
        motor = Motor(axis)
        stage = epics_signal_r(int, f"{axis}:Sim:Position")

FAST, SLOW = 2, 0.02


class Scan:
    """Three points. The move to the second creeps until `interrupt` has stopped it."""

    def __init__(self, interrupt):
        self.points, self._interrupt = [], interrupt

    def run(self):
        operator.put(f"{axis}.VELO", FAST)
        engine.subscribe(self._record, "event")
        engine(list_scan([stage], motor, [0.1, 0.6, 0.7]))

    def check(self, *steps):
        engine.dispatcher.unsubscribe_all()
        assert self.points == [(pytest.approx(each / 1000), each) for each in steps], self.points

    def _record(self, _, event):
        self.points.append((event["data"]["motor"], event["data"]["stage"]))
        if len(self.points) == 1:
            operator.put(f"{axis}.VELO", SLOW)
            threading.Thread(target=self._interrupt_in_flight, daemon=True).start()

    def _interrupt_in_flight(self):
        wait_until(lambda: operator.get(f"{axis}.RBV") > 0.1)
        operator.put(f"{axis}.VELO", FAST)  # for the next move
        self._interrupt()


def at_rest_short_of_the_point():
    operator.until(f"{axis}.DMOV", 1)
    assert 0.1 < operator.get(f"{axis}.RBV") < 0.6
    assert operator.severity(f"{axis}.RBV") == 0


def pause():
    scan = Scan(engine.request_pause)
    with pytest.raises(RunEngineInterrupted):
        scan.run()
    at_rest_short_of_the_point()
    engine.resume()
    scan.check(100, 600, 700)


def suspend():
    beam_lost, stops = Signal(name="beam_lost", value=0), []

    def lose_the_beam():
        beam_lost.put(1)
        try:
            stops.append(at_rest_short_of_the_point())
        finally:
            beam_lost.put(0)

    engine.install_suspender(SuspendBoolHigh(beam_lost))
    scan = Scan(lose_the_beam)
    scan.run()
    scan.check(100, 600, 700)
    assert len(stops) == 1


def stop_from_elsewhere():
    scan = Scan(lambda: operator.put(f"{axis}.STOP", 1))
    with pytest.raises(FailedStatus):
        scan.run()
    scan.check(100)


for play in (pause, stop_from_elsewhere, suspend):
    play()
print("resumed twice and failed once", flush=True)
os._exit(0)  # libca sometimes crashes as Python shuts down
