"""The SMSIPC in the unkind world."""

import asyncio
from typing import ClassVar

from drivers.smsipc.controller import Smsipc
from drivers.smsipc.sim.device import Variant
from tests.drivers.smsipc.stranger import Stranger
from tests.faults.world import BaseWorld

ORIGIN = 500_000
ALARMS = {"overheated": 0x400, "no motor supply": 0x800}


class World(BaseWorld):
    READINGS: ClassVar = {
        "firmware": (65, 62),
        "target": ("goal", "written", "chip"),
        "target_starts": (False, True),
        "stop": ("dead", "ramp", "unseen ramp"),
        "refuses_at_switch": (False, True),
        "turning_at_switch": (False, True),
        "refuses_past_limit": (True, False),
        "stores_prescaler": (False, True),
        "start_delay_s": (0.0, 0.06),
        "stored_count": (ORIGIN, ORIGIN + 1234),
        "stored_maximum": (999_999, ORIGIN + 20_000),
    }
    FAULTS = tuple(ALARMS)

    def __init__(self, pair, media, readings):
        super().__init__(pair, media, readings)
        readings, self.device = dict(readings), Smsipc.simulate(self.settings, media)
        self.motor, self.stranger = self.device.motors[0], Stranger(self.device)
        self.motor.eeprom.counter = readings.pop("stored_count")
        self.motor.eeprom.maximum = readings.pop("stored_maximum")
        self.device.variant = Variant(**readings)
        self.device.power_on()

    @property
    def count(self):
        return self.motor.counter - ORIGIN

    @property
    def count_writes(self):
        return self.motor.count_writes

    @property
    def limits(self):
        return self.motor.ram.minimum - ORIGIN, self.motor.ram.maximum - ORIGIN

    @property
    def stored_limits(self):
        return self.motor.eeprom.minimum - ORIGIN, self.motor.eeprom.maximum - ORIGIN

    @property
    def switch_ons(self):
        return self.motor.switch_ons

    def set_fault(self, name, present):
        self.motor.alarm_bits = self.motor.alarm_bits & ~ALARMS[name] | ALARMS[name] * present

    async def stranger_moves(self, steps):
        await self.stranger.move(steps)

    async def stranger_sets_limits(self, low, high):
        self.stranger.set_limits(max(low + ORIGIN, 0), min(high + ORIGIN, 999_999))

    async def stranger_stores(self):
        self.stranger.store()
        await asyncio.sleep(0.5)
