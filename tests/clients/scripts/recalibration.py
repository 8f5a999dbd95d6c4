"""ophyd checks a target against the limits that it last heard of, so they must be the new ones."""

import os

from ophyd import EpicsMotor
from ophyd.signal import EpicsSignalBase

EpicsSignalBase.set_defaults(timeout=60, connection_timeout=60)
motor = EpicsMotor("T:m", name="motor", settle_time=0.02)
motor.wait_for_connection(all_signals=True, timeout=60)
for position in (-15, 15):
    offset = position - motor.user_readback.get(use_monitor=False) + motor.user_offset.get()
    motor.set_current_position(position)
    motor.move(position + 0.1, timeout=60)
    assert abs(motor.position - position - 0.1) < 1e-9
    assert max(abs(motor.low_limit + 4 - offset), abs(motor.high_limit - 4 - offset)) < 1e-9
print("moved", flush=True)
os._exit(0)  # libca sometimes crashes as Python shuts down
