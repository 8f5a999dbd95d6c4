"""The way in for every put, whatever its protocol: rights, limits, the putter and the log."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ioc.channels.channel import Channel
from ioc.channels.door import Door, Rights
from ioc.channels.errors import PutRefused
from ioc.channels.group import View
from ioc.channels.put_log import Outcome
from ioc.channels.sender import Put, Sender
from ioc.channels.text import printable

log = logging.getLogger(__name__)

# What one client may have pending.
PUTS_PER_PV = 64
PUTS = 8192

# Told a put's last outcome, and the reason unless that is DONE.
Reply = Callable[[Outcome, str], None]


@dataclass(slots=True, eq=False)
class Target:
    """A channel that a client has opened, under the name that it used."""

    name: str
    view: View
    sender: Sender


@dataclass(slots=True)
class _Put:
    target: Target
    reply: Reply
    old: object
    logs_success: bool
    new: object = None


class Puts:
    """One client's puts."""

    def __init__(self, door: Door) -> None:
        self._door = door
        self._pending: Counter[Channel] = Counter()
        self._pending_total = 0

    def send(
        self, target: Target, decode: Callable[[], object], client_waits: bool, reply: Reply
    ) -> None:
        """`decode` gives the value, or raises PutRefused."""
        channel, client = target.view.channel, target.sender.client
        put = _Put(target, reply, channel.value, self._door.logs_success(client, target.view))
        try:
            put.new = decode()
            if self._door.rights(client, target.view) is not Rights.WRITE:
                self._end(put, Outcome.DENIED, "no write access")
                return
            if client_waits and self._at_limit(channel):
                reason = "too many of this client's put-callbacks are pending"
                raise channel.refusal(reason, put.new, Put(client_waits, target.sender))
            completion = channel.put(put.new, client_waits, target.sender)
        except Exception as error:
            self._finish(put, error)
            return
        if completion is None or completion.done():
            self._finish(put, _error_of(completion) if completion else None)
        else:
            self._log(put, Outcome.STARTED)
            if not self._at_limit(channel):  # a plain put is never refused for it
                self._pending[channel] += 1
                self._pending_total += 1
                completion.add_done_callback(partial(self._completed, put))

    def _at_limit(self, channel: Channel) -> bool:
        """Never true of a PV with nothing pending, so that STOP gets through a flood of moves."""
        pending = self._pending.get(channel, 0)
        return pending >= PUTS_PER_PV or (pending > 0 and self._pending_total >= PUTS)

    def _completed(self, put: _Put, completion: asyncio.Future[None]) -> None:
        channel = put.target.view.channel
        self._pending_total -= 1
        self._pending[channel] -= 1
        if not self._pending[channel]:
            del self._pending[channel]
        self._finish(put, _error_of(completion))

    def _finish(self, put: _Put, error: BaseException | None) -> None:
        if error is None:
            self._end(put, Outcome.DONE)
        elif isinstance(error, PutRefused):
            self._end(put, Outcome.REFUSED, str(error))
        else:
            log.error("a put to %s failed", put.target.name, exc_info=error)
            self._end(put, Outcome.FAILED, f"internal error: {error!r}")

    def _end(self, put: _Put, outcome: Outcome, reason: str = "") -> None:
        if not put.target.sender.gone:
            failed = outcome is not Outcome.DONE
            put.reply(outcome, printable(f"{put.target.name}: {reason}") if failed else "")
        self._log(put, outcome, reason)

    def _log(self, put: _Put, outcome: Outcome, reason: str = "") -> None:
        wanted = put.logs_success or outcome not in (Outcome.STARTED, Outcome.DONE)
        if wanted and (put_log := self._door.put_log):
            target = put.target
            put_log.record(target.sender.client, target.name, put.old, put.new, outcome, reason)


def _error_of(completion: asyncio.Future[None]) -> BaseException | None:
    return PutRefused("the put was abandoned") if completion.cancelled() else completion.exception()
