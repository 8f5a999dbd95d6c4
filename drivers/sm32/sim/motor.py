"""One motor of the simulated SM32: what each command does to it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal

from drivers.sim.stage import Stage


class Mc(IntEnum):
    """The manual's commands, without their "mc"."""

    F, Fmax, A, Amax, U, Power, Go, PosMode, Position, Fg, SwitchMode, Uhold = range(1, 13)
    GoHome, Break, StepWidth, Watchdog, Reset = range(15, 20)
    Version, PowerMeter, SwiPos, Uact, Phase, Fact, Switches, AbsRel = range(21, 29)
    State, Error, AuxIn, StoreCfg = range(29, 33)


MM_MOVE, MM_POS, MM_REL = 1, 3, 1
MST_NONE, MST_HOME, MST_BREAK = 0, 8, 9  # a running motor's state is otherwise its mode
ME_SWITCH = 0x20
WINDING_OHM = 8
BACK_OFF_FRACTION = 1 / 8  # the manual says only that a home run leaves its switch more slowly


@dataclass(frozen=True)
class Readings:
    """What the manual leaves open."""

    hundreds_digit: Literal["normally closed", "emergency stop"] = "normally closed"
    # A move halted by a switch is over, or goes on when the switch lets go: State being 0 in
    # the meantime ("resumes") or not ("waits").
    at_switch: Literal["ends", "resumes", "waits"] = "ends"
    reads_abort_homing: bool = False
    go_is_readable: bool = False
    width_rescales_counter: bool = True
    errors_cut_power: bool = False
    power_on_obeys_f: bool = False  # in mmMove, a motor runs at F as soon as it is switched on
    break_keeps_f: bool = False  # in mmMove, a motor speeds up again after Break unless F is 0
    back_off_state: int = MST_HOME  # what State says once a home run has met its switch
    errors_clear_when_off: bool = False  # even if it was the error that switched the motors off
    counts_without_supply: bool = False  # with no 12 V the steps go on, and the motors do not
    first_phase: int = 0  # the electrical angle at power-on


class SimMotor:
    """The stage counts in the microsteps of StepWidth, whatever that is at the time."""

    def __init__(self, stage: Stage, readings: Readings, latch: Callable[[int], None]) -> None:
        self.stage, self.readings, self._latch = stage, readings, latch
        self.low_switch_number = 1
        self.stuck_switches: dict[int, bool] = {}  # by number: always pressed, or never
        self.obeys_break = True
        self.supplied = True
        self.count_writes = self.switch_ons = 0
        self.stored: dict[int, int] = {
            **{Mc.F: 0, Mc.Fmax: 16000, Mc.A: 25, Mc.Amax: 25, Mc.U: 0, Mc.Uhold: 0},
            **{Mc.StepWidth: 64, Mc.Fg: 380, Mc.SwitchMode: 0},
        }
        self._limp = False
        self._search = 0, 0.0  # the direction and speed of the last home run
        self.power_on()

    def power_on(self) -> None:
        self.values = self.stored | {Mc.Power: 0, Mc.PosMode: MM_MOVE, Mc.AbsRel: 0, Mc.SwiPos: 0}
        self.halted = False  # by a lasting error
        self._zero = self._first_demand = self.stage.demand
        self._backing_off = False
        self._state, self._goal, self._held = MST_NONE, 0.0, 0
        self._pressed = self._switches()
        self._come_to_rest()

    @property
    def count(self) -> int:
        return self.stage.demand - self._zero

    def catch_up(self) -> None:
        self._note_switches()
        if self._held and not self.stage.moving and not self._blocked(self._held):
            self._run(self.values[Mc.PosMode], self._goal)

    def read(self, command: int) -> int:
        if self._state == MST_HOME and command != Mc.State and self.readings.reads_abort_homing:
            self.brake()
        volts = self.values[Mc.U] * self.values[Mc.Power]
        if not self.stage.moving:
            volts = volts * self.values[Mc.Uhold] // 100
        match command:
            case Mc.Position:
                return self.count
            case Mc.State:
                backing_off = self._state == MST_HOME and self._backing_off
                return self.readings.back_off_state if backing_off else self._state
            case Mc.Switches:
                return sum(number for number in (1, 2) if self._high(number))
            case Mc.Fact:
                return round(self.stage.velocity / self._width)
            case Mc.Phase:
                turned = (self.stage.demand - self._first_demand) * 64 // self.values[Mc.StepWidth]
                return (self.readings.first_phase + turned) % 256
            case Mc.Uact:
                return volts
            case Mc.PowerMeter:
                return 10 * volts**2 // WINDING_OHM
        return self.values.get(command, 0)

    def write(self, command: int, value: int) -> None:
        if command == Mc.Break and not self.obeys_break:
            return
        if self._state == MST_HOME:
            self.brake()  # and the command is lost
            return
        values = self.values
        limits: dict[int, tuple[int, int]] = {
            **{Mc.Fmax: (1, 16000), Mc.A: (1, values[Mc.Amax]), Mc.Amax: (1, 1000)},
            **{Mc.U: (0, 120), Mc.Uhold: (0, 100), Mc.Fg: (100, 500), Mc.SwitchMode: (0, 121)},
            Mc.F: (1 if values[Mc.PosMode] == MM_POS else -values[Mc.Fmax], values[Mc.Fmax]),
            Mc.AbsRel: (0, 1),
        }
        if command in limits:
            values[command] = min(max(value, limits[command][0]), limits[command][1])
        match command:
            case Mc.F if values[Mc.PosMode] == MM_MOVE:
                self._run_at_f()
            case Mc.F if self._state == MM_POS:
                self._run(MM_POS, self._goal)
            case Mc.Go if values[Mc.PosMode] == MM_POS:
                if self.readings.go_is_readable:
                    values[Mc.Go] = value
                origin = self.stage.demand if values[Mc.AbsRel] == MM_REL else self._zero
                self._run(MM_POS, origin + value)
            case Mc.GoHome if value:
                self._home(1 if value > 0 else -1, min(abs(value), values[Mc.Fmax]) * self._width)
            case Mc.Break:
                resumes = self.readings.break_keeps_f and self._state == MM_MOVE
                self.brake(self._run_at_f if resumes else None)
            case Mc.Position:
                self.count_writes += 1
                self._zero = self.stage.demand - value
            case Mc.PosMode if value in (MM_MOVE, MM_POS):
                self.brake()
                values[Mc.PosMode], values[Mc.F] = value, values[Mc.Fmax] * (value == MM_POS)
            case Mc.StepWidth if abs(value) in (1, 2, 4, 8, 16, 32, 64):
                if self.readings.width_rescales_counter:
                    count = self.count * value // values[Mc.StepWidth]
                    self._zero = self.stage.demand - count
                values[Mc.StepWidth] = value
            case Mc.Power:
                self._power(value)

    def brake(self, then: Callable[[], None] | None = None) -> None:
        def stopped(_: bool) -> None:
            self._come_to_rest()
            if then:
                then()

        self._held = 0
        if self.stage.moving:
            self._state = MST_BREAK
            self.stage.brake(self._rate(Mc.Amax), then=stopped)
        else:
            stopped(False)

    def halt_for_error(self) -> None:
        self.halted = True
        self.brake((lambda: self._power(0)) if self.readings.errors_cut_power else None)

    def lose_supply(self) -> None:
        self.supplied = False
        if self.stage.moving:
            self._go_limp()

    def stick_switch(self, number: int, pressed: bool | None) -> None:
        """Hold an input pressed or released, or with None mend it."""
        self.stage.advance()
        self.stuck_switches.pop(number, None)
        if pressed is not None:
            self.stuck_switches[number] = pressed
        # The motion under way was planned with the inputs as they were.
        if self.stage.moving and self._state == MM_MOVE:
            self._run_at_f()
        elif self.stage.moving and self._state == MM_POS:
            self._run(MM_POS, self._goal)
        elif self.stage.moving and self._state == MST_HOME:
            self._home(*self._search)

    def trip(self) -> None:
        """The power stage switches itself off, with no lasting error."""
        self._power(0)

    @property
    def _width(self) -> int:
        return abs(self.values[Mc.StepWidth])

    def _rate(self, command: int) -> float:
        return min(self.values[command], self.values[Mc.Amax]) * 1000 * self._width

    def _power(self, value: int) -> None:
        if value == 0:
            self.stage.halt()
            self._held = self.values[Mc.Power] = 0
            self._come_to_rest()
        elif value == -1:
            self.brake(lambda: self._power(0))
        elif value == 1 and not self.values[Mc.Power]:
            self.values[Mc.Power] = int(not (self.halted and self.readings.errors_cut_power))
            self.switch_ons += self.values[Mc.Power]
            if self.readings.power_on_obeys_f and self.values[Mc.PosMode] == MM_MOVE:
                self._run_at_f()

    def _begin(self, state: int) -> bool:
        if self.halted or not self.values[Mc.Power]:
            return False
        if not (self.values[Mc.U] and self.supplied):
            self._go_limp()
        self._state, self._held, self._backing_off = state, 0, False
        return True

    def _go_limp(self) -> None:
        """With no voltage the card counts, and the rotor stays."""
        if not self.stage.jammed:
            self._limp = True
            self.stage.jam()

    def _come_to_rest(self, _tripped: bool = False) -> None:
        self._state = MST_NONE
        if self._limp:
            self._limp = False
            self.stage.jam(False)

    def _run_at_f(self) -> None:
        if self.values[Mc.F]:
            self._run(MM_MOVE, math.copysign(math.inf, self.values[Mc.F]))
        elif self._state == MM_MOVE:
            self._held = 0
            self.stage.brake(self._rate(Mc.A), trip=self._trip(), then=self._ended)
        else:
            self._held = 0

    def _run(self, mode: int, goal: float) -> None:
        if self._begin(mode):
            self._goal = goal
            speed = min(abs(self.values[Mc.F]), self.values[Mc.Fmax]) * self._width
            self.stage.move_to(goal, speed, self._rate(Mc.A), trip=self._trip(), then=self._ended)

    def _ended(self, tripped: bool) -> None:
        if not tripped:
            self._come_to_rest()
            return
        self._note_switches()
        mode, direction = self._state, 1 if self._goal > self.stage.demand else -1

        def stopped(_: bool) -> None:
            self._come_to_rest()
            if self._hundreds_digit_is("emergency stop"):
                self._latch(ME_SWITCH)
            elif self.readings.at_switch != "ends":
                self._held = direction
                self._state = mode if self.readings.at_switch == "waits" else MST_NONE

        self._state = MST_BREAK
        self.stage.brake(self._rate(Mc.Amax), then=stopped)

    def _home(self, direction: int, speed: float) -> None:
        stage, rate = self.stage, self._rate(Mc.Amax)
        self._search = direction, speed

        def found(_: bool) -> None:
            self._note_switches()
            self._backing_off = True
            stage.brake(rate, then=back_off)

        def back_off(_: bool) -> None:
            edge = stage.high_switch if direction > 0 else stage.low_switch
            clear = edge - direction + stage.demand - stage.position
            if self.stuck_switches.get(self._switch_for(direction)):
                clear = -direction * math.inf
            stage.move_to(clear, speed * BACK_OFF_FRACTION, rate, then=self._come_to_rest)

        if self._switch_for(direction) and self._begin(MST_HOME):
            stage.move_to(direction * math.inf, speed, rate, trip=self._trip(), then=found)

    def _switch_for(self, direction: int) -> int:
        digit = self.values[Mc.SwitchMode] // (10 if direction > 0 else 1) % 10
        return digit if digit in (1, 2) else 0

    def _blocked(self, direction: int) -> bool:
        return self._switches().get(self._switch_for(direction), False)

    def _trip(self) -> tuple[float, float]:
        def edge(direction: int, number: int, position: float) -> float:
            if self._switch_for(direction) == number and number not in self.stuck_switches:
                return position
            return direction * (-math.inf if self._blocked(direction) else math.inf)

        low = self.low_switch_number
        return edge(-1, low, self.stage.low_switch), edge(1, 3 - low, self.stage.high_switch)

    def _switches(self) -> dict[int, bool]:
        low, stage, position = self.low_switch_number, self.stage, self.stage.position
        pressed = {low: position <= stage.low_switch, 3 - low: position >= stage.high_switch}
        return pressed | self.stuck_switches

    def _hundreds_digit_is(self, meaning: str) -> bool:
        return self.values[Mc.SwitchMode] >= 100 and self.readings.hundreds_digit == meaning

    def _high(self, number: int) -> bool:
        """The stage has the kind of contact that SwitchMode asks for."""
        return self._switches()[number] == self._hundreds_digit_is("normally closed")

    def _note_switches(self) -> None:
        stage, pressed_now = self.stage, self._switches()
        before, self._pressed = self._pressed, pressed_now
        for number, pressed in self._pressed.items():
            edge = stage.low_switch if number == self.low_switch_number else stage.high_switch
            if pressed != before[number] and math.isfinite(edge):
                self.values[Mc.SwiPos] = round(edge) + stage.demand - stage.position - self._zero
