import asyncio
import getpass
import os
from ipaddress import IPv4Network

import pytest
from p4p import Type, Value
from p4p.client.asyncio import Disconnected, RemoteError
from p4p.client.raw import Context

from ioc.channels.channel import Channel
from ioc.channels.door import Door, Rights
from ioc.channels.errors import PutRefused
from ioc.channels.security.hosts import resolve_hosts
from ioc.channels.security.parser import parse_rules
from ioc.channels.values import Kind
from ioc.pva.connection import client_at
from tests.ioc.ca.rig import Mover, group_of, setting, until
from tests.ioc.pva.rig import serving, unanswered, values

pytestmark = pytest.mark.realtime

ME = getpass.getuser()
_OPTIONS = Type([("record", ("S", None, [("_options", ("S", None, [("block", "?")]))]))])


def rules(text):
    return resolve_hosts(parse_rules(text))


@pytest.mark.parametrize(
    "blocking", [{"wait": True}, {"request": Value(_OPTIONS, {"record._options.block": True})}]
)
async def test_only_a_put_that_blocks_waits_and_it_learns_why_it_failed(blocking):
    mover = Mover()
    async with serving({"m": Channel(Kind.DOUBLE, 0.0, put=mover)}) as rig:
        client = rig.client()
        await client.put("m", {"value": 1})
        await client.put("m", {"value": 2}, wait=False)
        put = asyncio.ensure_future(client.put("m", {"value": 3}, **blocking))
        await until(lambda: len(mover.puts) == 3)
        await client.get("m")
        assert not put.done()
        assert mover.puts == [(1, False), (2, False), (3, True)]
        mover.futures[2].set_exception(PutRefused("it jammed"))
        with pytest.raises(RemoteError, match="m: it jammed"):
            await put


async def test_a_completion_follows_every_update_before_it():
    """The raw client calls back on its network thread, so in the order of the wire."""
    order, port = [], os.environ["EPICS_PVAS_SERVER_PORT"]

    def put(value, _):
        for step in range(3):
            flag.post(3 * value + step)

    flag = Channel(Kind.LONG, 0, put=put)
    conf = {"EPICS_PVA_NAME_SERVERS": f"127.0.0.1:{port}", "EPICS_PVA_ADDR_LIST": ""}
    async with serving({"f": flag}):
        with Context("pva", conf=conf, nt=False) as client:
            monitors = []

            def drain():
                while monitors and (update := monitors[0].pop()) is not None:
                    order.append(update["value"])

            def done(_):
                drain()
                order.append("done")

            monitors.append(client.monitor("f", lambda: None))
            await until(lambda: drain() or order)
            for count in range(1, 101):
                order.clear()
                operation = client.put("f", done, {"value": count}, "record[block=true]")
                await until(lambda: "done" in order)
                operation.close()
                assert order == [3 * count, 3 * count + 1, 3 * count + 2, "done"]
            monitors.pop().close()


@pytest.mark.parametrize(
    ("name", "fields", "options", "reason"),
    [
        ("number", {"value": float("nan")}, {}, "not a finite number"),
        ("number", {"alarm.severity": 2}, {"get": False}, "has no value"),
        ("number", {"value": 1}, {"process": "false"}, "process=false is not supported"),
        ("menu", {"value.index": 2}, {}, "not one of Off, On"),
        ("text", {"value": "x" * 300}, {}, "at most 255 fit"),
        ("array", {"value": [1, 2, 3]}, {}, "at most 2 fit"),
        ("number.NAME", {"value": "x"}, {}, "no write access"),
    ],
)
async def test_a_refusal_carries_its_reason(name, fields, options, reason):
    mover = Mover()
    channels = {
        "number": Channel(Kind.DOUBLE, 0.0, put=mover),
        "menu": Channel(Kind.ENUM, 0, choices=("Off", "On"), put=mover),
        "text": Channel(Kind.STRING, "", put=mover),
        "array": Channel(Kind.LONG, [], count=2, put=mover),
    }
    async with serving(channels) as rig:
        with pytest.raises(RemoteError, match=f"{name}: .*{reason}"):
            await rig.client().put(name, fields, **options)
        assert not mover.puts


async def test_a_long_text_goes_both_ways_as_characters():
    text = setting(Kind.STRING, "old")
    async with serving({"t": text}) as rig:
        client = rig.client()
        await client.put("t.$", {"value": memoryview("5 µm\0".encode()).cast("b")})
        assert text.value == "5 µm"
        assert (await client.get("t.$"))["value"].tobytes() == "5 µm\0".encode()


async def test_one_client_for_each_connection_and_a_cancel_ends_only_its_own_put():
    senders, never = [], asyncio.get_running_loop().create_future()

    def put(_, put):
        senders.append(put.sender)
        return never

    channels = {name: Channel(Kind.LONG, 0, put=put) for name in "ab"}
    async with serving(channels) as rig:
        client, puts = rig.client(), []
        await client.put("b", {"value": 0})
        await rig.client().put("a", {"value": 0})
        for count in (3, 4):
            puts.append(asyncio.ensure_future(client.put("a", {"value": 0}, wait=True)))
            await until(lambda count=count: len(senders) == count)
        plain, stranger, first, second = senders
        assert plain.client is first.client is second.client is not stranger.client
        assert (plain.client.address, plain.client.user) == ("127.0.0.1", ME)
        puts[0].cancel()
        await until(lambda: first.gone)
        assert not (second.gone or plain.gone)
        client.close()
        await until(lambda: second.gone and plain.gone)
        assert not stranger.gone
        puts[1].cancel()


async def test_a_plain_put_is_answered_once_it_has_acted_so_that_a_get_sees_it():
    def put(value, put):
        async def write():
            await asyncio.sleep(0.05)
            if value < 0:
                raise PutRefused("the controller said no")
            slow.post(value)

        put.sender.acts_later(writing := asyncio.ensure_future(write()))
        return writing

    slow = Channel(Kind.LONG, 0, put=put)
    async with serving({"s": slow}) as rig:
        client = rig.client()
        await client.put("s", {"value": 5})
        assert (await client.get("s"))["value"] == 5
        with pytest.raises(RemoteError, match="the controller said no"):
            await client.put("s", {"value": -1})


async def test_a_blocking_put_ends_with_fresh_values_beside_it():
    async def fetch():
        shadow.post(-target.value)

    target, shadow = setting(Kind.LONG, 0), Channel(Kind.LONG, 0, fetch=fetch, watch=lambda _: None)
    async with serving({"t": target, "s": shadow}) as rig:
        client = rig.client()
        for value in range(3):
            await client.put("t", {"value": value}, wait=True)
            assert (await client.get("s"))["value"] == -value


@pytest.mark.parametrize(
    ("writers", "text", "allowed"),
    [
        ("127.0.0.0/8", "RULE(1,WRITE){UAG(me)}", True),
        ("10.0.0.0/8", "RULE(1,WRITE){UAG(me)}", False),
        ("127.0.0.0/8", "RULE(1,WRITE){UAG(other)}", False),
        ("127.0.0.0/8", "RULE(0,WRITE)", False),
    ],
)
async def test_writers_rules_and_the_put_log(writers, text, allowed, tmp_path):
    channel, path = setting(Kind.LONG, 0), tmp_path / "puts.log"
    acf = rules(f'UAG(me){{"{ME}"}} UAG(other){{nobody_}} ASG(DEFAULT){{RULE(1,READ) {text}}}')
    async with serving({"a": channel}, [IPv4Network(writers)], path, acf) as rig:
        (error,) = await asyncio.gather(rig.client().put("a", {"value": 4}), return_exceptions=True)
    assert channel.value == (4 if allowed else 0)
    assert str(error) == ("None" if allowed else "a: no write access")
    ending = "done" if allowed else 'denied "no write access"'
    assert " 127.0.0.1:" in path.read_text()
    assert path.read_text().endswith(f'user="{ME}" host="" pv="a" old=0 new=4 {ending}\n')


@pytest.mark.parametrize(
    ("peer", "rights"), [("[::ffff:10.0.0.1]:5", Rights.WRITE), ("[fe80::1%2]:5", Rights.READ)]
)
async def test_writers_hold_for_an_ipv6_peer(peer, rights):
    door = Door([IPv4Network("10.0.0.0/8")])
    door.add(group_of({"a": setting(Kind.LONG, 0)}))
    assert door.rights(client_at(peer), door.directory.view("a")) is rights


async def test_read_access_follows_the_rules_and_never_rests_on_a_user_name(caplog):
    acf = rules(
        f'UAG(me){{"{ME}"}} HAG(here){{127.0.0.1}} HAG(there){{10.0.0.1}}'
        "ASG(DEFAULT){RULE(1,WRITE){HAG(here)}}"
        "ASG(named){RULE(1,WRITE){UAG(me)}} ASG(far){RULE(1,WRITE){HAG(there)}}"
    )
    channel = setting(Kind.LONG, 0)
    async with serving({"a": channel}, rules=acf) as rig:
        client, asg = rig.client(), rig.door.directory.view("a").group.asg
        await client.put("a", {"value": 1})  # which tells the server the user's name
        seen = await rig.watching(client, "a")
        for count, closed in enumerate(("named", "far"), 2):
            asg.post(closed)
            channel.post(-1)
            await until(lambda: isinstance(seen[-1], Disconnected))
            await until(lambda: rig.door.clients)
            assert await unanswered(client.get("a"))
            assert await unanswered(rig.client().put("a", {"value": 9}, get=False))
            channel.post(count)
            asg.post("")
            await until(lambda count=count: values(seen)[-1] == count)
        assert values(seen) == [1, 2, 3]
    assert "gets no answer where it may not read, first a" in caplog.text


@pytest.mark.parametrize("wait", [True, False])
async def test_a_put_that_loses_read_access_fails_and_is_not_sent_again(wait):
    acf, puts = rules("ASG(DEFAULT){RULE(1,WRITE)} ASG(shut)"), []

    def move(value, put):
        puts.append(value)
        pending = asyncio.get_running_loop().create_future()
        put.sender.acts_later(pending)
        asyncio.get_running_loop().call_soon(asg.post, "shut")
        return pending

    async with serving({"m": Channel(Kind.DOUBLE, 0.0, put=move)}, rules=acf) as rig:
        client, asg = rig.client(), rig.door.directory.view("m").group.asg
        with pytest.raises(RemoteError, match="m: read access was withdrawn before the put had"):
            await asyncio.wait_for(client.put("m", {"value": 1}, wait=wait), 20)
        asg.post("")
        await client.get("m")
        assert puts == [1]


@pytest.mark.parametrize("wait", [True, False])
async def test_a_put_that_takes_away_its_own_read_access_succeeds(wait):
    acf = rules("ASG(DEFAULT){RULE(1,WRITE)} ASG(shut)")
    channel = Channel(Kind.LONG, 0, put=lambda *_: asg.post("shut"))
    async with serving({"lock": channel}, rules=acf) as rig:
        client, asg = rig.client(), rig.door.directory.view("lock").group.asg
        seen = await rig.watching(client, "lock")
        await asyncio.wait_for(client.put("lock", {"value": 1}, wait=wait), 20)
        await until(lambda: isinstance(seen[-1], Disconnected))


async def test_an_exit_answers_a_pending_put_so_that_the_next_run_does_not_get_it():
    mover = Mover()
    async with serving({"m": Channel(Kind.DOUBLE, 0.0, put=mover)}) as rig:
        put = asyncio.ensure_future(rig.client().put("m", {"value": 1}, wait=True))
        await until(lambda: mover.puts)
        await rig.server.close()
        with pytest.raises(RemoteError, match="m: the IOC shut down before the put had ended"):
            await asyncio.wait_for(put, 20)


async def test_the_log_names_an_asg_that_a_put_or_a_reload_leaves_undefined(caplog):
    default = "ASG(DEFAULT){RULE(1,WRITE)}"
    acf = rules(default + "ASG(staff){RULE(1,READ)}")
    async with serving({"a": setting(Kind.LONG, 0)}, rules=acf) as rig:
        await rig.watching(rig.client(), "a")
        asg = rig.door.directory.view("a").group.asg
        for name in ("staf", "staff", "staf", "staff"):
            asg.post(name)
        assert caplog.text.count("has no ASG 'staf', so DEFAULT applies") == 1
        assert "'staff'" not in caplog.text
        rig.door.guard.enforce(rules(default))
        assert "has no ASG 'staff', so DEFAULT applies" in caplog.text
