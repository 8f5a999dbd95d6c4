"""One instrument at work: its gangs and their virtual axes, or its named places."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ioc.channels.sender import Client
from ioc.config.instrument_model import InstrumentConfig, MotorRef, PositionerConfig
from ioc.instruments.gang import Gang
from ioc.instruments.members import Member
from ioc.instruments.positioner import Positioner
from ioc.motor.fields import FIELDS
from ioc.runtime.virtual import VirtualAxis
from ioc.state import merge, places
from ioc.state.keeper import Keeper
from ioc.state.store import Saved


class LiveInstrument:
    def __init__(
        self, config: InstrumentConfig, member: Callable[[MotorRef], Member], keeper: Keeper
    ) -> None:
        self.config, self.name, self._keeper = config, config.name, keeper
        self._owner = places.owner(self.name)
        self.gangs: list[Gang] = []
        self.axes: list[VirtualAxis] = []
        for part in config.parts:
            gang = Gang(config.name, part.kinematics, [member(motor) for motor in part.motors])
            coordinates = part.kinematics.coordinates
            for axis, drive, each in zip(part.axes, gang.drives, coordinates, strict=True):
                words = FIELDS["DESC"].parse(each.description or each.name)
                fields = {"DESC": words, "ASG": config.asg, **axis.fields}
                self.axes.append(VirtualAxis(replace(axis, fields=fields), drive, keeper))
                drive.motor = self.axes[-1].motor
            gang.start()
            self.gangs.append(gang)
        self.positioner = self._positioner(config.positioner, member) if config.positioner else None
        self.movers: list[Gang | Positioner] = [*self.gangs, *filter(None, [self.positioner])]

    def stop(self, why: str, by: Client | None = None) -> None:
        for mover in self.movers:
            mover.stop_all(why, by)

    async def teach(self, place: str) -> None:
        """Complete when the place is on the disk."""
        assert self.positioner
        self.positioner.teach(place)
        self._keeper.touch(self._owner)
        await self._keeper.secure()

    def _positioner(
        self, config: PositionerConfig, member: Callable[[MotorRef], Member]
    ) -> Positioner:
        flat = partial(places.as_settings, motors=config.motors)
        given, saved = flat(config.places), self._keeper.saved(self._owner).settings
        kept = {**given, **merge.still_valid(self.name, saved, given)}
        taught = {
            place: tuple(float(kept[places.key(place, motor)]) for motor in config.motors)
            for place in config.places
        }
        members = [member(motor) for motor in config.motors]
        positioner = Positioner(self.name, members, config.tolerances, taught)
        self._keeper.track(
            self._owner, lambda: Saved(merge.changed(flat(positioner.places), given, given))
        )
        if saved:  # what was imported must learn what the file says, so that an edit there wins
            self._keeper.touch(self._owner)
        return positioner
