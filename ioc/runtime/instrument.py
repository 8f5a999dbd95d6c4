"""One instrument at work: its gangs of motors, and their virtual axes."""

from collections.abc import Callable

from ioc.channels.sender import Client
from ioc.config.instrument_model import InstrumentConfig, MotorRef
from ioc.instruments.gang import Gang
from ioc.instruments.members import Member
from ioc.runtime.virtual import VirtualAxis
from ioc.state.keeper import Keeper


class LiveInstrument:
    def __init__(
        self, config: InstrumentConfig, member: Callable[[MotorRef], Member], keeper: Keeper
    ) -> None:
        self.config, self.name = config, config.name
        self.gangs: list[Gang] = []
        self.axes: list[VirtualAxis] = []
        for part in config.parts:
            gang = Gang(config.name, part.kinematics, [member(motor) for motor in part.motors])
            for axis, drive in zip(part.axes, gang.drives, strict=True):
                self.axes.append(VirtualAxis(axis, drive, keeper))
                drive.motor = self.axes[-1].motor
            gang.start()
            self.gangs.append(gang)

    def stop(self, why: str, by: Client | None = None) -> None:
        for gang in self.gangs:
            gang.stop_all(why, by)
