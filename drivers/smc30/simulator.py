"""An SMC30 behind the wire, written from its manual. It shares no code with the driver."""

import asyncio
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal

from drivers.clock import now
from drivers.sim.wire import SerialDevice

CR = 13
LOWEST, HIGHEST = -8_388_608, 8_388_607
LONGEST_REQUEST = 64
PROGRAM_BYTES = 7000
REGISTERS = 510
LINE_S = 0.002  # to execute one line of a program
EEPROM_S = 0.5
REPLY_DELAY_S = 0.0005

# What a program may hold beyond the commands that are executed here. These lines do nothing.
_SKIPPED = re.compile(
    r"(G?[+-]A|[rstUWLN]|NA|DA|J[CS]|[AC]O|PRINT|IF |con=|[RSTDL]=|R[\d(].*=|G?[+-]\().+|RET"
)
_QUERY = re.compile(r"V[12RST]|VA\d?|VR\d+|TP")
# The first pattern that matches the start of a line gives its size. Any other line takes 3 bytes.
_LINE_BYTES = (
    (r"[gH]|RET", 1),
    (r"IF", 17),
    (r".*INPUT", 12),
    (r"PRINT|.+=[^-+*/]+$", 10),
    (r"[RSTDL].*=", 14),
    (r"NA", 7),
    (r"DA|G?[+-]A", 6),
    (r"[fG+-]|JC", 4),
    (r"[ACI]\d|[rstUWLJ]", 2),
)


@dataclass(frozen=True)
class Readings:
    """What the manual leaves open. Each default is the reading that it supports best."""

    answers_while_busy: Literal["nothing", "position", "queries"] = "nothing"
    acknowledgement: Literal["Y", "R"] = "Y"
    moves_in_standby: bool = True
    registers_in_standby: bool = True
    address_in_replies: bool = False
    padded_position: bool = False
    number_letter: str = ""  # before the numbers of VR, VS, TP and VA<n>, in place of their own
    analog_in_volts: bool = True
    home_on_input_3: bool = True
    aborted_home_zeroes: bool = False
    counts_while_homing: bool = True
    takes_cr_checksum: bool = False
    takes_extra_zero: bool = False  # beyond the number of digits that the manual shows
    first_command_garbled: bool = True
    checks_parity: bool = True  # off, a flipped bit stands for the two that parity would miss
    linger_s: float = 0.0  # still busy after the last step


class _Error(Exception):
    """Its argument is the reply."""


class Smc30Simulator(SerialDevice):
    request_end: ClassVar[int] = CR

    def __init__(
        self,
        address: int = 0,
        checksum: bool = True,
        model: str = "B",
        readings: Readings | None = None,
        boot_s: float = 0.5,
    ) -> None:
        super().__init__(1, boot_s)
        self.address, self.checksum, self.model = address, checksum, model
        self.readings = readings or Readings()
        self.stage = self.stages[0]
        self.inputs = [False] * 3  # the home sensor overrides the last
        self.analog_volts = [0.0] * 6
        self.temperature_c = 31
        self.home_width = 0  # steps on either side of the mark in which the sensor is active
        self.run_at_power_on = False  # the REC switch
        self.stored_program: list[str] = []
        self.stored_registers = [0] * (REGISTERS + 1)
        self.eeprom_writes = 0
        self._as_sent = b""
        self._runner: asyncio.Task[None] | None = None
        self.power_on()
        self._corrupt = False

    def power_on(self) -> None:
        self._standby()
        self.start_rate, self.top_rate, self.ramp = 100, 1000, ("R", 100)
        self.currents_ma = dict.fromkeys("SRT", 1000)
        self.outputs = [False] * 3
        self.registers = [0] * (REGISTERS + 1)
        self.program: list[str] = []
        self._zero = self.stage.demand
        self._goal = math.inf
        self._homing_from: int | None = None
        self._overflowed = False
        self._busy_until = 0.0
        self._request = bytearray()
        self._corrupt = self.readings.first_command_garbled
        if self.run_at_power_on:
            self.program = list(self.stored_program)
            self._run()

    @property
    def counter(self) -> int:
        demand = self.stage.demand
        if self._homing_from is not None and not self.readings.counts_while_homing:
            return self._homing_from
        if self.stage.moving and demand == self._goal:  # the last step has not been made yet
            demand -= self._direction
        return demand - self._zero

    @property
    def busy(self) -> bool:
        return self.stage.moving or self._runner is not None or now() < self._busy_until

    # The line

    def hear(self, data: bytes) -> None:
        self._as_sent = data
        super().hear(data)

    def receive(self, data: bytes) -> None:
        for byte, sent in zip(data, self._as_sent, strict=True):
            self._corrupt |= byte != sent and self.readings.checks_parity
            if byte == CR and not self._is_checksum():
                request, self._request = bytes(self._request), bytearray()
                corrupt, self._corrupt = self._corrupt, False
                self._answer(request, corrupt)
            elif len(self._request) < LONGEST_REQUEST:
                self._request.append(byte)
            else:
                self._corrupt = True

    def _is_checksum(self) -> bool:
        return self.checksum and self.readings.takes_cr_checksum and sum(self._request) % 128 == CR

    def _answer(self, request: bytes, corrupt: bool) -> None:
        prefix = str(self.address or "")
        if not request.startswith(prefix.encode()):
            return
        if self.checksum:
            corrupt |= not request or sum(request[:-1]) % 128 != request[-1]
            request = request[:-1]
        try:
            reply = "E1" if corrupt else self._obey(request.decode("latin-1")[len(prefix) :])
        except _Error as error:
            reply = str(error)
        frame = ((prefix if self.readings.address_in_replies else "") + reply).encode()
        if self.checksum:
            frame += bytes([sum(frame) % 128])
        self.send(frame + b"\r", REPLY_DELAY_S)

    # Commands

    def _obey(self, command: str) -> str:
        busy = self.busy
        if command == "F":
            return "B" if busy else "E5" if self._overflowed else "R"
        if _QUERY.fullmatch(command):
            answers = self.readings.answers_while_busy
            if not busy or answers == "queries" or (answers, command) == ("position", "V1"):
                return self._query(command)
            return "B"
        if command in ("K", "Z"):
            self._stop(smoothly=command == "Z")
        elif busy:
            return "B"
        elif command in ("PO", "PE", "PX", "E", "M", "X"):
            self._manage_program(command)
        elif re.fullmatch(r"([FKZEMX]|P[OEX]|TP|V[ST])\d+", command):
            raise _Error("E2")
        elif self.programming:
            self._append(command)
        else:
            self._obey_in_standby(command)
        return self.readings.acknowledgement

    def _obey_in_standby(self, command: str) -> None:
        if (
            command.startswith(("g", "J"))
            or (command.startswith(tuple("+-GH")) and not self.readings.moves_in_standby)
            or ("=" in command and not self.readings.registers_in_standby)
        ):
            raise _Error("E4")
        self._compile(command)()

    def _query(self, command: str) -> str:
        if command == "V1":
            return (
                f"V{self.counter:+08d}" if self.readings.padded_position else f"V{self.counter:+}"
            )
        if command == "V2":
            inputs = list(self.inputs)
            if self.readings.home_on_input_3:
                inputs[2] = not self._on_home_sensor
            return f"V{_bits(inputs)}{_bits(self.outputs)}"
        if command == "VA":
            return "VA" + "".join(str(int(volts > 2.5)) for volts in self.analog_volts)
        if command == "VT":
            return f"T{self.top_rate}"
        letter = self.readings.number_letter
        if command == "VS":
            return f"{letter or 'S'}{self.start_rate}"
        if command == "VR":
            return f"{letter or 'R'}{self._ramp_steps}"
        if command == "TP":
            return f"{letter or 'T'}{self.temperature_c}"
        if command.startswith("VR"):
            return f"{letter or 'R'}{self.registers[self._number(command[2:], 0, REGISTERS)]}"
        volts = self.analog_volts[self._number(command[2:], 1, 6) - 1]
        counts = min(max(round(volts * 50), 0), 255)
        value = f"{counts / 50:.2f}" if self.readings.analog_in_volts else counts
        return f"{letter or 'V'}{value}"

    def _number(self, digits: str, low: int, high: int, width: int = 0) -> int:
        if len(digits) > (width or len(str(high))) + self.readings.takes_extra_zero:
            raise _Error("E2")
        if not low <= int(digits) <= high:
            raise _Error("E4")
        return int(digits)

    def _compile(self, command: str) -> Callable[[], object]:
        """Check a command that may stand in a program, and return what it does."""
        if match := re.fullmatch(r"([Gf]?)([+-])(\d+)", command):
            kind, sign = match[1], int(match[2] + "1")
            high = -LOWEST if kind and sign < 0 else HIGHEST
            steps = sign * self._number(match[3], 0 if kind else 1, high)
            if kind == "f":
                return lambda: self._set_counter(steps)
            return lambda: self._go(steps if kind else self.counter + steps)
        if match := re.fullmatch(r"([gH])([+-])", command):
            kind, sign = match[1], int(match[2] + "1")
            return lambda: self._home(sign) if kind == "H" else self._go(2 * sign * HIGHEST)
        if match := re.fullmatch(r"R(\d+)=(\d+)", command):
            index, value = self._number(match[1], 1, REGISTERS), self._number(match[2], 0, 65535)
            return lambda: self.registers.__setitem__(index, value)
        if match := re.fullmatch(r"(C[SRT]?|R[ST]?|[STAIDJ])(\d+)", command):
            return self._compile_setting(match[1], match[2])
        if _SKIPPED.fullmatch(command):
            return lambda: None
        raise _Error("E4")

    def _compile_setting(self, name: str, digits: str) -> Callable[[], object]:
        if name in ("CS", "CR", "CT"):
            value = self._number(digits, 0, 6000 if self.model == "B" else 12000, width=5)
            return lambda: self.currents_ma.update({name[1]: value})
        low, high = {
            "S": (16, 2000),
            "T": (16, 15000),
            "R": (1, 10000),
            "RT": (1, 1000),
            "RS": (10, 30000),
            "A": (1, 3),
            "C": (1, 3),
            "I": (1, 7),
            "D": (1, 32000),
            "J": (0, 255),
        }[name]
        value = self._number(digits, low, high)
        return lambda: self._apply(name, value)

    def _apply(self, name: str, value: int) -> None:
        if name == "S":
            self.start_rate = value
        elif name == "T":
            self.top_rate = value
        elif name.startswith("R"):
            self.ramp = (name, value)
        elif name in ("A", "C"):
            self.outputs[value - 1] = name == "A"
        elif name == "D":
            self._busy_until = now() + value / 100
        elif name == "J":
            self._next_line = value
        else:
            self._initialise(value)

    def _initialise(self, what: int) -> None:
        if what in (1, 3):
            self._set_counter(0)
        if what in (2, 3):
            self.outputs = [False] * 3
        if what == 5:
            self.registers = [0] * (REGISTERS + 1)
        elif what == 6:
            self.stored_registers = list(self.registers)
            self._write_eeprom()
        elif what == 7:
            self.registers = list(self.stored_registers)

    def _write_eeprom(self) -> None:
        self.eeprom_writes += 1
        self._busy_until = now() + EEPROM_S

    # Programs

    def _manage_program(self, command: str) -> None:
        self.programming = command in ("PO", "PE")
        if command == "PO":
            self.program = []
        elif command == "X":
            self.program = list(self.stored_program)
        elif command == "M":
            self.stored_program = list(self.program)
            self._write_eeprom()
        elif command == "E":
            self._run()

    def _append(self, command: str) -> None:
        self._compile(command)
        if sum(map(_size, [*self.program, command])) > PROGRAM_BYTES:
            raise _Error("E3")
        self.program.append(command)

    def _run(self) -> None:
        self._next_line = 0
        self._runner = asyncio.get_running_loop().create_task(self._execute())

    async def _execute(self) -> None:
        while self._next_line < len(self.program):
            self._next_line += 1
            self._compile(self.program[self._next_line - 1])()
            await asyncio.sleep(max(LINE_S, self._busy_until - now()))
            while self.stage.moving:
                await asyncio.sleep(0.01)
        self._runner = None

    def _standby(self) -> None:
        self.programming = False
        if self._runner:
            self._runner.cancel()
            self._runner = None

    # Motion

    @property
    def _ramp_steps(self) -> int:
        kind, value = self.ramp
        start, top = self.start_rate, self.top_rate
        if kind == "RT":
            return max(round((start + top) / 2 * value / 100), 1)
        return value if kind == "R" else max(round((top**2 - start**2) / (2 * value)), 1)

    @property
    def _acceleration(self) -> float:
        return max(self.top_rate**2 - self.start_rate**2, 1) / (2 * self._ramp_steps)

    @property
    def _switches(self) -> tuple[float, float]:
        return self.stage.low_switch, self.stage.high_switch

    @property
    def _on_home_sensor(self) -> bool:
        return abs(self.stage.position - self.stage.home_mark) <= self.home_width

    def _set_counter(self, position: int) -> None:
        self._zero, self._overflowed = self.stage.demand - position, False

    def _go(self, target: int) -> None:
        reachable = min(max(target, LOWEST), HIGHEST)
        self._direction = 1 if reachable > self.counter else -1
        self._goal, self._overflowed = reachable + self._zero, False

        def ended(tripped: bool) -> None:
            self._overflowed = reachable != target and not tripped
            self._busy_until = self.stage.time + self.readings.linger_s

        speeds = self.top_rate, self._acceleration, self.start_rate
        self.stage.move_to(self._goal, *speeds, trip=self._switches, then=ended)

    def _home(self, direction: int) -> None:
        if self._on_home_sensor:
            self._set_counter(0)
            return
        low, high = self._switches
        if self.stage.position > self.stage.home_mark:
            low = max(low, self.stage.home_mark + self.home_width)
        else:
            high = min(high, self.stage.home_mark - self.home_width)
        self._homing_from, self._goal, rate = self.counter, math.inf, self.start_rate
        self.stage.move_to(
            direction * math.inf, rate, 1, rate, trip=(low, high), then=lambda _: self._end_home()
        )

    def _end_home(self) -> None:
        found = self._on_home_sensor or self.readings.aborted_home_zeroes
        self._set_counter(0 if found else self.counter)
        self._homing_from = None

    def _stop(self, smoothly: bool) -> None:
        self._standby()
        self._busy_until = 0.0
        speed = abs(self.stage.velocity)
        if not smoothly or speed <= self.start_rate:
            self.stage.halt()
            if self._homing_from is not None:
                self._end_home()
            return
        braking = (speed**2 - self.start_rate**2) / (2 * self._acceleration)
        if braking + 1 < abs(self._goal - self.stage.demand):  # or it is on its last ramp already
            self.stage.brake(self._acceleration, self.start_rate, trip=self._switches)


def _bits(levels: list[bool]) -> int:
    return sum(level << place for place, level in enumerate(levels))


def _size(line: str) -> int:
    if line.startswith(("con=", "JC")):
        return 5 if line[0] == "c" else 4
    return next((size for pattern, size in _LINE_BYTES if re.match(pattern, line)), 3)
