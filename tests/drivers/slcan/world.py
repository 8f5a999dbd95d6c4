"""The simulated SLCAN, as the state machine sees it."""

import asyncio
import math
from typing import ClassVar

from drivers.slcan.controller import Slcan
from drivers.slcan.sim.device import COUNTER_MAX
from drivers.slcan.sim.servo import Assumptions
from tests.faults.world import BaseWorld


class World(BaseWorld):
    READINGS: ClassVar = {
        "move_during_move": ("ignored", "refused", "obeyed"),
        "following_error_name": ("pe", "re"),
        "calibration_ramp_name": ("sca", "sac"),
        "can_table_on_rs232": (True, False),
        "line_end": ("\r", "\r\n"),
        "zero_selected_at_power_on": (True, False),
        "inpos_after_switch": (True, False),
        "calibration_sets_move": (True, False),
        "calibration_clears_cal": (True, False),
        "calibration_zeroes_counter": (False, True),
        "inpos_during_calibration": (False, True),
        "switch_ends_mode": (False, True),
        "distance_wraps": (False, True),
        "move_flag_late_s": (0.0, 0.02),
        "echo_of_cr": ("\r", "\r\n", ""),
        "error_mark_on_own_line": (False, True),
    }
    FAULTS = ("leads_swapped", "low_switch_stuck", "high_switch_stuck")
    DRIVES = (("axis", "pwm", 2), ("axis", "pwm", -2))

    def __init__(self, pair, media, readings):
        super().__init__(pair, media, readings)
        self.device = Slcan.simulate(self.settings, media)
        self.device.assumed = Assumptions(**readings)

    @property
    def count(self):
        self.stage.advance()
        return self.device.servo.counter

    @property
    def count_writes(self):
        return self.device.count_writes

    @property
    def limits(self):
        low, high = (self.device.registers[name] for name in ("neglimit", "poslimit"))
        return low if low > -COUNTER_MAX else -math.inf, high if high < COUNTER_MAX else math.inf

    @property
    def switch_ons(self):
        """Not by `pwm`, which is asked for by name, and only of a servo that is off."""
        return self.device.loop_closings

    def set_fault(self, name, present):
        if name == "leads_swapped":
            self.device.servo.leads_swapped = present
        else:
            side = -1 if name == "low_switch_stuck" else 1
            stuck = self.device.servo.stuck_switches
            (stuck.add if present else stuck.discard)(side)

    async def stranger_moves(self, steps):
        obey = self.device.obey
        was_off = self.device.servo.mode == "st"
        for command in (("st",), ("sv", 200), ("sa", 100), ("pm",), ("mr", steps)):
            obey(*command)
        while self.device.servo.ramping:
            await asyncio.sleep(0.05)
        if was_off or self.device.servo.leads_swapped:
            obey("st")
        while self.stage.moving:
            await asyncio.sleep(0.05)

    async def stranger_sets_limits(self, low, high):
        self.device.obey("sneglimit", low)
        self.device.obey("sposlimit", high)

    async def stranger_stores(self):
        self.device.store()
