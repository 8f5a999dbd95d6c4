"""The simulator's motion: rates, the counter, the limit inputs, the home sensor and ST."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from drivers.clock import now
from drivers.sim.stage import Stage

LOWEST, HIGHEST = -8_388_608, 8_388_607


@dataclass(frozen=True)
class Readings:
    """What the manual leaves open. Each default is the reading that it supports best."""

    # With "nothing" a query gets B. With "silence" no request gets a reply, but stops are obeyed.
    answers_while_busy: Literal["silence", "nothing", "position", "queries"] = "nothing"
    acknowledges_when_done: bool = False  # and takes up no request until then, not even a stop
    counts_in_motion: bool = True  # off, V1 gives the count at which the move began
    busy_only_in_programs: bool = False  # F gives R during any other move
    stop_gets_busy: bool = False  # though it is obeyed
    acknowledgement: Literal["Y", "R"] = "Y"
    moves_in_standby: bool = True
    registers_in_standby: bool = True
    register_sets_ramp: bool = False  # in standby, R9=1 is taken for R9
    scales_in_standby: bool = True  # takes con=
    address_in_replies: bool = False
    padded_position: bool = False
    signed_position: bool = True
    number_letter: str = ""  # before the numbers of VR, VS, TP and VA<n>, in place of their own
    rate_clock_hz: int = 0  # VS and VT give this, divided by a whole number
    analog_in_volts: bool = True
    home_on_input_3: bool = True
    aborted_home_zeroes: bool = False
    home_zeroes_at_start: bool = False
    counts_while_homing: bool = True
    program_resets_currents: bool = True
    takes_cr_checksum: bool = False
    takes_extra_zero: bool = False  # beyond the number of digits that the manual shows
    first_command_garbled: bool = True
    checks_parity: bool = True  # off, a flipped bit stands for the two that parity would miss
    linger_s: float = 0.0  # still busy after the last step
    adapter_echoes: bool = False  # the host hears its own requests, a USB latency later
    switch_hysteresis: int = 0  # steps back until a limit switch lets go
    slip_steps: int = 0  # that the rotor runs on after a stop with no ramp, above the start rate


class Indexer:
    def __init__(self, stage: Stage, readings: Callable[[], Readings]) -> None:
        self.home_width = 0  # steps on either side of the mark in which the sensor is active
        self.held = False  # by the input ST
        self._stage, self._readings = stage, readings
        self._pressed = 0  # the side of the limit switch that last ended a move
        self.power_on()

    def power_on(self) -> None:
        self.start_rate, self.top_rate, self.ramp = 100, 1000, ("R", 100)
        self._zero = self._stage.demand
        self._goal, self._direction = math.inf, 1
        self._began_at_count = 0
        self._homing = self._suspended = self._overflowed = False
        self._lingers_until = 0.0

    @property
    def busy(self) -> bool:
        return self._stage.moving or self._suspended or now() < self._lingers_until

    @property
    def overflowed(self) -> bool:
        return not self._stage.moving and self._overflowed

    @property
    def counter(self) -> int:
        demand, moving = self._stage.demand, self._stage.moving
        if self._homing and not self._readings().counts_while_homing:
            return self._began_at_count
        if moving and demand == self._goal:  # the last step has not been made yet
            demand -= self._direction
        return demand - self._zero

    @property
    def shown_count(self) -> int:
        stale = self._stage.moving and not self._readings().counts_in_motion
        return self._began_at_count if stale else self.counter

    @property
    def ramp_steps(self) -> int:
        kind, value = self.ramp
        start, top = self.start_rate, self.top_rate
        if kind == "RT":
            return max(round((start + top) / 2 * value / 100), 1)
        return value if kind == "R" else max(round((top**2 - start**2) / (2 * value)), 1)

    @property
    def on_home_sensor(self) -> bool:
        return abs(self._stage.position - self._stage.home_mark) <= self.home_width

    def set_counter(self, position: int) -> None:
        self._zero, self._overflowed = self._stage.demand - position, False

    def go(self, target: int) -> None:
        reachable, self._began_at_count = min(max(target, LOWEST), HIGHEST), self.counter
        self._direction = 1 if reachable > self.counter else -1
        self._goal, self._overflowed = reachable + self._zero, reachable != target
        self._set_out()

    def home(self, direction: int) -> None:
        if self.on_home_sensor or self._readings().home_zeroes_at_start:
            self.set_counter(0)
        if not self.on_home_sensor:
            self._began_at_count, self._homing = self.counter, True
            self._goal, self._direction = direction * math.inf, direction
            self._set_out()

    def hold(self, held: bool) -> None:
        """ST suspends a move with no ramp. It goes on when ST lets go."""
        self.held = held
        if held and self._stage.moving:
            self._stop_dead()
            self._suspended = True
        elif not held and self._suspended:
            self._set_out()

    def stop(self, smoothly: bool) -> None:
        stage, speed = self._stage, abs(self._stage.velocity)
        self._lingers_until = 0.0
        self._overflowed &= not self.busy
        if smoothly and self._suspended:  # the ramp down is still to be made
            left = min(abs(self._goal - stage.demand), 0 if self._homing else self.ramp_steps)
            self._goal = stage.demand + self._direction * left
        elif not smoothly or speed <= self.start_rate:
            self._stop_dead()
            self._suspended = False
            self._end_search()
        elif (speed**2 - self.start_rate**2) / (2 * self._acceleration) + 1 < abs(
            self._goal - stage.demand
        ):  # or it is on its last ramp already
            stage.brake(self._acceleration, self.start_rate, trip=self._trips(), then=self._ended)

    @property
    def _acceleration(self) -> float:
        return max(self.top_rate**2 - self.start_rate**2, 1) / (2 * self.ramp_steps)

    def _set_out(self) -> None:
        self._suspended = self.held
        if not self.held:
            top = self.start_rate if self._homing else self.top_rate
            speeds = top, self._acceleration, self.start_rate
            self._stage.move_to(self._goal, *speeds, trip=self._trips(), then=self._ended)

    def _trips(self) -> tuple[float, float]:
        stage, slack = self._stage, self._readings().switch_hysteresis
        low, high = stage.low_switch, stage.high_switch
        if self._pressed < 0 and stage.position <= low + slack:
            low += slack
        elif self._pressed > 0 and stage.position >= high - slack:
            high -= slack
        else:
            self._pressed = 0
        if self._homing and stage.position > stage.home_mark:
            low = max(low, stage.home_mark + self.home_width)
        elif self._homing:
            high = min(high, stage.home_mark - self.home_width)
        return low, high

    def _ended(self, tripped: bool) -> None:
        if tripped and not (self._homing and self.on_home_sensor):
            self._pressed, self._overflowed = self._direction, False
            self._slip(self._stage.velocity)
        self._lingers_until = self._stage.time + self._readings().linger_s
        self._end_search()

    def _end_search(self) -> None:
        if self._homing:
            zeroed = self.on_home_sensor or self._readings().aborted_home_zeroes
            self.set_counter(0 if zeroed else self.counter)
            self._homing = False

    def _stop_dead(self) -> None:
        velocity = self._stage.velocity
        self._stage.halt()
        self._slip(velocity)

    def _slip(self, velocity: float) -> None:
        if (steps := self._readings().slip_steps) and abs(velocity) > self.start_rate + 1:
            self._stage.push_to(self._stage.position + self._direction * steps)
