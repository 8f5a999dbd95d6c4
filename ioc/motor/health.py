"""What is wrong with an axis, as an alarm, as status bits and in words."""

from dataclasses import dataclass

from drivers.contract import AxisStatus, Capabilities
from ioc.motor import coordinates
from ioc.motor.fields import Condition, Msta, Severity, Spmg
from ioc.motor.position import Position
from ioc.motor.steps import Phase
from ioc.motor.values import Values

# The threshold's field, its severity's field, and the side on which it alarms.
_THRESHOLDS = (
    (Condition.HIHI, "HHSV", 1),
    (Condition.LOLO, "LLSV", -1),
    (Condition.HIGH, "HSV", 1),
    (Condition.LOW, "LSV", -1),
)


@dataclass(slots=True)
class Health:
    offline: str = "Connecting"
    encoder_lost: str = ""
    interlock_lost: str = ""
    outcome: str = ""  # of the last request, until the next one is accepted
    outcome_alarm: Condition | None = None
    complaint: str = ""  # about the last put, until another one is accepted
    stop_waits: bool = False  # for a controller that is out of reach
    unstoppable: bool = False  # the controller has reported motion through every kind of stop

    def may_be_moving(self, position: Position) -> bool:
        """Although no request is under way."""
        return self.unstoppable or bool(self.offline and position.moving)

    def alarm(self, values: Values, status: AxisStatus, position: Position) -> tuple[int, int]:
        """Return the condition and severity of the worst alarm; of equals, the first."""
        if self.offline:
            return Condition.COMM, Severity.INVALID
        if self.encoder_lost:
            return Condition.LINK, Severity.INVALID
        if position.doubt and not values.uses_outside_encoder:
            return Condition.STATE, Severity.INVALID
        alarms: list[tuple[int, int]] = []
        if status.fault or self.unstoppable:
            alarms.append((Condition.STATE, Severity.MAJOR))
        if self.outcome_alarm:
            alarms.append((self.outcome_alarm, Severity.MAJOR))
        if self.interlock_lost:
            alarms.append((Condition.LINK, Severity.MAJOR))
        if values.disabled:
            alarms.append((Condition.DISABLE, values.disabled_severity))
        if side := _limit_in_alarm(values):
            alarms.append((Condition.HIGH if side > 0 else Condition.LOW, values.switch_severity))
        for condition, severity, sign in _THRESHOLDS:
            if values[severity] and (values.readback - values[condition.name]) * sign >= 0:
                alarms.append((condition, values[severity]))
        return max(alarms, key=lambda alarm: alarm[1], default=(0, 0))

    def message(self, values: Values, status: AxisStatus, position: Position) -> str:
        doubt = ""
        if position.doubt and not values.uses_outside_encoder:
            doubt = f"Position unknown: {position.doubt}. Home it, or SET it"
        reasons = [self._about_stop(position), self.offline, self.encoder_lost, doubt]
        reasons += [self.interlock_lost, self.complaint, self.outcome]
        if not self.offline:
            reasons += [status.fault, status.cut_short, status.jolt, status.note]
        if values.disabled and not self.interlock_lost:
            reasons.append("Disabled")
        if values.progress == Phase.STOPPING.value and values.go_mode == Spmg.PAUSE:
            reasons.append("Held: SPMG is Pause")
        if values.severity and not any(reasons):
            if not _limit_in_alarm(values):
                return f"The readback is past {Condition(values.condition).name}"
            at_switch = values.high_switch or values.low_switch
            return f"The axis is {'on a limit switch' if at_switch else 'outside its soft limits'}"
        told: list[str] = []
        for reason in reasons:
            if reason and not any(reason in earlier for earlier in told):
                told.append(reason)
        return "; ".join(told)

    def _about_stop(self, position: Position) -> str:
        if self.may_be_moving(position):
            cause = "undelivered or unconfirmed" if self.offline else "not obeyed"
            return f"It may still be moving: its stop is {cause}"
        return "The stop is undelivered, but it was last seen at rest" * self.stop_waits

    def status_bits(
        self, values: Values, status: AxisStatus, position: Position, can: Capabilities
    ) -> int:
        failed = status.fault or self.outcome_alarm is Condition.STATE or position.doubt
        flags = (
            (Msta.DIRECTION, values.travelling_up),
            (Msta.DONE, not values.moving),
            (Msta.PLUS_LS, status.high_switch),
            (Msta.HOMELS, status.at_home),
            (Msta.POSITION, can.enable and values.powered),
            (Msta.SLIP_STALL, status.stalled),
            (Msta.PRESENT, can.encoder),
            (Msta.PROBLEM, failed or self.offline),
            (Msta.MOVING, values.moving),
            (Msta.GAIN_SUPPORT, can.enable or can.gains),
            (Msta.COMM_ERR, self.offline),
            (Msta.MINUS_LS, status.low_switch),
            (Msta.HOMED, position.homed),
        )
        return sum(flag for flag, present in flags if present)


def _limit_in_alarm(values: Values) -> int:
    """+1 or -1 if HLSV applies on the high or the low side, for a switch or a soft limit."""
    if not values.switch_severity:
        return 0
    if values.high_switch or values.low_switch:
        return 1 if values.high_switch else -1
    return coordinates.side_outside(values, values.dial_target)
