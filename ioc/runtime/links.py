"""A record's links to other PVs: SDIS, RDBL and FLNK."""

from collections.abc import Iterable

from ioc.channels.links import Cancel, OnChange, PvLinks
from ioc.motor.fields import SAVED, linked_pv
from ioc.motor.motor import Motor


class RecordLinks:
    def __init__(self, motor: Motor, source: PvLinks, follows_encoder: bool = True) -> None:
        self._motor, self._values, self._source = motor, motor.values, source
        self._interlock: Cancel | None = None
        self._encoder: Cancel | None = None
        self._own_reading: float | None = None  # while RDBL names a field of this very record
        self.connect_interlock()
        if follows_encoder:
            self.connect_encoder()
            motor.on_put(["RDBL", "URIP", "UEIP"], lambda _: self.connect_encoder())
        motor.subscribe(self._changed)
        motor.on_put(["SDIS"], lambda _: self.connect_interlock())
        motor.on_put(["PROC"], lambda _: self._forward())

    def connect_interlock(self) -> None:
        if self._interlock:
            self._interlock()
            self._interlock = None
            self._motor.interlock(int(not self._values.disable_value), "")
        name = linked_pv(self._values["SDIS"])
        switch = self._switch_behind(name)
        # With no interlock in force, the axis's own `_able` sets DISA, as this link would.
        if not name or (switch and self._is_own(switch)):
            return

        def update(value: float | None) -> None:
            usable = value is not None and abs(value) < 2**15
            self._motor.interlock(int(value or 0) if usable else None, name)

        update(None)
        self._interlock = self._monitor(switch or name, update)

    def connect_encoder(self) -> None:
        if self._encoder:
            self._encoder()
            self._encoder = None
        self._take_reading(None)
        if self._encoder_pv and self._values.uses_outside_encoder:
            self._encoder = self._monitor(self._encoder_pv, self._take_reading)

    async def read_encoder(self) -> None:
        """At the end of a move, since the last monitor may be from before it."""
        if self._encoder:
            name = self._encoder_pv
            self._take_reading(await self._source.read(name, self._alarm_counts(name)))

    def _forward(self) -> None:
        if self._values.done and (name := linked_pv(self._values["FLNK"])):
            self._source.process(name)

    @property
    def _encoder_pv(self) -> str:
        return linked_pv(self._values["RDBL"])

    def _take_reading(self, reading: float | None) -> None:
        name = self._encoder_pv
        self._own_reading = reading if self._is_own(name) else None
        # The axis's own counter is no witness to a position that is in doubt.
        doubtful = self._own_reading is not None and self._motor.position.doubt
        self._motor.outside_reading(None if doubtful else reading, name)

    def _switch_behind(self, name: str) -> str:
        """The DISP that an `_able` of ours writes. `_able` itself also shows every other bar."""
        name = name.removesuffix(".VAL")
        field = f"{name.removesuffix('_able')}.DISP"
        ours = name.endswith("_able") and self._source.serves(name) and self._source.serves(field)
        return field if ours else ""

    def _monitor(self, name: str, on_change: OnChange) -> Cancel:
        return self._source.monitor(name, on_change, self._alarm_counts(name))

    def _alarm_counts(self, name: str) -> bool:
        """Not the record's own, which a lost link would keep raised; nor on a motor's setting."""
        is_setting = name.partition(".")[2] in SAVED and self._source.serves(name)
        return not (is_setting or self._is_own(name))

    def _is_own(self, name: str) -> bool:
        return self._source.same_record(name, self._values.name)

    def _changed(self, fields: Iterable[str]) -> None:
        if "MSTA" in fields and self._own_reading is not None:
            self._take_reading(self._own_reading)
        if "DMOV" in fields:
            self._forward()
