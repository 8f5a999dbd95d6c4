"""Moves motors side by side, with one library: `mover.py LIBRARY PROTOCOL AXIS...`.

It reads lines of `move AXIS TARGET` and `stop AXIS`, and prints `= AXIS OUTCOME` for each move.
"""

import asyncio
import os
import sys

# Far longer than the tests wait: a client that only times out has not been told.
TIMEOUT_S = 1000


def say(*words):
    os.write(1, f"\n= {' '.join(words)}\n".encode())


def report(axis, succeeded):
    say(axis, "succeeded" if succeeded else "failed")


def obey(move, stop):
    say("client", "ready")
    for line in sys.stdin:
        verb, axis, *target = line.split()
        {"move": move, "stop": stop}[verb](axis, *map(float, target))
    os._exit(0)  # libca sometimes crashes as Python shuts down


def with_ophyd(axes):
    from ophyd import EpicsMotor
    from ophyd.signal import EpicsSignalBase

    EpicsSignalBase.set_defaults(timeout=60, connection_timeout=60)
    motors = {axis: EpicsMotor(axis, name="motor") for axis in axes}
    for motor in motors.values():
        motor.wait_for_connection(all_signals=True, timeout=60)

    def move(axis, target):
        motors[axis].set(target).add_callback(lambda status: report(axis, status.success))

    obey(move, lambda axis: motors[axis].stop(success=True))


def with_pyepics(axes):
    """`Motor.move(wait=True)` makes the same put, but spins while it waits."""
    import epics

    motors = {axis: epics.Motor(axis, timeout=60) for axis in axes}

    def move(axis, target):
        motors[axis].PV("VAL").put(target, callback=lambda **_: say(axis, "completed"))

    obey(move, lambda axis: motors[axis].stop())


async def with_ophyd_async(protocol, axes):
    from ophyd_async.epics.motor import Motor

    motors = {axis: Motor(f"{protocol}://{axis}", name="motor") for axis in axes}
    await asyncio.gather(*(motor.connect(timeout=60) for motor in motors.values()))
    if protocol == "pva":
        # As staging does. p4p drops its connection if a move closes a monitor that is yet to start.
        for motor in motors.values():
            motor.subscribe_reading(lambda _: None)
        await asyncio.gather(*(motor.user_readback.read() for motor in motors.values()))
    loop = asyncio.get_running_loop()

    async def move(axis, target):
        status = motors[axis].set(target, timeout=TIMEOUT_S)
        await asyncio.gather(status, return_exceptions=True)
        report(axis, status.success)

    await asyncio.to_thread(
        obey,
        lambda *arguments: asyncio.run_coroutine_threadsafe(move(*arguments), loop),
        lambda axis: asyncio.run_coroutine_threadsafe(motors[axis].stop(success=True), loop),
    )


library, scheme, *names = sys.argv[1:]
if library == "ophyd_async":
    asyncio.run(with_ophyd_async(scheme, names))
else:
    {"ophyd": with_ophyd, "pyepics": with_pyepics}[library](names)
