"""An SMC30 rig that can play any reading of the manual, and that records its requests."""

from contextlib import asynccontextmanager
from dataclasses import replace

from drivers.contract import Profile
from tests.drivers.rig import rig
from tests.drivers.smc30.pairs import PAIRS

PAIR = PAIRS["smc30"]
FAST = Profile(2000, 20_000)
SLOW = Profile(500, 5000)


@asynccontextmanager
async def smc30(settings=None, axis_settings=None, *, connect=True, **readings):
    async with rig(PAIR, settings, axis_settings, connect=False) as r:
        r.device.readings = replace(r.device.readings, **readings)
        r.frames, write = [], r.device.wire.write

        def record(frame):
            r.frames.append(frame)
            write(frame)

        r.device.wire.write = record
        if connect:
            await r.controller.connect()
            await r.controller.mark()
            await r.axis.status()
            r.frames.clear()
        yield r


def sent(r):
    """Return the requests since the last call, without checksum and CR."""
    tail = 2 if r.device.checksum else 1
    commands = [frame[:-tail].decode() for frame in r.frames]
    r.frames.clear()
    return commands


async def load(r, program):
    """Make `program` the working one, by way of the EEPROM."""
    r.device.stored_program = program
    await r.controller.set("recall_program", True)


def spoil(r, command, *, request=None, reply=None, times=1):
    """Replace `command` on its way, or the reply to it, with these bytes."""
    device, left = r.device, [times]
    hear, send = device.hear, device.send

    def spoiled(data):
        if not (left[0] and data.startswith(command.encode())):
            return hear(data)
        left[0] -= 1
        if reply is not None:
            device.send = lambda _, after_s: device.echo(reply, after_s)
        if request != b"":
            hear(request or data)
        device.send = send
        return None

    device.hear = spoiled
