"""An SLCAN board, as its manual describes it, with both its RS232 and its CAN connector."""

import asyncio
import re
from collections import deque

from drivers.links.can_bus import Frame
from drivers.sim.can_wire import CanDevice
from drivers.sim.wire import SerialDevice
from drivers.slcan.sim.servo import Assumptions, Servo

CR = 13
VERSION, SERIAL_NUMBER = 135, 4711
THINKING_S = 0.0002
STORING_S = 0.15
LINE_BUFFER = 40
COUNTER_MAX = 2**25 - 1
BITRATES = (1_000_000, 500_000, 250_000, 125_000)

CAN_TABLE = dict(
    enumerate(
        """pm vm st spwm rpwm ma mr rp sp ca sv rv scv rcv sa ra sca rca kp qp ki qi kd qd pe ss id
        slcd rlcd sipw ripw sipt ript sl rl sil ril ssyscon rsyscon rcal rad rin - - - scbr rcbr
        sii rii soi roi rerrno spel rpel stp rtp go sneglimit rneglimit sposlimit rposlimit
        sparama rparama sparamb rparamb sparamc rparamc""".split(),
        start=1,
    )
)
ONLY_IN_CAN_TABLE = {"rpwm", "spel", "rpel", "stp", "rtp", "go"}

# A register x is set by sx and read by rx; a gain by kx and qx.
STORED = {"p": 40, "i": 40, "d": 80, "ipw": 5, "ipt": 50, "cv": 100, "ca": 50, "cl": 500}
STORED |= {"lcd": 216, "syscon": 48, "cbr": 1, "ii": 0x100, "oi": 0x101, "addr": 0}
VOLATILE = {"v": 500, "a": 50, "neglimit": -COUNTER_MAX, "poslimit": COUNTER_MAX, "pel": 0}
VOLATILE |= {"tp": 0, "parama": 0, "paramb": 0, "paramc": 0, "out": 0}
GAINS = ("p", "i", "d")
SETTERS = {("k" if x in GAINS else "s") + x: x for x in STORED | VOLATILE}
GETTERS = {("q" if x in GAINS else "r") + x: x for x in STORED | VOLATILE}
del GETTERS["raddr"], GETTERS["rout"]
SYSCON_FIELDS = {"l": (4, 3), "il": (6, 3), "hex": (8, 1)}  # lowest bit, and mask
WITH_NUMBER = {*SETTERS, "sl", "sil", "shex", "ma", "mr", "sp", "ca", "rad", "spwm", "se"}
STATUS_NAMES = ("limit1", "limit2", "pmode", "vmode", "move", "inpos", "cal")
SYSCON_NAMES = "LCDOn RotOn BLOn EncType L1On L2On L1Inv L2Inv HexOn CANB autostart".split()

UNKNOWN_COMMAND = 9
ERROR_TEXTS = dict.fromkeys((1, 2, 3, 4), "Not in stop mode") | {
    5: "Not in position mode",
    6: "Unknown LCD type",
    7: "Wrong channel",
    8: "Address out of range",
    9: "Unknown command",
    10: "Below neglimit",
    11: "Above poslimit",
    12: "Not in position mode",
}
NUMBER = re.compile(r"0x[0-9a-f]+|[-+]?[0-9]+")


class _RefusalError(Exception):
    def __init__(self, number: int) -> None:
        self.number = number


def _require(condition: bool, error_number: int) -> None:
    if not condition:
        raise _RefusalError(error_number)


def _signed(value: int) -> int:
    return (value + 2**31) % 2**32 - 2**31


class SimulatedSlcan(SerialDevice, CanDevice):
    request_end = CR

    def __init__(
        self,
        address: int = 0,
        *,
        input_id: int = 0x100,
        output_id: int = 0x101,
        extended_ids: bool = False,
        bitrate: int = 500_000,
        boot_s: float = 0.5,
        assumed: Assumptions | None = None,
    ) -> None:
        super().__init__(1, boot_s)
        self.eeprom = STORED | {"addr": address, "ii": input_id, "oi": output_id}
        self.eeprom["syscon"] |= 512 * extended_ids
        if bitrate in BITRATES:
            self.eeprom["cbr"] = BITRATES.index(bitrate)
        self.eeprom_writes = self.count_writes = self.loop_closings = 0
        self.input_volts = [0.0] * 8
        self.obeyed: deque[tuple[str, int]] = deque(maxlen=1000)  # the latest commands
        self._banner: asyncio.TimerHandle | None = None
        self._boot(assumed or Assumptions())

    @property
    def assumed(self) -> Assumptions:
        return self.servo.assumed

    @assumed.setter
    def assumed(self, assumed: Assumptions) -> None:
        self._boot(assumed)

    def power_on(self) -> None:
        wiring = self.servo.leads_swapped, self.servo.stuck_switches
        self._boot(self.assumed)
        self.servo.leads_swapped, self.servo.stuck_switches = wiring
        if self._banner:
            self._banner.cancel()
        if self.address == 0 and hasattr(self, "wire"):
            banner = (self.assumed.banner + self.assumed.line_end).encode("latin-1")
            self._banner = asyncio.get_running_loop().call_later(self.boot_s, self.send, banner)

    def _boot(self, assumed: Assumptions) -> None:
        self.registers = self.eeprom | VOLATILE
        self.servo = Servo(self.stages[0], self.registers, assumed)
        self.address = self.eeprom["addr"]
        self.selected = self.address == 0 and assumed.zero_selected_at_power_on
        self._line = bytearray()
        self._error_number = 0

    def receive(self, data: bytes) -> None:
        for byte in data[:1] if self.assumed.hasty_characters_lost else data:
            if self.selected:
                self._echo_character(byte)
            if byte == CR:
                line, self._line = self._line.decode("latin-1").lower(), bytearray()
                self._take_line(line)
            elif byte > 32 and len(self._line) < LINE_BUFFER:
                self._line.append(byte)

    def _echo_character(self, byte: int) -> None:
        echo = self.assumed.echo_of_cr.encode() if byte == CR else bytes([byte])
        boards = [d for d in self.wire.devices if isinstance(d, SimulatedSlcan)]
        speaking = [board for board in boards if board.selected and board.reachable]
        if not self.assumed.echoes_collide or len(speaking) < 2:
            self.echo(echo)
        elif self is speaking[0]:  # the outputs are wired together, and one trails by a bit
            self.echo(bytes(each & each << 1 for each in echo))

    def _take_line(self, line: str) -> None:
        if not self.selected and not line.startswith("se"):
            return
        name = ""
        try:
            name, value = self._parse(line)
            reply = self._obey_on_rs232(name, value)
        except _RefusalError as refusal:
            self._error_number = refusal.number
            gap = self.assumed.line_end if self.assumed.error_mark_on_own_line else " "
            reply = f"{self.assumed.error_text or ERROR_TEXTS[refusal.number]}{gap}-1UC"
        if self.selected:
            reply += self.assumed.line_end
            self.send(reply.encode("latin-1"), STORING_S if name == "pg" else THINKING_S)

    def _parse(self, line: str) -> tuple[str, int]:
        rest = line.lstrip("abcdefghijklmnopqrstuvwxyz")
        name = line.removesuffix(rest)
        for usual, here in (
            ("pe", self.assumed.following_error_name),
            ("sca", self.assumed.calibration_ramp_name),
        ):
            _require(name != usual or here == usual, UNKNOWN_COMMAND)
            name = usual if name == here else name
        number = NUMBER.match(rest)
        digits = number[0] if number else ""
        if not self.assumed.lenient_numbers:
            _require(digits == rest and bool(rest) == (name in WITH_NUMBER), UNKNOWN_COMMAND)
        return name, _signed(int(digits or "0", 16 if "x" in digits else 10))

    def _obey_on_rs232(self, name: str, value: int) -> str:
        _require(self.assumed.can_table_on_rs232 or name not in ONLY_IN_CAN_TABLE, UNKNOWN_COMMAND)
        match name:
            case "":
                raise _RefusalError(UNKNOWN_COMMAND)
            case "se":
                self.selected = value == self.address
                text = ""
            case "pg":
                self.store()
                text = ""
            case "id":
                text = f"{self.assumed.banner} SN {SERIAL_NUMBER}"
            case "rss" | "rrsyscon":
                word = self.servo.status if name == "rss" else self.registers["syscon"]
                names = STATUS_NAMES if name == "rss" else SYSCON_NAMES
                text = "\r".join(f"{flag}={word >> bit & 1}" for bit, flag in enumerate(names))
            case _:
                result = self._obey(name, value)
                if result is None:
                    return ""
                in_hex = self.registers["syscon"] & 256
                return f"0x{result % 2**32:08x}" if in_hex else str(result)
        self.obeyed.append((name, value))
        return text

    def listens_to(self, frame: Frame) -> bool:
        return (
            frame.id == self.registers["ii"]
            and frame.extended == bool(self.registers["syscon"] & 512)
            and len(frame.data) == 6
            and BITRATES[self.registers["cbr"] % 4] == self.bus.bitrate
        )

    def receive_frame(self, frame: Frame) -> None:
        code, value = frame.data[0], int.from_bytes(frame.data[2:], signed=True)
        swapped = code in (7, 8) and self.assumed.can_code_of_rp == 7
        flags, result = 0, 0
        try:
            result = self._obey(CAN_TABLE.get(15 - code if swapped else code, ""), value) or 0
        except _RefusalError as refusal:
            flags, self._error_number = 128 + refusal.number, 0
        data = bytes([code, flags]) + (result % 2**32).to_bytes(4)
        extended = bool(self.registers["syscon"] & 512)
        self.send_frame(Frame(self.registers["oi"], data, extended), THINKING_S)

    def obey(self, name: str, value: int = 0) -> int | None:
        """Take a command from the other connector, where a refusal troubles no one."""
        try:
            return self._obey(name, value)
        except _RefusalError:
            return None

    def store(self) -> None:
        self.eeprom = {key: self.registers[key] for key in STORED}
        self.eeprom_writes += 1

    def _obey(self, name: str, value: int) -> int | None:
        self.servo.catch_up()
        result = self._read(name, value)
        if result is None:
            self._act(name, value)
        self.obeyed.append((name, value))
        return result

    def _read(self, name: str, value: int) -> int | None:
        servo = self.servo
        match name:
            case "ss":
                return servo.status
            case "rp":
                return servo.reading
            case "pe":
                return servo.following_error
            case "rcal":
                return servo.status >> 6 & 1
            case "rpwm":
                return servo.pwm
            case "id":
                return VERSION << 24 | SERIAL_NUMBER
            case "rin":
                return sum((volts > 2) << bit for bit, volts in enumerate(self.input_volts))
            case "rad":
                _require(0 <= value <= 7, 7)
                return min(max(round(self.input_volts[value] / 5 * 1023), 0), 1023)
            case "rl" | "ril":
                shift, mask = SYSCON_FIELDS[name[1:]]
                return self.registers["syscon"] >> shift & mask
            case "rerrno":
                number, self._error_number = self._error_number, 0
                return number
        return self.registers[GETTERS[name]] if name in GETTERS else None

    def _act(self, name: str, value: int) -> None:
        servo, registers = self.servo, self.registers
        match name:
            case "st":
                servo.stop()
            case "pm":
                _require(servo.mode == "st", 1)
                servo.hold()
                self.loop_closings += 1
            case "vm":
                _require(servo.mode == "st", 2)
                servo.run()
                self.loop_closings += 1
            case "sp":
                _require(servo.mode == "st", 3)
                servo.counter = value
                self.count_writes += 1
            case "spwm":
                _require(servo.mode == "st", 4)
                servo.drive_unregulated(min(max(value, -255), 255))
            case "ca":
                _require(servo.mode == "pm", 5)
                _require(0 <= value <= 5, UNKNOWN_COMMAND)
                servo.calibrate(value)
            case "ma" | "go":
                target = value if name == "ma" else registers["tp"]
                _require(servo.mode == "pm", 12)
                _require(target >= registers["neglimit"], 10)
                _require(target <= registers["poslimit"], 11)
                self._move(target)
            case "mr":
                _require(servo.mode == "pm", 12)
                self._move(servo.counter + servo.following_error + value)
            case "sl" | "sil" | "shex":
                shift, mask = SYSCON_FIELDS[name[1:]]
                others = registers["syscon"] & ~(mask << shift)
                registers["syscon"] = others | (value & mask) << shift
            case _:
                _require(name in SETTERS, UNKNOWN_COMMAND)
                _require(name != "slcd" or value in (108, 216, 420), 6)
                _require(name != "saddr" or 0 <= value <= 15, 8)
                registers[SETTERS[name]] = value

    def _move(self, target: int) -> None:
        reaction = self.assumed.move_during_move if self.servo.ramping else "obeyed"
        _require(reaction != "refused", UNKNOWN_COMMAND)
        if reaction == "obeyed":
            self.servo.move(target)
