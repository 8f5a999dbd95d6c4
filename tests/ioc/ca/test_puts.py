import asyncio
import logging
import math
from ipaddress import IPv4Network

import caproto as ca
import numpy as np
import pytest
from caproto import ChannelType as Dbr

from ioc.channels import puts as limits
from ioc.channels.channel import Alarm, Channel
from ioc.channels.errors import PutRefused
from ioc.motor.fields import Kind
from tests.ioc.ca.rig import NORMAL, Mover, error_text, header, serving, setting, story

pytestmark = pytest.mark.realtime
PUTFAIL = ca.CAStatus.ECA_PUTFAIL.value
SPMG = ("Stop", "Pause", "Move", "Go")


async def test_a_put_reaches_its_putter_with_no_task():
    seen = []

    def put(value, put):
        seen.append((value, put.waits, asyncio.current_task()))

    channel = Channel(Kind.DOUBLE, 0.0, put=put)
    async with serving({"a": channel}) as rig:
        client = await rig.client()
        pv = await client.create("a")
        replies = await client.sync(
            client.put_request(pv, 1, wait=False), client.put_request(pv, 2)
        )
    assert seen == [(1.0, False, None), (2.0, True, None)]
    assert story(replies) == ["done"]
    assert channel.value == 0  # only its owner changes it


async def test_a_completion_follows_the_last_readback():
    mover, rbv = Mover(), Channel(Kind.DOUBLE, 0.0)
    async with serving({"val": Channel(Kind.DOUBLE, 0.0, put=mover), "rbv": rbv}) as rig:
        client = await rig.client()
        await client.monitor("rbv", 1)
        assert await client.sync(client.put_request(await client.create("val"), 5)) == []
        mover.futures[0].set_result(None)
        rbv.post(5.0)
        assert story([await client.receive(), await client.receive()]) == [(1, 5), "done"]


async def test_the_last_put_wins_whichever_completes_last():
    mover = Mover()
    val = Channel(Kind.DOUBLE, 0.0, put=lambda new, put: val.post(new) or mover(new, put))
    async with serving({"val": val}) as rig:
        client = await rig.client()
        pv = await client.create("val")
        first, second = client.put_request(pv, 6), client.put_request(pv, 1)
        await client.sync(first, second)
        assert await client.get(pv) == 1
        for future, request in zip(reversed(mover.futures), (second, first), strict=True):
            future.set_result(None)
            assert (await client.receive()).ioid == request.ioid
        assert await client.get(pv) == 1


async def test_a_waiting_put_holds_up_neither_reads_nor_stop():
    stop = setting(Kind.SHORT, 0)
    async with serving({"val": Channel(Kind.DOUBLE, 0.0, put=Mover()), "stop": stop}) as rig:
        client = await rig.client()
        val, stop_pv = await client.create("val"), await client.create("stop")
        reads = [ca.ReadNotifyRequest(Dbr.DOUBLE, 1, val.sid, each) for each in range(500)]
        *answers, stopped = await client.sync(
            client.put_request(val, 1), *reads, client.put_request(stop_pv, 1)
        )
    assert [answer.ioid for answer in answers] == list(range(500))
    assert stopped.status == NORMAL
    assert stop.value == 1


@pytest.mark.parametrize("wait", [False, True])
@pytest.mark.parametrize("later", [False, True])
async def test_a_refusal_has_its_text_and_no_alarm_or_traceback(wait, later, caplog):
    def refuse(value, put):
        if not later:
            raise PutRefused("5 µm is too far")
        future = Mover()(value, put)
        asyncio.get_running_loop().call_soon(future.set_exception, PutRefused("5 µm is too far"))
        return future

    alarm = Alarm()
    async with serving({"a": Channel(Kind.DOUBLE, 0.0, put=refuse, alarm=alarm)}) as rig:
        client = await rig.client()
        await client.send(client.put_request(await client.create("a"), 5, wait=wait))
        error = await client.receive()
        assert (error.status, error_text(error)) == (PUTFAIL, "a: 5 µm is too far")
        assert [reply.status for reply in await client.sync()] == [PUTFAIL] * wait
    assert alarm == Alarm()
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]


async def test_a_bug_in_a_putter_fails_only_that_put(caplog):
    alarm = Alarm(status=3, severity=1)
    channel = Channel(Kind.DOUBLE, 0.0, put=lambda new, _: channel.post(1 / new), alarm=alarm)
    async with serving({"a": channel}) as rig:
        client = await rig.client()
        pv = await client.create("a")
        assert "ZeroDivisionError" in await client.put(pv, 0)
        assert await client.put(pv, 2) is None
    assert (channel.value, alarm) == (0.5, Alarm(3, 1))
    assert "a put to a failed" in caplog.text


async def test_a_cancelled_future_fails_its_put():
    mover = Mover()
    async with serving({"a": Channel(Kind.DOUBLE, 0.0, put=mover)}) as rig:
        client = await rig.client()
        await client.sync(client.put_request(await client.create("a"), 1))
        mover.futures[0].cancel()
        assert error_text(await client.receive()) == "a: the put was abandoned"


async def test_a_client_that_leaves_does_not_cancel_its_move(caplog):
    mover = Mover()
    async with serving({"a": Channel(Kind.DOUBLE, 0.0, put=mover)}) as rig:
        client = await rig.client()
        pv = await client.create("a")
        puts = client.put_request(pv, 1), client.put_request(pv, 2)
        await client.sync(*puts, ca.ClearChannelRequest(pv.sid, pv.cid))
        mover.futures[0].set_result(None)
        assert await client.sync() == await client.sync() == []
    mover.futures[1].set_result(None)
    await asyncio.sleep(0)
    assert not caplog.records


@pytest.mark.parametrize(
    ("kind", "sent", "data_type", "taken"),
    [
        (Kind.DOUBLE, " 1.5 ", None, 1.5),
        (Kind.DOUBLE, 3, Dbr.LONG, 3.0),
        (Kind.DOUBLE, -math.inf, None, -math.inf),
        (Kind.DOUBLE, 2.5, Dbr.TIME_DOUBLE, 2.5),
        (Kind.SHORT, "0x10", None, 16),
        (Kind.SHORT, -7.0, Dbr.DOUBLE, -7),
        (Kind.CHAR, b"\xc8", None, 200),
        (Kind.ENUM, "1", None, 1),
        (Kind.ENUM, "Go", None, 3),
        (Kind.ENUM, 2.0, Dbr.DOUBLE, 2),
        (Kind.STRING, "", None, ""),
        (Kind.STRING, "µm", None, "µm"),
        (Kind.STRING, [b"\xb5m"], None, "µm"),
        (Kind.STRING, 0.25, Dbr.DOUBLE, "0.25"),
    ],
)
async def test_a_putter_gets_its_own_type(kind, sent, data_type, taken):
    channel = setting(kind, "old" if kind is Kind.STRING else 0, choices=SPMG)
    async with serving({"a": channel}) as rig:
        client = await rig.client()
        assert await client.put(await client.create("a"), sent, data_type) is None
    assert (channel.value, type(channel.value)) == (taken, type(taken))


@pytest.mark.parametrize(
    ("kind", "sent", "data_type", "reason"),
    [
        (Kind.DOUBLE, "", None, "is not a number"),
        (Kind.DOUBLE, "fast", None, "is not a number"),
        (Kind.DOUBLE, "1,5", None, "decimal mark"),
        (Kind.DOUBLE, "nan", None, "nan"),
        (Kind.DOUBLE, math.nan, None, "nan"),
        (Kind.DOUBLE, [1.0, 2.0], None, "2 elements"),
        (Kind.FLOAT, 1e300, Dbr.DOUBLE, "too large"),
        (Kind.SHORT, 70000, Dbr.LONG, "32767"),
        (Kind.LONG, math.inf, Dbr.DOUBLE, "inf"),
        (Kind.LONG, 1.5, Dbr.DOUBLE, "whole number"),
        (Kind.CHAR, -1, Dbr.LONG, "255"),
        (Kind.ENUM, "Run", None, "Stop, Pause, Move, Go"),
        (Kind.ENUM, "", None, "Stop, Pause, Move, Go"),
        (Kind.ENUM, 4, None, "Stop, Pause, Move, Go"),
    ],
)
async def test_a_bad_value_never_reaches_the_putter(kind, sent, data_type, reason):
    mover = Mover()
    async with serving({"a": Channel(kind, 1, choices=SPMG, put=mover)}) as rig:
        client = await rig.client()
        assert reason in await client.put(await client.create("a"), sent, data_type)
    assert mover.puts == []


@pytest.mark.parametrize(
    ("data_type", "count", "payload"),
    [(6, 1, b""), (6, 0, bytes(8)), (0, 1, b""), (36, 1, bytes(8)), (99, 1, bytes(8))],
)
async def test_a_put_with_no_value_in_it_is_not_a_move_to_zero(data_type, count, payload):
    mover = Mover()
    async with serving({"a": Channel(Kind.DOUBLE, 1.0, put=mover)}) as rig:
        client = await rig.client()
        pv = await client.create("a")
        (error,) = await client.sync(header(4, len(payload), data_type, count, pv.sid) + payload)
    assert (error.status, mover.puts) == (PUTFAIL, [])


async def test_long_texts():
    string, text = setting(Kind.STRING, ""), setting(Kind.CHAR, "", count=16)
    async with serving({"s": string, "t": text}) as rig:
        client = await rig.client()
        long_string, pv = await client.create("s.$"), await client.create("t")
        assert await client.put(long_string, "é".encode() * 127 + b"x\0") is None
        assert "256 bytes" in await client.put(long_string, b"y" * 256)
        assert string.value == "é" * 127 + "x"
        assert await client.put(pv, "5 µm".encode() + b"\0old") is None
        assert text.value == "5 µm"
        assert await client.put(pv, "as a string") is None
        assert "at most 15" in await client.put(pv, "x" * 16)
        assert "characters" in await client.put(pv, [1.5, 2.5], Dbr.DOUBLE)
        assert text.value == "as a string"


async def test_arrays():
    channel = setting(Kind.DOUBLE, np.zeros(0), count=4)
    async with serving({"a": channel}) as rig:
        client = await rig.client()
        pv = await client.create("a")
        assert await client.put(pv, [1, 2, 3], Dbr.LONG) is None
        assert "nan" in await client.put(pv, [1.0, math.nan])
        assert "5 elements" in await client.put(pv, [1.0] * 5)
    assert (channel.value.tolist(), channel.value.dtype) == ([1, 2, 3], float)


async def test_access_goes_by_the_peer_address_and_not_by_what_the_client_claims():
    channel = setting(Kind.DOUBLE, 0.0)
    channels = {"a": channel, "rbv": Channel(Kind.DOUBLE, 0.0)}
    async with serving(channels, writers=[IPv4Network("127.0.0.2/31")]) as rig:
        reader, writer = await rig.client(), await rig.client("127.0.0.3")
        await reader.send(ca.HostNameRequest("127.0.0.2"), ca.ClientNameRequest("root"))
        pv = await reader.monitor("a", 1)
        assert await reader.put(pv, 1) == "a: no write access"
        assert await writer.put(await writer.create("a"), 2) is None
        assert await writer.put(await writer.create("rbv"), 2) == "rbv: no write access"
        assert story(await reader.sync()) == [(1, 2)]
    assert (reader.rights, writer.rights) == ({"a": 1}, {"a": 3, "rbv": 1})


async def test_an_empty_list_of_writers_lets_nobody_write():
    async with serving({"a": setting(Kind.DOUBLE, 0.0)}, writers=[]) as rig:
        client = await rig.client()
        assert await client.put(await client.create("a"), 1) == "a: no write access"


async def test_pending_put_callbacks_are_bounded_and_stop_still_gets_through(monkeypatch):
    monkeypatch.setattr(limits, "PUTS", limits.PUTS_PER_PV + 1)
    first, second, stop = Mover(), Mover(), setting(Kind.SHORT, 0)
    channels = {"a": Channel(Kind.DOUBLE, 0, put=first), "b": Channel(Kind.DOUBLE, 0, put=second)}
    async with serving({**channels, "stop": stop}) as rig:
        client, other = await rig.client(), await rig.client()
        a, b = await client.create("a"), await client.create("b")
        await client.sync(*(client.put_request(a, 1) for _ in range(limits.PUTS_PER_PV)))
        assert "too many" in await client.put(await client.create("a.VAL"), 1)
        assert await client.sync(client.put_request(b, 1)) == []
        assert "too many" in await client.put(b, 1)
        assert await client.put(await client.create("stop"), 1) is None
        assert await client.sync(client.put_request(a, 2, wait=False)) == []
        assert await other.sync(other.put_request(await other.create("a"), 3)) == []
        assert first.puts[-2:] == [(2, False), (3, True)]
        first.futures[0].set_result(None)
        second.futures[0].set_result(None)
        assert story([await client.receive(), await client.receive()]) == ["done", "done"]
        assert await client.sync(client.put_request(a, 1)) == []
