"""A beamline from TOML, on simulators and the virtual clock."""

import asyncio
import tempfile
from contextlib import asynccontextmanager
from pathlib import Path

from drivers.links.link import Links
from ioc.config import load
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from tests.ioc.station import Motor, started

# Steppers a to f share a line. The servos s and t, and the indexer x, have a link each.
MOTORS = """
prefix = ""
[controllers.rack]
type = "smsipc"
url = "/dev/ttyUSB0"
address = 0x40
[controllers.s]
type = "slcan"
url = "can://socketcan/can0"
[controllers.t]
type = "slcan"
url = "/dev/ttyUSB1"
[controllers.x]
type = "smc30"
url = "/dev/ttyUSB2"
baud = 9600

[defaults.stage]
EGU = "mm"
MRES = 0.001
VELO = 2
ACCL = 0.1
JVEL = 0.5
DHLM = 4
DLLM = -4
[defaults.stepper]
defaults = "stage"
controller = "rack"
[defaults.servo]
defaults = "stage"
limit_switches = "both"
in_position_window = 1
in_position_time = 1
following_error_limit = 200
"""
AXES = {name: f'defaults = "stepper"\nchannel = {n}' for n, name in enumerate("abcdef")}
AXES |= {name: f'defaults = "servo"\ncontroller = "{name}"' for name in "st"}
AXES |= {"x": 'defaults = "stage"\ncontroller = "x"'}

SLIT = '[instruments.slit]\ntype = "slit"\nx_plus = "a"\nx_minus = "b"\n'
MONO = """
[instruments.mono]
type = "monochromator"
crystal = "Si111"
bragg = "a"
gap = "b"
beam_offset = 25
"""
MONO_AXES = {"a": 'EGU = "deg"\nDLLM = 3\nDHLM = 40', "b": "DLLM = -1\nDHLM = 20"}


def described(text, **axes):
    """Each keyword is one of the motors above, with further keys for its table."""
    tables = "".join(f"[axes.{name}]\n{AXES[name]}\n{keys}\n" for name, keys in axes.items())
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "hutch.toml")
        path.write_text(MOTORS + tables + text)
        return load(path)


class Hutch(dict):
    """Its records by name, as clients see them."""

    def __init__(self, beamline):
        super().__init__({name: Motor(beamline, name) for name in beamline.records})
        self.beamline = beamline

    def __call__(self, *names):
        return [self[name] for name in names]

    async def rest(self):
        while not all(motor.DMOV for motor in self.values()):
            for motor in self.values():
                await motor.rest()
        await asyncio.sleep(0.01)


@asynccontextmanager
async def hutch(text, keeper=None, **axes):
    beamline = LiveBeamline(described(text, **axes), keeper or Keeper(), Links(), simulate=True)
    async with started(beamline):
        await asyncio.sleep(0.01)
        yield Hutch(beamline)


@asynccontextmanager
async def slit(more="", plus="a", minus="b", keeper=None, **axes):
    """Yields the hutch, the size, the centre and the two blades."""
    text = SLIT.replace('"a"', f'"{plus}"').replace('"b"', f'"{minus}"') + more
    async with hutch(text, keeper, **{plus: "", minus: ""} | axes) as h:
        yield h, *h("slit:X:SIZE", "slit:X:CENTRE", plus, minus)
