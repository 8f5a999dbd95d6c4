"""What the fields of a motor record say about a move: before it, and after."""

from ioc.motor import coordinates
from ioc.motor.fields import Severity
from ioc.motor.steps import Cause, Shortfall
from ioc.motor.values import Values


def objection(values: Values, target: float) -> Shortfall | None:
    unpowered = "" if values.powered else "the motor's power is off (CNEN)"
    if reason := values.unavailable or values.hold or unpowered:
        return Shortfall(Cause.BLOCKED, f"Refused: {reason}")
    if values.severity >= Severity.INVALID:
        return Shortfall(Cause.UNAVAILABLE, "Refused: it is in INVALID alarm")
    dial, step = coordinates.to_dial(values, target), abs(values.step_size)
    way = dial - values.dial_readback
    if abs(way) < step / 2:
        return None
    reason = coordinates.violation(values, dial)
    if not reason and abs(values.backlash) >= step and way * values.backlash < 0:
        reason = coordinates.violation(values, dial - values.backlash, "The backlash point")
    if reason:
        return Shortfall(Cause.LIMIT, f"Refused: {reason}")
    if switch := switch_ahead(values, target):
        return Shortfall(Cause.BLOCKED, f"Refused: it is on its {switch} limit switch")
    return None


def switch_ahead(values: Values, target: float) -> str:
    if target > values.readback:
        return "high" * values.high_switch
    return "low" * values.low_switch


def shortfall(values: Values, target: float, tolerance: float) -> str:
    """Why a motor that has come to rest has not arrived, if it has not."""
    if abs(values.readback - target) <= tolerance * (1 + 1e-6):
        return ""
    place = f"at {values.show(values.readback)}, short of {values.show(target)}"
    if switch := switch_ahead(values, target):
        return f"Stopped by its {switch} limit switch {place}"
    if values.limit_violated:
        return f"Refused by its soft limits {place}"
    if abs(values.target - target) > abs(values.step_size):
        return f"Stopped {place}"
    return f"Ended {place} by more than its RDBD"
