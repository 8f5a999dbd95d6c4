"""This host stands still, and with it whatever carries the replies."""

import asyncio
import os
import signal
import sys
import time
from contextlib import closing, suppress

import pytest

from drivers.clock import now
from drivers.errors import CommError
from drivers.links import streams
from drivers.links.can_bus import CanBus, Frame
from drivers.links.link import ATTEMPTS, Links
from drivers.sim.can_wire import CanWire
from tests.drivers.links.peers import Rfc2217, Socketcand, ask, link_to, running
from tests.drivers.links.test_link import Medium
from tests.drivers.links.test_serial_line import ScriptedPort, line_on, to_cr


def stall(seconds):
    asyncio.get_running_loop()._clock.time += seconds


def stall_at(start, seconds, then=lambda: None):
    """`then` follows a little later, as the work of a thread or a server that stood still too."""
    loop = asyncio.get_running_loop()

    def run():
        stall(seconds)
        loop.call_later(0.01, then)

    loop.call_at(start, run)


every_stall = pytest.mark.parametrize(
    ("start", "seconds"), [(0.001, 0.095), (0.001, 0.4), (0.05, 0.4), (0.099, 0.4), (0.05, 600)]
)


@every_stall
async def test_a_stall_is_not_silence_on_a_serial_line(start, seconds):
    port = ScriptedPort()
    line = line_on(port)
    stall_at(start, seconds, lambda: port.on_data(b"1\r"))
    assert await line.transact(lambda: line.read(to_cr, 0.1), "ask", repeatable=False) == b"1\r"
    assert line.health.round_trip_s < 0.15


@every_stall
async def test_a_stall_is_not_silence_on_a_can_bus(start, seconds):
    links, reply = Links(), Frame(2, b"!")
    wire, link = CanWire.behind(links, "can://x/y"), CanBus.on(links, "can://x/y")
    stall_at(start, seconds, lambda: wire.to_host(reply))
    assert await link.transact(lambda: link.receive(bool, 0.1), "ask", repeatable=False) == reply


@pytest.mark.parametrize("before_the_write", [False, True])
async def test_a_stall_does_not_use_up_a_deadline_that_spans_several_reads(before_the_write):
    line = line_on(ScriptedPort())

    async def exchange():
        deadline, loop = now() + 0.1, asyncio.get_running_loop()
        stall(0.4 * before_the_write)
        line.write(b"?")
        stall(0.4 * (not before_the_write))
        loop.call_later(0.01, line._port.on_data, b"echo\r")
        loop.call_later(0.06, line._port.on_data, b"1\r")
        return [await line.read(to_cr, deadline - now()) for _ in range(2)]

    assert await line.transact(exchange, "ask", repeatable=False) == [b"echo\r", b"1\r"]


async def test_a_stall_uses_up_no_retries():
    link = Medium()
    stall_at(0.015, 5)
    assert await link.ask("lossy", fails=ATTEMPTS - 1) == "lossy"


async def test_silence_is_still_noticed_on_a_host_that_keeps_stalling():
    line = line_on(ScriptedPort())

    async def hog():
        while True:
            stall(0.1)
            await asyncio.sleep(0)

    hogging = asyncio.create_task(hog())
    with pytest.raises(CommError, match="no reply"):
        await line.transact(lambda: line.read(to_cr, 0.1), "ask", repeatable=False)
    hogging.cancel()
    assert now() < 3


@pytest.mark.realtime
@pytest.mark.parametrize("kind", [Rfc2217, Socketcand])
async def test_a_stall_in_the_middle_of_opening(kind, monkeypatch):
    until = streams.Handshake.until

    async def stalled(self, *arguments):
        self._timeout_s = 0.5
        if not stalls:
            stalls.append(asyncio.get_running_loop().call_soon(time.sleep, 0.7))
        await until(self, *arguments)

    stalls = []
    monkeypatch.setattr(streams.Handshake, "until", stalled)
    async with running(kind()) as peer:
        with closing(Links()) as links:
            assert await ask(link_to(links, peer.url)) == b"hi"
    assert stalls


SUSPENDED = """
import asyncio, os, signal, sys
from drivers import clock
from drivers.links.link import Links
from tests.drivers.links.peers import ask, link_to

async def main():
    link = link_to(Links(), sys.argv[1])
    await ask(link)
    suspend = lambda: asyncio.get_running_loop().call_soon(os.kill, os.getpid(), signal.SIGSTOP)
    print(await ask(link, 0.5, then=suspend))

clock.run(main())
"""


@pytest.mark.realtime
@pytest.mark.parametrize("kind", [Rfc2217, Socketcand])
async def test_a_program_that_is_suspended_takes_the_reply_that_came_meanwhile(kind, pytestconfig):
    async with running(kind()) as peer:
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-c", SUSPENDED, peer.url, stdout=-1, cwd=pytestconfig.rootpath
        )
        while peer.answers < 2 and child.returncode is None:
            await asyncio.sleep(0.01)
        await asyncio.sleep(0.7)
        ended = asyncio.create_task(child.communicate())
        while child.returncode is None:
            with suppress(ProcessLookupError):
                os.kill(child.pid, signal.SIGCONT)
            await asyncio.wait([ended], timeout=0.1)
        assert (await ended)[0] == b"b'hi'\n"
