"""Speeds and ramps: their couplings and clamps, and the profiles made from them."""

from drivers.contract import Capabilities, Profile
from ioc.motor.values import Values

# Each speed in turns a second, and its twin in units a second.
PER_TURN = {"S": "VELO", "SBAS": "VBAS", "SMAX": "VMAX", "SBAK": "BVEL"}
CLAMPED = ("VELO", "BVEL", "JVEL", "HVEL")
FIELDS = frozenset({*PER_TURN, *PER_TURN.values(), *CLAMPED, "ACCL", "ACCS", "ACCU", "BACC", "JAR"})

DEFAULT_STEPS_PER_S = 1000
FALLBACK_RAMP_S = 0.1


def put(values: Values, field: str, value: float) -> None:
    if field in PER_TURN:
        field, value = PER_TURN[field], value * abs(values.turn_size)
    values[field] = max(value, 0)
    if values.max_speed and values.base_speed > values.max_speed:
        values.base_speed = values.max_speed = values[field]
    by_acceleration = field == "ACCS" or (field != "ACCL" and values.acceleration_is_fixed)
    reconcile(values, bool(by_acceleration))


def reconcile(values: Values, by_acceleration: bool) -> None:
    """Clamp the speeds, and work out the ramp time from the acceleration or the other way."""
    for field in CLAMPED:
        speed = max(values[field], values.base_speed)
        values[field] = min(speed, values.max_speed or speed)
    for per_turn, field in PER_TURN.items():
        values[per_turn] = values[field] / abs(values.turn_size)
    rise = _rise(values, values.speed)
    if by_acceleration and values.acceleration > 0 and rise:
        values.ramp_s = rise / values.acceleration
    else:
        values.ramp_s = values.ramp_s or FALLBACK_RAMP_S
        if rise or not by_acceleration:
            values.acceleration = rise / values.ramp_s
    values.backlash_ramp_s = values.backlash_ramp_s or FALLBACK_RAMP_S
    values.jog_acceleration = values.jog_acceleration or values.jog_speed / FALLBACK_RAMP_S


def rescale(values: Values, factor: float) -> None:
    """Keep the turns a second when the size of a turn is multiplied by `factor`."""
    for field in PER_TURN.values():
        values[field] *= abs(factor)
    reconcile(values, bool(values.acceleration_is_fixed))


def fill_in(values: Values, can: Capabilities) -> None:
    """Give every speed that the configuration left at 0 a value that works."""
    step = abs(values.step_size)
    for per_turn, field in PER_TURN.items():
        values[field] = max(values[per_turn] * abs(values.turn_size) or values[field], 0)
    values.max_speed = values.max_speed or can.max_steps_per_s * step
    values.base_speed = min(values.base_speed, values.max_speed)
    slowest = can.min_steps_per_s * step
    values.speed = values.speed or min(max(DEFAULT_STEPS_PER_S * step, slowest), values.max_speed)
    values.backlash_speed = values.backlash_speed or values.speed
    values.jog_speed = values.jog_speed or values.speed
    values.home_speed = values.home_speed or max(values.base_speed or values.speed / 2, slowest)
    values.ramp_s = max(values.ramp_s, 0) or FALLBACK_RAMP_S
    values.backlash_ramp_s = max(values.backlash_ramp_s, 0)
    values.jog_acceleration = max(values.jog_acceleration, 0) or values.speed / values.ramp_s
    reconcile(values, by_acceleration=values.acceleration > 0)


def ramped(values: Values, speed: float, ramp_s: float) -> Profile:
    return accelerated(values, speed, _rise(values, speed) / ramp_s)


def accelerated(values: Values, speed: float, acceleration: float) -> Profile:
    step = abs(values.step_size)
    return Profile(speed / step, acceleration / step, min(values.base_speed, speed) / step)


def _rise(values: Values, speed: float) -> float:
    """The change of speed over a ramp."""
    return speed - values.base_speed if speed > values.base_speed else speed
