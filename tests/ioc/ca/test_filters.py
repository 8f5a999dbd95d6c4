"""Channel filters: the same requests go to our server and to an IOC of EPICS base."""

import contextlib
import math
import random
import socket

import caproto as ca
import numpy as np
import pytest
from caproto import ChannelType as Dbr

from ioc.channels.channel import Channel, Event, Record
from ioc.channels.filters import parse_filters
from ioc.channels.values import Condition, Kind, Severity
from ioc.pvs.channels import set_alarm, text_channel
from tests.base_ioc import base_ioc
from tests.ioc.ca.rig import RawClient, serving, setting, story

pytestmark = pytest.mark.realtime

DATABASE = """
record(ao, a) { field(MDEL, -1) field(ADEL, -1) field(HIGH, 9) field(HSV, MINOR) field(PINI, YES) }
record(longout, tick) { field(MDEL, -1) }
record(waveform, w) { field(FTVL, DOUBLE) field(NELM, 10) }
record(stringout, s) { field(MPST, Always) }
"""


def our_channels():
    """The records of DATABASE."""

    def put(value, _):
        alarm = (Condition.HIGH, Severity.MINOR) if value >= 9 else (0, 0)
        a.post(value, Event.VALUE | Event.LOG | set_alarm(a.alarm, *alarm))

    units = Channel(Kind.STRING, "", put=lambda *_: a.post(a.value, Event.PROPERTY))
    a = Record(Kind.DOUBLE, 0.0, put=put, fields={"EGU": units}.__getitem__)
    w = setting(Kind.DOUBLE, np.zeros(0), count=10)
    return {"a": a, "tick": setting(Kind.LONG, 0), "w": w, "s": setting(Kind.STRING, "")}


@pytest.fixture(scope="module")
def base_port(tmp_path_factory):
    database = tmp_path_factory.mktemp("filters") / "filters.db"
    database.write_text(DATABASE)
    with base_ioc(database) as ioc:
        yield int(ioc.env["EPICS_CAS_SERVER_PORT"])


@contextlib.asynccontextmanager
async def both(base_port):
    async with serving(our_channels()) as rig:
        with socket.create_connection(("127.0.0.1", base_port)) as tcp:
            tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            tcp.setblocking(False)
            theirs = RawClient(tcp)
            await theirs.send(ca.VersionRequest(0, 13))
            yield await rig.client(), theirs


async def gather(client, kind, *requests):
    """All that comes up to a reply of this kind. Base answers from several threads."""
    await client.send(*requests)
    replies = [await client.receive()]
    while not kind(replies[-1]):
        replies.append(await client.receive())
    return replies


async def put(client, pv, value):
    is_reply = lambda reply: isinstance(reply, ca.WriteNotifyResponse)  # noqa: E731
    *events, reply = await gather(client, is_reply, client.put_request(pv, value))
    assert reply.status.success
    return events


NAMES = """
    a.{} a.VAL{} a.{dbnd:{}} a.{dbnd:{abs:1}} a.{"dbnd":{"abs":1.5}} a.{'dbnd':{'rel':5,}}
    a.{dbnd:{d:.5,m:"rel"}} a.{dbnd:{m:1}} a.{dbnd:{m:2}} a.{dbnd:{m:"x"}} a.{dbnd:{m:true}}
    a.{dbnd:{a:1}} a.{dbnd:{absolute:1}} a.{dbnd:{abs:"1"}} a.{dbnd:{abs:"x"}} a.{dbnd:{abs:null}}
    a.{dbnd:{abs:true}} a.{dbnd:{abs:[1]}} a.{dbnd:{abs:-1}} a.{dbnd:{abs:0x10}} a.{dbnd:1}
    a.{dbnd:{abs:Infinity}} a.{DBND:{}} a.{dbnd} a.{dbnd:{abs:1} a.{dbnd:{abs:1}}x a{dbnd:{abs:1}}
    a.{dec:{n:1}} a.{dec:{n:0}} a.{dec:{n:-2}} a.{dec:{n:2.0}} a.{dec:{n:"2"}} a.{dec:{n:true}}
    a.{dec:{}} a.{dec:{n:4294967297}} a.{dec:{n:2},dec:{n:3}} a.{dec:{n:2}}{dec:{n:3}} a.{nope:{}}
    a.{dec:{n:2},nope:{}} a.NOPE{dec:{n:2}} a.{/*c*/dec:{n:2}} a.[0:1] a.[5] a.$[0:1]
    w.[] w.[:] w.[::] w.[:::] w.[1 w.[a] w.[1.5] w.[1:2]x w.[1:2][0] w[1:2] w.VAL[1:2] w.[08]
    w.[0x2:010] w.[+1:+2] w.[1:2]{dec:{n:2}} w.{dec:{n:2}}[1:2] w.{arr:{}} w.{arr:{s:"2",e:4.9}}
    w.{arr:{start:1}} w.{arr:{s:1e10}} w.{arr:{s:true}} w.{dbnd:{abs:1}} s.{dbnd:{abs:1}} s.[0:1]
    s.$[0:3] s.VAL$[1:2:9]{dec:{n:2}} s.[0:3]$
""".split()


async def test_the_same_names_connect_with_the_same_type_and_size(base_port):
    async def shapes(client):
        names = [*NAMES, "a.{ dec : { n : 2 } }", "w.[ 1: 2]", "w.[1 :2]"]
        replies = {name: await client.create(name) for name in names}
        return {name: it and (it.data_type, it.data_count) for name, it in replies.items()}

    async with both(base_port) as (ours, theirs):
        expected = await shapes(theirs)
        assert await shapes(ours) == expected
        assert 30 < list(expected.values()).count(None) < len(expected) - 30


async def test_slices_are_those_of_base(base_port):
    indices = ["", 0, 2, 6, 9, 30, -1, -3, -30]
    spans = [f"[{a}:{step}{b}]" for a in indices for b in indices for step in ("", "3:", "-1:")]
    spans += ["[0]", "[4]", "[-1]", "[12]", "[0:8]{arr:{i:2},arr:{s:1}}", "[3]{arr:{s:1}}"]

    async def parts(client):
        whole, found = await client.create("w"), {}
        pvs = {span: await client.create(f"w.{span}") for span in spans}
        for length in 10, 7, 1:
            await put(client, whole, [10.0 + n for n in range(length)])
            for span, pv in pvs.items():
                if len(parse_filters(span).cut(range(length))) > pv.data_count:
                    continue  # base crashes if a short array gives more than a full one
                found[span, length] = pv.data_count, list((await client.read(pv)).data)
        text = await client.create("s")
        await put(client, text, "abcdefgh")
        for span in "[0:3]", "[2:20]", "[1:2:7]", "[2]", "[9:12]":
            found[span] = bytes((await client.read(await client.create(f"s.${span}"))).data)
        await put(client, pvs["[6:9]"], [1.0, 2.0])
        found["put"] = list((await client.read(whole)).data)
        return found

    async with both(base_port) as (ours, theirs):
        expected = await parts(theirs)
        assert await parts(ours) == expected
        assert expected["[2:3:-1]", 10] == (3, [12, 15, 18])


@pytest.mark.parametrize(
    "filters",
    [
        "{dbnd:{abs:1}}",
        "{dbnd:{d:0}}",
        "{dbnd:{rel:25}}",
        '{dbnd:{m:"rel",d:50}}',
        "{dec:{n:3}}",
        "{dec:{n:2},dbnd:{abs:1.5}}",
        "{dbnd:{abs:1.5},dec:{n:2}}",
    ],
)
async def test_monitors_get_the_events_that_base_gives(base_port, filters):
    dice = random.Random(filters)
    steps = [dice.choice([*[n / 2 for n in range(-4, 22)], math.inf]) for _ in range(25)]
    steps = [each for step in steps for each in [step, dice.choice([step, step + 0.5, "units"])]]

    async def events(client, mask):
        a, units, tick = [await client.create(name) for name in ("a", "a.EGU", "tick")]
        filtered = await client.create(f"a.{filters}")
        await put(client, a, 4.0)
        subscriptions = [client.monitor_request(filtered, 1, mask), client.monitor_request(tick, 2)]

        def is_tick(reply):
            return getattr(reply, "subscriptionid", 0) == 2

        seen = await gather(client, is_tick, *subscriptions)
        for number, step in enumerate(steps):
            seen += await put(
                client, *((units, f"{mask}u{number}") if step == "units" else (a, step))
            )
            seen += await gather(client, is_tick, client.put_request(tick, number, wait=False))
        return story(seen)

    for mask in Event.VALUE, Event.LOG | Event.ALARM, Event.VALUE | Event.PROPERTY:
        async with both(base_port) as (ours, theirs):
            expected, got = await events(theirs, mask), await events(ours, mask)
            assert got[:1] + got[2:] == expected[:1] + expected[2:]  # but for the old tick
            assert 3 < sum(number == 1 for number, _ in got) < len(steps)


async def test_a_filter_is_for_one_monitor_and_reads_pass_it():
    async with serving(our_channels()) as rig:
        client, other = await rig.client(), await rig.client()
        pv = await client.monitor("a.{dbnd:{abs:1}}", 1)
        await other.monitor("a", 1)
        assert story(await client.sync(client.monitor_request(pv, 2))) == [(2, 0)]
        for value in 0.5, 1.5, 2.0:
            rig.server.find("a").post(value)
        assert story(await client.sync()) == [(1, 1.5), (2, 1.5)]
        assert story(await other.sync()) == [(1, 0.5), (1, 1.5), (1, 2)]
        assert await client.get(pv) == 2


async def test_a_slice_is_monitored_and_read_in_any_type():
    channels = our_channels() | {"message": text_channel("Hello")}
    async with serving(channels) as rig:
        client = await rig.client()
        one = await client.monitor("w.[1]", 1, data_type=Dbr.TIME_DOUBLE)
        await client.monitor("w.[-2:]", 2)
        channels["w"].post(np.array([5.0, 6.0, 7.0]))
        assert [list(event.data) for event in await client.sync()] == [[6], [6, 7]]
        for data_type in Dbr.CTRL_LONG, Dbr.CHAR, Dbr.FLOAT:
            assert await client.get(one, data_type) == 6
        assert await client.get(one, Dbr.STRING) == b"6"
        text = await client.create("message.[1:3]")
        assert bytes((await client.read(text)).data) == b"ell"
        assert await client.get(text, Dbr.STRING) == b"ell"


async def test_filters_are_found_by_a_search_and_follow_a_name_with_braces():
    async with serving({"XF{Ax:1}Mtr": setting(Kind.DOUBLE, 0.0)}) as rig:
        client = await rig.client()
        (reply,) = await client.sync(ca.SearchRequest("XF{Ax:1}Mtr.{dec:{n:2}}", 1, 13))
        assert reply.port == rig.server.port
        for filters in "{a:" * 60 + "}" * 60, "{dec:{n:" + "9" * 400 + "}}", "[" + "9" * 99 + "]":
            assert rig.server.directory.look_up_filtered(f"XF{{Ax:1}}Mtr.{filters}") is None
