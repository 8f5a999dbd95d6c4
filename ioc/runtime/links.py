"""A record's links to other PVs: SDIS, RDBL and FLNK."""

from collections.abc import Callable, Iterable
from typing import Protocol

from ioc.motor.motor import Motor
from ioc.motor.puts import Puts

Cancel = Callable[[], None]


class PvSource(Protocol):
    def monitor(self, name: str, on_change: Callable[[float | None], None]) -> Cancel: ...
    async def read(self, name: str) -> float | None: ...
    def process(self, name: str) -> None: ...


def linked_pv(link: str) -> str:
    """The PV that a link names, without flags such as `CP MS`. A constant names none."""
    name = next(iter(link.split()), "")
    try:
        float(name or 0)
    except ValueError:
        return name
    return ""


class RecordLinks:
    def __init__(self, motor: Motor, puts: Puts, source: PvSource) -> None:
        self._motor, self._puts, self._source = motor, puts, source
        self._interlock: Cancel | None = None
        self._encoder: Cancel | None = None
        self.connect_interlock()
        self.connect_encoder()
        motor.observers.append(self._changed)

    def connect_interlock(self) -> None:
        if self._interlock:
            self._interlock()
            self._interlock = None
            self._puts.interlock(int(not self._motor.values.disable_value), "")
        if name := linked_pv(self._motor.values["SDIS"]):

            def update(value: float | None) -> None:
                usable = value is not None and abs(value) < 2**15
                self._puts.interlock(int(value or 0) if usable else None, name)

            update(None)
            self._interlock = self._source.monitor(name, update)

    def connect_encoder(self) -> None:
        if self._encoder:
            self._encoder()
            self._encoder = None
        name = linked_pv(self._motor.values["RDBL"])
        self._motor.outside_reading(None, name)
        if name and self._motor.values.uses_outside_encoder:
            self._encoder = self._source.monitor(
                name, lambda reading: self._motor.outside_reading(reading, name)
            )

    async def read_encoder(self) -> None:
        """At the end of a move, since the last monitor may be from before it."""
        if self._encoder:
            name = linked_pv(self._motor.values["RDBL"])
            self._motor.outside_reading(await self._source.read(name), name)

    def forward(self) -> None:
        if name := linked_pv(self._motor.values["FLNK"]):
            self._source.process(name)

    def _changed(self, fields: Iterable[str]) -> None:
        if "DMOV" in fields and self._motor.values.done:
            self.forward()
