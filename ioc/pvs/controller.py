"""The PVs of one controller: its parameters, and the health of its link."""

from ioc.channels.channel import Alarm, Channel, Event
from ioc.channels.group import Group
from ioc.motor.fields import Condition, Kind, Severity
from ioc.pvs.channels import fit, gauge, set_alarm, text_channel, update
from ioc.pvs.parameters import ParameterPvs
from ioc.runtime.controller import LiveController

_LONG = 2**31


class ControllerPvs(Group):
    def __init__(self, prefix: str, live: LiveController, parameters: ParameterPvs) -> None:
        super().__init__(f"{prefix}{live.name}:", live.config.asg)
        self._supervisor = supervisor = live.supervisor
        self._alarm = Alarm()
        health = live.controller.link.health
        self.serve("Connected", self._make_connected)
        self.serve("Message", lambda: text_channel(supervisor.message))
        self.serve("Identity", lambda: text_channel(supervisor.identity))
        self.serve(
            "RoundTrip",
            lambda: gauge(
                Kind.DOUBLE, lambda: round(1000 * health.round_trip_s, 2), units="ms", precision=2
            ),
        )
        self.serve("Errors", lambda: gauge(Kind.LONG, lambda: health.errors % _LONG))
        self.serve("Retries", lambda: gauge(Kind.LONG, lambda: health.retries % _LONG))
        parameters.serve(self, "", live.controller, live)
        supervisor.on_change.append(self._changed)
        self._changed()

    def _make_connected(self) -> Channel:
        online = int(self._supervisor.online)
        return Channel(Kind.ENUM, online, choices=("Disconnected", "Connected"), alarm=self._alarm)

    def _changed(self) -> None:
        supervisor = self._supervisor
        alarm = (0, 0) if supervisor.online else (Condition.COMM, Severity.MAJOR)
        update(self.live("Message"), fit(supervisor.message))
        update(self.live("Identity"), fit(supervisor.identity))
        if set_alarm(self._alarm, *alarm) and (connected := self.live("Connected")):
            connected.post(int(supervisor.online), Event.VALUE | Event.LOG | Event.ALARM)
