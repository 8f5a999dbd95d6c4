"""A beamline on simulators, without Channel Access, for tests on the virtual clock."""

import asyncio
from contextlib import asynccontextmanager
from pathlib import Path

from drivers.links.link import Links
from drivers.registry import find_driver
from ioc.config.model import AxisConfig, Beamline, ControllerConfig
from ioc.motor.fields import FIELDS
from ioc.motor.motor import MESSAGE
from ioc.motor.options import AxisOptions
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from tests.drivers.pairs import PAIRS

USUAL = {"MRES": 0.001, "EGU": "mm", "VELO": 2, "BVEL": 1, "HVEL": 1, "JVEL": 0.5, "ACCL": 0.1}
USUAL |= {"BACC": 0.1, "JAR": 5, "DHLM": 4, "DLLM": -4, "TWV": 0.1, "RDBD": 0.002, "RTRY": 3}


def describe(pair="smsipc", options=None, parameters=None, count=1, **fields):
    """A beamline whose axes are m1, m2 and so on, on a controller called `rack`."""
    chosen = PAIRS[pair]
    controller = ControllerConfig("rack", chosen.type, find_driver(chosen.type), chosen.settings)
    parsed = {name: FIELDS[name].parse(value) for name, value in (USUAL | fields).items()}
    settings = chosen.axis_settings | (parameters or {})
    axes = tuple(
        AxisConfig(f"m{n + 1}", "rack", n, parsed, settings, AxisOptions(**(options or {})))
        for n in range(count)
    )
    return Beamline(Path("test.toml"), "T:", {"rack": controller}, axes)


async def until(condition, timeout_s=60):
    async with asyncio.timeout(timeout_s):
        while not condition():
            await asyncio.sleep(0.005)


class Motor:
    """One axis as a client sees it: `m.RBV` reads a field, `await m.put(VAL=1)` writes one."""

    def __init__(self, beamline, name="m1", logs=True):
        self.beamline, self.live = beamline, beamline.records[name]
        self.controller = beamline.controllers.get(self.live.config.controller)
        self.device = self.controller and self.controller.device
        self.log = []
        if logs:
            self.live.motor.subscribe(self._record)

    def __getattr__(self, field):
        if field not in FIELDS:
            raise AttributeError(field)
        return self.live.motor.values[field]

    @property
    def stage(self):
        return self.device.stages[self.live.config.channel]

    @property
    def message(self):
        return self.live.motor.message

    def send(self, **puts):
        for field, value in puts.items():
            self.live.motor.put(field, value)

    def start(self, **put):
        ((field, value),) = put.items()
        return self.live.motor.put(field, value, waits=True)

    async def put(self, **puts):
        for field, value in puts.items():
            if completion := self.start(**{field: value}):
                await asyncio.wait_for(completion, 120)

    async def rest(self):
        await until(lambda: self.DMOV, 120)

    def events(self, field):
        """The changes of a field since the log was last cleared."""
        values = [value for name, value in self.log if name == field]
        return [v for n, v in enumerate(values) if n == 0 or v != values[n - 1]]

    def _record(self, changed):
        values = self.live.motor.values
        self.log += [(name, self.message if name == MESSAGE else values[name]) for name in changed]


@asynccontextmanager
async def started(beamline):
    beamline.start()
    try:
        await beamline.first_contact(30)
        yield beamline
    finally:
        crash(beamline)


def crash(beamline):
    """End as a killed process does: nothing is stopped, and nothing more is saved."""
    for controller in beamline.controllers.values():
        controller.supervisor.cancel()
    beamline.links.close()
    for link in beamline.links.by_name.values():
        link.transact = _never  # or a `finally` clause could still reach the controller


async def _never(*_, **__):
    raise asyncio.CancelledError


@asynccontextmanager
async def motor(*arguments, **options):
    beamline = LiveBeamline(describe(*arguments, **options), Keeper(), Links(), simulate=True)
    async with started(beamline):
        m = Motor(beamline)
        m.stage.low_switch, m.stage.high_switch = -5000, 5000  # whatever the soft limits are
        yield m
