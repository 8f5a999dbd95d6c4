"""A server with a few channels, and a client that sends exactly what a test tells it to."""

import asyncio
import contextlib
import itertools
import socket
import struct
from dataclasses import dataclass

import caproto as ca
from caproto import ChannelType as Dbr

from ioc.ca import Server
from ioc.channels.channel import Channel, Event
from ioc.channels.door import Door
from ioc.channels.group import Group

WAIT_S = 60
NORMAL = ca.CAStatus.ECA_NORMAL.value


def setting(kind, value, **options):
    """A channel that accepts any valid put at once."""
    channel = Channel(kind, value, put=lambda new, _: channel.post(new), **options)
    return channel


class Mover:
    """A putter whose puts complete when the test says so."""

    def __init__(self):
        self.puts = []
        self.futures = []

    def __call__(self, value, put):
        self.puts.append((value, put.waits))
        self.futures.append(asyncio.get_running_loop().create_future())
        return self.futures[-1]


def group_of(channels, prefix=""):
    group = Group(prefix)
    for name, channel in channels.items():
        group.serve(name, lambda channel=channel: channel)
    return group


async def until(condition):
    async with asyncio.timeout(WAIT_S):
        while not condition():
            await asyncio.sleep(0.002)


@dataclass
class Rig:
    server: Server
    stack: contextlib.ExitStack

    async def client(self, source="127.0.0.1", receive_bytes=None):
        tcp = self.stack.enter_context(socket.socket())
        if receive_bytes:
            tcp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_bytes)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        tcp.setblocking(False)
        tcp.bind((source, 0))
        await asyncio.get_running_loop().sock_connect(tcp, ("127.0.0.1", self.server.port))
        client = RawClient(tcp)
        await client.send(ca.VersionRequest(0, 13))
        return client

    def transport(self, client):
        """The server's end of this client's connection."""
        port = client.tcp.getsockname()[1]
        return next(c for c in self.server._circuits if c.client.port == port)._transport

    async def slow_client(self):
        """A client with so little buffering in the kernel that it congests at once."""
        client = await self.client(receive_bytes=4096)
        await client.sync()
        connection = self.transport(client).get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 16384)
        return client


@contextlib.asynccontextmanager
async def serving(channels, writers=None, put_log=None, rules=None, **options):
    server = Server(Door(writers, put_log, rules), **options)
    server.add(group_of(channels))
    await server.start()
    try:
        with contextlib.ExitStack() as stack:
            yield Rig(server, stack)
    finally:
        await server.close()
        await server.door.close()


def header(command, size=0, data_type=0, count=0, first=0, second=0):
    return struct.pack(">HHHHII", command, size, data_type, count, first, second)


class RawClient:
    """Reads only when asked to. Replies are decoded by caproto, not by the code under test."""

    def __init__(self, tcp):
        self.tcp = tcp
        self.ids = itertools.count(1)
        self.rights = {}
        self._data = bytearray()

    async def send(self, *requests):
        await asyncio.get_running_loop().sock_sendall(self.tcp, b"".join(map(bytes, requests)))

    async def receive_bytes(self):
        """The next message; None once the server has closed the connection."""
        while True:
            if len(self._data) >= 16:
                size = 16 + int.from_bytes(self._data[2:4])
                if size == 16 + 0xFFFF:
                    size = 24 + int.from_bytes(self._data[16:20])
                if len(self._data) >= size:
                    message = self._data[:size]
                    del self._data[:size]
                    return message
            try:
                async with asyncio.timeout(WAIT_S):
                    data = await asyncio.get_running_loop().sock_recv(self.tcp, 1 << 16)
            except ConnectionResetError:
                return None
            if not data:
                return None
            self._data += data

    async def receive(self):
        data = await self.receive_bytes()
        return data and ca._commands.read_from_bytestream(data, ca.SERVER)[1]

    async def sync(self, *requests):
        """Send these, and return all that comes until the server has handled them."""
        await self.send(*requests, ca.EchoRequest())
        replies = []
        while not isinstance(reply := await self.receive(), ca.EchoResponse):
            assert reply is not None, "the server closed the connection"
            if not isinstance(reply, ca.VersionResponse):
                replies.append(reply)
        return replies

    async def wait_closed(self):
        while await self.receive_bytes() is not None:
            pass

    async def create(self, name):
        """The server's reply, which has `sid`; None if it has no such PV."""
        *rights, reply = await self.sync(ca.CreateChanRequest(name, next(self.ids), 13))
        if isinstance(reply, ca.CreateChFailResponse):
            return None
        self.rights[name] = rights[-1].access_rights
        return reply

    async def read(self, pv, data_type=None, count=0):
        data_type = pv.data_type if data_type is None else data_type
        (reply,) = await self.sync(ca.ReadNotifyRequest(data_type, count, pv.sid, 0))
        return reply

    async def get(self, pv, data_type=None):
        return (await self.read(pv, data_type)).data[0]

    def put_request(self, pv, value, data_type=None, wait=True):
        if isinstance(value, str):
            value, data_type = [value.encode()], Dbr.STRING
        values = value if isinstance(value, list | bytes) else [value]
        data_type = pv.data_type if data_type is None else data_type
        request = ca.WriteNotifyRequest if wait else ca.WriteRequest
        metadata = ca.DBR_TYPES[data_type]() if data_type > Dbr.DOUBLE else None
        return request(values, data_type, len(values), pv.sid, next(self.ids), metadata=metadata)

    async def put(self, pv, value, data_type=None):
        """None if the put succeeded, and otherwise the server's reason."""
        *errors, reply = await self.sync(self.put_request(pv, value, data_type))
        assert isinstance(reply, ca.WriteNotifyResponse)
        assert (reply.status == NORMAL) == (not errors)
        return error_text(errors[0]) if errors else None

    def monitor_request(self, pv, number, mask=Event.VALUE, data_type=None, count=0):
        data_type = pv.data_type if data_type is None else data_type
        return ca.EventAddRequest(data_type, count, pv.sid, number, 0, 0, 0, int(mask))

    async def monitor(self, name, number, mask=Event.VALUE, data_type=None):
        """Subscribe, and take the first event."""
        pv = await self.create(name)
        (first,) = await self.sync(self.monitor_request(pv, number, mask, data_type))
        assert first.subscriptionid == number
        return pv


def error_text(error):
    return bytes(error.error_message).partition(b"\0")[0].decode()


def story(replies):
    """Each event as (subscription, value), and each completed put as "done"."""
    return [
        "done" if isinstance(each, ca.WriteNotifyResponse) else (each.subscriptionid, each.data[0])
        for each in replies
    ]
