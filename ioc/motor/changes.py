"""What a change of a setting does to the axis, and to any motion that is under way."""

from collections.abc import Callable

from ioc.motor import coordinates, settings
from ioc.motor.fields import FieldValue
from ioc.motor.motion import Motion
from ioc.motor.parts import Part, State
from ioc.motor.settings import PutError
from ioc.motor.steps import Cause, Leg, Phase, Shortfall


class Changes(Part):
    def __init__(self, state: State, motion: Motion, stop_if_busy: Callable[[str], None]) -> None:
        super().__init__(state)
        self._motion, self._stop_if_busy = motion, stop_if_busy

    def apply(self, field: str, value: FieldValue) -> None:
        """Raises `PutError`, and has then changed nothing."""
        values = self._values
        if field in (*settings.RESOLUTION, "URIP", "RRES", "RDBL") and value != values[field]:
            if self._motion.may_move:
                raise PutError("the axis is moving")
            if field in settings.RESOLUTION and not values.virtual:
                self._change_resolution(field, float(value))
                return
        if field == "CNEN" and not value and not self._drive.capabilities.enable:
            raise PutError("this controller cannot switch its power stage")
        if field == "DISA" and values.interlock:
            raise PutError(f"it follows SDIS '{values['SDIS']}'")
        if field != "PROC":
            self._health.complaint = settings.put(values, field, value, self._drive.capabilities)
        if field in ("DIR", "RRES"):
            self._readback.show()
        if field in settings.LIMITS:
            self._limits_changed()
        elif field == "DISV" and self._health.interlock_lost:
            values.disable_input = values.disable_value
        elif field in ("DISA", "DISV") and values.disabled:
            self._stop_if_busy("being disabled")
        elif field == "CNEN" and not value:
            self._stop_if_busy("CNEN")
        elif field in ("JVEL", "JAR", "DIR") and self._motion.phase is Phase.JOGGING:
            self._motion.jog()

    def _change_resolution(self, field: str, value: float) -> None:
        """As in the C record, the dial position stays in Use mode and the count in Set mode."""
        values, can = self._values, self._drive.capabilities
        size = settings.step_size_after(values, field, value)
        keeps_dial = not (values.calibrating or values.uses_outside_encoder or self._position.doubt)
        steps = round(values.dial_readback / size) if keeps_dial else values.counter
        if steps != values.counter:
            if self._health.offline:
                raise PutError("the controller cannot take the new count now")
            if not can.holds(steps):
                raise PutError(f"the position would be {steps} steps, outside the counter")
        self._position.homed &= size == values.step_size  # the mark is elsewhere on the new dial
        settings.put(values, field, value, can)
        if steps != values.counter:
            coordinates.set_target(values, values.dial_target, values.target)
            self._motion.redefine(steps)
        else:
            self._readback.show()
            coordinates.sync_target(values)

    def _limits_changed(self) -> None:
        step = self._motion.step
        if not coordinates.has_limits(self._values):
            self._values.limit_violated = False
        if self._motion.phase is Phase.JOGGING:
            self._motion.jog()
        elif isinstance(step, Leg) and not self._motion.homing:
            reason = self._motion.planner.trespass(step)
            if reason:
                self._motion.abort(Shortfall(Cause.LIMIT, f"Stopped by a new limit. {reason}"))
