"""One client's TCP connection, and the names that it has opened. All of this runs on the loop."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from dataclasses import replace
from ipaddress import IPv6Address
from typing import Any

from p4p._p4p import SharedPV

from ioc.channels.channel import FETCH_WAIT_S
from ioc.channels.door import Door, Rights
from ioc.channels.errors import PutRefused
from ioc.channels.group import Group, View
from ioc.channels.put_log import Outcome
from ioc.channels.puts import Puts, Target
from ioc.channels.reads import Reads
from ioc.channels.sender import Client, Sender
from ioc.channels.text import printable
from ioc.pva.freshness import Freshness
from ioc.pva.mirror import Mirror
from ioc.pva.operation import Operation
from ioc.pva.shapes import Shape
from ioc.pva.threads import Threads

log = logging.getLogger(__name__)

CHANNELS = 131_072
# The most by which fetching what a client may read next delays the end of its blocking put.
REFETCH_WAIT_S = 0.2
# A put's failure is known a few turns of the loop after it has acted.
_VERDICT_WAIT_S = 0.005
# For the outcome of a put that has itself taken away its client's read access.
_LAST_WORD_WAIT_S = 0.1


def client_at(peer: str) -> Client:
    """From `10.0.0.1:5075` or `[::1]:5075`."""
    address, _, port = peer.rpartition(":")
    if address.startswith("["):
        full = IPv6Address(address.strip("[]"))
        address = str(full.ipv4_mapped or full)
    return Client(address, int(port))


class Connection:
    def __init__(self, peer: str, door: Door, threads: Threads, freshness: Freshness) -> None:
        self.door, self.threads, self.freshness = door, threads, freshness
        self.client = client_at(peer)
        self.puts, self.reads = Puts(door), Reads()
        self.channels: dict[SharedPV, OpenChannel | None] = {}
        self.fetched: dict[Group, set[OpenChannel]] = {}
        # p4p tells the user's name only with a put, so reads are judged without one.
        self._reader = replace(self.client)
        self._warned: set[str] = set()
        self._tasks: set[asyncio.Task[None]] = set()

    def open(self, name: str, pv: SharedPV) -> None:
        """p4p cannot turn a channel down. One that is not served stays without a type or value."""
        self.channels[pv] = None
        if len(self.channels) > CHANNELS:
            self.warn_once(f"has its limit of {CHANNELS} channels")
        elif view := self.door.directory.look_up_filtered(name):
            self.channels[pv] = OpenChannel(self, name, view, pv)

    def close(self, pv: SharedPV) -> None:
        if channel := self.channels.pop(pv):
            channel.close()

    def may_read(self, view: View) -> bool:
        if view.channel.judges_by_name:
            return False
        return self.door.rights(self._reader, view) is not Rights.NONE

    def warn_once(self, text: str, detail: str = "") -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("the pvAccess client at %s %s%s", self.client, text, printable(detail))

    def spawn(self, work: Coroutine[Any, Any, None]) -> None:
        self._tasks.add(task := asyncio.create_task(work))
        task.add_done_callback(self._tasks.discard)


class OpenChannel:
    def __init__(self, connection: Connection, name: str, view: View, pv: SharedPV) -> None:
        self._connection, self._name, self.view, self._pv = connection, name, view, pv
        self._shape = Shape(view)
        self._mirror: Mirror | None = None
        self._closed = False
        self._withdrawn = False
        self._operations: set[Operation] = set()  # at least those that have no answer yet
        self._plain = Sender(connection.client)
        # A blocking put can be cancelled by itself, so each that is under way has its own sender.
        # One that has ended stays, for the client may yet read the outcome.
        self._blocking: dict[Sender, Operation] = {}
        self._unwatch = connection.door.watch_rights(view, self._recheck)
        self._recheck()

    def _recheck(self) -> None:
        connection = self._connection
        if connection.may_read(self.view):
            if not self._mirror:
                connection.reads.when_ready(self.view, self._show)
            return
        connection.warn_once("gets no answer where it may not read", f", first {self._name}")
        if self._mirror and not self._withdrawn:
            self._withdrawn = True
            self._mirror.stop()
            if all(operation.answered for operation in self._operations):
                self._disconnect()
            else:
                asyncio.get_running_loop().call_later(_LAST_WORD_WAIT_S, self._disconnect)

    def _disconnect(self) -> None:
        """Answers go first: a client sends a put again, when it reconnects, if it has had none."""
        if self._mirror and not self._closed:
            self.close("read access was withdrawn")
            self._mirror.deny()

    def _show(self) -> None:
        connection, view = self._connection, self.view
        if self._mirror or self._closed or not connection.may_read(view):
            return
        self._mirror = Mirror(view, self._shape, self._pv, connection.threads)
        self._mirror.start()
        connection.freshness.keep(view.channel)
        if view.channel.fetch:
            connection.fetched.setdefault(view.group, set()).add(self)

    def close(self, why: str = "the channel has closed") -> None:
        if self._closed:
            return
        self._closed = True
        for operation in self._operations:
            operation.answer(f"{printable(self._name)}: {why} before the put had ended")
        self._plain.leave()
        for sender in list(self._blocking):
            self._abandon(sender)
        if self._unwatch:
            self._unwatch()
        if self._mirror:
            if not self._withdrawn:
                self._mirror.stop()
            self._connection.freshness.release(self.view.channel)
            self._connection.fetched.get(self.view.group, set()).discard(self)

    def _abandon(self, sender: Sender) -> None:
        sender.leave()
        self._blocking.pop(sender).answer(f"{printable(self._name)}: the channel has closed")

    def put(self, operation: Operation) -> None:
        connection = self._connection
        if self._closed:
            why = "no write access" if self._withdrawn else "the IOC is shutting down"
            operation.answer(f"{printable(self._name)}: {why}")
            return
        self._operations = {each for each in self._operations if not each.answered} | {operation}
        connection.client.user = operation.user
        sender = self._sender_of(operation)

        def decode() -> object:
            if operation.forbids_processing:
                raise PutRefused("process=false is not supported: every put acts")
            return self._shape.unpack(operation.value)

        def reply(_: Outcome, error: str) -> None:
            if operation.blocks and connection.fetched.get(self.view.group):
                connection.spawn(self._refetch(lambda: operation.answer(error)))
            else:
                operation.answer(error)

        connection.puts.send(Target(self._name, self.view, sender), decode, operation.blocks, reply)
        if (acted := sender.unsettled) and not acted.done():
            connection.reads.follow(self.view, acted)
            if not (operation.blocks or operation.answered):
                connection.spawn(_answer_after(acted, operation))
        elif not operation.blocks:
            operation.answer()

    def _sender_of(self, operation: Operation) -> Sender:
        if not operation.blocks:
            return self._plain
        free = (sender for sender, last in self._blocking.items() if last.answered)
        sender = next(free, None) or Sender(self._connection.client)
        self._blocking[sender] = operation
        operation.on_cancel = lambda: self._abandon(sender)
        return sender

    async def _refetch(self, then: Callable[[], None]) -> None:
        """A scan reads at once what its put has changed, and no get can fetch it."""
        channels = {each.view.channel for each in self._connection.fetched[self.view.group]}
        try:
            if channels:
                await asyncio.wait([each.refresh() for each in channels], timeout=REFETCH_WAIT_S)
        finally:
            then()


async def _answer_after(acted: asyncio.Future[None], operation: Operation) -> None:
    """No get can be held back, so the reply is. Phoebus waits one second for it."""
    await asyncio.wait([acted], timeout=FETCH_WAIT_S)
    if not operation.answered:
        await asyncio.sleep(_VERDICT_WAIT_S)
        operation.answer()
