"""The PVs of the IOC itself: stop-all, whether anything moves, and its own health."""

from collections.abc import Iterable
from functools import partial
from importlib.metadata import version

from drivers.clock import now
from ioc.channels.channel import Alarm, Channel, Event
from ioc.channels.door import Door
from ioc.channels.group import Group
from ioc.motor.fields import Condition, Kind, Severity
from ioc.motor.motor import MESSAGE, Motor
from ioc.pvs.channels import button, fit, gauge, set_alarm, text_channel, update
from ioc.runtime.beamline import LiveBeamline
from ioc.runtime.remote.motor import RemoteMotor


class IocPvs(Group):
    def __init__(self, beamline: LiveBeamline, door: Door) -> None:
        super().__init__(beamline.config.prefix)
        self._keeper = keeper = beamline.keeper
        self._busy: set[str] = set()
        self._uncertain = {name for name, a in beamline.axes.items() if a.motor.may_be_moving}
        self._state_alarm = Alarm()
        started = now()
        stop_all = partial(beamline.stop_all, "allstop")
        self.serve("allstop", lambda: button(stop_all, ("release", "stop"), level=0))
        self.serve(
            "alldone",
            lambda: Channel(Kind.ENUM, self._all_done, choices=("moving", "done"), pulses=True),
        )
        self.serve("uncertain", lambda: Channel(Kind.LONG, len(self._uncertain)))
        self.serve("moving", lambda: Channel(Kind.LONG, len(self._busy)))
        self.serve("Heartbeat", lambda: gauge(Kind.LONG, lambda: int(now() - started), 0.25))
        self.serve(
            "Uptime", lambda: gauge(Kind.DOUBLE, lambda: round(now() - started, 1), units="sec")
        )
        self.serve("Version", lambda: Channel(Kind.STRING, version("motorioc")))
        simulated = int(beamline.simulated)
        self.serve("Simulated", lambda: Channel(Kind.ENUM, simulated, choices=("No", "Yes")))
        self.serve("Clients", lambda: gauge(Kind.LONG, lambda: len(door.clients)))
        self.serve("StateMessage", lambda: text_channel(keeper.problem, self._state_alarm))
        keeper.on_change.append(self._state_changed)
        for axis in beamline.records.values():
            axis.motor.subscribe(partial(self._axis_changed, axis.motor))
        for remote in beamline.remotes.values():
            remote.subscribe(partial(self._remote_changed, remote))

    @property
    def _all_done(self) -> int:
        return int(not self._busy and not self._uncertain)

    def _axis_changed(self, motor: Motor, changed: Iterable[str]) -> None:
        if "DMOV" in changed or MESSAGE in changed:
            name = motor.values.name
            (self._busy.discard if motor.values.done else self._busy.add)(name)
            has_motors = motor.values.virtual and not motor.values.soft  # which count instead
            self._count(name, motor.may_be_moving and not has_motors)

    def _remote_changed(self, motor: RemoteMotor, changed: Iterable[str]) -> None:
        if MESSAGE in changed:
            self._count(motor.name, motor.may_be_moving)

    def _count(self, name: str, uncertain: bool) -> None:
        (self._uncertain.add if uncertain else self._uncertain.discard)(name)
        update(self.live("uncertain"), len(self._uncertain))
        update(self.live("moving"), len(self._busy))
        update(self.live("alldone"), self._all_done)

    def _state_changed(self) -> None:
        problem = self._keeper.problem
        alarm = (Condition.WRITE, Severity.MAJOR) if problem else (0, 0)
        events = set_alarm(self._state_alarm, *alarm) | Event.VALUE | Event.LOG
        if channel := self.live("StateMessage"):
            channel.post(fit(problem), events)
