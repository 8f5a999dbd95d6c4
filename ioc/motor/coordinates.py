"""User, dial and raw coordinates, and the soft limits in each.

user = dial * direction + offset        dial = raw * step size
"""

import math

from ioc.motor.values import Values

_LONG = 2**31 - 1


def direction(values: Values) -> int:
    return -1 if values.reversed else 1


def raw_sense(values: Values) -> int:
    """+1 if the counter rises with the user position, otherwise -1."""
    return direction(values) * (1 if values.step_size > 0 else -1)


def to_user(values: Values, dial: float) -> float:
    return dial * direction(values) + values.offset


def to_dial(values: Values, user: float) -> float:
    return (user - values.offset) * direction(values) + 0.0  # adding 0.0 turns -0.0 into 0.0


def to_steps(values: Values, dial: float) -> int:
    """The nearest step; halves round away from zero, as in the C record."""
    steps = dial / values.step_size
    return int(math.copysign(min(abs(steps) + 0.5, 2**62), steps))


def as_long(steps: int) -> int:
    return max(-_LONG, min(steps, _LONG))


def set_target(values: Values, dial: float, user: float | None = None) -> None:
    """`user`, if a client gave it, is kept to the last digit."""
    values.target = values["LVAL"] = to_user(values, dial) if user is None else user
    values.dial_target = values["LDVL"] = dial
    values.raw_target = values["LRVL"] = as_long(to_steps(values, dial))
    _update_error(values)


def sync_target(values: Values) -> None:
    set_target(values, values.dial_readback)


def set_readback(values: Values, dial: float) -> None:
    values.readback = to_user(values, dial)
    values.dial_readback = dial + 0.0
    values.raw_readback = as_long(to_steps(values, dial))
    _update_error(values)


def _update_error(values: Values) -> None:
    values.dial_error = values.dial_target - values.dial_readback
    values.raw_error = as_long(to_steps(values, values.dial_error))


def calibrate(values: Values, user: float) -> None:
    """Change the offset, so that the dial target is called `user`."""
    values.offset = user - values.dial_target * direction(values)
    follow_dial(values, user)


def follow_dial(values: Values, target: float | None = None) -> None:
    """Work out the user coordinates again, after the offset or the direction has changed."""
    set_target(values, values.dial_target, target)
    set_readback(values, values.dial_readback)
    follow_dial_limits(values)


def follow_dial_limits(values: Values) -> None:
    dial = (values.dial_low_limit, values.dial_high_limit)
    values.low_limit, values.high_limit = (to_user(values, d) for d in dial[:: direction(values)])
    raw = dial if values.step_size > 0 else dial[::-1]
    values.raw_low_limit, values.raw_high_limit = (d / values.step_size + 0.0 for d in raw)


def dial_limit(values: Values, user_limit: str) -> str:
    return "DHLM" if (user_limit == "HLM") != values.reversed else "DLLM"


def set_user_limit(values: Values, field: str, user: float) -> None:
    other = "LLM" if field == "HLM" else "HLM"
    before = values[other]
    values[dial_limit(values, field)] = to_dial(values, user)
    follow_dial_limits(values)
    values[field], values[other] = user, before  # to the last digit


def rescale_limits(values: Values, factor: float) -> None:
    """Keep the limits at the same counts when the step size is multiplied by `factor`."""
    dial = (values.dial_low_limit * factor + 0.0, values.dial_high_limit * factor + 0.0)
    values.dial_low_limit, values.dial_high_limit = dial if factor > 0 else dial[::-1]
    follow_dial_limits(values)


def has_limits(values: Values) -> bool:
    return bool(values.dial_high_limit or values.dial_low_limit)


def side_outside(values: Values, dial: float) -> int:
    """+1 or -1 if `dial` is over a step beyond the high or the low user limit, otherwise 0."""
    slack = abs(values.step_size)
    above, below = dial > values.dial_high_limit + slack, dial < values.dial_low_limit - slack
    return has_limits(values) * direction(values) * (1 if above else -below)


def allowed_range(values: Values) -> tuple[float, float]:
    """The dial range open to a move: the limits, and the way back to them from outside."""
    if not has_limits(values):
        return -math.inf, math.inf
    here = values.dial_readback
    slack = abs(values.step_size) * 1e-6  # for rounding between user and dial
    return min(values.dial_low_limit, here) - slack, max(values.dial_high_limit, here) + slack


def violation(values: Values, dial: float, what: str = "Target") -> str:
    """Say why the soft limits forbid going to `dial`, if they do."""
    if values.dial_low_limit > values.dial_high_limit:
        low, high = values.show(values.low_limit), values.show(values.high_limit)
        return f"The soft limits are inverted: low {low} is above high {high}"
    least, most = allowed_range(values)
    if least <= dial <= most:
        return ""
    user = to_user(values, dial)
    side, limit = ("high", values.high_limit)
    if (dial > most) == bool(values.reversed):
        side, limit = "low", values.low_limit
    return f"{what} {values.show(user)} is beyond the {side} limit of {values.show(limit)}"
