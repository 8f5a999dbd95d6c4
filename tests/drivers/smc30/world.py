"""The SMC30 in the unkind world."""

import asyncio
from pathlib import Path
from typing import ClassVar

from drivers.smc30.controller import Smc30
from drivers.smc30.sim.indexer import Readings
from tests.faults.world import BaseWorld


class World(BaseWorld):
    READINGS: ClassVar = {
        "answers_while_busy": ("queries", "nothing", "position", "silence"),
        "counts_in_motion": (True, False),
        "busy_only_in_programs": (False, True),
        "stop_gets_busy": (False, True),
        "home_zeroes_at_start": (False, True),
        "rate_clock_hz": (0, 62_500),
        "adapter_echoes": (False, True),
        "switch_hysteresis": (0, 300),
        "acknowledgement": ("Y", "R"),
        "first_command_garbled": (True, False),
        "aborted_home_zeroes": (False, True),
        "counts_while_homing": (True, False),
        "linger_s": (0.0, 0.05),
    }
    FAULTS = ("stop_input_low",)
    DRIVES = (("controller", "upload_program", True), ("controller", "run_program", True))

    def __init__(self, pair, media, readings):
        super().__init__(pair, media, readings)
        self.settings["program_file"] = str(Path(__file__).with_name("world_program.txt"))
        self.device = Smc30.simulate(self.settings, media)
        self.device.readings = Readings(**readings)

    @property
    def count(self):
        return self.device.indexer.counter

    @property
    def count_writes(self):
        return self.device.count_writes

    @property
    def switch_ons(self):
        return 0  # no command switches the power stage

    def set_fault(self, name, present):
        assert name in self.FAULTS
        self.device.indexer.hold(present)

    async def stranger_moves(self, steps):
        await self._type("F", "K", "PX", "S200", "T1500", "R150", f"{steps:+}")
        while self.device.busy and not self.device.indexer.held:
            await asyncio.sleep(0.05)
        await self._type("K")

    async def stranger_sets_limits(self, low, high):
        """It has none, so such a program only sets its rates."""
        await self._type("F", "S200", "T1500", "R150")

    async def stranger_stores(self):
        await self._type("F", "M")
        await asyncio.sleep(1)

    async def _type(self, *commands):
        for command in commands:
            body = command.encode()
            if sum(body) % 128 == 13:
                body = body[:1] + b"0" + body[1:]
            self.device.hear(body + bytes([sum(body) % 128, 13]))
            await asyncio.sleep(0.03)
