"""One client's TCP connection. Every request is handled as it is read, with no task switch."""

import asyncio
import logging
import socket
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, Protocol, cast

import caproto
from caproto import AccessRights

from ioc.ca import dbr, limits, wire
from ioc.ca.discovery import search_reply
from ioc.ca.outbox import Monitor, Outbox, denial, reading
from ioc.ca.wire import Command, ProtocolError, Request, Status
from ioc.channels.door import Door, Rights
from ioc.channels.loop import Soon
from ioc.channels.put_log import Outcome
from ioc.channels.puts import Puts, Target
from ioc.channels.reads import Reads
from ioc.channels.sender import Client, Sender
from ioc.channels.text import from_c_string

log = logging.getLogger(__name__)

_MASK = struct.Struct(">12xH")  # behind three obsolete deadbands
_NAME_CHARACTERS = 64
_RIGHTS = {
    Rights.NONE: AccessRights.NO_ACCESS,
    Rights.READ: AccessRights.READ,
    Rights.WRITE: AccessRights.READ | AccessRights.WRITE,
}
_STATUS = {Outcome.DONE: Status.NORMAL, Outcome.DENIED: Status.NOWTACCESS}


@dataclass(slots=True, eq=False)
class OpenChannel(Target):
    client_id: int
    rights: Rights  # as the client was last told
    unwatch: Callable[[], None] | None = None
    monitors: dict[int, Monitor] = field(default_factory=dict)


def _rights_message(target: OpenChannel) -> bytes:
    return wire.message(Command.ACCESS_RIGHTS, 0, 0, target.client_id, _RIGHTS[target.rights])


class Host(Protocol):
    """What a circuit needs of its server."""

    door: Door
    port: int

    def admit(self, circuit: "Circuit") -> None: ...
    def dismiss(self, circuit: "Circuit") -> None: ...


class Circuit(asyncio.Protocol):
    def __init__(self, host: Host) -> None:
        self._host = host
        self._input = bytearray()
        self._channels: dict[int, OpenChannel] = {}
        self._last_id = 0
        self._monitor_count = 0
        self._reads = Reads()
        self._warned: set[str] = set()
        self._continue_soon = Soon(self._continue)
        self.closed = asyncio.Event()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        # There is no peer if the client has already reset the connection.
        self.client = Client(*transport.get_extra_info("peername") or ("0.0.0.0", 0))
        self._outbox = Outbox(self._transport, self.drop)
        self._puts = Puts(self._host.door)
        connection = transport.get_extra_info("socket")
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        self._host.admit(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._host.dismiss(self)
        self.closed.set()
        self._input.clear()
        while self._channels:
            self._clear(self._channels.popitem()[1])

    def pause_writing(self) -> None:
        self._outbox.set_congested(True)

    def resume_writing(self) -> None:
        self._outbox.set_congested(False)
        self._continue_soon()

    def drop(self, reason: str) -> None:
        if not self._transport.is_closing():
            log.warning("dropped the client at %s: %s", self.client, reason)
        self.abort()

    def abort(self) -> None:
        self._transport.abort()

    def close(self) -> None:
        """Close once everything has been sent."""
        self._outbox.release()
        self._outbox.flush()
        self._transport.close()

    def data_received(self, data: bytes) -> None:
        self._input += data
        self._work()

    def _continue(self) -> None:
        self._transport.resume_reading()
        self._work()

    def _work(self) -> None:
        """Handle a turn's worth of requests. Nothing more is read while any are left over."""
        done = 0
        try:
            for _ in range(limits.REQUESTS_PER_TURN):
                if self._transport.is_closing():
                    break
                if self._outbox.full:
                    self._transport.pause_reading()  # until resume_writing
                    break
                if (parsed := wire.parse(self._input, done)) is None:
                    break
                request, done = parsed
                self._HANDLERS.get(request.command, Circuit._unknown)(self, request)
            else:
                self._transport.pause_reading()
                self._continue_soon()
        except ProtocolError as error:
            self.drop(str(error))
        except Exception:
            log.exception("a request from %s failed", self.client)
            self.abort()
        del self._input[:done]
        self._outbox.flush()

    def _unknown(self, request: Request) -> None:
        raise ProtocolError(f"{request.command:#06x} is not a Channel Access request")

    def _version(self, request: Request) -> None:
        self._outbox.send(bytes(caproto.VersionResponse(wire.VERSION)))

    def _echo(self, request: Request) -> None:
        self._outbox.send(wire.echo(request))

    def _user_name(self, request: Request) -> None:
        if not self._channels:  # as in base: its rights were worked out under the old name
            self.client.user = from_c_string(request.payload)[:_NAME_CHARACTERS]

    def _host_name(self, request: Request) -> None:
        self.client.host = from_c_string(request.payload)[:_NAME_CHARACTERS]

    def _flow_control(self, request: Request) -> None:
        self._outbox.set_events_on(request.command == Command.EVENTS_ON)

    def _search(self, request: Request) -> None:
        """For clients that have this IOC in EPICS_CA_NAME_SERVERS."""
        if found := search_reply(self._host.door.directory, request, self._host.port):
            self._outbox.send(found)
        elif request.data_type == caproto.DO_REPLY:
            self._outbox.send(bytes(caproto.NotFoundResponse(wire.VERSION, request.request_id)))

    def _create(self, request: Request) -> None:
        name, client_id = from_c_string(request.payload), request.channel_id
        view = None
        if len(self._channels) < limits.CHANNELS:
            view = self._host.door.directory.look_up_filtered(name)
        else:
            self._warn_once(f"has its limit of {limits.CHANNELS} channels")
        if view is None:
            self._outbox.send(bytes(caproto.CreateChFailResponse(client_id)))
            return
        server_id = self._new_id()
        rights = self._host.door.rights(self.client, view)
        target = OpenChannel(name, view, Sender(self.client), client_id, rights)
        self._channels[server_id] = target
        target.unwatch = self._host.door.watch_rights(view, partial(self._recheck, target))
        self._outbox.send(
            _rights_message(target)
            + wire.message(request.command, dbr.NATIVE[view.kind], view.count, client_id, server_id)
        )

    def _recheck(self, target: OpenChannel) -> None:
        rights = self._host.door.rights(self.client, target.view)
        if rights is not target.rights:
            target.rights = rights
            self._outbox.send_rights(target.client_id, _rights_message(target))
            for monitor in target.monitors.values():
                monitor.set_readable(rights is not Rights.NONE)

    def _new_id(self) -> int:
        while True:
            self._last_id = (self._last_id + 1) % 2**32
            if self._last_id not in self._channels:
                return self._last_id

    def _warn_once(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            log.warning("the client at %s %s", self.client, text)

    def _target(self, request: Request) -> OpenChannel:
        try:
            return self._channels[request.channel_id]
        except KeyError:
            raise ProtocolError(f"it has no channel {request.channel_id}") from None

    def _clear_channel(self, request: Request) -> None:
        self._clear(self._target(request))
        del self._channels[request.channel_id]
        self._echo(request)

    def _clear(self, target: OpenChannel) -> None:
        target.sender.leave()
        if target.unwatch:
            target.unwatch()
            self._outbox.forget_rights(target.client_id)
        while target.monitors:
            self._end_monitor(target.monitors.popitem()[1])

    def _write(self, request: Request) -> None:
        target = self._target(request)
        decode = partial(
            dbr.decode, target.view, request.data_type, request.elements, request.payload
        )
        waits = request.command == Command.WRITE_NOTIFY
        self._puts.send(target, decode, waits, partial(self._answer_put, target, request))
        if (acted := target.sender.unsettled) and not acted.done():
            self._reads.follow(target.view, acted)

    def _answer_put(self, to: OpenChannel, request: Request, outcome: Outcome, text: str) -> None:
        command, data_type, elements, _, request_id, _ = request
        status = _STATUS.get(outcome, Status.PUTFAIL)
        # Only an error message has room for the text, and some clients end a put-callback only
        # on its own reply. So both go; libca ignores the second.
        reply = wire.error(request, to.client_id, status, text) if text else b""
        if command == Command.WRITE_NOTIFY:
            reply += wire.message(command, data_type, elements, status, request_id)
        if reply:
            self._outbox.complete(reply)

    def _read(self, request: Request) -> None:
        target = self._target(request)
        command, data_type, elements, _, request_id, _ = request

        def answer() -> None:
            if target.sender.gone:
                return
            if target.rights is not Rights.NONE:
                self._outbox.send(reading(command, target.view, data_type, elements, request_id))
            elif command == Command.READ:  # its reply has no room for a status
                self._refuse(target, request, Status.NORDACCESS, "no read access")
            else:
                self._outbox.send(denial(command, data_type, elements, request_id))

        if self._check_readable(target, request):
            self._when_ready(target, answer)

    def _when_ready(self, target: OpenChannel, answer: Callable[[], None]) -> None:
        if target.rights is Rights.NONE:
            answer()  # and no controller is asked
        else:
            self._reads.when_ready(target.view, answer)

    def _check_readable(self, target: OpenChannel, request: Request) -> bool:
        if request.data_type not in dbr.READABLE:
            self._refuse(target, request, Status.BADTYPE, f"no DBR type {request.data_type}")
        elif request.elements > target.view.count:
            self._refuse(target, request, Status.BADCOUNT, f"it holds {target.view.count} elements")
        else:
            return True
        return False

    def _refuse(self, target: OpenChannel, request: Request, status: Status, reason: str) -> None:
        self._outbox.send(wire.error(request, target.client_id, status, f"{target.name}: {reason}"))

    def _subscribe(self, request: Request) -> None:
        target = self._target(request)
        if len(request.payload) < _MASK.size:
            raise ProtocolError(f"a malformed subscription to {target.name}")
        # After a silence, Phoebus subscribes again under the same ids, on the same circuit.
        if earlier := target.monitors.pop(request.request_id, None):
            self._end_monitor(earlier)
        if not self._check_readable(target, request):
            return
        if self._monitor_count >= limits.MONITORS:
            self._warn_once(f"has its limit of {limits.MONITORS} monitors")
            self._refuse(target, request, Status.ALLOCMEM, "too many monitors")
            return
        (mask,), readable = _MASK.unpack_from(request.payload), target.rights is not Rights.NONE
        monitor = Monitor(self._outbox, target.view, request, mask, readable)
        target.monitors[monitor.id] = monitor
        self._monitor_count += 1

        def start() -> None:
            if target.monitors.get(monitor.id) is monitor:
                target.view.channel.attach(monitor)

        self._when_ready(target, start)

    def _unsubscribe(self, request: Request) -> None:
        # A client also cancels a subscription that was refused.
        if monitor := self._target(request).monitors.pop(request.request_id, None):
            self._end_monitor(monitor)
        self._echo(request._replace(command=Command.EVENT_ADD))

    def _end_monitor(self, monitor: Monitor) -> None:
        self._monitor_count -= 1
        monitor.view.channel.detach(monitor)
        self._outbox.forget(monitor)

    _HANDLERS: ClassVar[dict[int, Callable[["Circuit", Request], None]]] = {
        Command.VERSION: _version,
        Command.ECHO: _echo,
        Command.READ_SYNC: _echo,
        Command.CLIENT_NAME: _user_name,
        Command.HOST_NAME: _host_name,
        Command.EVENTS_OFF: _flow_control,
        Command.EVENTS_ON: _flow_control,
        Command.SEARCH: _search,
        Command.CREATE_CHANNEL: _create,
        Command.CLEAR_CHANNEL: _clear_channel,
        Command.WRITE: _write,
        Command.WRITE_NOTIFY: _write,
        Command.READ_NOTIFY: _read,
        Command.READ: _read,
        Command.EVENT_ADD: _subscribe,
        Command.EVENT_CANCEL: _unsubscribe,
    }
