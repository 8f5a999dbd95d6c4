"""The SMC30's settings, readings and actions."""

from drivers.links.serial_line import URL
from drivers.parameter import Access, Parameter
from drivers.smc30.protocol import (
    ADDRESSES,
    BAUD_RATES,
    MAX_CURRENT_MA,
    MAX_REGISTER_VALUE,
    REGISTERS,
    PowerOn,
)

CURRENTS = {"standby_current": "CS", "ramp_current": "CR", "top_current": "CT"}
OUTPUTS = {f"output_{number}": number for number in (1, 2, 3)}


def _action(
    name: str, help: str, *, dangerous: bool = False, at_rest: bool = True, drives: bool = False
) -> Parameter:
    return Parameter(
        name, bool, Access.ACTION, help, dangerous=dangerous, at_rest=at_rest, drives=drives
    )


def _current(name: str, when: str) -> Parameter:
    return Parameter(
        name,
        int,
        Access.SETTING,
        f"Phase current {when}; at most 6000 mA on model B",
        PowerOn.CURRENT_MA.value,
        low=0,
        high=max(MAX_CURRENT_MA.values()),
        unit="mA",
        dangerous=True,
        at_rest=True,
    )


CONTROLLER = (
    URL,
    Parameter("baud", int, Access.CONFIG, "As the switches B0..B2", 9600, choices=BAUD_RATES),
    Parameter(
        "address",
        int,
        Access.CONFIG,
        "As the switches A0..A2; 0 is point to point",
        0,
        low=ADDRESSES[0],
        high=ADDRESSES[-1],
    ),
    Parameter("checksum", bool, Access.CONFIG, "As the switch CHS", True),
    Parameter(
        "model", str, Access.CONFIG, "B for 6 A, or C for 12 A", "B", choices=tuple(MAX_CURRENT_MA)
    ),
    Parameter(
        "timeout_s",
        float,
        Access.CONFIG,
        "How long to wait for a reply, beyond its time on the wire",
        0.1,
        low=0.005,
        high=10,
        unit="s",
    ),
    Parameter("temperature", float, Access.READING, "Inside the controller", unit="degC"),
    *(Parameter(f"input_{n}", bool, Access.READING, f"User input {n}") for n in (1, 2, 3)),
    *(Parameter(name, bool, Access.SETTING, f"User output {n}") for name, n in OUTPUTS.items()),
    *(
        Parameter(f"analog_{n}", float, Access.READING, f"Analogue input {n}", unit="V")
        for n in range(1, 7)
    ),
    *(
        Parameter(f"level_{n}", bool, Access.READING, f"Analogue input {n} is above 2.5 V")
        for n in range(1, 7)
    ),
    Parameter(
        "register_number",
        int,
        Access.SETTING,
        "The user register that register_value reads and writes",
        1,
        low=1,
        high=REGISTERS,
    ),
    Parameter(
        "register_value",
        int,
        Access.EXPLICIT,
        "The content of that register",
        low=0,
        high=MAX_REGISTER_VALUE,
    ),
    _action("clear_registers", "Set every user register to 0", dangerous=True),
    _action("store_registers", "Write the user registers to EEPROM", dangerous=True),
    _action("recall_registers", "Load the user registers from EEPROM", dangerous=True),
    Parameter(
        "program_file",
        str,
        Access.CONFIG,
        "The text file that upload_program sends",
        length=1023,
        path=True,
    ),
    Parameter(
        "program_sets_currents",
        bool,
        Access.CONFIG,
        "A stored program that did not come from this IOC sets all three currents",
        False,
    ),
    _action("upload_program", "Replace the working program with program_file", dangerous=True),
    _action(
        "run_program",
        "Run the working program, which knows no soft limits",
        dangerous=True,
        drives=True,
    ),
    _action("stop_program", "End the program and any motion, with a ramp", at_rest=False),
    _action("store_program", "Write the working program to EEPROM", dangerous=True),
    _action("recall_program", "Replace the working program with the stored one", dangerous=True),
    Parameter("busy", bool, Access.READING, "A move or a program is under way"),
)

AXIS = (
    _current("standby_current", "at rest"),
    _current("ramp_current", "on a ramp"),
    _current("top_current", "at the top rate"),
    Parameter(
        "start_rate", int, Access.READING, "The speed at which a move begins", unit="steps/s"
    ),
    Parameter("top_rate", int, Access.READING, "The speed between the ramps", unit="steps/s"),
    Parameter("ramp", int, Access.READING, "The length of each ramp", unit="steps"),
    Parameter(
        "home_input",
        int,
        Access.CONFIG,
        "The user input that is low on the home sensor; 0 if none shows it",
        3,
        low=0,
        high=3,
    ),
    Parameter(
        "home_clearance",
        int,
        Access.SETTING,
        "How far a home search first backs off, if it starts on the sensor",
        200,
        low=1,
        high=1_000_000,
        unit="steps",
    ),
    _action("kill", "Stop with no ramp, which may lose steps", at_rest=False),
)
