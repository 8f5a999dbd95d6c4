"""The fields of another IOC's motor record, as they are now.

A C IOC's events may arrive after a later read, or after the completion of the put that caused them.
So an event only says which field to read again. The exception is the readback of a moving motor.
"""

import asyncio
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial

from drivers.clock import now
from ioc.channels.errors import Disconnected
from ioc.channels.links import Cancel, PvLinks
from ioc.channels.loop import complete, wait_at_most
from ioc.channels.reading import Reading
from ioc.motor.derived import NO_LIMIT
from ioc.motor.fields import FIELDS, FieldValue

PULSE_S = 1.0  # between reads that only show the server to be alive
SILENT_S = 3.0

# Read in this order: what follows DMOV=1 is final, and a new target is seen with the stop for it.
MOTION = tuple("DMOV MIP MOVN DVAL VAL RBV MSTA SEVR STAT HLS LLS LVIO".split())
GUARDS = tuple("SET SPMG DISP DISA OFF DIR".split())
_SETTINGS = """HLM LLM DHLM DLLM MRES RDBD VELO VBAS ACCL BDST BVEL BACC DLY RTRY EGU
    DISV CNEN STOP""".split()
_REQUIRED = (*MOTION, *GUARDS, *_SETTINGS)
_OPTIONAL = ("SPDB", "IGSET", "FRAC")  # older or simpler records lack them
# PVs beside the record: ours and some sites' explanation, and the motor module's automatic power.
WORDS, AUTO_POWER = "-MsgTxt", ":AutoEnable"


class Mirror:
    """`fields` holds what the record has. `on_change` is called after each look, changed or not."""

    def __init__(self, name: str, on_change: Callable[[], None]) -> None:
        self.name, self._on_change = name, on_change
        self.fields: dict[str, FieldValue] = {}
        self.offline = "not connected"
        self.sample_time = 0.0
        self._connected: set[str] = set()
        self._stale: set[str] = set()
        self._reading: Sequence[str] = ()
        self._waiters: list[asyncio.Future[None]] = []
        self._wake = asyncio.Event()
        self._cancels: list[Cancel] = []

    def connect(self, links: PvLinks) -> None:
        self._links = links
        for field in (*_REQUIRED, *_OPTIONAL, WORDS, AUTO_POWER):
            self._cancels.append(links.watch(self._pv(field), partial(self._event, field)))
        self._task = asyncio.create_task(self._keep_up())

    def close(self) -> None:
        if self._cancels:
            self._task.cancel()
        while self._cancels:
            self._cancels.pop()()
        self._lose("not connected")

    async def refresh(self, fields: Iterable[str]) -> None:
        """Return when they have been read anew. Raises Disconnected."""
        if not self.offline:
            read = asyncio.get_running_loop().create_future()
            self._waiters.append(read)
            self._doubt(fields)
            await read
        if self.offline:
            raise Disconnected(self.offline)

    async def put(self, field: str, value: float, wait: bool = False) -> None:
        await self._links.put(self._pv(field), value, wait, connect_s=SILENT_S)

    def _pv(self, field: str) -> str:
        return f"{self.name}.{field}" if field in FIELDS else self.name + field

    def _event(self, field: str, reading: Reading | None) -> None:
        if reading is None or (value := _value(field, reading)) is None:
            was_connected = field in self._connected
            self._connected.discard(field)
            if field not in _REQUIRED:
                self.fields.pop(field, None)
            elif reading:
                self._lose(f"its {field} is {reading.text}")
            elif was_connected:
                self._lose("not connected")
            return
        self._connected.add(field)
        moving = not (self.offline or self.fields["DMOV"])
        if field == "RBV" and moving and field not in self._reading:
            self.fields[field], self.sample_time = value, now()
            self._on_change()
        else:
            self._doubt([field] if field in ("RBV", WORDS) else [field, *MOTION])

    def _doubt(self, fields: Iterable[str]) -> None:
        self._stale.update(fields)
        self._wake.set()

    def _lose(self, reason: str) -> None:
        if reason != self.offline:
            self.offline = reason
            self._on_change()
        complete(*self._waiters)

    async def _keep_up(self) -> None:
        while True:
            await wait_at_most(self._wake, PULSE_S)
            self._wake.clear()
            if self._connected.issuperset(_REQUIRED):
                waiters = list(self._waiters)
                await self._read()
                complete(*waiters)
                self._waiters = [waiter for waiter in self._waiters if not waiter.done()]

    async def _read(self) -> None:
        wanted = self._connected if self.offline else (self._stale or {"RBV"}) & self._connected
        fields = self._reading = [*(f for f in MOTION if f in wanted), *wanted.difference(MOTION)]
        self._stale, was_offline = set(), self.offline
        gets = (self._links.get(self._pv(field), SILENT_S) for field in fields)
        readings = await asyncio.gather(*gets, return_exceptions=True)
        self._reading = ()
        if self.offline != was_offline or not self._connected.issuperset(_REQUIRED):
            return
        found = {}
        for field, reading in zip(fields, readings, strict=True):
            if isinstance(reading, Reading) and (value := _value(field, reading)) is not None:
                found[field] = value
            elif field in _REQUIRED:
                self._lose("its IOC does not answer")
                return
        self.fields |= found
        self.offline = ""
        if "RBV" in found:
            self.sample_time = now()
        self._on_change()


def _value(field: str, reading: Reading) -> FieldValue | None:
    """None if no motor could work with it."""
    if field in ("EGU", WORDS):
        return reading.text
    number = reading.number
    if number is None or (field == "MRES" and not number):
        return None
    if field.endswith("LM"):
        return max(-NO_LIMIT, min(number, NO_LIMIT))
    return number if math.isfinite(number) else None
