"""The settings of a virtual axis: those that follow its motors, and its two sets of limits."""

import math
from collections.abc import Mapping

from ioc.motor import coordinates, speeds
from ioc.motor.drive import FAR_STEPS
from ioc.motor.fields import SAVED as SAVED_OF_ANY_AXIS
from ioc.motor.fields import FieldValue
from ioc.motor.values import Values

NO_LIMIT = 1e300  # not infinity, which no field may hold and no file could save
_NONE = {"DLLM": -NO_LIMIT, "DHLM": NO_LIMIT}
DEFAULTS: dict[str, FieldValue] = {"MRES": 1e-6, "RTRY": 0}  # its motors make their own retries
_OF_HARDWARE = "MRES SREV ERES RRES UEIP URIP RDBL RSTM HVEL PCOF ICOF DCOF CNEN".split()
SAVED = frozenset(SAVED_OF_ANY_AXIS).difference(_OF_HARDWARE)

# Each follows the motors unless one of these is given.
_FOLLOWING = {
    "MRES": ("MRES", "UREV"),
    "ERES": ("ERES",),
    "VELO": ("VELO", "S"),
    "ACCL": ("ACCL", "ACCS"),
    "ACCS": ("ACCL", "ACCS"),
    "JAR": ("JAR",),
    "EGU": ("EGU",),
}


def adopt(values: Values, given: Mapping[str, FieldValue]) -> None:
    """Turn the values of a newly configured record into those of a virtual axis."""
    values.defaults.unset |= {
        field for field, keys in _FOLLOWING.items() if not any(given.get(key) for key in keys)
    }
    values.defaults.speed_follows = "VELO" in values.defaults.unset
    values.own_limits = dict(_NONE)
    for user in ("LLM", "HLM"):
        dial = coordinates.dial_limit(values, user)
        if dial in given or user in given:
            values.own_limits[dial] = values[dial]
    show_limits(values)


def suggest(values: Values, fields: Mapping[str, FieldValue]) -> None:
    """Give these values to the fields that no one has chosen."""
    unset, speed = values.defaults.unset, speeds.configured(values)
    for field, value in fields.items():
        if field in unset:
            values[field] = value
    if "ERES" in unset:
        values.encoder_step_size = values.step_size
    values.turn_size = values.step_size * values.steps_per_turn
    if values.defaults.speed_follows:  # also beneath a client's VELO, which 0 may unset again
        speed = float(fields.get("VELO", speed or values.speed))
    speeds.take_as_configured(values, speed)
    if "JAR" in unset:
        values.jog_acceleration = values.jog_speed / values.ramp_s
    speeds.reconcile(values, by_acceleration=False)
    coordinates.set_target(values, values.dial_target, values.target)


def choose_limit(values: Values, field: str) -> None:
    """DHLM or DLLM has just been written."""
    values.own_limits[field] = values[field]
    show_limits(values)


def show_limits(values: Values) -> None:
    """The narrower of the axis's own limits, and what its motors can reach."""
    (reach_low, reach_high), own = values.reach, values.own_limits
    if not any(own.values()):  # none, as on any record
        own = _NONE
    low, high = max(own["DLLM"], reach_low), min(own["DHLM"], reach_high)
    if (low, high) == (-NO_LIMIT, NO_LIMIT):
        low = high = 0.0
    elif low == high == 0:
        high = math.ulp(1.0)  # two zeros would mean no limits
    far = abs(values.step_size) * FAR_STEPS
    values.dial_low_limit, values.dial_high_limit = max(low, -far), min(high, far)
    coordinates.follow_dial_limits(values)
