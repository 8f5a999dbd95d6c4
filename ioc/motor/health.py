"""What is wrong with an axis, as an alarm, as status bits and in words."""

import logging
from enum import Enum, auto

from ioc.channels.text import printable
from ioc.motor import coordinates
from ioc.motor.drive import Drive
from ioc.motor.fields import Condition, Msta, Severity, Spmg
from ioc.motor.readback import Readback
from ioc.motor.settings import PutError
from ioc.motor.steps import Cause, Phase, Shortfall
from ioc.motor.values import Values

log = logging.getLogger("motorioc")

# The threshold's field, its severity's field, and the side on which it alarms.
_THRESHOLDS = (
    (Condition.HIHI, "HHSV", 1),
    (Condition.LOLO, "LLSV", -1),
    (Condition.HIGH, "HSV", 1),
    (Condition.LOW, "LSV", -1),
)


class Stop(Enum):
    """What has become of the last stop."""

    SETTLED = auto()
    UNDELIVERED = auto()  # it waits for a controller that is out of reach
    NOT_OBEYED = auto()  # the controller has reported motion through every kind of stop


class Health:
    def __init__(self, values: Values, drive: Drive, readback: Readback, strict: bool) -> None:
        self.strict = strict
        self.offline = "Connecting"
        self.encoder_lost = self.interlock_lost = ""
        self.outcome = ""  # of the last request, until the next one is accepted
        self.outcome_alarm: Condition | None = None
        self.complaint = ""  # about the last put, until another one is accepted
        self.waiting = ""  # for its power or its brake, before it may move
        self.hazard = ""  # what is wrong with either, for as long as that lasts
        self.powers_itself = False
        self.stop = Stop.SETTLED
        self.inherited = (0, 0, "")  # the condition, severity and words of a motor beneath it
        self._values, self._drive, self._readback = values, drive, readback

    @property
    def may_be_moving(self) -> bool:
        return self.stop is Stop.NOT_OBEYED or bool(self.offline and self._readback.position.moving)

    @property
    def lacks_power(self) -> bool:
        return not (self._values.powered or self.powers_itself)

    def report(self, message: str, alarm: Condition | None = None) -> None:
        self.outcome, self.outcome_alarm = message, alarm
        if message:
            log.warning("%s: %s", self._values.name, printable(message))

    def fall_short(self, shortfall: Shortfall) -> None:
        values, alarm = self._values, None
        if shortfall.cause is Cause.FAULT:
            alarm = Condition.STATE
        elif shortfall.cause is Cause.RECALLED:
            if self.outcome_alarm:
                return  # about another request, which has failed all the same
        elif self.strict:
            alarm = Condition.SOFT
        values.limit_violated |= shortfall.cause in (Cause.LIMIT, Cause.COUNTER)
        self.report(f"{shortfall} (at {values.show(values.readback)})", alarm)

    def complain(self, what: str, reason: str) -> PutError:
        self.complaint = reason and f"{what} refused: {reason}"
        if reason:
            log.warning("%s: %s", self._values.name, printable(self.complaint))
        return PutError(self.complaint)

    def alarm(self) -> tuple[int, int]:
        """Return the condition and severity of the worst alarm; of equals, the first."""
        values, status = self._values, self._readback.status
        if self.offline:
            return Condition.COMM, Severity.INVALID
        if self.encoder_lost:
            return Condition.LINK, Severity.INVALID
        if self._readback.doubt:
            return Condition.STATE, Severity.INVALID
        alarms: list[tuple[int, int]] = []
        if status.fault or self.hazard or self.stop is Stop.NOT_OBEYED:
            alarms.append((Condition.STATE, Severity.MAJOR))
        if self.outcome_alarm:
            alarms.append((self.outcome_alarm, Severity.MAJOR))
        if self.inherited[1]:
            alarms.append(self.inherited[:2])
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

    def message(self) -> str:
        values, status, doubt = self._values, self._readback.status, self._readback.doubt
        doubt = doubt and f"Position unknown: {doubt}. Home it, or SET it"
        reasons = [self._about_stop(), self.offline, self.encoder_lost, doubt]
        # A virtual axis that has failed with its motor need not say so twice.
        echoes = self.inherited[2].startswith(self.outcome.rpartition(" (at ")[0] or "\0")
        reasons += [self.interlock_lost, self.complaint, "" if echoes else self.outcome]
        reasons += [self.waiting, self.hazard]
        if not self.offline:
            reasons += [self.inherited[2], status.fault, status.cut_short, status.jolt, status.note]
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

    def _about_stop(self) -> str:
        if self.may_be_moving:
            cause = "undelivered or unconfirmed" if self.offline else "not obeyed"
            return f"It may still be moving: its stop is {cause}"
        waits = self.stop is Stop.UNDELIVERED
        return "The stop is undelivered, but it was last seen at rest" * waits

    def status_bits(self) -> int:
        values, can = self._values, self._drive.capabilities
        status, position = self._readback.status, self._readback.position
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
