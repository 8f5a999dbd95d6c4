import asyncio
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

from ioc.channels.channel import Channel, Event
from ioc.channels.values import Kind
from ioc.pva import freshness, server
from ioc.pvs.channels import gauge
from tests.ioc.ca.rig import setting, until
from tests.ioc.pva.rig import serving, unanswered, values

pytestmark = pytest.mark.realtime


async def test_a_name_is_made_when_asked_for_and_let_go_with_its_client():
    watched = []
    channels = {"a": Channel(Kind.LONG, 7, watch=watched.append), "b": Channel(Kind.LONG, 8)}
    async with serving(channels) as rig:
        client, group = rig.client(), rig.door.directory.view("a").group
        assert (await client.get("a"))["value"] == 7
        assert (await client.get("a.NAME"))["value"] == "a"
        assert (list(group.pvdb), watched, len(rig.door.clients)) == (["a"], [True], 1)
        client.close()
        await until(lambda: not rig.door.clients)
        assert watched == [True, False]


@pytest.mark.parametrize("name", ["b", "a.NOPE", "a.$", "a.{ts:{}}", "a.{dec:{n:0}}", "a.VAL{"])
async def test_no_search_finds_what_is_not_served(name):
    async with serving({"a": Channel(Kind.LONG, 7)}) as rig:
        assert await asyncio.to_thread(rig.server.testChannel, "a.VAL") is True
        assert await asyncio.to_thread(rig.server.testChannel, name) is False


async def test_a_search_that_the_loop_is_too_busy_for_is_neither_claimed_nor_remembered(
    monkeypatch,
):
    async with serving({"a": Channel(Kind.LONG, 7)}) as rig:
        asked, to_loop = [], rig.server.threads.to_loop
        monkeypatch.setattr(server, "SEARCH_WAIT_S", 0.01)
        monkeypatch.setattr(rig.server.threads, "to_loop", lambda *work: asked.append(work))
        getting = asyncio.ensure_future(rig.client().get("a.VAL"))
        await until(lambda: len(asked) > 1)
        assert all(len(work) == 1 for work in asked)  # searches, and no connection
        monkeypatch.setattr(rig.server.threads, "to_loop", to_loop)
        assert (await getting)["value"] == 7


async def test_a_get_sees_a_change_that_has_no_event():
    channel = Channel(Kind.DOUBLE, 0.0)
    async with serving({"a": channel}) as rig:
        client = rig.client()
        seen = await rig.watching(client, "a")
        thinned = await rig.watching(client, "a.{dbnd:{abs:0}}")
        channel.post(1.0, Event(0))
        channel.post(1.0, Event(0))
        assert (await client.get("a"))["value"] == 1
        channel.post(2.0)
        await until(lambda: values(seen)[-1] == values(thinned)[-1] == 2)
        assert (values(seen), values(thinned)) == ([0, 1, 2], [0, 2])


async def test_filters_act_for_one_client_alone():
    number, array = Channel(Kind.DOUBLE, 0.0), setting(Kind.LONG, np.arange(6), count=6)
    async with serving({"n": number, "a": array}) as rig:
        client = rig.client()
        names = ("n.{dbnd:{abs:2.5}}", "n.{dec:{n:2}}")
        band, every_other = [await rig.watching(client, name) for name in names]
        plain = await rig.watching(rig.client(), "n")
        for value in range(1, 7):
            number.post(float(value))
        await until(lambda: all(values(seen)[-1] == 6 for seen in (band, every_other, plain)))
        assert (values(band), values(every_other)) == ([0, 3, 6], [0, 2, 4, 6])
        assert values(plain) == list(range(7))
        assert list((await client.get("a.[1:2:5]"))["value"]) == [1, 3, 5]
        assert (await client.get("a.[-1]"))["value"] == 5
        await client.put("a.[1:2]", {"value": [9, 8, 7]})
        assert list(array.value) == [9, 8, 7]


async def test_values_that_need_fetching_stay_fresh_while_connected(monkeypatch):
    monkeypatch.setattr(freshness, "POLL_S", 0.01)
    truth, fetches = [1], []

    async def fetch():
        fetches.append(None)
        fetched.post(truth[0])

    fetched = Channel(Kind.LONG, 0, fetch=fetch)
    async with serving({"f": fetched, "g": gauge(Kind.LONG, lambda: truth[0], 0.01)}) as rig:
        client = rig.client()
        assert (await client.get("f"))["value"] == 1
        truth[0] = 2
        for name in "fg":
            while (await client.get(name))["value"] != 2:
                await asyncio.sleep(0.01)
        client.close()
        await until(lambda: not rig.door.clients)
        await asyncio.sleep(0)
        fetches.clear()
        assert await unanswered(until(lambda: fetches))


_MONITOR = """
import signal
from p4p.client.thread import Context
context = Context("pva")
monitor = context.monitor("big", lambda value: print(int(value[0]), flush=True))
signal.pause()
"""


async def test_a_stalled_client_delays_nobody():
    size = 50_000  # so that 200 posts are far more than any socket's buffers hold
    big, small = Channel(Kind.DOUBLE, np.zeros(size), count=size), setting(Kind.LONG, 0)
    async with serving({"big": big, "small": small}) as rig:
        env = os.environ | {"EPICS_PVA_NAME_SERVERS": f"127.0.0.1:{rig.server.port}"}
        command = [sys.executable, "-c", _MONITOR]
        stalled = await asyncio.create_subprocess_exec(*command, env=env, stdout=subprocess.PIPE)
        try:
            assert await stalled.stdout.readline() == b"0\n"
            stalled.send_signal(signal.SIGSTOP)
            client = rig.client()
            seen = await rig.watching(client, "big.[0]")
            for count in range(1, 201):
                big.post(np.full(size, count, float))
                await client.put("small", {"value": count}, wait=True)
            await until(lambda: values(seen)[-1] == 200)
            assert small.value == 200
            stalled.send_signal(signal.SIGCONT)
            caught_up = []
            while caught_up[-1:] != [200]:
                caught_up.append(int(await stalled.stdout.readline()))
            assert len(caught_up) < 100  # the rest were merged, not kept
        finally:
            stalled.kill()
            await stalled.wait()
