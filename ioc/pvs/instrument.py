"""The PVs of one instrument, besides its virtual axes."""

import asyncio
from collections.abc import Sequence
from functools import partial

from ioc.channels.channel import Alarm, Channel, Properties
from ioc.channels.errors import PutRefused
from ioc.channels.group import Group
from ioc.channels.sender import Put
from ioc.instruments.monochromator import Monochromator
from ioc.instruments.positioner import BETWEEN, Positioner
from ioc.motor.fields import Condition, Kind, Severity
from ioc.motor.motor import MESSAGE, PutError
from ioc.pvs.channels import completion_of, fit, show, text_channel, update
from ioc.runtime.instrument import LiveInstrument


class InstrumentPvs(Group):
    def __init__(self, prefix: str, live: LiveInstrument) -> None:
        super().__init__(f"{prefix}{live.name}:", live.config.asg)
        self._live = live
        self.serve("STOP", lambda: Channel(Kind.SHORT, 0, put=self._stop, pulses=True, level=0))
        self.serve("DMOV", lambda: Channel(Kind.SHORT, self._done, pulses=True))
        self.serve("Message", lambda: text_channel(self._alarm[2], Alarm(*self._alarm[:2])))
        for gang in live.gangs:
            if isinstance(crystal := gang.kinematics, Monochromator):
                self.serve("DSPACING:RBV", partial(_spacing, crystal))
        for axis in live.axes:
            axis.motor.subscribe(self._axis_changed)

    @property
    def _done(self) -> int:
        return all(axis.motor.values.done for axis in self._live.axes) * 1

    @property
    def _alarm(self) -> tuple[int, int, str]:
        motors = [axis.motor for axis in self._live.axes]
        worst = max(motors, key=lambda m: (m.values.severity, m.may_be_moving, bool(m.message)))
        return worst.values.condition, worst.values.severity, worst.message

    def _stop(self, value: int, put: Put) -> None:
        if value:
            self._live.stop(f"{self.prefix}STOP", put.sender.client)
            self.channel("STOP").post(value)
        self.channel("STOP").post(0)

    def _axis_changed(self, fields: Sequence[str]) -> None:
        if "DMOV" in fields or MESSAGE in fields or "SEVR" in fields:
            self._show_state()

    def _show_state(self) -> None:
        if message := self.live("Message"):
            condition, severity, words = self._alarm
            show(message, fit(words), condition, severity)
        update(self.live("DMOV"), self._done)


def _spacing(crystal: Monochromator) -> Channel:
    return Channel(Kind.DOUBLE, crystal.d_spacing, properties=lambda: Properties("Angstrom", 7))


class PositionerPvs(InstrumentPvs):
    def __init__(self, prefix: str, live: LiveInstrument, positioner: Positioner) -> None:
        super().__init__(prefix, live)
        self._positioner, self._names = positioner, tuple(positioner.places)
        self.serve("SELECT", self._make_select)
        self.serve("POSITION", self._make_position)
        self.serve("TEACH", lambda: Channel(Kind.ENUM, 0, choices=self._names, put=self._teach))
        self.serve("PLACES", self._make_places)
        positioner.on_change.append(self._changed)

    @property
    def _done(self) -> int:
        return int(self._positioner.done)

    @property
    def _alarm(self) -> tuple[int, int, str]:
        return self._positioner.alarm

    @property
    def _position_alarm(self) -> tuple[int, int]:
        if self._alarm[1] or self._positioner.position != BETWEEN:
            return self._alarm[:2]
        return Condition.STATE, Severity.MINOR

    @property
    def _selected(self) -> int:
        return self._names.index(self._positioner.selected)

    @property
    def _places(self) -> list[float]:
        return [at for place in self._positioner.places.values() for at in place]

    def _make_select(self) -> Channel:
        alarm, names = Alarm(*self._alarm[:2]), self._names
        return Channel(Kind.ENUM, self._selected, choices=names, alarm=alarm, put=self._go, level=0)

    def _make_position(self) -> Channel:
        return Channel(Kind.STRING, self._positioner.position, alarm=Alarm(*self._position_alarm))

    def _make_places(self) -> Channel:
        shown = Properties(precision=max(m.values.precision for m in self._positioner.members))
        count = len(self._places)
        value = self._places if count > 1 else self._places[0]
        return Channel(Kind.DOUBLE, value, count=count, properties=lambda: shown)

    def _go(self, index: int, _: Put) -> asyncio.Future[None]:
        try:
            return completion_of(self._positioner.select(self._names[index]))
        except PutError as error:
            self.channel("SELECT").post(self._selected)  # so that a screen drops the choice
            raise PutRefused(str(error)) from None

    def _teach(self, index: int, _: Put) -> asyncio.Future[None]:
        async def teach() -> None:
            await self._live.teach(self._names[index])
            self.channel("TEACH").post(index)
            if places := self.live("PLACES"):
                places.post(self._places if places.max_length > 1 else self._places[0])

        return completion_of(teach())

    def _changed(self) -> None:
        show(self.live("POSITION"), self._positioner.position, *self._position_alarm)
        show(self.live("SELECT"), self._selected, *self._alarm[:2])
        self._show_state()
