"""One client program of the PVs, with no protocol in between, for tests on the virtual clock."""

import asyncio
from collections import defaultdict
from contextlib import asynccontextmanager
from itertools import count
from typing import NamedTuple

from ioc.channels.channel import Event
from ioc.channels.sender import Client, Sender
from tests.ioc.pvs.test_pvs import read, served
from tests.ioc.station import describe, until

_PORTS = count(40000)


class Seen(NamedTuple):
    name: str
    value: object
    stamp: float
    severity: int


class _Monitor:
    def __init__(self, name, channel, mask, events):
        self.mask, self._name, self._channel, self._events = int(mask), name, channel, events

    def deliver(self, _):
        channel = self._channel
        self._events.append(
            Seen(self._name, channel.value, channel.timestamp, channel.alarm.severity)
        )


class Visitor:
    """A name is a field of m1, such as VAL, or else a whole one."""

    def __init__(self, find):
        self._find, client = find, Client("127.0.0.1", next(_PORTS))
        self._senders = defaultdict(lambda: Sender(client))

    def __getitem__(self, name):
        return self.pv(name).value

    @property
    def message(self):
        return self["m1-MsgTxt"]

    def another(self):
        return Visitor(self._find)

    def pv(self, name):
        return self._find(f"m1.{name}" if name.isupper() else name)

    def send(self, puts):
        """Plain puts, back to back, as in "SET=1 VAL=2"."""
        for put in puts.split():
            name, value = put.split("=")
            self.pv(name).put(value, False, self._senders[name])

    def start(self, name, value):
        """A put-callback."""
        completion = self.pv(name).put(value, True, self._senders[name])
        return completion or asyncio.ensure_future(asyncio.sleep(0))

    async def put(self, name, value):
        await asyncio.wait_for(self.start(name, value), 120)

    def monitor(self, *names, mask=Event.VALUE):
        """A list that gets the events of these PVs from now on, in order."""
        events = []
        for name in names:
            self.pv(name).attach(_Monitor(name, self.pv(name), mask, events))
        events.clear()
        return events

    def leave(self):
        for sender in self._senders.values():
            sender.leave()

    async def under_way(self):
        start = self["RBV"]
        await until(lambda: abs(self["RBV"] - start) > 0.1)

    async def stage_at_last(self):
        """Where the stage is, in steps, when all that could happen has happened."""
        await asyncio.sleep(15)
        assert self["DMOV"]
        return await read(self.pv("m1:Sim:Position"))


@asynccontextmanager
async def visit(*arguments, strict=False, **fields):
    async with served(describe(*arguments, options={"strict": strict}, **fields)) as (find, _):
        yield Visitor(find)
