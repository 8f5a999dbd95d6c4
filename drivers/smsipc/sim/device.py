"""An SMSIPC card behind the wire, written from its manual."""

import asyncio
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

from drivers.clock import now
from drivers.sim.stage import Stage
from drivers.sim.wire import SerialDevice

STX, EOT = 2, 4
DONE, BAD_CRC, BAD_FUNCTION, BAD_VALUE, FAILED = b"\x06", b"\x15", b"\x11", b"\x12", b"\x13"

MOTORS = 6
FULL_COUNT = 999_999
CLOCK_HZ = 16e6
RESET_S = 2.2
EEPROM_WRITE_S = {40: 0.25, 51: 0.01}  # by function; about 2.5 ms a byte
SWITCH_SCAN_S = 0.02

# Writes that take a value: the number of its digits, the lowest and the highest.
SIX_DIGITS = (6, 0, FULL_COUNT)
VALUES = {41: (3, 1, 255), 42: (3, 1, 30), 57: (3, 0, 4), 60: (3, 1, 7)}
VALUES |= dict.fromkeys((43, 44, 45, 46, 51, 56), SIX_DIGITS)
PLAIN_WRITES = (31, 32, 33, 34, 35, 40, 53, 54, 59)
FIRST_FIRMWARE = {53: 55, 54: 55, 59: 59, 60: 65, 142: 51, 144: 65}


@dataclass(frozen=True)
class Variant:
    """The firmware, and one reading of each thing that the manual leaves open."""

    firmware: int = 65
    address_step: int = 1  # from one motor to the next
    speed_scale: float = 1.0  # true speeds and ramps over those of the assumed formulas
    ramp_scale: float = 1.0
    target_starts: bool = False  # 56 needs no 32
    runs_until_stopped: bool = True  # if not, 59 is an unknown function
    refuses_at_switch: bool = False  # a start into an active switch gets DC3
    turning_at_switch: bool = False  # a move that a switch holds up keeps the moving bit
    refuses_past_limit: bool = True  # if not, the move is taken and ends at the limit
    stores_all_motors: bool = True  # if not, 40 concerns only the motor addressed
    stores_prescaler: bool = False
    start_delay_s: float = 0.0  # from the ACK until the motor turns and says so
    # 140 gives the goal of the last start, or only what 56 wrote; both are 0 after a restart.
    # Or it is the motion chip's own, which is the counter whenever the motor has no order.
    target: Literal["goal", "written", "chip"] = "goal"
    stop: Literal["dead", "ramp", "unseen ramp"] = "dead"  # in the last, the status says at rest
    shares_prescaler: bool = False
    ignores_unknown: bool = False  # a function that it lacks gets no reply
    answers_prescaler: bool = True


@dataclass
class Registers:
    """What function 40 stores, as delivered."""

    speed: int = 100
    ramp: int = 1
    counter: int = 10_000
    maximum: int = FULL_COUNT
    minimum: int = 0
    steps: int = 0
    backward: bool = False
    microsteps: int = 4
    prescaler: int = 3


def checksum(body: bytes) -> bytes:
    register = 255
    for byte in body:
        register ^= byte
        for _ in range(8):
            register, carry = divmod(register, 2)
            register ^= 161 * carry
    return b"%03d" % register


class SimulatedMotor:
    def __init__(self, card: "SmsipcSimulator", stage: Stage, counter: int) -> None:
        self._card, self.stage = card, stage
        self.eeprom = Registers(counter=counter)
        self.user_value = 123_456
        self.alarm_bits = 0  # of the status word; set these to play a hardware fault
        self.stuck_bits = 0  # these show, but the card goes on working
        self.ignores_stop = False
        self.count_writes = self.switch_ons = 0
        self.powered = True
        self._was_jammed = self._braking = False
        self._limit_bits = 0
        self._timer: asyncio.TimerHandle | None = None
        self.restart()

    def restart(self) -> None:
        self._stop()
        self._power(True)
        self.ram = replace(self.eeprom)
        self.counter = self.eeprom.counter
        self.alarm_bits &= ~0xA000  # the two that latch
        self._target, self._goal, self._to_target = 0, 0, False

    def store(self) -> None:
        kept = self.ram if self._card.variant.stores_prescaler else self.eeprom
        self.eeprom = replace(self.ram, counter=self.counter, prescaler=kept.prescaler)

    @property
    def counter(self) -> int:
        return self.stage.demand + self._count_at_centre

    @counter.setter
    def counter(self, value: int) -> None:
        self._count_at_centre: int = value - self.stage.demand

    @property
    def status(self) -> int:
        variant = self._card.variant
        turning = self.stage.moving or (self._held and variant.turning_at_switch)
        turning &= not (self._braking and variant.stop == "unseen ramp")
        first, second = self.stage.at_low_switch, self.stage.at_high_switch
        if variant.firmware < 63:
            first, second = second, first
        word = turning | self.ram.backward << 1 | first << 5 | second << 6
        return word | self._limit_bits | self.alarm_bits | self.stuck_bits

    @property
    def target(self) -> int:
        reading = self._card.variant.target
        if reading == "chip":
            return self._goal if self.stage.moving or self._held else self.counter
        return self._goal if reading == "goal" else self._target

    @property
    def load(self) -> int:
        """The indicator measures back EMF, so it is low on the ramps as well as in a stall."""
        return 0 if self.stage.jammed else int(5.5 * abs(self.stage.velocity) / self._steps_per_s)

    def read(self, function: int) -> bytes | None:
        ram = self.ram
        readings: dict[int, tuple[int, Callable[[], int]]] = {
            128: (3, lambda: ram.speed),
            129: (3, lambda: ram.ramp),
            130: (6, lambda: self.counter),
            131: (6, lambda: ram.maximum),
            132: (6, lambda: ram.minimum),
            134: (6, lambda: self.status),
            137: (3, lambda: self._card.variant.firmware),
            138: (6, lambda: self.user_value),
            140: (6, lambda: self.target),
            141: (3, lambda: ram.microsteps),
            142: (3, lambda: self.load),
            144: (3, lambda: ram.prescaler),
        }
        if function not in readings or (
            function == 144 and not self._card.variant.answers_prescaler
        ):
            return None
        digits, value = readings[function]
        return b"%0*d" % (digits, value())

    def write(self, function: int, value: int) -> bytes:
        self.stage.advance()
        ram, variant = self.ram, self._card.variant
        match function:
            case 32:
                return self._start(self._target if self._to_target else self._ahead(ram.steps))
            case 33 if self.ignores_stop:
                pass
            case 33 if variant.stop != "dead" and self.stage.velocity:
                self._brake()
            case 33:
                self._stop()
            case 34 | 35 if ram.minimum != ram.maximum:
                ram.backward = function == 35
            case 41:
                ram.speed = value
            case 42 if value > 15 and variant.firmware < 58:
                return BAD_VALUE
            case 42:
                ram.ramp = value
            case 43:
                self.counter = value
                self.count_writes += 1
            case 44 if value >= ram.minimum:
                ram.maximum = value
            case 45 if value <= ram.maximum:
                ram.minimum = value
            case 44 | 45:
                return BAD_VALUE
            case 46:
                ram.steps, self._to_target = value, False
                return self._start(self._ahead(value))
            case 51:
                self.user_value = value
            case 53 | 54:
                self.switch_ons += function == 54 and not self.powered
                self._power(function == 54)
            case 56 if not ram.minimum <= value <= ram.maximum:
                return BAD_VALUE
            case 56:
                self._target, self._goal, self._to_target = value, value, True
                if variant.target_starts:
                    return self._start(value)
            case 57:
                ram.microsteps = value
            case 59 if variant.runs_until_stopped:
                return self._start(ram.minimum if ram.backward else ram.maximum)
            case 59:
                return BAD_FUNCTION
            case 60:
                for motor in self._card.motors if variant.shares_prescaler else [self]:
                    motor.ram.prescaler = value
        return DONE

    @property
    def _steps_per_s(self) -> float:
        unit = CLOCK_HZ / (65536 << self.ram.prescaler)
        return self.ram.speed * unit * self._card.variant.speed_scale

    @property
    def _steps_per_s2(self) -> float:
        unit = CLOCK_HZ**2 / (1 << 2 * self.ram.prescaler + 29)
        return self.ram.ramp * unit * self._card.variant.ramp_scale

    def _ahead(self, steps: int) -> int:
        return self.counter + (-steps if self.ram.backward else steps)

    def _switch_bars(self, goal: int) -> bool:
        return self.stage.at_low_switch if goal < self.counter else self.stage.at_high_switch

    def _start(self, goal: int) -> bytes:
        variant, counter = self._card.variant, self.counter
        allowed = min(max(goal, min(self.ram.minimum, counter)), max(self.ram.maximum, counter))
        if allowed != goal and variant.refuses_past_limit:
            return BAD_VALUE
        if self.alarm_bits or (variant.refuses_at_switch and self._switch_bars(goal)):
            return FAILED
        self._goal = allowed
        if variant.start_delay_s:
            self._go_after(variant.start_delay_s, allowed)
        else:
            self._go(allowed)
        return DONE

    def _go_after(self, delay_s: float, goal: int) -> None:
        self._cancel_timer()
        self._timer = asyncio.get_running_loop().call_later(delay_s, self._go, goal)

    def _go(self, goal: int) -> None:
        self._cancel_timer()
        stage, self._braking = self.stage, False
        self._held: bool = goal != self.counter and self._switch_bars(goal)
        if self._held:
            stage.halt()
            self._go_after(SWITCH_SCAN_S, goal)
            return

        def ended(tripped: bool) -> None:
            self._held = tripped
            if tripped:
                self._go_after(SWITCH_SCAN_S, goal)
            else:
                self._limit_bits |= (goal <= self.ram.minimum) << 8
                self._limit_bits |= (goal >= self.ram.maximum) << 9

        stage.move_to(
            goal - self._count_at_centre,
            self._steps_per_s,
            self._steps_per_s2,
            trip=(stage.low_switch, stage.high_switch),
            then=ended,
        )

    def _brake(self) -> None:
        stage, self._braking, self._limit_bits = self.stage, True, 0
        self._cancel_timer()
        stage.brake(self._steps_per_s2, trip=(stage.low_switch, stage.high_switch))

    def _stop(self) -> None:
        self.stage.halt()
        self._cancel_timer()
        self._held = self._braking = False
        self._limit_bits = 0

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _power(self, on: bool) -> None:
        """With no current the counter still runs, but the stage stays."""
        if on == self.powered:
            return
        if not on:
            self._was_jammed = self.stage.jammed
        self.stage.jam(self._was_jammed or not on)
        self.powered = on


class SmsipcSimulator(SerialDevice):
    request_end = EOT

    def __init__(
        self,
        address: int = 0x40,
        counter: int = 10_000,
        variant: Variant | None = None,
        boot_s: float = 5.0,
    ) -> None:
        """`counter` is what the EEPROM holds for every motor."""
        super().__init__(MOTORS, boot_s)
        self.address = address
        self.variant = variant or Variant()
        self.motors = [SimulatedMotor(self, stage, counter) for stage in self.stages]
        self.eeprom_writes = 0
        self._request: bytearray | None = None

    def power_on(self) -> None:
        self._request = None
        for motor in self.motors:
            motor.restart()

    def receive(self, data: bytes) -> None:
        for byte in data:
            if byte == STX:
                self._request = bytearray()
            elif self._request is None or not self.reachable:
                continue
            elif byte == EOT:
                request, self._request = bytes(self._request), None
                self._answer(request)
            elif len(self._request) < 32:
                self._request.append(byte)

    def _answer(self, request: bytes) -> None:
        if not request:
            return
        index, between = divmod(request[0] - self.address, self.variant.address_step)
        if between or not 0 <= index < MOTORS:
            return
        body = request[:-3]
        if len(body) < 2 or checksum(body) != request[-3:]:
            self.send(BAD_CRC)
            return
        reply = self._execute(self.motors[index], body)
        if reply == BAD_FUNCTION and self.variant.ignores_unknown:
            return
        busy_s = EEPROM_WRITE_S.get(body[1], 0.0) if reply == DONE else 0.0
        self.send(reply, busy_s)
        if busy_s:
            self.eeprom_writes += 1
            self.deaf_until = now() + busy_s

    def _execute(self, motor: SimulatedMotor, body: bytes) -> bytes:
        function, digits = body[1], body[2:]
        if self.variant.firmware < FIRST_FIRMWARE.get(function, 0):
            return BAD_FUNCTION
        if (reading := motor.read(function) if function >= 128 else None) is not None:
            frame = body + reading
            return BAD_VALUE if digits else bytes([STX, *frame, *checksum(frame), EOT])
        if function not in VALUES and function not in PLAIN_WRITES:
            return BAD_FUNCTION
        width, lowest, highest = VALUES.get(function, (0, 0, math.inf))
        if not re.fullmatch(rb"\d{%d}" % width, digits):
            return BAD_VALUE
        value = int(digits or 0)
        if not lowest <= value <= highest:
            return BAD_VALUE
        if function == 31:
            self.power_on()
            self.deaf_until = now() + min(RESET_S, self.boot_s)
        elif function == 40:
            for stored in self.motors if self.variant.stores_all_motors else [motor]:
                stored.store()
        else:
            return motor.write(function, value)
        return DONE
