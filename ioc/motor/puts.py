"""What a client's put does to a motor."""

import asyncio
from collections.abc import Callable

from ioc.motor import coordinates, settings
from ioc.motor.fields import FIELDS, FieldValue, Spmg
from ioc.motor.motor import BUTTONS, Motor
from ioc.motor.requests import JOGS, POSITIONS, TARGETS, Completion, Requests
from ioc.motor.settings import PutError
from ioc.motor.steps import Cause, Leg, Phase, Shortfall


class Puts:
    """`act` is told of each setting written, since some reach beyond the record, like CNEN."""

    def __init__(self, motor: Motor, act: Callable[[str], Completion]) -> None:
        self._motor, self._values, self._act = motor, motor.values, act
        self.closed = False
        self._requests = Requests(motor)

    def put(self, field: str, value: object, waits: bool = False) -> Completion:
        """Apply a put, or raise `PutError`. Return a future if it may still be under way."""
        try:
            self._motor.health.complaint = ""
            return self._put(field, self._checked(field, value), waits)
        except PutError as error:
            raise self._motor.refused(field, str(error)) from None
        finally:
            self._values.repost(field)  # so that a screen drops what was typed into it
            self._motor.publish()

    def stop(self, why: str) -> None:
        self._requests.drop_queued()
        self._motor.halt(why)
        self._motor.publish()

    def set_able(self, disabled: bool) -> None:
        """Bar or allow both puts and motion, as the motor module's `_able` record does."""
        values = self._values
        values.puts_disabled = disabled
        if not values.interlock:
            values.disable_input = values.disable_value if disabled else not values.disable_value
        if disabled:
            self._stop_if_busy("being disabled")
        self._motor.publish()

    def interlock(self, value: int | None, link: str) -> None:
        """Take the value behind SDIS; None if it is not to be had, which disables the axis."""
        values = self._values
        values.interlock = link
        values.disable_input = values.disable_value if value is None else value
        lost = f"Disabled: the interlock SDIS '{link}' is not connected" if value is None else ""
        self._motor.health.interlock_lost = lost
        if values.disabled:
            self._stop_if_busy(f"the interlock {link}")
        self._motor.publish()

    def _checked(self, field: str, value: object) -> FieldValue:
        if self.closed:
            raise PutError("the IOC is shutting down")
        if not FIELDS[field].writable:
            raise PutError("it is read-only")
        try:
            parsed = FIELDS[field].parse(value)
        except ValueError as error:
            raise PutError(str(error)) from None
        stops = field == "STOP" or (field in JOGS and not parsed)
        stops |= field == "SPMG" and parsed == Spmg.STOP
        if self._values.puts_disabled and field != "DISP" and not stops:
            raise PutError("puts are disabled by DISP")
        return parsed

    def _put(self, field: str, value: FieldValue, waits: bool) -> Completion:
        if field in TARGETS or field in BUTTONS:
            assert not isinstance(value, str)
            if value or field in POSITIONS:
                return self._requests.submit(field, value, waits)
            self._requests.release(field)
        elif field == "STOP":
            if value:
                self.stop("STOP")
        elif field == "SPMG":
            self._set_go_mode(Spmg(int(value)))
        elif field == "SYNC":
            if value and self._motor.motion.phase is Phase.IDLE:
                coordinates.sync_target(self._values)
        else:
            self._change(field, value)
            if waits and field in settings.RESOLUTION and self._motor.redefining:
                self._motor.waiting.append(asyncio.get_running_loop().create_future())
                return self._motor.waiting[-1]
            return self._act(field)
        return None

    def _change(self, field: str, value: FieldValue) -> None:
        motor, values = self._motor, self._values
        busy = motor.motion.phase is not Phase.IDLE
        if field in (*settings.RESOLUTION, "URIP", "RRES", "RDBL") and value != values[field]:
            if busy and not motor.redefining:
                raise PutError("the axis is moving")
            if field in settings.RESOLUTION:
                self._change_resolution(field, float(value))
                return
        if field == "CNEN" and not value and not motor.axis.capabilities.enable:
            raise PutError("this controller cannot switch its power stage")
        if field == "DISA" and values.interlock:
            raise PutError(f"it follows SDIS '{values['SDIS']}'")
        if field != "PROC":
            motor.health.complaint = settings.put(values, field, value, motor.axis.capabilities)
        if field in ("DIR", "RRES"):
            motor.show_readback()
        if field in settings.LIMITS:
            self._limits_changed()
        elif field == "DISV" and motor.health.interlock_lost:
            values.disable_input = values.disable_value
        elif field in ("DISA", "DISV") and values.disabled:
            self._stop_if_busy("being disabled")
        elif field == "CNEN" and not value:
            self._stop_if_busy("CNEN")
        elif field in ("JVEL", "JAR", "DIR") and motor.motion.phase is Phase.JOGGING:
            motor.motion.start(motor.planner.jog(motor.jog_direction))

    def _change_resolution(self, field: str, value: float) -> None:
        """As in the C record, the dial position stays in Use mode and the count in Set mode."""
        motor, values, can = self._motor, self._values, self._motor.axis.capabilities
        size = settings.step_size_after(values, field, value)
        keeps_dial = not (values.calibrating or values.uses_outside_encoder or motor.position.doubt)
        steps = values.counter
        if keeps_dial:
            steps = round(values.dial_readback / size)
        if steps != values.counter:
            if motor.health.offline:
                raise PutError("the controller cannot take the new count now")
            if not can.holds(steps):
                raise PutError(f"the position would be {steps} steps, outside the counter")
        settings.put(values, field, value, can)
        if steps != values.counter:
            coordinates.set_target(values, values.dial_target, values.target)
            motor.redefine(steps)
        else:
            motor.show_readback()
            coordinates.sync_target(values)

    def _limits_changed(self) -> None:
        motor, step = self._motor, self._motor.motion.step
        if not coordinates.has_limits(self._values):
            self._values.limit_violated = False
        if motor.motion.phase is Phase.JOGGING:
            motor.motion.start(motor.planner.jog(motor.jog_direction))
        elif isinstance(step, Leg) and not motor.homing:
            reason = motor.planner.trespass(step)
            if reason:
                motor.motion.abort(Shortfall(Cause.LIMIT, f"Stopped by a new limit. {reason}"))

    def _set_go_mode(self, mode: Spmg) -> None:
        motor, motion = self._motor, self._motor.motion
        self._values.go_mode = self._values["LSPG"] = mode
        if mode is Spmg.STOP:
            self.stop("SPMG")
        elif mode is not Spmg.PAUSE:
            motion.resume()
        elif motion.is_move:
            motion.start(motor.planner.move(), pausable=True)
        else:
            self._stop_if_busy("SPMG")

    def _stop_if_busy(self, why: str) -> None:
        if self._motor.motion.phase is not Phase.IDLE:
            self.stop(why)
