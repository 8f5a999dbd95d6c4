import asyncio
import socket
import tracemalloc

import caproto as ca
import numpy as np
import pytest
from caproto import ChannelType as Dbr

from ioc.ca import limits
from ioc.channels import channel as channel_module
from ioc.channels.channel import Alarm, Channel, Event, Properties
from ioc.motor.fields import Kind
from tests.ioc.ca.rig import Mover, serving, story, until

pytestmark = pytest.mark.realtime
RBV, DMOV = 1, 2


def axis():
    return {"rbv": Channel(Kind.DOUBLE, 0.0), "dmov": Channel(Kind.SHORT, 1, pulses=True)}


async def watch_axis(client):
    await client.monitor("rbv", RBV)
    await client.monitor("dmov", DMOV, Event.VALUE | Event.ALARM)


def move(channels, *positions):
    channels["dmov"].post(0)
    for position in positions:
        channels["rbv"].post(position)
    channels["dmov"].post(1)


async def test_one_turn_makes_one_write_and_nothing_delays_it():
    channels = axis()
    async with serving(channels) as rig:
        client = await rig.client()
        await watch_axis(client)
        transport, writes = rig.transport(client), []
        connection = transport.get_extra_info("socket")
        assert connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY)
        assert connection.getsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE)
        write = transport.write
        transport.write = lambda data: writes.append(data) or write(data)
        move(channels, 1, 2)
        await asyncio.sleep(0)
        assert len(writes) == 1
        assert story(await client.sync()) == [(DMOV, 0), (RBV, 1), (RBV, 2), (DMOV, 1)]


async def test_each_monitor_gets_only_the_events_of_its_mask():
    channel = Channel(Kind.LONG, 0)
    async with serving({"a": channel}) as rig:
        client = await rig.client()
        for mask in (*Event, Event.VALUE | Event.ALARM):
            pv = await client.monitor("a", int(mask), mask)
        channel.post(10)
        channel.post(20, Event.LOG)
        channel.post(30, Event.ALARM)
        channel.post(40, Event.PROPERTY)
        channel.post(50, Event(0))
        expected = [(1, 10), (2, 10), (5, 10), (2, 20), (4, 30), (5, 30), (8, 40)]
        assert story(await client.sync()) == expected
        assert await client.get(pv) == 50


async def test_events_carry_the_alarm_and_properties_of_their_moment():
    alarm, units = Alarm(), ["mm"]
    rbv = Channel(Kind.DOUBLE, 0.0, alarm=alarm, properties=lambda: Properties(units[0]))
    val = Channel(Kind.DOUBLE, 0.0, alarm=alarm)
    async with serving({"rbv": rbv, "val": val}) as rig:
        client = await rig.client()
        await client.monitor("rbv", 1, Event.ALARM | Event.PROPERTY, Dbr.CTRL_DOUBLE)
        alarm.status, alarm.severity = 9, 3
        rbv.post(0.0, Event.ALARM)
        units[0] = "deg"
        rbv.post(0.0, Event.PROPERTY)
        events = [event.metadata for event in await client.sync()]
        assert [(each.severity, each.units) for each in events] == [(3, b"mm"), (3, b"deg")]
        assert (await client.read(await client.create("val"), Dbr.STS_DOUBLE)).metadata.status == 9


async def test_pulses_survive_flow_control_with_their_readbacks():
    channels = axis()
    async with serving(channels) as rig:
        client = await rig.client()
        await watch_axis(client)
        await client.sync(ca.EventsOffRequest())
        move(channels, 1, 2, 3)
        move(channels, 4, 5)
        for _ in range(20):
            channels["dmov"].post(1, Event.ALARM)
        assert await client.sync() == []
        assert story(await client.sync(ca.EventsOnRequest())) == [
            *((DMOV, 0), (RBV, 3), (DMOV, 1)),
            *((DMOV, 0), (RBV, 5), (DMOV, 1)),
        ]


async def test_the_queue_of_pulses_is_short():
    channels = axis()
    async with serving(channels) as rig:
        client = await rig.client()
        await watch_axis(client)
        await client.sync(ca.EventsOffRequest())
        for position in range(100):
            move(channels, position)
        events = story(await client.sync(ca.EventsOnRequest()))
    assert len(events) == 2 * limits.HELD_EVENTS_PER_MONITOR
    assert events[-3:] == [(DMOV, 0), (RBV, 99), (DMOV, 1)]


async def test_a_completion_does_not_overtake_events_held_by_flow_control():
    channels, mover = axis(), Mover()
    async with serving({**channels, "val": Channel(Kind.DOUBLE, 0.0, put=mover)}) as rig:
        client = await rig.client()
        await watch_axis(client)
        await client.sync(ca.EventsOffRequest(), client.put_request(await client.create("val"), 2))
        move(channels, 1, 2)
        mover.futures[0].set_result(None)
        replies = [await client.receive() for _ in range(4)]
        assert story(replies) == [(DMOV, 0), (RBV, 2), (DMOV, 1), "done"]
        move(channels, 3)
        assert await client.sync() == []


async def test_nothing_follows_a_cancellation():
    channels = axis()
    async with serving(channels) as rig:
        client = await rig.client()
        pv = await client.monitor("rbv", RBV)
        await client.sync(ca.EventsOffRequest())
        move(channels, 1)
        cancel = ca.EventCancelRequest(Dbr.DOUBLE, pv.sid, RBV)
        (reply,) = await client.sync(cancel, ca.EventsOnRequest())
        assert (reply.header.command, reply.header.payload_size) == (1, 0)
        move(channels, 2)
        assert await client.sync() == []


async def test_a_client_frozen_for_200_000_events_harms_nobody():
    channels, mover, batch, total = axis(), Mover(), 1000, 200_000
    async with serving({**channels, "val": Channel(Kind.DOUBLE, 0.0, put=mover)}) as rig:
        frozen, lively = await rig.slow_client(), await rig.client()
        await watch_axis(frozen)
        await lively.monitor("rbv", RBV)
        val = await frozen.create("val")
        event = np.dtype([("header", "V16"), ("value", ">f8")])

        async def post_and_check(start):
            move(channels, *range(start, start + batch))
            data = b""
            while len(data) < batch * event.itemsize:
                data += await asyncio.get_running_loop().sock_recv(lively.tcp, 1 << 16)
            assert np.array_equal(np.frombuffer(data, event)["value"], range(start, start + batch))

        traced = range(total - 20 * batch, total, batch)
        for start in range(0, traced.start, batch):
            await post_and_check(start)
        tracemalloc.start()
        for start in traced:
            await post_and_check(start)
        grown, _ = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert grown < 50_000  # these events alone are 480,000 bytes
        assert rig.transport(frozen).get_write_buffer_size() < 3 * limits.CONGESTED_BYTES

        await frozen.send(frozen.put_request(val, 7))  # it may still ask, for a STOP above all
        await until(lambda: mover.puts)
        mover.futures[0].set_result(None)
        replies = [await frozen.receive()]
        while not isinstance(replies[-1], ca.WriteNotifyResponse):
            replies.append(await frozen.receive())
        assert story(replies[-4:]) == [(DMOV, 0), (RBV, total - 1), (DMOV, 1), "done"]
        move(channels, -1)
        assert story(await frozen.sync()) == [(DMOV, 0), (RBV, -1), (DMOV, 1)]


async def test_a_client_too_far_behind_is_dropped(monkeypatch, caplog):
    monkeypatch.setattr(limits, "HELD_BYTES", 100_000)
    trace = Channel(Kind.DOUBLE, np.zeros(0), count=5000)
    async with serving({"trace": trace}) as rig:
        client = await rig.client()
        for number in range(3):
            await client.monitor("trace", number)
        await client.sync(ca.EventsOffRequest())
        trace.post(np.zeros(5000))
        await client.wait_closed()
    assert "bytes behind" in caplog.text


async def test_watch_is_told_of_the_first_monitor_and_the_last():
    told = []
    channel = Channel(Kind.DOUBLE, 0.0, watch=told.append)
    async with serving({"a": channel}) as rig:
        first, second = await rig.client(), await rig.client()
        await first.monitor("a.SEVR", 2)
        assert told == []
        pv = await first.monitor("a", 1)
        await second.monitor("a", 1)
        await first.sync(ca.ClearChannelRequest(pv.sid, pv.cid))  # with its monitor still live
        channel.post(1.0)
        assert (await first.sync(), told) == ([], [True])
        second.tcp.close()
        await until(lambda: told == [True, False])


async def test_a_fetch_comes_before_a_read_or_first_event_and_delays_nothing_else(monkeypatch):
    monkeypatch.setattr(channel_module, "FETCH_WAIT_S", 60)
    answered, fetches = asyncio.Event(), []

    async def fetch():
        fetches.append(await answered.wait())
        slow.post(42.0)

    slow = Channel(Kind.DOUBLE, 0.0, fetch=fetch)
    async with serving({"slow": slow, "quick": Channel(Kind.DOUBLE, 1.0)}) as rig:
        client = await rig.client()
        pv, quick = await client.create("slow"), await client.create("quick")
        read = ca.ReadNotifyRequest(Dbr.DOUBLE, 1, pv.sid, 0)
        cancelled = client.monitor_request(pv, 2), ca.EventCancelRequest(Dbr.DOUBLE, pv.sid, 2)
        assert len(await client.sync(read, client.monitor_request(pv, 1), *cancelled)) == 1
        assert await client.get(quick) == 1
        answered.set()
        assert [(await client.receive()).data[0] for _ in range(2)] == [42, 42]
        assert (await client.sync(), len(fetches)) == ([], 1)


async def test_a_fetch_that_hangs_leaves_the_read_its_old_value(monkeypatch):
    monkeypatch.setattr(channel_module, "FETCH_WAIT_S", 0.01)
    async with serving({"a": Channel(Kind.DOUBLE, 3.0, fetch=asyncio.Event().wait)}) as rig:
        client = await rig.client()
        await client.send(ca.ReadNotifyRequest(Dbr.DOUBLE, 1, (await client.create("a")).sid, 0))
        assert (await client.receive()).data[0] == 3


async def test_closing_sends_what_is_waiting():
    channels, mover = axis(), Mover()
    async with serving({**channels, "val": Channel(Kind.DOUBLE, 0.0, put=mover)}) as rig:
        client, frozen = await rig.client(), await rig.slow_client()
        await frozen.monitor("rbv", RBV)
        move(channels, *range(20_000))
        await watch_axis(client)
        await client.sync(client.put_request(await client.create("val"), 2))
        move(channels, 2)
        mover.futures[0].set_result(None)
        await rig.server.close()
        replies = [await client.receive() for _ in range(4)]
        assert story(replies) == [(DMOV, 0), (RBV, 2), (DMOV, 1), "done"]
        assert (await client.receive(), rig.server.client_count) == (None, 0)
