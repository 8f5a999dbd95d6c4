"""Message framing. caproto's classes build the rare messages; the frequent ones are packed here."""

import struct
from enum import IntEnum
from typing import NamedTuple

import caproto
from caproto import CAStatus

from ioc.ca import limits

VERSION: int = caproto.DEFAULT_PROTOCOL_VERSION
HEADER = struct.Struct(">HHHHII")
_EXTENSION = struct.Struct(">II")
_EXTENDED = 0xFFFF
_ERROR_TEXT_BYTES = 400  # all that libca shows


class ProtocolError(Exception):
    """A client sent what no sound client would, and loses its connection."""


class Command(IntEnum):
    VERSION = caproto.VersionRequest.ID
    EVENT_ADD = caproto.EventAddRequest.ID
    EVENT_CANCEL = caproto.EventCancelRequest.ID
    READ = caproto.ReadRequest.ID
    WRITE = caproto.WriteRequest.ID
    SEARCH = caproto.SearchRequest.ID
    EVENTS_OFF = caproto.EventsOffRequest.ID
    EVENTS_ON = caproto.EventsOnRequest.ID
    READ_SYNC = caproto.ReadSyncRequest.ID
    ERROR = caproto.ErrorResponse.ID
    CLEAR_CHANNEL = caproto.ClearChannelRequest.ID
    READ_NOTIFY = caproto.ReadNotifyRequest.ID
    CREATE_CHANNEL = caproto.CreateChanRequest.ID
    WRITE_NOTIFY = caproto.WriteNotifyRequest.ID
    CLIENT_NAME = caproto.ClientNameRequest.ID
    HOST_NAME = caproto.HostNameRequest.ID
    ACCESS_RIGHTS = caproto.AccessRightsResponse.ID
    ECHO = caproto.EchoRequest.ID


class Status(IntEnum):
    NORMAL = CAStatus.ECA_NORMAL.value.code_with_severity
    ALLOCMEM = CAStatus.ECA_ALLOCMEM.value.code_with_severity
    BADTYPE = CAStatus.ECA_BADTYPE.value.code_with_severity
    BADCOUNT = CAStatus.ECA_BADCOUNT.value.code_with_severity
    GETFAIL = CAStatus.ECA_GETFAIL.value.code_with_severity
    PUTFAIL = CAStatus.ECA_PUTFAIL.value.code_with_severity
    NORDACCESS = CAStatus.ECA_NORDACCESS.value.code_with_severity
    NOWTACCESS = CAStatus.ECA_NOWTACCESS.value.code_with_severity


class Request(NamedTuple):
    command: int
    data_type: int
    elements: int
    channel_id: int  # the server's, or the client's while there is no channel yet
    request_id: int
    payload: bytes


def parse(data: bytes | bytearray, start: int) -> tuple[Request, int] | None:
    """The request at `start` and where it ends, or None if not all of it has come."""
    body = start + HEADER.size
    if len(data) < body:
        return None
    command, size, data_type, elements, channel_id, request_id = HEADER.unpack_from(data, start)
    if command > Command.ECHO:
        raise ProtocolError(f"{command:#06x} is not a Channel Access request")
    if size == _EXTENDED:
        if len(data) < body + _EXTENSION.size:
            return None
        size, elements = _EXTENSION.unpack_from(data, body)
        body += _EXTENSION.size
    if size > limits.PAYLOAD_BYTES:
        raise ProtocolError(f"a message of {size} bytes; the limit is {limits.PAYLOAD_BYTES}")
    if len(data) < body + size:
        return None
    payload = bytes(data[body : body + size]) if size else b""
    return Request(command, data_type, elements, channel_id, request_id, payload), body + size


def message(
    command: int, data_type: int, elements: int, first: int, second: int, payload: bytes = b""
) -> bytes:
    if padding := -len(payload) % 8:
        payload += bytes(padding)
    size = len(payload)
    if size < _EXTENDED and elements < _EXTENDED:
        return HEADER.pack(command, size, data_type, elements, first, second) + payload
    header = HEADER.pack(command, _EXTENDED, data_type, 0, first, second)
    return header + _EXTENSION.pack(size, elements) + payload


def echo(request: Request) -> bytes:
    """The request's header: the reply to several requests."""
    return message(*request[:5])


def error(request: Request, client_id: int, status: Status, text: str) -> bytes:
    payload = echo(request) + cut(text, _ERROR_TEXT_BYTES) + b"\0"
    return message(Command.ERROR, 0, 0, client_id, status, payload)


def cut(text: str, size: int) -> bytes:
    """UTF-8, cut between two characters to at most `size` bytes."""
    data = text.encode(errors="replace")
    return data if len(data) <= size else data[:size].decode(errors="ignore").encode()
