"""One client's puts: from the request to the putter, and from the outcome to the reply and log."""

import asyncio
import logging
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

from ioc.ca import dbr, limits, wire
from ioc.ca.channel import Channel
from ioc.ca.errors import PutRefused
from ioc.ca.group import View
from ioc.ca.outbox import Monitor, Outbox
from ioc.ca.put_log import Outcome, PutLog
from ioc.ca.wire import Command, Request, Status
from ioc.channels.sender import Client, Put, Sender
from ioc.channels.text import printable

log = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class OpenChannel:
    """A channel that a client has created."""

    name: str
    view: View
    client_id: int
    writable: bool
    sender: Sender
    monitors: dict[int, Monitor] = field(default_factory=dict)


@dataclass(slots=True)
class _Put:
    target: OpenChannel
    request: Request
    old: object
    new: object = None


class Puts:
    def __init__(self, client: Client, outbox: Outbox, put_log: PutLog | None) -> None:
        self._client = client
        self._outbox = outbox
        self._put_log = put_log
        self._pending: Counter[Channel] = Counter()
        self._pending_total = 0

    def handle(self, target: OpenChannel, request: Request) -> None:
        channel = target.view.channel
        client_waits = request.command == Command.WRITE_NOTIFY
        put = _Put(target, request, channel.value)
        try:
            put.new = dbr.decode(target.view, request.data_type, request.elements, request.payload)
            if not target.writable:
                self._fail(put, Outcome.DENIED, Status.NOWTACCESS, "no write access")
                return
            if client_waits and self._at_limit(channel):
                reason = "too many of this client's put-callbacks are pending"
                raise channel.refusal(reason, put.new, Put(client_waits, target.sender))
            completion = channel.put(put.new, client_waits, target.sender)
        except Exception as error:
            self._finish(put, error)
            return
        if completion is None:
            self._finish(put, None)
        elif completion.done():
            self._finish(put, _error_of(completion))
        else:
            self._log(put, Outcome.STARTED)
            if not self._at_limit(channel):  # a plain put is never refused for it
                self._pending[channel] += 1
                self._pending_total += 1
                completion.add_done_callback(partial(self._completed, put))

    def _at_limit(self, channel: Channel) -> bool:
        """Never true of a PV with nothing pending, so that STOP gets through a flood of moves."""
        pending = self._pending.get(channel, 0)
        return pending >= limits.PUTS_PER_PV or (pending > 0 and self._pending_total >= limits.PUTS)

    def _completed(self, put: _Put, completion: asyncio.Future[None]) -> None:
        channel = put.target.view.channel
        self._pending_total -= 1
        self._pending[channel] -= 1
        if not self._pending[channel]:
            del self._pending[channel]
        self._finish(put, _error_of(completion))

    def _finish(self, put: _Put, error: BaseException | None) -> None:
        if error is None:
            self._reply(put, Status.NORMAL)
            self._log(put, Outcome.DONE)
        elif isinstance(error, PutRefused):
            self._fail(put, Outcome.REFUSED, Status.PUTFAIL, str(error))
        else:
            log.error("a put to %s failed", put.target.name, exc_info=error)
            self._fail(put, Outcome.FAILED, Status.PUTFAIL, f"internal error: {error!r}")

    def _fail(self, put: _Put, outcome: Outcome, status: Status, reason: str) -> None:
        target = put.target
        text = printable(f"{target.name}: {reason}")
        # Only an error message has room for the text, and some clients end a put-callback only
        # on its own reply. So both go; libca ignores the second.
        self._reply(put, status, wire.error(put.request, target.client_id, status, text))
        self._log(put, outcome, reason)

    def _reply(self, put: _Put, status: Status, reply: bytes = b"") -> None:
        command, data_type, elements, _, request_id, _ = put.request
        if command == Command.WRITE_NOTIFY:
            reply += wire.message(command, data_type, elements, status, request_id)
        if reply and not put.target.sender.gone:
            self._outbox.complete(reply)

    def _log(self, put: _Put, outcome: Outcome, reason: str = "") -> None:
        if self._put_log:
            self._put_log.record(self._client, put.target.name, put.old, put.new, outcome, reason)


def _error_of(completion: asyncio.Future[None]) -> BaseException | None:
    return PutRefused("the put was abandoned") if completion.cancelled() else completion.exception()
