"""Settings: how a record starts out from its configuration, and what a put does to the rest."""

import math
from collections.abc import Iterable, Mapping

from drivers.contract import Capabilities
from ioc.motor import coordinates, derived, speeds
from ioc.motor.fields import FIELDS, INERT, FieldValue
from ioc.motor.values import Values

RESOLUTION = ("MRES", "UREV", "SREV")
LIMITS = ("HLM", "LLM", "DHLM", "DLLM")
GAINS = ("PCOF", "ICOF", "DCOF")
TWEAK_STEPS = 100
MAX_PRECISION = 15

MODE_BUTTONS = {"SSET": ("SET", 1), "SUSE": ("SET", 0), "FOF": ("FOFF", 1), "VOF": ("FOFF", 0)}
_BOUNDS = {
    "FRAC": (0.1, 1.5),
    "NTMF": (2, math.inf),
    **dict.fromkeys(GAINS, (0, 1)),
    **dict.fromkeys(("DLY", "SPDB", "RTRY"), (0, math.inf)),
}
_SOFT_BINDING = "DTYP OUT RDBL RRES URIP RINP DINP STOO RLNK".split()
_STEP_SIZES = (1e-30, 1e30)  # beyond these the arithmetic overflows


def is_step_size(size: float) -> bool:
    return _STEP_SIZES[0] < abs(size) < _STEP_SIZES[1]


class PutError(ValueError):
    """The put is refused, and nothing has changed."""


def configured(fields: Mapping[str, FieldValue], can: Capabilities) -> Values:
    """Make the values of a record at start-up. Twins, such as UREV and MRES, settle as in C."""
    values = Values()
    for field, value in fields.items():
        values[field] = _bounded(field, value)
    if values.steps_per_turn <= 0:
        values.steps_per_turn = 200
    if fields.get("UREV"):
        values.step_size = values.turn_size / values.steps_per_turn
    values.step_size = values.step_size or 1.0
    values.turn_size = values.step_size * values.steps_per_turn
    if not fields.get("ERES"):
        values.encoder_step_size = values.step_size
    if not fields.get("RDBD"):
        values.defaults.unset.add("RDBD")
        follow_tolerance(values, can)
    speeds.fill_in(values, can)
    _settle(values, can)
    for field in ("HLM", "LLM"):
        if field in fields and coordinates.dial_limit(values, field) not in fields:
            coordinates.set_user_limit(values, field, float(fields[field]))
    if "PREC" not in fields:
        values.defaults.unset.add("PREC")
    if not values.tweak:
        values.defaults.unset.add("TWV")
    _follow_step_size(values)
    return values


def virtual(fields: Mapping[str, FieldValue], can: Capabilities) -> Values:
    """As `configured`, for a record on a `DerivedDrive`."""
    values = configured({**derived.DEFAULTS, **fields}, can)
    derived.adopt(values, fields)
    return values


def chosen(values: Values, fields: Iterable[str]) -> dict[str, FieldValue]:
    """Those of `fields` that are to be saved. An unset VMAX is 0, as in the C record."""
    following = values.defaults.unset | {"DISA"} if values.interlock else values.defaults.unset
    kept = {field: values[field] for field in fields if field not in following} | values.own_limits
    return kept | {"VMAX": 0.0} if "VMAX" in following else kept


def overlay(values: Values, saved: Mapping[str, FieldValue], can: Capabilities) -> None:
    """Lay saved settings over configured ones. They were consistent, so none rescales another."""
    for field, value in saved.items():
        values[field] = _bounded(field, value)
    values.turn_size = values.step_size * values.steps_per_turn
    speeds.restore(values, saved, can)
    _settle(values, can)
    values.defaults.unset -= saved.keys() - {"VMAX"}
    for field in saved.keys() & values.own_limits.keys():
        values[field] = saved[field]
        derived.choose_limit(values, field)
    _follow_step_size(values)


def put(values: Values, field: str, value: FieldValue, can: Capabilities) -> str:
    """Write a field that commands nothing, with all that follows from it. Return any remark."""
    _check(values, field, value, can)
    if isinstance(value, str):
        values[field] = value
        values.defaults.unset.discard(field)
    elif field in speeds.FIELDS:
        return speeds.put(values, field, value, can)
    elif field in RESOLUTION:
        if not values.virtual:  # whose is unchanged
            _put_resolution(values, field, value)
    elif field in ("HLM", "LLM"):
        coordinates.set_user_limit(values, field, value)
    elif field in MODE_BUTTONS:
        mode, choice = MODE_BUTTONS[field]
        values[mode] = choice
    else:
        values[field] = _bounded(field, value)
        values.defaults.unset.discard(field)
        _follow(values, field)
    if field in LIMITS and values.virtual:
        dial = field if field.startswith("D") else coordinates.dial_limit(values, field)
        derived.choose_limit(values, dial)
    _follow_step_size(values)
    return ""


def follow_tolerance(values: Values, can: Capabilities) -> None:
    """An RDBD that no one has chosen suits the window that the controller really has."""
    if "RDBD" in values.defaults.unset:
        values.retry_deadband = abs(values.step_size) * (can.tolerance_steps + 1)


def step_size_after(values: Values, field: str, value: float) -> float:
    """The step size that a put to MRES, UREV or SREV would give."""
    if field == "SREV" and value <= 0:
        raise PutError(f"{value} steps a turn is not possible")
    size = {"MRES": value, "UREV": value / values.steps_per_turn}.get(field)
    size = values.turn_size / value if size is None else size
    if not is_step_size(size):
        raise PutError(f"a step size of {size:g} is not possible")
    return size


def _settle(values: Values, can: Capabilities) -> None:
    values.retry_deadband = max(values.retry_deadband, abs(values.step_size))
    values.uses_encoder &= not _encoder_problem(values, can) and not values.uses_outside_encoder
    values.powered |= not can.enable
    values["LSPG"] = values.go_mode
    coordinates.follow_dial(values)


def _follow_step_size(values: Values) -> None:
    """Unless they have been set, PREC shows one step, and a tweak is a short way."""
    step, unset = abs(values.step_size), values.defaults.unset
    if values.virtual:
        return  # they follow its motors' steps
    if "PREC" in unset:
        values.precision = min(max(math.ceil(-math.log10(step) - 1e-9), 0), MAX_PRECISION)
    if "TWV" in unset:
        span = values.dial_high_limit - values.dial_low_limit
        steps = min(span / step / 10, TWEAK_STEPS) if span > 0 else TWEAK_STEPS
        values.tweak = float(f"{max(round(steps), 1) * step:.12g}")


def _bounded(field: str, value: FieldValue) -> FieldValue:
    if field not in _BOUNDS or isinstance(value, str):
        return value
    low, high = _BOUNDS[field]
    return min(max(value, low), high)


def _check(values: Values, field: str, value: FieldValue, can: Capabilities) -> None:
    if values.soft and field == "LOCK":
        return
    if values.soft and field in _SOFT_BINDING and value != values[field]:
        raise PutError("the configuration gives a soft motor its links")
    if field in INERT and value not in (values[field], FIELDS[field].default):
        raise PutError(f"it has no effect here: {INERT[field]}")
    if field in ("OUT", "RTYP") and value != values[field]:
        raise PutError(INERT[field])
    if values.virtual and field in (*RESOLUTION, "URIP", "UEIP") and value != values[field]:
        raise PutError("a virtual axis takes its position from its motors")
    if field in GAINS and value and not can.gains:
        raise PutError("this controller has no servo loop")
    if field == "UEIP" and value and (problem := _encoder_problem(values, can)):
        raise PutError(problem)
    if field == "ERES" and values.uses_encoder and value != values.step_size:
        raise PutError("with UEIP the encoder's counts are the steps, so ERES must equal MRES")


def _encoder_problem(values: Values, can: Capabilities) -> str:
    if not can.encoder:
        return "this controller has no encoder input; see URIP for an outside one"
    if values.encoder_step_size != values.step_size:
        return "the encoder's counts are the steps, so ERES must equal MRES"
    return ""


def _follow(values: Values, field: str) -> None:
    if field == "DIR" and not values.offset_frozen:
        coordinates.calibrate(values, values.target)
    elif field in ("DIR", "OFF"):
        coordinates.follow_dial(values)
    elif field in ("DHLM", "DLLM"):
        coordinates.follow_dial_limits(values)
    elif field == "RDBD":
        values.retry_deadband = max(values.retry_deadband, abs(values.step_size))
    elif field == "ERES":
        values.encoder_step_size = values.encoder_step_size or values.step_size
    elif field in ("UEIP", "URIP") and values[field]:
        values["URIP" if field == "UEIP" else "UEIP"] = 0


def _put_resolution(values: Values, field: str, value: float) -> None:
    old_step, old_turn = values.step_size, values.turn_size
    values.step_size = step_size_after(values, field, value)
    values[field] = value
    if field == "MRES":
        values.turn_size = value * values.steps_per_turn
    if values.uses_encoder:
        values.encoder_step_size = values.step_size
    values.retry_deadband = max(values.retry_deadband, abs(values.step_size))
    if field == "SREV":
        coordinates.follow_dial_limits(values)  # finer steps on the same stage: no length changes
    else:
        speeds.rescale(values, values.turn_size / old_turn)
        coordinates.rescale_limits(values, values.step_size / old_step)
