"""The board's settings and readings, each with the commands behind it."""

from dataclasses import dataclass

from drivers.errors import Refused
from drivers.links.serial_line import URL
from drivers.parameter import Access, Parameter, Value, named_bits
from drivers.slcan.board import Board
from drivers.slcan.protocol import (
    MAX_POSITION,
    RS232_ONLY,
    STEPS_PER_S,
    STEPS_PER_S2,
    VOLTS_PER_COUNT,
    Calibration,
    Command,
    Config,
    Status,
)

CONFIG, SETTING, READING = Access.CONFIG, Access.SETTING, Access.READING
EXPLICIT, ACTION = Access.EXPLICIT, Access.ACTION
MAX_STANDARD_ID, MAX_EXTENDED_ID = 2**11 - 1, 2**29 - 1
SIDES = ("none", "low", "high", "both")


@dataclass(frozen=True)
class Register:
    """A parameter that lives in the board. The board numbers text choices and bit rates from 0."""

    parameter: Parameter
    getter: Command | None = None
    setter: Command | None = None
    bit: int = 0  # of the configuration word
    scale: float = 0.0
    channel: int = 0
    cuts_can: bool = False  # takes effect at once, so over CAN no reply would come

    @property
    def needs_rs232(self) -> bool:
        return (self.setter or 0) >= RS232_ONLY

    @property
    def _numbered(self) -> tuple[Value, ...]:
        return () if self.setter is Command.SLCD else self.parameter.choices

    async def read(self, board: Board) -> Value:
        assert self.getter
        number = await board.read(self.getter, self.channel)
        if self.bit:
            number = int(bool(number & self.bit))
        if self.scale:
            return number * self.scale
        if self.parameter.type is bool:
            return bool(number)
        choices = self.parameter.choices
        by_number = dict(enumerate(choices)) if self._numbered else {c: c for c in choices}
        if choices and number not in by_number:
            raise Refused(f"{self.getter.mnemonic} gives {number}, which is undocumented")
        return by_number.get(number, number)

    async def write(self, board: Board, value: Value) -> None:
        assert self.setter
        number = self._numbered.index(value) if self._numbered else int(value)
        async with board.writing:
            if self.setter is Command.PG:
                await board.transport.ask(Command.PG, repeatable=False)
            elif not self.bit:
                await board.write(self.setter, number)
            elif bool((word := await board.read(Command.RSYSCON)) & self.bit) != number:
                await board.write(self.setter, word ^ self.bit)


def _bit(parameter: Parameter, bit: Config, cuts_can: bool = False) -> Register:
    return Register(parameter, Command.RSYSCON, Command.SSYSCON, bit.value, cuts_can=cuts_can)


def _user_value(letter: str, getter: Command, setter: Command) -> Register:
    words = "A number of your own, kept in the board's RAM"
    parameter = Parameter(f"user_value_{letter}", int, SETTING, words, None, -(2**31), 2**31 - 1)
    return Register(parameter, getter, setter)


def _analog_input(channel: int) -> Register:
    words = f"Voltage at input LIN{channel}"
    parameter = Parameter(f"analog_input_{channel}", float, READING, words, unit="V")
    return Register(parameter, Command.RAD, scale=VOLTS_PER_COUNT, channel=channel)


def _board_id(side: str, words: str, getter: Command, setter: Command) -> Register:
    parameter = Parameter(
        f"board_{side}_id", int, EXPLICIT, words, low=0, high=MAX_EXTENDED_ID, dangerous=True
    )
    return Register(parameter, getter, setter, cuts_can=True)


def _gain(letter: str, words: str, getter: Command, setter: Command) -> Register:
    parameter = Parameter(f"gain_{letter}", int, SETTING, words, low=0, high=32767)
    return Register(parameter, getter, setter)


def _set_up(name: str, words: str, choices: tuple[str, ...]) -> Parameter:
    return Parameter(name, str, SETTING, words, choices=choices, dangerous=True, at_rest=True)


def _soft_limit(side: str, words: str, getter: Command, setter: Command) -> Register:
    parameter = Parameter(
        f"{side}_limit", int, SETTING, words, low=-MAX_POSITION, high=MAX_POSITION, unit="steps"
    )
    return Register(parameter, getter, setter)


def _rate(name: str, words: str, getter: Command, scale: float) -> Register:
    unit = "steps/s" if scale == STEPS_PER_S else "steps/s²"
    return Register(Parameter(name, float, READING, words, unit=unit), getter, scale=scale)


def _by_name(*registers: Register) -> dict[str, Register]:
    return {register.parameter.name: register for register in registers}


# fmt: off
LINK_PARAMETERS = (
    Parameter(URL.name, str, CONFIG, f"{URL.help}; or can://INTERFACE/CHANNEL",
              required=True, length=URL.length),
    Parameter("address", int, CONFIG, "RS232: the board's address on its line", 0, 0, 15),
    Parameter("input_id", int, CONFIG, "CAN: the identifier that the board listens to",
              0x100, 0, MAX_EXTENDED_ID),
    Parameter("output_id", int, CONFIG, "CAN: the identifier that the board answers with",
              0x101, 0, MAX_EXTENDED_ID),
    Parameter("extended_ids", bool, CONFIG, "CAN: identifiers have 29 bits, not 11", False),
    Parameter("timeout_s", float, CONFIG, "How long past its wire time an echo or reply may take",
              0.1, 0.005, 5, unit="s"),
)
LINK_DEFAULTS = {p.name: p.default for p in LINK_PARAMETERS if p.default is not None}

BOARD_REGISTERS = _by_name(
    Register(Parameter("inputs", int, READING, "Inputs LIN0..7, one bit each",
                       bits=tuple((1 << n, f"LIN{n}") for n in range(8))), Command.RIN),
    *map(_analog_input, range(8)),
    Register(Parameter("outputs", int, SETTING, "RS232: outputs LOUT0..7, as last written",
                       low=0, high=255), None, Command.SOUT),
    _user_value("a", Command.RPARAMA, Command.SPARAMA),
    _user_value("b", Command.RPARAMB, Command.SPARAMB),
    _bit(Parameter("hex_output", bool, SETTING, "RS232 replies are in hexadecimal"), Config.HEX),
    _bit(Parameter("lcd", bool, SETTING, "The optional display is on"), Config.LCD),
    _bit(Parameter("lcd_knob", bool, SETTING, "The display's rotary knob is on"), Config.KNOB),
    Register(Parameter("lcd_type", int, SETTING, "The display's lines x 100 + its columns",
                       choices=(108, 216, 420)), Command.RLCD, Command.SLCD),
    Register(Parameter("system_config", int, READING, "The configuration word",
                       bits=named_bits(Config)), Command.RSYSCON),
    _bit(Parameter("autostart", bool, EXPLICIT, "The board starts its Forth program at power-on",
                   dangerous=True), Config.AUTOSTART),
    Register(Parameter("board_bitrate", int, EXPLICIT, "The board's CAN bit rate", unit="bit/s",
                       choices=(1_000_000, 500_000, 250_000, 125_000), dangerous=True),
             Command.RCBR, Command.SCBR, cuts_can=True),
    _board_id("input", "The CAN identifier that the board listens to", Command.RII, Command.SII),
    _board_id("output", "The CAN identifier that the board answers with", Command.ROI, Command.SOI),
    _bit(Parameter("board_extended_ids", bool, EXPLICIT, "The board uses 29-bit CAN identifiers",
                   dangerous=True), Config.EXTENDED_IDS, cuts_can=True),
    Register(Parameter("new_address", int, ACTION,
                       "RS232: the board's address after the next store and power-on",
                       low=0, high=15, dangerous=True), None, Command.SADDR),
    Register(Parameter("store", bool, ACTION, "RS232: write the board's settings to its EEPROM",
                       dangerous=True, at_rest=True), None, Command.PG),
)

SUPERVISION_PARAMETERS = (
    Parameter("home_mode", str, SETTING, "What a home search ends at", "switch",
              choices=tuple(mode.name.lower() for mode in Calibration), at_rest=True),
    Parameter("following_error_limit", int, SETTING,
              "A motor that lags by more is stopped with an alarm; 0 for never",
              2000, 0, MAX_POSITION, unit="steps"),
    Parameter("settle_timeout_s", float, SETTING,
              "How long past its in-position time a motor may take to settle",
              2.0, 0.05, 600, unit="s"),
    Parameter("pwm_timeout_s", float, SETTING, "Open-loop drive is ended after so long",
              10.0, 0.1, 86_400, unit="s", dangerous=True),
    Parameter("pwm_travel_limit", int, SETTING, "Open-loop drive is ended after so far",
              20_000, 1, MAX_POSITION, unit="steps", dangerous=True),
)

# Settings are applied in this order, before the loop is closed.
MOTOR_REGISTERS = _by_name(
    _bit(_set_up("motor_type", "The kind of DC motor", ("brushed", "brushless")), Config.BRUSHLESS),
    _bit(_set_up("encoder_type", "The encoder's signals", ("single_ended", "differential")),
         Config.DIFFERENTIAL),
    Register(Parameter("current_limit", int, SETTING, "RS232: the most motor current, roughly",
                       low=0, high=2000, unit="mA", dangerous=True), Command.RCL, Command.SCL),
    _gain("p", "Proportional gain: stiffness", Command.QP, Command.KP),
    _gain("i", "Integral gain: accuracy at the target", Command.QI, Command.KI),
    _gain("d", "Derivative gain: damping", Command.QD, Command.KD),
    Register(Parameter("in_position_window", int, SETTING, "How near its target a move must end",
                       low=1, high=32767, unit="steps"), Command.RIPW, Command.SIPW),
    Register(Parameter("in_position_time", int, SETTING, "How long it must stay that near",
                       low=0, high=32767, unit="ms"), Command.RIPT, Command.SIPT),
    Register(_set_up("inverted_switches", "Which limit switches are normally open", SIDES),
             Command.RIL, Command.SIL),
    Register(_set_up("limit_switches", "Which limit switches the board heeds", SIDES),
             Command.RL, Command.SL),
    _soft_limit("low", "The board refuses targets below this", Command.RNEGLIMIT,
                Command.SNEGLIMIT),
    _soft_limit("high", "The board refuses targets above this", Command.RPOSLIMIT,
                Command.SPOSLIMIT),
    Register(Parameter("board_error_limit", int, SETTING,
                       "The board's own limit on following error; its effect is undocumented",
                       low=0, high=MAX_POSITION, unit="steps", dangerous=True),
             Command.RPEL, Command.SPEL),
    Register(Parameter("following_error", int, READING, "How far the motor lags behind its ramp",
                       unit="steps"), Command.PE),
    Register(Parameter("status_flags", int, READING, "The status word",
                       bits=named_bits(Status)), Command.SS),
    Register(Parameter("calibrated", bool, READING, "A home search has succeeded since power-on"),
             Command.RCAL),
    _rate("speed", "Top speed of the last move", Command.RV, STEPS_PER_S),
    _rate("acceleration", "Ramp of the last move", Command.RA, STEPS_PER_S2),
    _rate("home_speed", "Top speed of the last home search", Command.RCV, STEPS_PER_S),
    _rate("home_acceleration", "Ramp of the last home search", Command.RCA, STEPS_PER_S2),
    Register(Parameter("pwm", int, EXPLICIT,
                       "Drive a disabled motor unregulated; 0 ends it",
                       low=-255, high=255, dangerous=True, drives=True),
             Command.RPWM, Command.SPWM),
)
# fmt: on


def offered(
    parameters: tuple[Parameter, ...], registers: dict[str, Register], over_can: bool
) -> tuple[Parameter, ...]:
    """Return `parameters`, and those of the registers that the transport can reach."""
    reached = (r.parameter for r in registers.values() if not (over_can and r.needs_rs232))
    return (*parameters, *reached)


def require_reachable(registers: dict[str, Register], name: str, over_can: bool) -> None:
    if over_can and name in registers and registers[name].needs_rs232:
        raise Refused(f"{name}: the board has no CAN command for this; use its RS232 port")
