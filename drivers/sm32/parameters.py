"""The SM32's settings and readings, and the commands behind them."""

from functools import partial

from drivers.links.io_ports import INDEX, PCI_ADDRESS, SYSFS
from drivers.parameter import Access, Parameter
from drivers.sm32.protocol import Command, Mode, State

CONFIG, SETTING, READING, ACTION = Access.CONFIG, Access.SETTING, Access.READING, Access.ACTION

_dangerous = partial(Parameter, dangerous=True, at_rest=True)

CONTROLLER = (
    INDEX,
    PCI_ADDRESS,
    SYSFS,
    Parameter("timeout_s", float, CONFIG, "Wait for a handshake", 0.1, 0.01, 0.5, unit="s"),
    Parameter(
        "watchdog_s",
        float,
        SETTING,
        "Silence after which the card halts its motors; 0 is off, else at least 0.2",
        2.0,
        0,
        30,
        unit="s",
    ),
    Parameter(
        "auto_clear_watchdog",
        bool,
        SETTING,
        "Let the next move clear a tripped watchdog, by switching all motors off briefly",
        True,
    ),
    Parameter("version", str, READING, "Firmware version"),
    Parameter("error_bits", int, READING, "The card's error word"),
    Parameter("error_text", str, READING, "The card's errors in words", length=319),
    *(Parameter(f"aux_in_{n}", bool, READING, f"Input AuxIn {n} is high") for n in range(3)),
    _dangerous(
        "clear_errors",
        bool,
        ACTION,
        "Clear lasting errors, by switching all motors off briefly",
        cuts_power=True,
    ),
    _dangerous("reset", bool, ACTION, "Restart the card as at power-on", cuts_power=True),
    _dangerous(
        "store_config",
        bool,
        ACTION,
        "Keep the settings in flash, which wears; all motors must be off",
    ),
)

AXIS = (
    _dangerous(
        "voltage",
        float,
        SETTING,
        "The motor's rated voltage; it cannot move at 0, the factory value",
        low=0,
        high=12,
        cuts_power=True,
        unit="V",
    ),
    Parameter(
        "hold_percent",
        int,
        SETTING,
        "Share of the voltage kept at rest",
        None,
        0,
        100,
        unit="%",
        cuts_power=True,
    ),
    Parameter(
        "power", bool, SETTING, "Motor switched on, as by CNEN", at_rest=True, cuts_power=True
    ),
    _dangerous(
        "microsteps", int, SETTING, "Counts in a full step", choices=(1, 2, 4, 8, 16, 32, 64)
    ),
    Parameter("reverse", bool, CONFIG, "Turn the motor the other way"),
    Parameter(
        "max_speed",
        int,
        SETTING,
        "Speed limit, in full steps",
        None,
        1,
        16000,
        unit="Hz",
        at_rest=True,
    ),
    Parameter(
        "max_acceleration",
        int,
        SETTING,
        "Acceleration limit, in full steps; also the ramp of stops, switches and homing",
        low=1,
        high=1000,
        unit="Hz/ms",
        at_rest=True,
    ),
    Parameter(
        "corner_frequency",
        int,
        SETTING,
        "Full-step rate above which the motor needs more voltage",
        low=100,
        high=500,
        unit="Hz",
    ),
    _dangerous(
        "switch_mode",
        str,
        SETTING,
        "Limit switches: none, low1_high2, low2_high1, or the manual's number",
    ),
    _dangerous(
        "normally_closed",
        bool,
        SETTING,
        "With a switch mode of 100 or more: whether a switch opens when it is hit",
    ),
    Parameter("speed", int, READING, "Set speed, in full steps", unit="Hz"),
    Parameter("acceleration", int, READING, "Set acceleration, in full steps", unit="Hz/ms"),
    Parameter("actual_speed", int, READING, "Present speed, in full steps", unit="Hz"),
    Parameter("actual_voltage", float, READING, "Present motor voltage", unit="V"),
    Parameter("power_meter", int, READING, "Rough power drawn by the motor", unit="mW"),
    Parameter("phase", int, READING, "Electrical angle; 0, 64, 128 and 192 are full steps"),
    Parameter(
        "switch_levels",
        int,
        READING,
        "Inputs that are high: 1 is switch 1, 2 is switch 2",
        bits=((1, "Switch 1"), (2, "Switch 2")),
    ),
    Parameter("switch_position", int, READING, "Count at which a switch last changed"),
    Parameter("relative", bool, READING, "mmRel is set, as it is from a jog to the next move"),
    *(
        Parameter(name, str, READING, text, choices=(*(m.name.lower() for m in kind), "unknown"))
        for name, kind, text in (
            ("mode", Mode, "Position or velocity mode"),
            ("state", State, "What the motor is doing"),
        )
    ),
)

# The parameters that are just a number in a register, and its counts in one of their units.
REGISTERS = {
    "voltage": (Command.U, 10),
    "hold_percent": (Command.UHOLD, 1),
    "max_speed": (Command.FMAX, 1),
    "max_acceleration": (Command.AMAX, 1),
    "corner_frequency": (Command.FG, 1),
    "speed": (Command.F, 1),
    "acceleration": (Command.A, 1),
    "actual_speed": (Command.FACT, 1),
    "actual_voltage": (Command.UACT, 10),
    "power_meter": (Command.POWER_METER, 1),
    "phase": (Command.PHASE, 1),
    "switch_levels": (Command.SWITCHES, 1),
    "switch_position": (Command.SWI_POS, 1),
    "relative": (Command.ABS_REL, 1),
}
