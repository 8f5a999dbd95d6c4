"""The simulated board's servo loop: its modes, ramps, switches and calibration runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from drivers.clock import now
from drivers.sim.stage import NO_TRIP, Stage

COUNTS_PER_S = 15.625  # for one unit of sv
TICK_S = 0.001
COAST_COUNTS_PER_S2 = 40_000  # what friction does to a motor with no current
COUNTS_PER_S_PER_PWM = 400


@dataclass(frozen=True)
class Assumptions:
    """What the manual leaves open or says in two ways. The defaults are the likelier readings."""

    can_code_of_rp: Literal[7, 8] = 8  # and mr has the other
    counts_per_s2: float = 250  # for one unit of sa
    move_during_move: Literal["ignored", "refused", "obeyed"] = "ignored"
    following_error_name: Literal["pe", "re"] = "pe"
    calibration_ramp_name: Literal["sca", "sac"] = "sca"
    can_table_on_rs232: bool = True  # commands that only the CAN table lists
    banner: str = "SLCAN V1.35"
    error_text: str | None = None  # one text for all errors, in place of the manual's table
    line_end: str = "\r"
    lenient_numbers: bool = False  # as C's atoi: junk ends a number, and no digits mean 0
    hasty_characters_lost: bool = True  # those sent before the last one's echo
    zero_selected_at_power_on: bool = True
    velocity_mode_heeds_switches: bool = False
    inpos_after_switch: bool = True
    calibration_sets_move: bool = True
    calibration_clears_cal: bool = True
    calibration_zeroes_counter: bool = False


class Servo:
    """A stiff loop: unless the stage is jammed, it is where the ramp generator wants it."""

    def __init__(self, stage: Stage, registers: dict[str, int], assumed: Assumptions) -> None:
        self.assumed = assumed
        self.mode: Literal["st", "pm", "vm"] = "st"
        self.calibrated = False
        self.pwm = 0
        self._stage = stage
        self._registers = registers
        self._origin = stage.position  # where the counter reads 0
        self._slack = 0  # the stage's demand less the set point
        self._calibrating = False
        self._in_window_since = math.inf

    @property
    def counter(self) -> int:
        return self._stage.position - self._origin

    @counter.setter
    def counter(self, value: int) -> None:
        self._origin = self._stage.position - value

    @property
    def following_error(self) -> int:
        return 0 if self.mode == "st" else self._stage.demand - self._slack - self._stage.position

    @property
    def ramping(self) -> bool:
        return self.mode == "pm" and self._stage.moving

    @property
    def status(self) -> int:
        ramping = self.ramping
        if ramping or abs(self.following_error) > self._registers["ipw"]:
            self._in_window_since = now()
        dwell_s = max(self._registers["ipt"], 1) * TICK_S
        bits = (
            self._switch_active(-1),
            self._switch_active(1),
            self.mode == "pm",
            self.mode == "vm",
            ramping and (self.assumed.calibration_sets_move or not self._calibrating),
            self.mode == "pm" and now() >= self._in_window_since + dwell_s,
            self.calibrated,
        )
        return sum(bit << place for place, bit in enumerate(bits))

    def catch_up(self) -> None:
        """Pull in a stage that has been pushed aside or freed."""
        if (error := self.following_error) and not self._stage.jammed:
            self._stage.push_to(self._stage.position + error)
            self._in_window_since = now()

    def stop(self) -> None:
        self.mode, self.pwm, self._calibrating = "st", 0, False
        if self._stage.moving:
            self._stage.brake(COAST_COUNTS_PER_S2)

    def hold(self) -> None:
        self._close_loop("pm")
        self._in_window_since = now()

    def run(self) -> None:
        self._close_loop("vm")
        if speed := self._registers["v"]:
            direction = 1 if speed > 0 else -1
            trip = self._trip() if self.assumed.velocity_mode_heeds_switches else NO_TRIP
            self._stage.move_to(direction * math.inf, *self._profile("v", "a"), trip=trip)

    def drive_unregulated(self, pwm: int) -> None:
        self.stop()
        self.pwm = pwm
        if pwm:
            speed = abs(pwm) * COUNTS_PER_S_PER_PWM
            self._stage.move_to(pwm * math.inf, speed, COAST_COUNTS_PER_S2)

    def move(self, target: int) -> None:
        self._calibrating = False
        demand = target + self._origin + self._slack
        self._stage.move_to(demand, *self._profile("v", "a"), trip=self._trip(), then=self._ended)

    def calibrate(self, mode: int) -> None:
        direction = 1 if mode % 2 else -1
        self._calibrating = True
        self.calibrated &= not self.assumed.calibration_clears_cal
        stage = self._stage

        def leave_switch() -> None:
            edge = stage.high_switch - 1 if direction > 0 else stage.low_switch + 1
            self._seek(-direction, edge, 16, self._found if mode < 2 else creep_to_index)

        def creep_to_index() -> None:
            self._seek(-direction, stage.home_mark, 16, self._found)

        if mode >= 4:
            self._seek(direction, stage.home_mark, 1, self._found)
        else:
            self._seek(direction, self._trip()[direction > 0], 1, leave_switch)

    def _seek(self, direction: int, mark: float, slower: int, then: Callable[[], None]) -> None:
        """Run until `mark`, stop dead and go on with `then`. A switch on the way ends it all."""
        switch = self._trip()[direction > 0]
        reached = self._stage.position * direction <= mark * direction <= switch * direction
        edge = mark if reached else switch

        def arrived(tripped: bool) -> None:
            self._stage.halt()
            then() if reached else self._ended(tripped)

        speed, ramp = self._profile("cv", "ca")
        self._stage.move_to(
            direction * math.inf, speed / slower, ramp / slower, trip=(edge, edge), then=arrived
        )

    def _found(self) -> None:
        self.calibrated = True
        if self.assumed.calibration_zeroes_counter:
            self.counter = 0
        self._ended(False)

    def _ended(self, at_switch: bool) -> None:
        self._calibrating = False
        never = at_switch and not self.assumed.inpos_after_switch
        self._in_window_since = math.inf if never else self._stage.time

    def _close_loop(self, mode: Literal["pm", "vm"]) -> None:
        self._stage.halt()
        self.mode, self.pwm = mode, 0
        self._slack = self._stage.demand - self._stage.position

    def _profile(self, speed: str, ramp: str) -> tuple[float, float]:
        return (
            max(abs(self._registers[speed]), 1) * COUNTS_PER_S,
            max(self._registers[ramp], 1) * self.assumed.counts_per_s2,
        )

    def _switch_active(self, direction: int) -> bool:
        """The stage's switches are normally closed, which is what the board expects."""
        pressed = self._stage.at_high_switch if direction > 0 else self._stage.at_low_switch
        return pressed != bool(self._registers["syscon"] & (128 if direction > 0 else 64))

    def _trip(self) -> tuple[float, float]:
        def edge(direction: int, heeded_bit: int, switch: float) -> float:
            if not self._registers["syscon"] & heeded_bit:
                return direction * math.inf
            return self._stage.position if self._switch_active(direction) else switch

        return edge(-1, 16, self._stage.low_switch), edge(1, 32, self._stage.high_switch)
