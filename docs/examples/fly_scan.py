"""Fly an axis with ophyd-async, and find where it was at each of a detector's timestamps.

python fly_scan.py DEMO:smsipc:m1
"""

import asyncio
import sys
import time

import numpy as np
from ophyd_async.core import Array1D, FlyMotorInfo, init_devices
from ophyd_async.epics.core import epics_signal_r
from ophyd_async.epics.motor import Motor


async def fly(pv: str, start: float, end: float, seconds: float) -> tuple[np.ndarray, np.ndarray]:
    async with init_devices():
        motor = Motor(pv)
        trace_time = epics_signal_r(Array1D[np.float64], f"{pv}:Trace:Time")
        trace_position = epics_signal_r(Array1D[np.float64], f"{pv}:Trace:Position")

    await motor.stage()
    speed = await motor.velocity.get_value()
    await motor.prepare(FlyMotorInfo(start_position=start, end_position=end, time_for_move=seconds))
    await motor.kickoff()
    flight = motor.complete()
    frames = []  # a real detector stamps its own frames, on a clock in step with the IOC's
    while not flight.done:
        frames.append(time.time())
        await asyncio.sleep(0.13)
    await flight
    await motor.velocity.set(speed)
    await motor.unstage()

    positions = np.interp(frames, await trace_time.get_value(), await trace_position.get_value())
    return np.array(frames), positions


if __name__ == "__main__":
    times, positions = asyncio.run(fly(sys.argv[1], start=-1, end=1, seconds=2))
    for seconds, position in zip(times - times[0], positions, strict=True):
        print(f"{seconds:7.4f} s {position:8.4f}")
