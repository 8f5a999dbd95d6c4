"""The settings and readings of an SMSIPC card and of its motors."""

from functools import partial

from drivers.links.serial_line import URL
from drivers.parameter import Access, Parameter, named_bits
from drivers.smsipc.protocol import ADDRESSES, MAX_COUNT, MICROSTEPS, TOP_COUNT, Read, Status

_dangerous = partial(Parameter, dangerous=True, at_rest=True)

CONTROLLER = (
    URL,
    Parameter(
        "address",
        int,
        Access.CONFIG,
        "Set on the card's hex switches; motor n answers at this + n",
        default=0x40,
        low=ADDRESSES[0],
        high=ADDRESSES[-1],
    ),
    Parameter(
        "origin",
        int,
        Access.CONFIG,
        "The count that stands for position 0",
        default=500_000,
        low=0,
        high=TOP_COUNT,
        unit="steps",
    ),
    Parameter(
        "timeout_s",
        float,
        Access.CONFIG,
        "How long to wait for a reply, beyond its time on the wire",
        default=0.1,
        low=0.005,
        high=2,
        unit="s",
    ),
    Parameter("firmware", int, Access.READING, "Firmware version"),
    Parameter(
        "switches_swapped",
        bool,
        Access.READING,
        "The firmware swaps the switch bits, and the driver undoes it",
    ),
    _dangerous(
        "reset", bool, Access.ACTION, "Reset the card, keeping all six positions", cuts_power=True
    ),
    _dangerous("store", bool, Access.ACTION, "Write the settings and counters to EEPROM"),
)


def _card_limit(name: str, words: str) -> Parameter:
    return Parameter(
        name,
        int,
        Access.SETTING,
        f"The card's {words} limit, as a position",
        low=-TOP_COUNT,
        high=TOP_COUNT,
        unit="steps",
        at_rest=True,
    )


AXIS = (
    _dangerous("microsteps", int, Access.SETTING, "Steps in a full step", choices=MICROSTEPS),
    Parameter(
        "prescaler",
        int,
        Access.SETTING,
        "Clock prescaler; 0 picks the best one for each speed",
        default=0,
        low=0,
        high=7,
    ),
    _card_limit("card_min", "lower"),
    _card_limit("card_max", "upper"),
    Parameter(
        "stall_below",
        int,
        Access.SETTING,
        "Stop if the load indicator is below this at full speed; 0 is off",
        default=0,
        low=0,
        high=7,
    ),
    Parameter(
        "ignored_bits",
        int,
        Access.CONFIG,
        "Fault and card limit bits of the status word that are stuck, and to be ignored",
        default=0,
        low=0,
        high=0xFFFF,
    ),
    _dangerous(
        "user_value",
        int,
        Access.EXPLICIT,
        "A number of your own, kept in EEPROM",
        low=0,
        high=MAX_COUNT,
    ),
    Parameter("load", int, Access.READING, "Load indicator, 0..7; lower is more load"),
    Parameter("counter", int, Access.READING, "The card's unsigned counter", unit="steps"),
    Parameter("target_count", int, Access.READING, "The card's target register", unit="steps"),
    Parameter(
        "status_word",
        int,
        Access.READING,
        "The status bits as the card sends them",
        bits=named_bits(Status),
    ),
    Parameter("speed_code", int, Access.READING, "Speed register, 1..255"),
    Parameter("ramp_code", int, Access.READING, "Acceleration register, 1..30"),
    Parameter("prescaler_code", int, Access.READING, "Prescaler register, 1..7"),
)

# The axis parameters that are a register as it stands.
REGISTERS = {
    "user_value": Read.USER_VALUE,
    "load": Read.LOAD,
    "counter": Read.COUNTER,
    "target_count": Read.TARGET,
    "status_word": Read.STATUS,
    "speed_code": Read.SPEED,
    "ramp_code": Read.RAMP,
    "prescaler_code": Read.PRESCALER,
}
