"""The simulated board's servo loop: its modes, ramps, switches and calibration runs."""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from drivers.clock import now
from drivers.sim.stage import NO_TRIP, Stage

COUNTS_PER_S = 15.625  # for one unit of sv
TICK_S = 0.001
COAST_COUNTS_PER_S2 = 40_000  # what friction does to a motor with no current
COUNTS_PER_S_PER_PWM = 400
RUNAWAY_COUNTS_PER_S = 5000
OVERTRAVEL = 5000  # from a switch to the hard stop behind it
SPAN = 2**25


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
    inpos_during_calibration: bool = False
    calibration_heeds_switches: bool = True  # the one that it does not seek
    whole_sixteenths: bool = False  # of scv and sca, for leaving a switch
    switch_ends_mode: bool = False  # as st does
    distance_wraps: bool = False  # it has the counter's 26 bits
    move_flag_late_s: float = 0.0
    echo_of_cr: str = "\r"
    error_mark_on_own_line: bool = False
    echoes_collide: bool = False  # those of two selected boards; otherwise both arrive
    # The mechanics, of which a manual can say nothing.
    dither: int = 0  # counts either way, while the loop is closed
    springs_back: int = 0  # counts, as the current goes
    sag_counts_per_s: float = 0.0  # from then on


class Servo:
    """A stiff loop: unless the stage is jammed, it is where the ramp generator wants it."""

    def __init__(self, stage: Stage, registers: dict[str, int], assumed: Assumptions) -> None:
        self.assumed = assumed
        self.mode: Literal["st", "pm", "vm"] = "st"
        self.calibrated = False
        self.pwm = 0
        self.stuck_switches: set[int] = set()  # -1 and +1, whose wires are broken
        self._stage = stage
        self._registers = registers
        self._origin = stage.position  # where the counter reads 0
        self._slack = 0  # the stage's demand less the set point
        self._calibrating = False
        self._in_window_since = math.inf
        self._move_shows_at = -math.inf
        self._leads_swapped = False
        self._fled_from: int | None = None  # the set point of a loop that is running away
        self._hunting = random.Random(0)

    @property
    def leads_swapped(self) -> bool:
        return self._leads_swapped

    @leads_swapped.setter
    def leads_swapped(self, swapped: bool) -> None:
        changed, self._leads_swapped = swapped != self._leads_swapped, swapped
        if changed and self.mode == "pm":
            self.hold()

    @property
    def reading(self) -> int:
        dither = 0 if self.mode == "st" else self.assumed.dither
        return self.counter + self._hunting.randint(-dither, dither)

    @property
    def counter(self) -> int:
        return self._stage.position - self._origin

    @counter.setter
    def counter(self, value: int) -> None:
        self._origin = self._stage.position - value

    @property
    def following_error(self) -> int:
        if self._fled_from is not None:
            return self._fled_from - self._stage.position
        return 0 if self.mode == "st" else self._stage.demand - self._slack - self._stage.position

    @property
    def ramping(self) -> bool:
        return self._stage.moving and self.mode == "pm" and self._fled_from is None

    @property
    def status(self) -> int:
        ramping = self.ramping
        astray = abs(self.following_error) + self.assumed.dither > self._registers["ipw"]
        if astray or (
            ramping and not (self._calibrating and self.assumed.inpos_during_calibration)
        ):
            self._in_window_since = now()
        stale = now() < self._move_shows_at
        dwell_s = max(self._registers["ipt"], 1) * TICK_S
        bits = (
            self._switch_active(-1),
            self._switch_active(1),
            self.mode == "pm",
            self.mode == "vm",
            ramping and not stale and (self.assumed.calibration_sets_move or not self._calibrating),
            self.mode == "pm" and (stale or now() >= self._in_window_since + dwell_s),
            self.calibrated,
        )
        return sum(bit << place for place, bit in enumerate(bits))

    def catch_up(self) -> None:
        """Pull in a stage that has been pushed aside or freed."""
        self._stage.advance()
        if (error := self.following_error) and not self._stage.jammed and self._fled_from is None:
            self._stage.push_to(self._stage.position + error)
            self._in_window_since = now()

    def stop(self) -> None:
        stage = self._stage
        if self.mode != "st" and self.assumed.springs_back and not stage.jammed:
            stage.push_to(stage.position - self.assumed.springs_back)
        self.mode, self.pwm, self._calibrating, self._fled_from = "st", 0, False, None
        if self.assumed.sag_counts_per_s:
            self._run_free(-self.assumed.sag_counts_per_s)
        elif stage.moving:
            stage.brake(COAST_COUNTS_PER_S2)

    def hold(self) -> None:
        self._close_loop("pm")
        self._in_window_since = now()
        if self._leads_swapped:
            self._fled_from = self._stage.position
            self._run_free(RUNAWAY_COUNTS_PER_S)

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
            self._run_free(pwm * COUNTS_PER_S_PER_PWM * (-1 if self._leads_swapped else 1))

    def move(self, target: int) -> None:
        if self._fled_from is not None:
            return
        self._calibrating, self._move_shows_at = False, now() + self.assumed.move_flag_late_s
        if self.assumed.distance_wraps:
            target = self.counter + (target - self.counter + SPAN) % (2 * SPAN) - SPAN
        demand = target + self._origin + self._slack
        self._stage.move_to(demand, *self._profile("v", "a"), trip=self._trip(), then=self._ended)

    def calibrate(self, mode: int) -> None:
        if self._fled_from is not None:
            return
        direction = 1 if mode % 2 else -1
        self._calibrating = True
        self.calibrated &= not self.assumed.calibration_clears_cal
        stage = self._stage

        def leave_switch() -> None:
            edge = stage.high_switch - 1 if direction > 0 else stage.low_switch + 1
            if direction in self.stuck_switches:
                edge = -direction * math.inf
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
        if slower > 1 and not self.assumed.calibration_heeds_switches:
            switch += direction * OVERTRAVEL
        reached = self._stage.position * direction <= mark * direction <= switch * direction
        edge = mark if reached else switch

        def arrived(tripped: bool) -> None:
            self._stage.halt()
            then() if reached else self._ended(tripped)

        speed, ramp = self._profile("cv", "ca")
        speed, ramp = speed / slower, ramp / slower
        if self.assumed.whole_sixteenths:  # a rate of nothing is one that never gets anywhere
            speed = max(speed - speed % COUNTS_PER_S, 1e-6)
            ramp = max(ramp - ramp % self.assumed.counts_per_s2, 1e-6)
        self._stage.move_to(direction * math.inf, speed, ramp, trip=(edge, edge), then=arrived)

    def _run_free(self, counts_per_s: float) -> None:
        """Run with no regard for the switches, as far as the hard stop."""
        stage = self._stage
        stops = stage.low_switch - OVERTRAVEL, stage.high_switch + OVERTRAVEL
        stage.move_to(counts_per_s * math.inf, abs(counts_per_s), COAST_COUNTS_PER_S2, trip=stops)

    def _found(self) -> None:
        self.calibrated = True
        if self.assumed.calibration_zeroes_counter:
            self.counter = 0
        self._ended(False)

    def _ended(self, at_switch: bool) -> None:
        self._calibrating = False
        if at_switch and self.assumed.switch_ends_mode:
            self.mode = "st"
        never = at_switch and not self.assumed.inpos_after_switch
        self._in_window_since = math.inf if never else self._stage.time

    def _close_loop(self, mode: Literal["pm", "vm"]) -> None:
        self._stage.halt()
        self.mode, self.pwm, self._fled_from = mode, 0, None
        self._slack = self._stage.demand - self._stage.position

    def _profile(self, speed: str, ramp: str) -> tuple[float, float]:
        return (
            max(abs(self._registers[speed]), 1) * COUNTS_PER_S,
            max(self._registers[ramp], 1) * self.assumed.counts_per_s2,
        )

    def _switch_active(self, direction: int) -> bool:
        """The stage's switches are normally closed, which is what the board expects."""
        pressed = self._stage.at_high_switch if direction > 0 else self._stage.at_low_switch
        pressed |= direction in self.stuck_switches
        return pressed != bool(self._registers["syscon"] & (128 if direction > 0 else 64))

    def _trip(self) -> tuple[float, float]:
        def edge(direction: int, heeded_bit: int, switch: float) -> float:
            if not self._registers["syscon"] & heeded_bit:
                return direction * math.inf
            return self._stage.position if self._switch_active(direction) else switch

        return edge(-1, 16, self._stage.low_switch), edge(1, 32, self._stage.high_switch)
