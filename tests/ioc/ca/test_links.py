import asyncio
import contextlib
import socket

import caproto as ca
import numpy as np
import pytest

from ioc.ca import PvLinks, Server
from ioc.ca import client as client_module
from ioc.channels import links
from ioc.channels.channel import Alarm, Channel, Event, Record
from ioc.channels.errors import Disconnected, PutRefused
from ioc.motor.fields import Kind
from tests.ca_env import free_port
from tests.ioc.ca.rig import Mover, group_of, serving, setting, until


def local(**channels):
    server = Server()
    server.add(group_of(channels))
    return server, PvLinks(server)


def processed_by(action):
    proc = Channel(Kind.CHAR, 0, put=lambda value, _: action(value))
    return Record(Kind.DOUBLE, 0.0, fields={"PROC": proc}.__getitem__)


def set_severity(channel, severity):
    channel.alarm.severity = severity
    channel.post(channel.value, Event.ALARM)


async def test_a_local_link_reports_each_change_and_none_while_invalid():
    channel, seen = Channel(Kind.ENUM, 1, choices=("Open", "Shut")), []
    _, pv_links = local(door=channel)
    cancel = pv_links.monitor("door.VAL", seen.append)
    for value in 1, 0:
        channel.post(value)
    for severity in 2, 3, 0:
        set_severity(channel, severity)
    cancel()
    channel.post(1)
    assert seen == [1, 0, None, 0]


async def test_a_link_to_a_pv_that_is_added_later():
    (server, pv_links), seen = local(), []
    pv_links.monitor("late", seen.append)
    server.add(group_of({"late": Channel(Kind.DOUBLE, 2.5)}))
    await asyncio.sleep(1)
    assert seen == [None, 2.5]
    await pv_links.close()
    server.find("late").post(3.0)
    assert seen == [None, 2.5]


async def test_a_local_read_is_fresh_or_none():
    async def fetch():
        await asyncio.sleep(0.1)
        fresh.post(7.0)

    fresh = Channel(Kind.DOUBLE, 0.0, fetch=fetch)
    _, pv_links = local(
        fresh=fresh,
        stuck=Channel(Kind.DOUBLE, 1.0, fetch=asyncio.Event().wait),
        invalid=Channel(Kind.DOUBLE, 1.0, alarm=Alarm(9, 3)),
        text=Channel(Kind.STRING, ""),
    )
    names = ("fresh", "stuck", "invalid", "text", "unknown")
    assert [await pv_links.read(name) for name in names] == [7, None, None, None, None]


async def test_a_ring_of_forward_links_is_followed_once_round():
    order = []
    _, pv_links = local(
        a=processed_by(lambda value: order.append(("a", value)) or pv_links.process("b.PROC")),
        b=processed_by(lambda value: order.append(("b", value)) or pv_links.process("a")),
    )
    for _ in range(2):
        pv_links.process("a")
        await asyncio.sleep(1)
    assert order == [("a", 1), ("b", 1)] * 2


async def test_a_forward_link_that_fails_is_logged_once(caplog):
    _, pv_links = local(plain=Channel(Kind.LONG, 0))
    for _ in range(3):
        pv_links.process("plain")
        await asyncio.sleep(1)
    assert caplog.messages == ["the forward link to plain failed: it has no PROC field"]


@pytest.fixture
def linked(port, monkeypatch):
    """Makes the links of an IOC that looks for the others on `port`."""
    monkeypatch.setattr(client_module, "RETRY_S", 0.01)
    monkeypatch.setattr(links, "REMOTE_WAIT_S", 60)
    monkeypatch.setattr("caproto.client.common.MAX_RETRY_SEARCHES_INTERVAL", 0.05)

    @contextlib.asynccontextmanager
    async def start():
        before, server = asyncio.all_tasks(), Server(loopback_only=True)
        with monkeypatch.context() as patch:
            patch.setenv("EPICS_CAS_SERVER_PORT", str(free_port()))
            await server.start()
        pv_links = PvLinks(server)
        try:
            yield pv_links
        finally:
            await pv_links.close()
            await server.close()
        await until(lambda: asyncio.all_tasks() <= before)

    return start


@pytest.mark.realtime
async def test_a_remote_link_follows_its_ioc_through_a_restart(linked, caplog):
    channel, seen, told = Channel(Kind.ENUM, 1, choices=("Open", "Shut")), [], []
    async with linked() as pv_links:
        cancel = pv_links.monitor("door", seen.append)
        async with serving({"door": channel}):
            await until(lambda: seen == [None, 1])
            channel.post(0)
            set_severity(channel, 3)
            set_severity(channel, 0)
            await until(lambda: seen == [None, 1, 0, None, 0])
        await until(lambda: seen[-1] is None)
        async with serving({"door": Channel(Kind.LONG, 5, watch=told.append)}):
            await until(lambda: seen[-1] == 5)
            cancel()
            await until(lambda: told == [True, False])
    assert not caplog.records


@pytest.mark.realtime
async def test_remote_reads_and_forward_links(linked, monkeypatch, caplog):
    processed, encoder = [], Channel(Kind.DOUBLE, 1.5)
    channels = {"enc": encoder, "next": processed_by(processed.append)}
    async with serving(channels | {"text": Channel(Kind.STRING, "x")}), linked() as pv_links:
        pv_links.monitor("x" * 100, lambda _: None)  # too long to search for
        assert await asyncio.gather(pv_links.read("enc"), pv_links.read("text")) == [1.5, None]
        encoder.post(2.5, Event(0))
        assert await pv_links.read("enc") == 2.5
        pv_links.process("next")
        await until(lambda: processed == [1])
        searcher = pv_links._client._context.broadcaster
        assert searcher.udp_sock.getsockname()[0] == "127.0.0.1"
        monkeypatch.setattr(links, "REMOTE_WAIT_S", 0.05)
        assert await pv_links.read("missing") is None
        assert not searcher.results.unanswered_searches
    assert "cannot be the name of a PV" in caplog.text


@pytest.mark.realtime
async def test_a_link_outlives_a_server_that_refuses_the_connection(linked, port):
    seen, loop = [], asyncio.get_running_loop()
    async with linked() as pv_links:
        with socket.socket(type=socket.SOCK_DGRAM) as udp, socket.socket() as not_listening:
            not_listening.bind(("127.0.0.1", 0))
            udp.setblocking(False)
            udp.bind(("127.0.0.1", port))
            pv_links.monitor("a", seen.append)
            data, sender = await loop.sock_recvfrom(udp, 1024)
            search = ca.Broadcaster(ca.SERVER).recv(data, sender)[-1]
            reply = ca.SearchResponse(not_listening.getsockname()[1], None, search.cid, 13)
            udp.sendto(bytes(reply), sender)
        async with serving({"a": Channel(Kind.LONG, 1)}):
            await until(lambda: seen == [None, 1])


@pytest.mark.realtime
@pytest.mark.parametrize("fault", ["falls silent", "drops the PV"])
async def test_a_link_outlives_a_server_that(fault, linked, monkeypatch):
    if fault == "falls silent":
        monkeypatch.setenv("EPICS_CA_CONN_TMO", "0.1")
        monkeypatch.setattr("caproto.client.common.BEACON_MARGIN", 0.5)
        monkeypatch.setattr("caproto._constants.RESPONSIVENESS_TIMEOUT", 0.1)
    seen = []
    async with serving({"a": Channel(Kind.LONG, 1)}) as rig, linked() as pv_links:
        pv_links.monitor("a", seen.append)
        await until(lambda: seen[:2] == [None, 1])
        for circuit in rig.server._circuits:
            if fault == "falls silent":
                circuit._transport.pause_reading()
            else:
                (channel,) = circuit._channels.values()
                circuit._transport.write(bytes(ca.ServerDisconnResponse(channel.client_id)))
        await until(lambda: seen[:4] == [None, 1, None, 1])


@pytest.fixture(params=["in this IOC", "in another"])
def reaching(request, linked):
    """Makes links that reach these channels."""

    @contextlib.asynccontextmanager
    async def start(channels):
        if request.param == "in this IOC":
            yield local(**channels)[1]
        else:
            async with linked() as pv_links, serving(channels):
                yield pv_links

    return start


@pytest.mark.realtime
async def test_every_kind_of_value_is_put_and_got(reaching):
    channels = {
        "double": setting(Kind.DOUBLE, 0.0, alarm=Alarm(4, 1)),
        "long": setting(Kind.LONG, 0),
        "enum": setting(Kind.ENUM, 0, choices=("Open", "Shut")),
        "string": setting(Kind.STRING, ""),
        "text": setting(Kind.CHAR, "", count=100),
        "array": setting(Kind.DOUBLE, np.zeros(0), count=4),
    }
    values = {"double": 2.5, "long": np.int64(-7), "string": "5 µm", "string.$": "µ" * 50}
    async with reaching(channels) as pv_links:
        for name, value in values.items():
            await pv_links.put(name, value, wait=False)
            assert (await pv_links.get(name)).value == value
        for name, text in ("enum", "Shut"), ("text", "long " * 15):
            await pv_links.put(name, text)
            assert (await pv_links.get(name)).text == text
        await pv_links.put("array", [1, 2.5])
        assert list((await pv_links.get("array")).value) == [1, 2.5]
        assert (await pv_links.get("enum")).value == 1
        reading = await pv_links.get("double")
        assert (reading.status, reading.severity) == (4, 1)
        assert reading.timestamp == pytest.approx(channels["double"].timestamp, abs=1e-5)


@pytest.mark.realtime
async def test_a_put_waits_for_completion_and_gives_the_reason_for_a_refusal(reaching):
    mover = Mover()
    channels = {"m": Channel(Kind.DOUBLE, 0.0, put=mover), "fixed": Channel(Kind.LONG, 0)}
    async with reaching(channels) as pv_links:
        await pv_links.put("m", 1, wait=False)
        first, second = (asyncio.create_task(pv_links.put("m", value)) for value in (2, 3))
        await until(lambda: len(mover.puts) == 3)
        assert mover.puts == [(1, False), (2, True), (3, True)]
        mover.futures[2].set_exception(PutRefused("it hit a limit"))
        with pytest.raises(PutRefused, match=r"^m: it hit a limit$"):
            await second
        assert not first.done()
        mover.futures[1].set_result(None)
        await first
        with pytest.raises(PutRefused, match="fixed: no write access"):
            await pv_links.put("fixed", 1, wait=False)
        for bad in None, [1, 2], "far":
            with pytest.raises(PutRefused):
                await pv_links.put("m", bad)
        assert len(mover.puts) == 3


@pytest.mark.realtime
async def test_a_lost_connection_fails_a_put_which_is_not_repeated(linked):
    mover, seen = Mover(), []
    channel = Channel(Kind.DOUBLE, 0.0, put=mover)
    async with linked() as pv_links:
        with pytest.raises(Disconnected, match="m is not connected"):
            await pv_links.put("m", 9, connect_s=0.01)
        pv_links.watch("m", lambda reading: seen.append(reading and reading.severity))
        async with serving({"m": channel}):
            put = asyncio.create_task(pv_links.put("m", 1))
            await until(lambda: mover.puts and seen == [None, 0])
            set_severity(channel, 3)
        with pytest.raises(Disconnected, match="connection to m was lost"):
            await put
        async with serving({"m": channel}):
            await until(lambda: seen == [None, 0, 3, None, 3])
            assert not (await pv_links.get("m")).valid
    assert mover.puts == [(1, True)]
