"""Access rules, as a client sees them on the wire."""

from ipaddress import IPv4Network

import caproto as ca
import pytest
from caproto import AccessRights, CAStatus

from ioc.ca import PvLinks
from ioc.channels.channel import Channel, Event
from ioc.channels.group import Group
from ioc.channels.security.hosts import resolve_hosts
from ioc.channels.security.parser import parse_rules
from ioc.channels.values import Condition, Kind, Severity
from tests.ca_env import ca_environment, free_port
from tests.ioc.ca.rig import serving, setting, story, until

pytestmark = pytest.mark.realtime

NONE, READ, WRITE = AccessRights.NO_ACCESS, AccessRights.READ, AccessRights(3)
DENIED = CAStatus.ECA_NORDACCESS.value
KEYED = 'ASG(DEFAULT) { INPA(key) RULE(1,READ) {CALC("A>0")} RULE(1,WRITE) {CALC("A=2")} }'


def rules(text):
    return resolve_hosts(parse_rules(text))


def channels(key=2):
    return {
        "key": setting(Kind.LONG, key),
        "position": setting(Kind.DOUBLE, 1.0, level=0),
        "speed": setting(Kind.DOUBLE, 5.0),
    }


def connect(rig):
    links = PvLinks(rig.server)
    rig.server.door.guard.connect(links.watch)
    return links


def told(replies):
    """Rights, and the value of each event or else its status."""
    return [
        each.access_rights
        if isinstance(each, ca.AccessRightsResponse)
        else (each.data[0] if each.status.success else (each.status, each.data[0]))
        for each in replies
    ]


async def rights_of(rig, user, source, host="ws"):
    client = await rig.client(source)
    await client.send(ca.ClientNameRequest(user), ca.HostNameRequest(host))
    for name in "position", "speed":
        await client.create(name)
    return list(client.rights.values())


async def test_levels_users_addresses_and_writers_all_count():
    text = """
        UAG(staff) {ann} HAG(hutch) {localhost, 127.0.0.2}
        ASG(DEFAULT) {
            RULE(1,READ) {HAG(hutch)} RULE(0,WRITE) {HAG(hutch)}
            RULE(1,WRITE) {UAG(staff) HAG(hutch)}
        }"""
    writers = [IPv4Network("127.0.0.1"), IPv4Network("127.0.0.3")]
    async with serving(channels(), rules=rules(text), writers=writers) as rig:
        assert await rights_of(rig, "ann", "127.0.0.1") == [WRITE, WRITE]
        assert await rights_of(rig, "bob", "127.0.0.1") == [WRITE, READ]
        assert await rights_of(rig, "ann", "127.0.0.2") == [READ, READ]
        for claim in "localhost", "127.0.0.1":
            assert await rights_of(rig, "ann", "127.0.0.3", claim) == [NONE, NONE]


async def test_a_user_name_that_comes_after_a_channel_changes_nothing():
    text = "UAG(staff) {ann} ASG(DEFAULT) {RULE(1,READ) RULE(1,WRITE) {UAG(staff)}}"
    async with serving(channels(), rules=rules(text)) as rig:
        client = await rig.client()
        pv = await client.create("speed")
        await client.send(ca.ClientNameRequest("ann"))
        assert await client.put(pv, 2.0) == "speed: no write access"


async def test_without_read_access_no_value_leaves_and_none_is_fetched():
    async def fetch():
        fetched.append(True)

    fetched, secret = [], Channel(Kind.DOUBLE, 7.0, fetch=fetch)
    async with serving({"secret": secret}, rules=rules("ASG(DEFAULT)")) as rig:
        client = await rig.client()
        pv = await client.create("secret.{dec:{n:2}}")
        assert told([await client.read(pv)]) == [(DENIED, 0)]
        assert told(await client.sync(client.monitor_request(pv, 1))) == [(DENIED, 0)]
        secret.post(8.0)
        (error,) = await client.sync(ca.ReadRequest(pv.data_type, 1, pv.sid, 0))
        assert (error.status, fetched) == (DENIED, [])


async def test_rights_and_monitors_follow_an_input():
    pvs = channels()
    async with serving(pvs, rules=rules(KEYED)) as rig:
        client, key = await rig.client(), pvs["key"]
        pv = await client.monitor("speed", 1)
        assert client.rights["speed"] == NONE  # the input is not connected yet
        connect(rig)
        assert told(await client.sync()) == [WRITE, 5]
        key.post(1)
        assert told(await client.sync()) == [READ]
        assert await client.put(pv, 6.0) == "speed: no write access"
        key.post(0)
        pvs["speed"].post(9.0)
        assert told(await client.sync()) == [NONE, (DENIED, 0)]
        key.post(2)
        key.post(2)
        assert told(await client.sync()) == [WRITE, 9]
        key.alarm.status, key.alarm.severity = Condition.DISABLE, Severity.INVALID
        key.post(2, Event.ALARM)
        assert told(await client.sync()) == [NONE, (DENIED, 0)]


async def test_new_rules_tell_only_of_changes_and_drop_old_inputs():
    watched = []
    pvs = channels() | {"old": Channel(Kind.LONG, 1, watch=watched.append)}
    text = 'ASG(DEFAULT) { INPA(old) RULE(1,READ) RULE(1,WRITE) {CALC("A")} }'
    async with serving(pvs, rules=rules(text)) as rig:
        connect(rig)
        client, guard = await rig.client(), rig.server.door.guard
        await client.monitor("speed", 1)
        for _ in range(2):
            guard.enforce(rules(KEYED))
            assert await client.sync() == []
        assert watched == [True, False]
        guard.enforce(rules("ASG(DEFAULT) {RULE(1,READ)}"))
        assert told(await client.sync()) == [READ]


async def test_a_group_names_its_asg_and_may_change_it():
    text = "ASG(DEFAULT) {RULE(1,READ)} ASG(open) {RULE(1,WRITE)}"
    async with serving({}, rules=rules(text)) as rig:
        group = Group("slit:", asg="open")
        group.serve("gap", lambda: setting(Kind.DOUBLE, 0.0))
        rig.server.add(group, ["alias:"])
        client = await rig.client()
        pv = await client.create("alias:gap")
        assert client.rights["alias:gap"] == WRITE
        group.asg.post("no such group")
        assert told(await client.sync()) == [READ]
        await client.sync(ca.ClearChannelRequest(pv.sid, pv.cid))
        group.asg.post("open")
        assert await client.sync() == []
        assert not rig.server.door.guard._members


async def test_the_iocs_own_puts_pass_every_rule():
    pvs = channels()
    async with serving(pvs, rules=rules("ASG(DEFAULT)"), writers=[]) as rig:
        links = connect(rig)
        await links.put("speed", 3)
        assert (await links.get("speed")).value == 3


async def test_a_stalled_client_is_told_only_its_last_rights():
    pvs = channels() | {"big": Channel(Kind.DOUBLE, [0.0] * 50_000, count=50_000)}
    async with serving(pvs, rules=rules(KEYED)) as rig:
        connect(rig)
        client = await rig.slow_client()
        big = await client.create("big")
        await client.send(ca.ReadNotifyRequest(big.data_type, 0, big.sid, 0))
        await until(rig.transport(client).get_write_buffer_size)
        for key in [1, 2] * 500 + [1, 0]:
            pvs["key"].post(key)
        await client.receive()
        assert told([await client.receive(), *await client.sync()]) == [NONE]


async def test_notrapwrite_keeps_only_accepted_puts_out_of_the_log(tmp_path):
    text = "ASG(DEFAULT) { RULE(0,WRITE,NOTRAPWRITE) RULE(1,WRITE,TRAPWRITE) }"
    path = tmp_path / "puts.log"
    async with serving(channels(), rules=rules(text), put_log=path) as rig:
        client = await rig.client()
        position = await client.monitor("position", 1)
        assert story(await client.sync(client.put_request(position, 2.0))) == [(1, 2), "done"]
        await client.put(position, "far")
        await client.put(await client.create("speed"), 3.0)
    assert [line.split(" pv=")[1] for line in path.read_text().splitlines()] == [
        '"position" old=2.0 new="far" refused "\'far\' is not a number"',
        '"speed" old=5.0 new=3.0 done',
    ]


async def test_an_input_that_its_own_ioc_hides_or_loses_grants_nothing(monkeypatch):
    readable = rules("ASG(DEFAULT) {RULE(1,READ)}")
    async with serving({"key": setting(Kind.LONG, 2)}, rules=readable) as other:
        for name, value in ca_environment(free_port()).items():
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("EPICS_CA_ADDR_LIST", f"127.0.0.1:{other.server.udp_port}")
        async with serving({"speed": setting(Kind.DOUBLE, 5.0)}, rules=rules(KEYED)) as rig:
            client = await rig.client()
            await client.create("speed")
            links = connect(rig)
            assert told([await client.receive()]) == [WRITE]
            other.server.door.guard.enforce(rules("ASG(DEFAULT)"))
            assert told([await client.receive()]) == [NONE]
            other.server.door.guard.enforce(readable)
            assert told([await client.receive()]) == [WRITE]
            await other.server.close()
            assert told([await client.receive()]) == [NONE]
            await links.close()
