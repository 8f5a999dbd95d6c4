"""The state of an axis's brake, for screens."""

from ioc.channels.channel import Alarm, Channel
from ioc.channels.group import Group
from ioc.motor.fields import Condition, Kind, Severity
from ioc.pvs.channels import show
from ioc.runtime.brake import Brake, State

SUFFIX = ":Brake"


def serve_brake(group: Group, brake: Brake) -> None:
    def alarm() -> tuple[int, int]:
        return (Condition.STATE, Severity.MAJOR) if brake.fault else (0, 0)

    choices = tuple(state.name.title() for state in State)
    group.serve(
        SUFFIX, lambda: Channel(Kind.ENUM, int(brake.state), choices=choices, alarm=Alarm(*alarm()))
    )
    brake.on_change.append(lambda: show(group.live(SUFFIX), int(brake.state), *alarm()))
