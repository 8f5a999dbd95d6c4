"""A group on our server or on caproto's own, and a client that waits for each reply."""

import asyncio
import contextlib
import textwrap
from types import SimpleNamespace

import caproto as ca
from caproto.asyncio.server import Context

from ioc.ca import PvLinks, Server
from ioc.channels.door import Door
from ioc.config import load
from ioc.pvs.names import serve_all
from ioc.state.keeper import Keeper
from tests.ioc.ca.rig import Rig, error_text, until
from tests.ioc.config.support import write

HEADER = "import asyncio, sys, time\nfrom caproto.server import PVGroup, SubGroup, pvproperty\n"


def site(code="", toml="", target="own:Own", args="{}", prefix="P:"):
    """The table is on line 3 if `toml` is one line, `class` on 4 and `args` on 5."""
    if code:
        write("own.py", HEADER + textwrap.dedent(code).lstrip("\n"))
    text = f'prefix = "{prefix}"\n{toml}\n[groups.g]\nclass = "{target}"\nargs = {args}\n'
    return write("ioc.toml", text)


@contextlib.asynccontextmanager
async def ours(path):
    config = load(path)
    server = Server(Door(config.writers, config.put_log, config.access_rules), loopback_only=True)
    links = PvLinks(server)
    served = serve_all(config, Keeper(), server.door, links, simulate=True, strict=False)
    await server.start()
    served.groups.start()
    try:
        with contextlib.ExitStack() as stack:
            yield Rig(server, stack)
    finally:
        await served.groups.shut_down()
        await links.close()
        await server.close()
        await server.door.close()


@contextlib.asynccontextmanager
async def caprotos(group):
    context = Context(group.pvdb, ["127.0.0.1"])
    running = asyncio.create_task(context.run())
    try:
        await until(lambda: context.udp_socks)
        with contextlib.ExitStack() as stack:
            yield Rig(context, stack)
    finally:
        running.cancel()
        await asyncio.wait([running])


async def visit(rig, source="127.0.0.1", prefix="P:g:"):
    client = await rig.client(source)
    await client.send(ca.HostNameRequest("ws1"), ca.ClientNameRequest("op"))
    return Visitor(client, prefix)


class Visitor:
    def __init__(self, client, prefix):
        self.client, self.prefix = client, prefix
        self.events = {}
        self._channels = {}

    async def _ask(self, request, *kinds):
        await self.client.send(request)
        return await self._next(*kinds, ca.ErrorResponse)

    async def _next(self, *kinds):
        while True:
            reply = await self.client.receive()
            assert reply is not None, "the server closed the connection"
            if isinstance(reply, ca.EventAddResponse):
                self.events[reply.subscriptionid].append(reply.data[0])
            if isinstance(reply, kinds):
                return reply

    async def open(self, name):
        if name not in self._channels:
            request = ca.CreateChanRequest(self.prefix + name, next(self.client.ids), 13)
            rights = await self._ask(request, ca.AccessRightsResponse, ca.CreateChFailResponse)
            assert isinstance(rights, ca.AccessRightsResponse), f"there is no {name}"
            pv = await self._next(ca.CreateChanResponse)
            self._channels[name] = SimpleNamespace(
                sid=pv.sid, data_type=pv.data_type, count=pv.data_count, rights=rights.access_rights
            )
        return self._channels[name]

    async def read(self, name, form=0):
        """`form` is 0 for the plain value, 2 with its time, and 4 with its properties."""
        pv = await self.open(name)
        form = min(form, 2) if pv.data_type == ca.ChannelType.STRING else form
        request = ca.ReadNotifyRequest(pv.data_type + 7 * form, 0, pv.sid, 0)
        return await self._ask(request, ca.ReadNotifyResponse)

    async def get(self, name):
        return (await self.read(name)).data[0]

    async def put(self, name, value):
        """None, or the reason for a refusal."""
        pv = await self.open(name)
        value = str(value) if pv.data_type == ca.ChannelType.STRING else value
        request = self.client.put_request(pv, value)
        await self.client.send(request)
        while True:
            reply = await self._next(ca.WriteNotifyResponse, ca.ErrorResponse)
            if isinstance(reply, ca.ErrorResponse):
                return error_text(reply)
            if reply.ioid == request.ioid:
                return None

    async def monitor(self, name, mask=1):
        number = next(self.client.ids)
        self.events[number] = []
        request = self.client.monitor_request(await self.open(name), number, mask)
        await self._ask(request, ca.EventAddResponse)
        return self.events[number]

    async def hear(self, condition):
        while not condition():
            await self._next(ca.EventAddResponse)
