"""Two IOCs on the virtual clock, joined by a network that can be slow, silent or cut."""

import asyncio
import tempfile
from contextlib import asynccontextmanager
from pathlib import Path
from types import SimpleNamespace

from drivers.links.link import Links
from ioc.channels.door import Door
from ioc.channels.errors import Disconnected
from ioc.channels.links import PvLinks
from ioc.config import load
from ioc.pvs import serve_beamline
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from tests.ioc.instruments.hutch import Hutch, hutch
from tests.ioc.station import started, until

SLIT = '[instruments.slit]\ntype = "slit"\nx_plus = "ca://a"\nx_minus = "ca://b"\n'


def links_of(beamline, client=None):
    door, running = Door(), asyncio.Event()
    serve_beamline(beamline, door)
    running.set()
    return PvLinks(SimpleNamespace(door=door, started=running, new_client=lambda: client))


class Wire:
    """A protocol's client, whose server is the far beamline."""

    def __init__(self, far):
        self.links = links_of(far)
        self.event_lag_s = 0  # a C IOC's events can be overtaken by its replies
        self.missing, self.ignored = set(), set()  # fields that it lacks, and whose puts do nothing
        self.completion_lag_s, self.silent = 0, False
        self.puts = []
        self._up, self._down = asyncio.Event(), asyncio.Event()
        self.mend()

    def cut(self):
        self._up.clear()
        self._down.set()

    def mend(self):
        self._down.clear()
        self._up.set()

    async def watch(self, name, on_reading):
        if name.partition(".")[2] in self.missing or not self.links.serves(name):
            return
        while await self._up.wait():
            events = asyncio.Queue()
            cancel = self.links.watch(name, lambda r, q=events: q.put_nowait((self._due(), r)))
            try:
                await self._while_up(self._deliver(events, on_reading))
            except Disconnected:
                on_reading(None)
            finally:
                cancel()

    def _due(self):
        return asyncio.get_running_loop().time() + self.event_lag_s

    async def _deliver(self, events, on_reading):
        while True:
            due, reading = await events.get()
            await asyncio.sleep(due - asyncio.get_running_loop().time())
            await until(lambda: not self.silent, None)
            on_reading(reading)

    async def get(self, name, timeout_s):
        await asyncio.sleep(timeout_s if self.silent else 0.001)
        if self.silent or self._down.is_set():
            raise Disconnected(f"{name} did not answer")
        return await self.links.get(name)

    async def put(self, name, value, wait, connect_s):
        await self._while_up(self._put(name, value, wait))

    async def _put(self, name, value, wait):
        self.puts.append((name, value))
        if name.partition(".")[2] not in self.ignored:
            await self.links.put(name, value, wait)
        if wait:
            await asyncio.sleep(self.completion_lag_s)

    async def _while_up(self, work):
        if self._down.is_set():
            work.close()
            raise Disconnected("not connected")
        tasks = [asyncio.create_task(work), asyncio.create_task(self._down.wait())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            if not tasks[0].done():
                raise Disconnected("the connection was lost")
            return tasks[0].result()
        finally:
            for task in tasks:
                task.cancel()

    async def close(self):
        pass


def described(text, database):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "near.db").write_text(database)
        Path(folder, "near.toml").write_text(f'prefix = ""\n{text}')
        return load(Path(folder, "near.toml"))


@asynccontextmanager
async def near_ioc(wire, text=SLIT, keeper=None, database=""):
    """It has no controller, and ends as a killed process does."""
    beamline = LiveBeamline(described(text, database), keeper or Keeper(), Links())
    links = links_of(beamline, wire)
    async with started(beamline):
        beamline.connect_links(links)
        near = Hutch(beamline)
        near.links = links
        try:
            yield near
        finally:
            for remote in beamline.remotes.values():
                remote.disconnect()
            await links.close()


async def connected(near):
    await until(lambda: not any(record.motor.offline for record in near.beamline.records.values()))


@asynccontextmanager
async def remote_slit(keeper=None, **axes):
    """Yields the wire, which knows both IOCs, and the size, the centre and the two blades."""
    async with hutch("", **{"a": "", "b": ""} | axes) as far:
        wire = Wire(far.beamline)
        async with near_ioc(wire, keeper=keeper) as near:
            wire.near, wire.far = near, far
            await connected(near)
            yield wire, *near("slit:X:SIZE", "slit:X:CENTRE"), *far("a", "b")
