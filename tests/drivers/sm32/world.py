import asyncio
from typing import ClassVar

from drivers.sm32.sim.device import SimBus, Sm32Simulator
from drivers.sm32.sim.motor import MM_POS, Mc, Readings
from tests.faults.world import BaseWorld


def send(device, channel=0, **commands):
    """Write as another program would, in the order given."""
    for name, value in commands.items():
        device.stages[channel].advance()
        device.execute(channel, Mc[name], value)


class World(BaseWorld):
    READINGS: ClassVar = {
        "at_switch": ("ends", "resumes", "waits"),
        "reads_abort_homing": (False, True),
        "go_is_readable": (False, True),
        "width_rescales_counter": (True, False),
        "errors_cut_power": (False, True),
        "errors_clear_when_off": (False, True),
        "power_on_obeys_f": (False, True),
        "break_keeps_f": (False, True),
        "counts_without_supply": (False, True),
        "back_off_state": (8, 9, 1),
    }
    FAULTS = (
        *("emergency stop", "no supply", "low switch pressed", "high switch pressed"),
        *("ignores Break", "power stage trips"),
    )

    def __init__(self, pair, media, readings):
        super().__init__(pair, media, readings)
        self.device = Sm32Simulator(Readings(**readings))
        self.motor = self.device.motors[0]
        SimBus.behind(media, "/sys").plug(self.device, 0)

    @property
    def count(self):
        return self.motor.count

    @property
    def count_writes(self):
        return self.motor.count_writes

    @property
    def switch_ons(self):
        return self.motor.switch_ons

    def set_fault(self, name, present):
        if name == "emergency stop":
            self.device.short_supply(present)
        elif name == "no supply":
            self.device.pull_supply(present)
        elif name == "ignores Break":
            self.motor.obeys_break = not present
        elif name == "power stage trips":
            if present:
                self.motor.trip()
        else:
            self.motor.stick_switch(1 if name.startswith("low") else 2, present or None)

    async def stranger_moves(self, steps):
        await self._switch_all_off()  # which clears the trip of a dead IOC's watchdog
        width = self.axis_settings["microsteps"]
        self.send(StepWidth=width, U=60, SwitchMode=21, PosMode=MM_POS, AbsRel=0, F=1000, Power=1)
        self.send(Go=self.count + steps)
        await self._rest()
        self.send(Break=0)

    async def stranger_sets_limits(self, low, high):
        """The card has no limits of travel."""

    async def stranger_stores(self):
        await self._switch_all_off()
        self.send(StoreCfg=87654321)
        await asyncio.sleep(self.device.store_s)

    def send(self, channel=0, **commands):
        send(self.device, channel, **commands)

    async def _switch_all_off(self):
        self.send(1, Watchdog=0)
        for channel in range(3):
            self.send(channel, Power=-1)
        await self._rest()
        for channel in range(3):
            self.send(channel, Power=0)

    async def _rest(self):
        while any(stage.moving for stage in self.device.stages):
            await asyncio.sleep(0.05)
