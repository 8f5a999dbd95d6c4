"""Speeds and ramps: their couplings and clamps, and the profiles made from them."""

import math
from collections.abc import Collection

from drivers.contract import Capabilities, Profile
from ioc.motor.twins import IN_TURNS
from ioc.motor.values import Values

PER_TURN = {per_turn: field for field, per_turn in IN_TURNS.items()}
CLAMPED = ("VELO", "BVEL", "JVEL", "HVEL")
FIELDS = frozenset({*PER_TURN, *PER_TURN.values(), *CLAMPED, "ACCL", "ACCS", "ACCU", "BACC", "JAR"})

DEFAULT_STEPS_PER_S = 1000
FALLBACK_RAMP_S = 0.1
_SHARES = {"BVEL": 1, "JVEL": 1, "HVEL": 0.5}  # of VELO, for a speed that is not configured


def put(values: Values, field: str, value: float, can: Capabilities) -> str:
    """Return what the client should know, if the speed will not be the one asked for."""
    if field in PER_TURN:
        field, value = PER_TURN[field], value * abs(values.turn_size)
    values[field] = max(value, 0)
    if field == "VMAX":
        _choose_limit(values, values.max_speed)
    elif field == "VELO" and values.speed:
        _adopt_speed(values, can)
    elif field == "VELO" and values.virtual:
        values.defaults.unset.add(field)
        value = values.speed = configured(values)
    else:
        values.defaults.unset -= {"ACCL", "ACCS"} if field in ("ACCL", "ACCS") else {field}
    if values.base_speed > limit(values):
        values.base_speed = values.max_speed = values[field]
    by_acceleration = field == "ACCS" or (field != "ACCL" and values.acceleration_is_fixed)
    reconcile(values, bool(by_acceleration))
    return _remark(values, field, value, can) if field in CLAMPED else ""


def configured(values: Values) -> float:
    return values.defaults.configured_speed * abs(values.turn_size)


def limit(values: Values) -> float:
    """An unset VMAX only shows the highest speed that was set, and bounds nothing."""
    return math.inf if "VMAX" in values.defaults.unset else values.max_speed


def reconcile(values: Values, by_acceleration: bool) -> None:
    """Clamp the speeds, and work out the ramp time from the acceleration or the other way."""
    for field in CLAMPED:
        values[field] = min(max(values[field], values.base_speed), limit(values))
    if "VMAX" in values.defaults.unset:
        # Clients run up to a fly scan at VMAX. A slow scan must not bar the next, faster one.
        highest, least = max(values[field] for field in CLAMPED), configured(values)
        values.max_speed = highest if math.isclose(highest, least) else max(highest, least)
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
    for field in {*PER_TURN.values(), *(_SHARES.keys() & values.defaults.unset)}:
        values[field] *= abs(factor)
    reconcile(values, bool(values.acceleration_is_fixed))


def fill_in(values: Values, can: Capabilities) -> None:
    """Give every speed that the configuration left at 0 a value that works."""
    step = abs(values.step_size)
    for per_turn, field in PER_TURN.items():
        values[field] = max(values[per_turn] * abs(values.turn_size) or values[field], 0)
    values.defaults.configured_speed = values.speed / abs(values.turn_size)
    values.defaults.controller_speed = can.max_steps_per_s / values.steps_per_turn
    _choose_limit(values, values.max_speed)
    values.base_speed = min(values.base_speed, limit(values))
    usual = min(max(DEFAULT_STEPS_PER_S, can.min_steps_per_s), can.max_steps_per_s) * step
    values.speed = values.speed or min(usual, limit(values))
    values.defaults.unset |= {field for field in _SHARES if not values[field]}
    _follow_speed(values, values.speed, can)
    values.ramp_s = max(values.ramp_s, 0) or FALLBACK_RAMP_S
    values.backlash_ramp_s = max(values.backlash_ramp_s, 0)
    values.jog_acceleration = max(values.jog_acceleration, 0) or values.speed / values.ramp_s
    reconcile(values, by_acceleration=values.acceleration > 0)


def restore(values: Values, saved: Collection[str], can: Capabilities) -> None:
    """Settle the speeds, after the fields in `saved` have been given their saved values."""
    defaults = values.defaults
    if "VMAX" in saved:
        # Release 1.0 took the controller's top speed for an unset VMAX, and saved or exported it.
        tops = (
            defaults.controller_speed * abs(values.turn_size),
            can.max_steps_per_s * abs(values.step_size),
        )
        is_top = "VMAX" in defaults.unset and any(math.isclose(values.max_speed, t) for t in tops)
        _choose_limit(values, 0 if is_top else values.max_speed)
    defaults.unset -= _SHARES.keys() & saved
    if "MRES" in saved or "SREV" in saved:
        _follow_speed(values, configured(values) or values.speed, can)
    if "VELO" in saved and values.speed:
        _adopt_speed(values, can)
    values.base_speed = min(values.base_speed, limit(values))
    reconcile(values, bool(values.acceleration_is_fixed))


def take_as_configured(values: Values, speed: float) -> None:
    """The speeds that no one has chosen follow this one."""
    values.defaults.configured_speed = speed / abs(values.turn_size)
    for field in _SHARES.keys() & values.defaults.unset:
        values[field] = speed * _SHARES[field]


def ramped(values: Values, speed: float, ramp_s: float) -> Profile:
    return accelerated(values, speed, _rise(values, speed) / ramp_s)


def accelerated(values: Values, speed: float, acceleration: float) -> Profile:
    step = abs(values.step_size)
    return Profile(speed / step, acceleration / step, min(values.base_speed, speed) / step)


def _choose_limit(values: Values, speed: float) -> None:
    (values.defaults.unset.discard if speed > 0 else values.defaults.unset.add)("VMAX")


def _adopt_speed(values: Values, can: Capabilities) -> None:
    """The first VELO that anyone chooses replaces our guess at the other speeds too."""
    values.defaults.unset.discard("VELO")
    if not (values.defaults.configured_speed or values.virtual):
        _follow_speed(values, values.speed, can)
        values.defaults.unset -= _SHARES.keys()


def _follow_speed(values: Values, speed: float, can: Capabilities) -> None:
    step = abs(values.step_size)
    speed = min(speed, limit(values), can.max_steps_per_s * step)
    for field in _SHARES.keys() & values.defaults.unset:
        values[field] = max(speed * _SHARES[field], min(can.min_steps_per_s * step, speed))


def _remark(values: Values, field: str, asked: float, can: Capabilities) -> str:
    speed, top = values[field], can.max_steps_per_s * abs(values.step_size)
    if speed > top and not math.isclose(speed, top):
        bound, speed = "the controller's top speed", top
    elif not math.isclose(speed, max(asked, 0)):
        bound = "VMAX" if speed < asked else "VBAS"
    else:
        return ""
    return f"{field} {asked:.10g} is limited to {values.show(speed)}/s by {bound}"


def _rise(values: Values, speed: float) -> float:
    """The change of speed over a ramp."""
    return speed - values.base_speed if speed > values.base_speed else speed
