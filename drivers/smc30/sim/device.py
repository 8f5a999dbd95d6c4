"""An SMC30 behind the wire, written from its manual. It shares no code with the driver."""

import asyncio
import re
from collections.abc import Callable
from typing import ClassVar

from drivers.clock import now
from drivers.sim.wire import SerialDevice
from drivers.smc30.sim.indexer import HIGHEST, LOWEST, Indexer, Readings
from drivers.smc30.sim.program_runner import PASSIVE, WAIT_S, ProgramRunner, fits_in_memory

CR = 13
LONGEST_REQUEST = 64
REGISTERS = 510
EEPROM_S = 0.5
REPLY_DELAY_S = 0.0005
ADAPTER_LATENCY_S = 0.016

_QUERY = re.compile(r"V[12RST]|VA\d?|VR\d+|TP")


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
        self.indexer = Indexer(self.stage, lambda: self.readings)
        self.inputs = [False] * 3  # the home sensor overrides the last
        self.analog_volts = [0.0] * 6
        self.temperature_c = 31
        self.run_at_power_on = False  # the REC switch
        self.stored_program: list[str] = []
        self.stored_registers = [0] * (REGISTERS + 1)
        self.eeprom_writes = self.count_writes = 0
        self._as_sent = b""
        self._runner = ProgramRunner(lambda line: self._compile(line)(), self._must_wait)
        self.power_on()
        self._corrupt = False

    def power_on(self) -> None:
        self._standby()
        self.indexer.power_on()
        self.currents_ma = dict.fromkeys("SRT", 1000)
        self.outputs = [False] * 3
        self.registers = [0] * (REGISTERS + 1)
        self.program: list[str] = []
        self._busy_until = 0.0
        self._request = bytearray()
        self._unanswered: list[tuple[bytes, bool]] | None = None  # while an acknowledgement waits
        self._corrupt = self.readings.first_command_garbled
        if self.run_at_power_on:
            self.program = list(self.stored_program)
            self._run()

    @property
    def busy(self) -> bool:
        return self.indexer.busy or self._runner.running or now() < self._busy_until

    # The line

    def hear(self, data: bytes) -> None:
        self._as_sent = data
        if self.readings.adapter_echoes:
            self.echo(data, ADAPTER_LATENCY_S)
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
        if self._unanswered is not None:
            self._unanswered.append((request, corrupt))
            return
        prefix, was_busy = str(self.address or ""), self.busy
        if not request.startswith(prefix.encode()):
            return
        if self.checksum:
            corrupt |= not request or sum(request[:-1]) % 128 != request[-1]
            request = request[:-1]
        try:
            reply = "E1" if corrupt else self._obey(request.decode("latin-1")[len(prefix) :])
        except _Error as error:
            reply = str(error)
        if self.readings.acknowledges_when_done and self.indexer.busy and not was_busy:
            self._unanswered = []
            self._acknowledge_at_rest(reply, self._unanswered)
        elif not (was_busy and self.busy and self.readings.answers_while_busy == "silence"):
            self._reply(reply)

    def _acknowledge_at_rest(self, reply: str, waiting: list[tuple[bytes, bool]]) -> None:
        if waiting is not self._unanswered:  # it has restarted
            return
        if self.indexer.busy:
            asyncio.get_running_loop().call_later(WAIT_S, self._acknowledge_at_rest, reply, waiting)
            return
        self._unanswered = None
        self._reply(reply)
        for request in waiting:
            self._answer(*request)

    def _reply(self, text: str) -> None:
        address = self.address if self.readings.address_in_replies else 0
        frame = f"{address or ''}{text}".encode()
        if self.checksum:
            frame += bytes([sum(frame) % 128])
        self.send(frame + b"\r", REPLY_DELAY_S)

    # Commands

    def _obey(self, command: str) -> str:
        busy = self.busy
        if command == "F":
            if self._runner.running if self.readings.busy_only_in_programs else busy:
                return "B"
            return "E5" if self.indexer.overflowed else "R"
        if _QUERY.fullmatch(command):
            answers = self.readings.answers_while_busy
            if not busy or answers == "queries" or (answers, command) == ("position", "V1"):
                return self._query(command)
            return "B"
        if command in ("K", "Z"):
            self._standby()
            self._busy_until = 0.0
            self.indexer.stop(smoothly=command == "Z")
            if self.readings.stop_gets_busy and self.busy:
                return "B"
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
        if self.readings.register_sets_ramp and re.match(r"R\d+=", command):
            command = command.partition("=")[0]
        if (
            command.startswith(("g", "J"))
            or (command.startswith("con=") and not self.readings.scales_in_standby)
            or (command.startswith(tuple("+-GH")) and not self.readings.moves_in_standby)
            or ("=" in command and not self.readings.registers_in_standby)
        ):
            raise _Error("E4")
        self._compile(command)()
        self.count_writes += command.startswith("f")

    def _query(self, command: str) -> str:
        if command == "V1":
            sign = "+" if self.readings.signed_position else "-"
            return f"V{self.indexer.shown_count:{sign}{'08' * self.readings.padded_position}d}"
        if command == "V2":
            inputs = list(self.inputs)
            if self.readings.home_on_input_3:
                inputs[2] = not self.indexer.on_home_sensor
            return f"V{_bits(inputs)}{_bits(self.outputs)}"
        if command == "VA":
            return "VA" + "".join(str(int(volts > 2.5)) for volts in self.analog_volts)
        if command == "VT":
            return f"T{self._rounded(self.indexer.top_rate)}"
        letter = self.readings.number_letter
        if command == "VS":
            return f"{letter or 'S'}{self._rounded(self.indexer.start_rate)}"
        if command == "VR":
            return f"{letter or 'R'}{self.indexer.ramp_steps}"
        if command == "TP":
            return f"{letter or 'T'}{self.temperature_c}"
        if command.startswith("VR"):
            return f"{letter or 'R'}{self.registers[self._number(command[2:], 0, REGISTERS)]}"
        volts = self.analog_volts[self._number(command[2:], 1, 6) - 1]
        counts = min(max(round(volts * 50), 0), 255)
        value = f"{counts / 50:.2f}" if self.readings.analog_in_volts else counts
        return f"{letter or 'V'}{value}"

    def _rounded(self, rate: int) -> int:
        clock_hz = self.readings.rate_clock_hz
        return clock_hz // round(clock_hz / rate) if clock_hz else rate

    def _number(self, digits: str, low: int, high: int, width: int = 0) -> int:
        if len(digits) > (width or len(str(high))) + self.readings.takes_extra_zero:
            raise _Error("E2")
        if not low <= int(digits) <= high:
            raise _Error("E4")
        return int(digits)

    def _compile(self, command: str) -> Callable[[], object]:
        """Check a command that may stand in a program, and return what it does."""
        indexer = self.indexer
        if match := re.fullmatch(r"([Gf]?)([+-])(\d+)", command):
            kind, sign = match[1], int(match[2] + "1")
            high = -LOWEST if kind and sign < 0 else HIGHEST
            steps = sign * self._number(match[3], 0 if kind else 1, high)
            if kind == "f":
                return lambda: indexer.set_counter(steps)
            return lambda: indexer.go(steps if kind else indexer.counter + steps)
        if match := re.fullmatch(r"([gH])([+-])", command):
            kind, sign = match[1], int(match[2] + "1")
            return lambda: indexer.home(sign) if kind == "H" else indexer.go(2 * sign * HIGHEST)
        if match := re.fullmatch(r"R(\d+)=(\d+)", command):
            index, value = self._number(match[1], 1, REGISTERS), self._number(match[2], 0, 65535)
            return lambda: self.registers.__setitem__(index, value)
        if match := re.fullmatch(r"(C[SRT]?|R[ST]?|[STAIDJ])(\d+)", command):
            return self._compile_setting(match[1], match[2])
        if PASSIVE.fullmatch(command):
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
            self.indexer.start_rate = value
        elif name == "T":
            self.indexer.top_rate = value
        elif name.startswith("R"):
            self.indexer.ramp = (name, value)
        elif name in ("A", "C"):
            self.outputs[value - 1] = name == "A"
        elif name == "D":
            self._busy_until = now() + value / 100
        elif name == "I":
            self._initialise(value)

    def _initialise(self, what: int) -> None:
        if what in (1, 3):
            self.indexer.set_counter(0)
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
        if not fits_in_memory([*self.program, command]):
            raise _Error("E3")
        self.program.append(command)

    def _run(self) -> None:
        if self.readings.program_resets_currents:
            self.currents_ma = dict.fromkeys("SRT", 1000)
        self._runner.start(self.program)

    def _must_wait(self) -> bool:
        return self.indexer.busy or self.indexer.held or now() < self._busy_until

    def _standby(self) -> None:
        self.programming = False
        self._runner.stop()


def _bits(levels: list[bool]) -> int:
    return sum(level << place for place, level in enumerate(levels))
