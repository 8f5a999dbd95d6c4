"""Whatever one client does, the next one is served."""

import asyncio
import contextlib
import random
import socket
import struct

import caproto as ca
import numpy as np
import pytest
from caproto import ChannelType as Dbr

from ioc.ca import limits
from ioc.channels.channel import Channel
from ioc.channels.group import Group
from ioc.motor.fields import Kind
from tests.ioc.ca.rig import header, serving, setting, story, until

pytestmark = pytest.mark.realtime


@contextlib.asynccontextmanager
async def with_a_bystander(**channels):
    channel = setting(Kind.DOUBLE, 0.0)
    async with serving({"a": channel, **channels}) as rig:
        bystander = await rig.client("127.0.0.2")
        await bystander.monitor("a", 1)
        yield rig
        channel.post(99.0)
        assert story(await bystander.sync())[-1] == (1, 99)


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "not a Channel Access request"),
        (header(5), "not a Channel Access request"),
        (header(15, 0, 6, 1, 12345), "no channel 12345"),
        (header(12, 0, 0, 0, 12345), "no channel 12345"),
        (header(1, 0, 6, 1, 1), "malformed"),
        (header(4, 0xFFFF, 6, 0, 1) + struct.pack(">II", 2**31, 1), "the limit is 65536"),
    ],
)
async def test_a_client_that_breaks_the_protocol_loses_its_socket(data, reason, caplog):
    async with with_a_bystander() as rig:
        client = await rig.client()
        await client.create("a")
        await client.send(data)
        await client.wait_closed()
        assert rig.server.client_count == 1
    (record,) = caplog.records
    assert reason in record.getMessage()
    assert not record.exc_info


async def test_random_requests_never_raise(caplog):
    chance = random.Random(1)
    channels = {
        "s": setting(Kind.STRING, "text"),
        "t": setting(Kind.CHAR, "text", count=8),
        "e": setting(Kind.ENUM, 0, choices=("No", "Yes")),
        "f": setting(Kind.FLOAT, 0.0),
        "l": setting(Kind.LONG, 0),
        "w": setting(Kind.DOUBLE, np.zeros(0), count=4),
    }
    async with with_a_bystander(**channels) as rig:
        client = await rig.client()
        ids = [(await client.create(name)).sid for name in (*channels, "s.$", "a")]
        for number in range(4000):
            command = chance.choice([1, 2, 3, 4, 4, 6, 8, 9, 15, 18, 19, 19, 20, 21])
            payload = chance.randbytes(16 if command == 1 else chance.choice([0, 3, 8, 48, 512]))
            data_type = chance.randrange(chance.choice([7, 41]))
            count = chance.choice([0, 1, 1, 1, 2, 4, 300])
            request = (command, len(payload), data_type, count, chance.choice(ids), number)
            await client.send(header(*request) + payload)
            if command == 1 and chance.random() < 0.9:
                await client.send(header(2, 0, *request[2:]))
            if number % 200 == 199:
                await client.send(header(23))
                while (await client.receive_bytes())[:2] != b"\0\x17":
                    pass
    assert not caplog.records


async def test_a_request_may_come_a_byte_at_a_time():
    async with with_a_bystander() as rig:
        client = await rig.client()
        pv = await client.create("a")
        extended = header(19, 0xFFFF, 6, 0, pv.sid) + struct.pack(">IId", 8, 1, 2.5)
        for byte in extended:
            await client.send(bytes([byte]))
            await asyncio.sleep(0)
        assert story(await client.sync()) == ["done"]
        assert await client.get(pv) == 2.5


async def test_junk_datagrams_are_ignored(port, caplog):
    chance = random.Random(2)
    async with with_a_bystander():
        with socket.socket(type=socket.SOCK_DGRAM) as udp:
            udp.setblocking(False)
            udp.connect(("127.0.0.1", port))
            for size in range(50):
                udp.send(chance.choice([b"", header(6, 8), header(0)]) + chance.randbytes(size))
            udp.send(bytes(ca.SearchRequest("a", 7, 13)))
            reply = await asyncio.get_running_loop().sock_recv(udp, 1024)
    assert ca.Broadcaster(ca.CLIENT).recv(reply, None)[-1].cid == 7
    assert not caplog.records


async def test_a_bad_type_or_count_fails_only_that_request():
    async with with_a_bystander() as rig:
        client = await rig.client()
        pv = await client.create("a")
        replies = await client.sync(header(15, 0, 99, 1, pv.sid), header(15, 0, 6, 9, pv.sid))
        assert [reply.status.name for reply in replies] == ["ECA_BADTYPE", "ECA_BADCOUNT"]


async def test_more_than_65_536_channels_on_one_circuit():
    async with with_a_bystander() as rig:
        client, ids = await rig.client(), set()
        await client.sync()
        for _ in range(66):
            await client.send((header(18, 8) + b"a".ljust(8, b"\0")) * 1000)
            replies = [await client.receive_bytes() for _ in range(2000)]
            ids.update(bytes(reply[12:]) for reply in replies[1::2])
    assert len(ids) == 66_000


async def test_a_repeated_subscription_takes_the_place_of_the_first(monkeypatch):
    monkeypatch.setattr(limits, "MONITORS", 1)
    told = []
    channel = Channel(Kind.DOUBLE, 1.0, watch=told.append)
    async with with_a_bystander(b=channel) as rig:
        client = await rig.client()
        pv = await client.monitor("b", 7)
        assert story(await client.sync(client.monitor_request(pv, 7))) == [(7, 1)]
        channel.post(2.0)
        assert story(await client.sync()) == [(7, 2)]
        await client.sync(ca.EventCancelRequest(Dbr.DOUBLE, pv.sid, 7))
        assert told[-1] is False


async def test_5000_monitors_are_cancelled_one_by_one():
    told = []
    async with with_a_bystander(b=Channel(Kind.DOUBLE, 0.0, watch=told.append)) as rig:
        client = await rig.client()
        pv = await client.create("b")
        numbers = range(5000)
        assert len(await client.sync(*(client.monitor_request(pv, n) for n in numbers))) == 5000
        assert len(await client.sync(*(header(2, 0, 6, 0, pv.sid, n) for n in numbers))) == 5000
        assert told == [True, False]


async def test_channels_and_monitors_are_refused_past_their_limits(monkeypatch, caplog):
    monkeypatch.setattr(limits, "CHANNELS", 2)
    monkeypatch.setattr(limits, "MONITORS", 2)
    async with with_a_bystander() as rig:
        client = await rig.client()
        first, second = await client.monitor("a", 1), await client.monitor("a", 2)
        assert await client.create("a") is await client.create("a") is None
        (refusal,) = await client.sync(client.monitor_request(second, 3))
        assert refusal.status.name == "ECA_ALLOCMEM"
        await client.sync(ca.EventCancelRequest(Dbr.DOUBLE, second.sid, 3))
        await client.sync(ca.ClearChannelRequest(first.sid, first.cid))
        assert await client.monitor("a", 4)
    assert len(caplog.records) == 2


async def test_connections_are_refused_past_their_limits(monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS_PER_HOST", 1)
    monkeypatch.setattr(limits, "connections", lambda: 3)
    async with with_a_bystander() as rig:
        first = await rig.client()
        await (await rig.client()).wait_closed()
        assert await (await rig.client("127.0.0.3")).create("a")
        await (await rig.client("127.0.0.4")).wait_closed()
        first.tcp.close()
        await until(lambda: rig.server.client_count == 2)
        assert await (await rig.client()).create("a")


async def test_a_client_that_asks_and_never_reads_is_made_to_wait():
    async with with_a_bystander(big=Channel(Kind.DOUBLE, np.zeros(10_000), count=10_000)) as rig:
        client = await rig.slow_client()
        pv, transport = await client.create("big"), rig.transport(client)
        await client.send(*(ca.ReadNotifyRequest(Dbr.DOUBLE, 0, pv.sid, n) for n in range(100)))
        await until(lambda: not transport.is_reading())
        assert transport.get_write_buffer_size() < limits.UNSENT_BYTES + 200_000
        assert [reply.ioid for reply in await client.sync()] == list(range(100))


async def test_a_flood_of_puts_leaves_turns_for_everything_else():
    turn, turns = 0, []

    def tick():
        nonlocal turn, ticking
        turn, ticking = turn + 1, asyncio.get_running_loop().call_soon(tick)

    async with with_a_bystander(b=Channel(Kind.LONG, 0, put=lambda *_: turns.append(turn))) as rig:
        client = await rig.client()
        put = bytes(client.put_request(await client.create("b"), 1, wait=False))
        ticking = asyncio.get_running_loop().call_soon(tick)
        await client.sync(put * 2000)
        ticking.cancel()
    assert len(turns) == 2000
    assert max(map(turns.count, set(turns))) <= limits.REQUESTS_PER_TURN


async def test_a_failing_hook_ends_neither_the_server_nor_the_circuit(caplog):
    def fail(*_):
        raise RuntimeError("a bug")

    channel = Channel(Kind.DOUBLE, 1.0, properties=fail, watch=fail)
    channel.listen(fail)
    async with with_a_bystander(b=channel) as rig:
        group = Group("unmade")
        group.serve("", fail)
        rig.server.add(group)
        client = await rig.client()
        assert await client.create("unmade") is None
        await client.monitor("b", 1, data_type=Dbr.CTRL_DOUBLE)
        await client.monitor("b", 2)
        channel.post(2.0)
        failed, good = await client.sync()
        assert (failed.status.name, good.data[0]) == ("ECA_GETFAIL", 2)
    assert "a bug" in caplog.text
