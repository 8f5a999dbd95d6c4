"""A pvAccess server in this process, and p4p's own client."""

import asyncio
import os
from contextlib import ExitStack, asynccontextmanager

from p4p.client.asyncio import Context

from ioc.channels.door import Door
from ioc.pva import new_server
from tests.ioc.ca.rig import group_of, until


def context_of(env):
    """It searches over TCP, since one thread, in one network, has all of a process's UDP."""
    conf = {name: value for name, value in env.items() if name.startswith("EPICS_PVA_")}
    conf["EPICS_PVA_NAME_SERVERS"] = f"127.0.0.1:{env['EPICS_PVAS_SERVER_PORT']}"
    return Context("pva", conf=conf | {"EPICS_PVA_ADDR_LIST": ""}, useenv=False, nt=False)


class Rig:
    def __init__(self, door, server, stack):
        self.door, self.server, self._stack = door, server, stack

    def client(self):
        return self._stack.enter_context(context_of(os.environ))

    def watch(self, client, name):
        """The list of what a monitor gets, disconnections included."""
        seen = []

        async def take(value):
            seen.append(value)

        monitor = client.monitor(name, take, "record[queueSize=100]", notify_disconnect=True)
        self._stack.callback(monitor.close)
        return seen

    async def watching(self, client, name):
        seen = self.watch(client, name)
        await until(lambda: values(seen))
        return seen


def values(seen):
    return [each["value"] for each in seen if not isinstance(each, Exception)]


async def unanswered(request):
    task = asyncio.ensure_future(request)
    await asyncio.wait([task], timeout=0.3)
    pending = task.cancel()
    await asyncio.wait([task])  # so that the request has been withdrawn
    return pending


@asynccontextmanager
async def serving(channels, writers=None, put_log=None, rules=None):
    door = Door(writers, put_log, rules)
    door.add(group_of(channels))
    server = new_server(door)
    await server.start()
    try:
        with ExitStack() as stack:
            async with asyncio.timeout(60):
                yield Rig(door, server, stack)
    finally:
        await server.close()
        await door.close()
