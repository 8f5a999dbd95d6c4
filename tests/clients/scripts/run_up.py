"""The speeds at which ophyd-async prepares a fly scan of an axis with VELO=0.5 and no VMAX."""

import asyncio
import os

from ophyd_async.core import FlyMotorInfo
from ophyd_async.epics.motor import Motor


async def main():
    motor, speeds = Motor("T:m", name="motor"), []
    await motor.connect(timeout=60)
    motor.velocity.subscribe_reading(
        lambda reading: speeds.append(reading["motor-velocity"]["value"])
    )
    for start in (0.2, 0):  # the first leaves VELO lower
        await motor.stage()
        await motor.prepare(FlyMotorInfo(start_position=start, end_position=1, time_for_move=4))
        await motor.unstage()
    print(f"at most {max(speeds)}, ending at {await motor.velocity.get_value()}", flush=True)
    os._exit(0)  # libca sometimes crashes as Python shuts down


asyncio.run(main())
