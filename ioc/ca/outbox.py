"""Everything that goes to one client, in order and in bounded memory."""

import asyncio
import logging
from collections.abc import Callable

from ioc.ca import dbr, limits, wire
from ioc.channels.group import View
from ioc.channels.loop import Soon
from ioc.channels.subscription import Subscription

log = logging.getLogger(__name__)

_EVENT, _NORMAL = int(wire.Command.EVENT_ADD), int(wire.Status.NORMAL)


def reading(command: int, view: View, data_type: int, count: int, request_id: int) -> bytes:
    """The channel's present value, as an event or as the reply to a read."""
    status = _NORMAL
    try:
        count, payload = dbr.encode(view, data_type, count)
    except Exception as error:
        if not isinstance(error, ValueError):
            log.exception("cannot read %s", view.channel.name)
        status, count, payload = wire.Status.GETFAIL, count or 1, dbr.blank(data_type, count)
    return wire.message(command, data_type, count, status, request_id, payload)


def denial(command: int, data_type: int, count: int, request_id: int) -> bytes:
    """In place of a reading, for a client that may not read."""
    status, payload = wire.Status.NORDACCESS, dbr.blank(data_type, count)
    return wire.message(command, data_type, count or 1, status, request_id, payload)


class Monitor(Subscription):
    """One subscription of one client."""

    __slots__ = ("count", "data_type", "epoch", "held", "id", "last", "outbox")

    def __init__(
        self, outbox: "Outbox", view: View, request: wire.Request, mask: int, readable: bool
    ) -> None:
        super().__init__(view, mask, readable)
        self.outbox = outbox
        self.data_type = request.data_type
        self.count = request.elements
        self.id = request.request_id
        self.held: tuple[int, ...] = ()  # its places in the backlog, oldest first
        self.epoch = 0  # of its newest event there
        self.last: object = None  # and that event's value

    def send(self) -> None:
        self._queue(reading(_EVENT, self.view, self.data_type, self.count, self.id))

    def deny(self) -> None:
        self._queue(denial(_EVENT, self.data_type, self.count, self.id))

    def _queue(self, event: bytes) -> None:
        if self.outbox.holding:
            self.outbox.hold(self, event)
        else:
            self.outbox.send(event)


class Outbox:
    """Gathers what one turn of the loop produces into one write.

    While the client is behind, or has asked for a pause, events wait in a backlog where a newer
    one replaces an older one. A pulse or a put's completion starts a new epoch, and events of
    different epochs are not merged: the RBV that came before DMOV=1 still comes before it.
    """

    def __init__(self, transport: asyncio.Transport, drop: Callable[[str], None]) -> None:
        self.holding = False
        self._transport = transport
        self._drop = drop
        self._buffer = bytearray()
        self._flush_soon = Soon(self.flush)
        self._congested = False
        self._events_on = True
        self._backlog: dict[int, tuple[Monitor | None, bytes]] = {}
        self._backlog_bytes = 0
        self._rights: dict[int, bytes] = {}  # the last word on each channel, while congested
        self._places = 0
        self._epoch = 0
        self._completion_waits = False
        transport.set_write_buffer_limits(limits.CONGESTED_BYTES)

    @property
    def full(self) -> bool:
        """Whether the client must read some replies before it may ask for more."""
        if not self._congested:
            return False
        unsent = self._transport.get_write_buffer_size() + self._backlog_bytes
        return unsent > limits.UNSENT_BYTES

    def send(self, data: bytes) -> None:
        self._buffer += data
        if len(self._buffer) > limits.CONGESTED_BYTES:
            self.flush()
        else:
            self._flush_soon()

    def flush(self) -> None:
        if self._buffer:
            data, self._buffer = self._buffer, bytearray()
            if not self._transport.is_closing():
                self._transport.write(data)

    def complete(self, data: bytes) -> None:
        """Send a put's completion, behind every event posted so far, even during a pause."""
        if not self._backlog:
            self.send(data)
            return
        self._append(None, data)
        self._epoch += 1
        self._completion_waits = True
        self._update()

    def send_rights(self, client_id: int, message: bytes) -> None:
        """Rights may change any number of times while a client is not reading."""
        if self._congested:
            self._rights[client_id] = message
        else:
            self.send(message)

    def forget_rights(self, client_id: int) -> None:
        self._rights.pop(client_id, None)

    def hold(self, monitor: Monitor, event: bytes) -> None:
        channel, held = monitor.view.channel, monitor.held
        is_edge = channel.pulses and not (held and monitor.last == channel.value)
        is_array = channel.max_length > 1 and not channel.text_bytes
        if held and not is_edge and (monitor.epoch == self._epoch or is_array or channel.pulses):
            self._remove(held[-1])
            held = held[:-1]
        elif len(held) == limits.HELD_EVENTS_PER_MONITOR:
            self._remove(held[0])
            held = held[1:]
        self._epoch += is_edge
        monitor.held = (*held, self._append(monitor, event))
        monitor.epoch, monitor.last = self._epoch, channel.value
        if self._backlog_bytes > limits.HELD_BYTES:
            self._drop(f"it is more than {limits.HELD_BYTES} bytes behind")
            self._take_backlog()

    def forget(self, monitor: Monitor) -> None:
        """No event may follow the reply to a cancellation."""
        for place in monitor.held:
            self._remove(place)
        monitor.held = ()

    def set_congested(self, congested: bool) -> None:
        self._congested = congested
        if self._rights and not congested:
            messages, self._rights = self._rights.values(), {}
            self.send(b"".join(messages))
        self._update()

    def set_events_on(self, events_on: bool) -> None:
        self._events_on = events_on
        self._update()

    def release(self) -> None:
        """Send the backlog, whatever the state of the client."""
        if self._backlog:
            self.send(self._take_backlog())

    def _update(self) -> None:
        self.holding = self._congested or not self._events_on
        if not self._congested and (self._events_on or self._completion_waits):
            self.release()

    def _append(self, monitor: Monitor | None, data: bytes) -> int:
        self._places += 1
        self._backlog[self._places] = (monitor, data)
        self._backlog_bytes += len(data)
        return self._places

    def _remove(self, place: int) -> None:
        self._backlog_bytes -= len(self._backlog.pop(place)[1])

    def _take_backlog(self) -> bytes:
        entries, self._backlog = self._backlog.values(), {}
        self._backlog_bytes, self._completion_waits = 0, False
        for monitor, _ in entries:
            if monitor is not None:
                monitor.held = ()
        return b"".join(data for _, data in entries)
