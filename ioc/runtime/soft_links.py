"""The links of a Soft Channel motor: what they show, and whether all of them lead somewhere."""

import math
from collections.abc import Callable
from functools import partial

from ioc.channels.errors import Disconnected, PutRefused
from ioc.channels.links import PvLinks
from ioc.channels.reading import Reading
from ioc.channels.sender import Client
from ioc.motor.fields import Severity, linked_pv
from ioc.motor.values import Values

ANSWER_S = 3.0


class SoftLinks:
    """`source` is the link that gives the position."""

    def __init__(self, values: Values, on_change: Callable[[], None]) -> None:
        by_dial = values.uses_outside_encoder or not linked_pv(values["RINP"])
        self.source = "RDBL" if by_dial or linked_pv(values["RDBL"]) else "RINP"
        names = {f: linked_pv(values[f]) for f in (self.source, "OUT", "DINP", "STOO", "RLNK")}
        self._names = {field: name for field, name in names.items() if name}
        self._on_change = on_change
        self._readings: dict[str, Reading | None] = dict.fromkeys(self._names)
        self._client = Client()  # so that to a motor of ours, the stop comes from who moved it

    def connect(self, links: PvLinks) -> None:
        self._links = links
        for field, name in self._names.items():
            links.watch(name, partial(self._take, field))
        self._on_change()

    def __contains__(self, field: str) -> bool:
        return field in self._names

    def describe(self, field: str) -> str:
        return f"{field} '{self._names[field]}'"

    @property
    def fault(self) -> str:
        if self.source not in self:
            return "It has no readback: its RDBL names no PV"
        for field, reading in self._readings.items():
            if field != "RLNK" and (fault := self._fault_of(field, reading)):
                return fault
        return ""

    @property
    def position(self) -> float:
        """As the source has it. Only while there is no `fault`."""
        reading = self._readings[self.source]
        assert reading and reading.number is not None
        return reading.number

    @property
    def severity(self) -> Severity:
        reading = self._readings.get(self.source)
        return Severity(reading.severity if reading else 0)

    @property
    def busy(self) -> bool:
        reading = self._readings.get("DINP")
        return reading is not None and reading.number == 0

    async def confirm_rest(self) -> bool:
        """Read DINP and then the position, since events may lag. Raises Disconnected."""
        done = "DINP" not in self or bool((await self._get("DINP")).number)
        self._take(self.source, await self._get(self.source))
        return done

    async def put(self, field: str, value: float, wait: bool = False) -> str:
        """Returns what went wrong."""
        try:
            await self._links.put(self._names[field], value, wait, ANSWER_S, self._client)
        except (PutRefused, Disconnected) as error:
            return f"The link {self.describe(field)} failed: {error}"
        return ""

    async def _get(self, field: str) -> Reading:
        try:
            return await self._links.get(self._names[field], ANSWER_S)
        except Disconnected:
            raise Disconnected(f"The link {self.describe(field)} does not answer") from None

    def _take(self, field: str, reading: Reading | None) -> None:
        self._readings[field] = reading
        if field != "RLNK":
            self._on_change()

    def _fault_of(self, field: str, reading: Reading | None) -> str:
        if reading is None:
            return f"The link {self.describe(field)} is not connected"
        if field in ("OUT", "STOO"):
            return ""  # a record that has never been written is INVALID
        if reading.number is None or not math.isfinite(reading.number):
            return f"The link {self.describe(field)} gives no number"
        return "" if reading.valid else f"The link {self.describe(field)} is INVALID"
