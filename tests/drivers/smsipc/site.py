"""IOCs that come and go on one SMSIPC card, and another program between them."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from drivers.smsipc.sim.device import Variant
from ioc.motor.fields import Msta, Severity
from tests.drivers.smsipc.stranger import Stranger
from tests.faults.restarts import Site
from tests.ioc.station import until

ORIGIN = 500_000
HOMES = {"home_reverse_position": -5, "home_forward_position": 5}

every_target = pytest.mark.parametrize("target", ["goal", "written", "chip"])
every_end = pytest.mark.parametrize("orderly", [True, False], ids=["exit", "crash"])


class CardSite(Site):
    def __init__(self, folder, eeprom=None, **variant):
        super().__init__(folder)
        self.motor, self.stranger = self.device.motors[0], Stranger(self.device)
        self.device.variant = Variant(**variant)
        vars(self.motor.eeprom).update(eeprom or {})
        self.device.power_on()
        self.limits_seen = []
        receive = self.device.receive
        self.device.receive = lambda data: (receive(data), self.limits_seen.append(self.limits))

    @property
    def limits(self):
        return self.motor.ram.minimum, self.motor.ram.maximum

    @property
    def widest(self):
        return min(low for low, _ in self.limits_seen), max(high for _, high in self.limits_seen)

    @asynccontextmanager
    async def session(self, orderly=True, **configuration):
        async with self.ioc(options=HOMES, **configuration) as m:
            yield m
            await asyncio.sleep(1)
            if orderly:
                await m.beamline.shut_down()

    async def leave_at(self, steps, orderly=True, **configuration):
        async with self.session(orderly, **configuration) as m:
            await m.put(RVAL=steps)
            assert (m.RRBV, m.SEVR) == (steps, 0), m.message

    async def cycle_under(self, m):
        self.device.power_cycle()
        await until(lambda: not m.controller.supervisor.online)
        await until(lambda: m.controller.supervisor.online)


def is_homed(m):
    return bool(int(m.MSTA) & Msta.HOMED)


def is_unknown(m):
    return m.SEVR == Severity.INVALID and "Position unknown" in m.message
