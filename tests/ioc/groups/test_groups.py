"""What a group gets here beyond caproto's server: rules, a log, `pvs`, and walls around it."""

import re

import caproto as ca
import pytest

from ioc.pvs.user import groups
from tests.ioc.ca.rig import until
from tests.ioc.config.support import write
from tests.ioc.groups.hosts import ours, site, visit

pytestmark = pytest.mark.realtime

PLAIN = """
class Inner(PVGroup):
    y = pvproperty(value=7)

class Own(PVGroup):
    x = pvproperty(value=1.5, record="ao")
    inner = SubGroup(Inner, prefix="in:")
"""


async def test_writers_and_the_put_log_apply(tmp_path):
    path = site(PLAIN, 'writers = ["127.0.0.1"]\nput_log = "puts.log"')
    async with ours(path) as rig:
        operator, stranger = await visit(rig), await visit(rig, "127.0.0.2")
        assert await operator.put("x", 2) is None
        assert "is not a number" in await operator.put("x", "")
        for name in "x", "x.DESC", "in:y":
            assert await stranger.put(name, "3") == f"P:g:{name}: no write access"
        assert await stranger.get("x") == 2
    log = (tmp_path / "puts.log").read_text()
    assert 'user="op" host="ws1" pv="P:g:x" old=1.5 new=2.0 done' in log
    assert log.count("denied") == 3


async def test_access_rules_and_the_groups_own_check_apply():
    write("site.acf", "ASG(DEFAULT) { RULE(1, READ) } ASG(cold) { RULE(0, WRITE) }")
    code = PLAIN + "    shy = pvproperty(value=0)\n"
    path = site(code, 'access_file = "site.acf"', args='{}\nASG = "cold"')
    async with ours(path) as rig:
        rig.server.find("P:g:shy")._data_source.check_access = lambda *_: ca.AccessRights.NO_ACCESS
        visitor = await visit(rig)
        assert [(await visitor.open(name)).rights for name in ("x", "x.EGU", "shy")] == [3, 0, 0]


async def test_a_prefix_may_have_braces_and_a_read_sees_the_put_before_it():
    async with ours(site(PLAIN, prefix="XF:31{Cryo:1}")) as rig:
        visitor = await visit(rig, prefix="XF:31{Cryo:1}g:")
        pv = await visitor.open("in:y")
        put = visitor.client.put_request(pv, 8, wait=False)
        await visitor.client.send(put, ca.ReadNotifyRequest(pv.data_type, 0, pv.sid, 0))
        assert (await visitor.client.receive()).data[0] == 8


async def test_each_monitor_gets_the_events_that_it_asks_for():
    code = """
    class Own(PVGroup):
        x = pvproperty(value=0.0, record="ai", lower_alarm_limit=-5, upper_alarm_limit=5)
    """
    async with ours(site(code)) as rig:
        visitor = await visit(rig)
        values, alarms, properties = [await visitor.monitor("x", mask) for mask in (1, 4, 8)]
        for name, value in ("x", 1), ("x", 1), ("x", 6), ("x.PREC", 2):
            await visitor.put(name, value)
        assert (values, alarms, properties) == ([0, 1, 1, 6], [0, 6], [0, 6])


async def test_what_raises_harms_only_itself(caplog, monkeypatch):
    monkeypatch.setattr(groups, "SHUTDOWN_WAIT_S", 0.2)
    code = """
    class Own(PVGroup):
        a = pvproperty(value=0)
        b = pvproperty(value=0, alarm_group="b")
        wrong = pvproperty(value=0.0, alarm_group="wrong")
        ticks = pvproperty(value=0, alarm_group="ticks")

        @a.startup
        async def a(self, instance, async_lib):
            await self.wrong.write("warm", verify_value=False)
            sys.exit(3)

        @a.putter
        async def a(self, instance, value):
            raise OSError("unplugged")

        @a.shutdown
        async def a(self, instance, async_lib):
            raise KeyboardInterrupt

        @b.getter
        async def b(self, instance):
            return 1 // 0

        @b.shutdown
        async def b(self, instance, async_lib):
            await asyncio.Event().wait()

        @ticks.scan(period=0.01)
        async def ticks(self, instance, async_lib):
            await instance.write(instance.value + 1)
    """
    async with ours(site(code)) as rig:
        visitor = await visit(rig)
        for _ in range(2):
            assert await visitor.put("a", 1) == "P:g:a: OSError: unplugged"
        for name in "b", "wrong":
            assert (await visitor.read(name, form=2)).metadata.severity == 3
        ticks = await visitor.monitor("ticks")
        await visitor.hear(lambda: len(ticks) > 2)
    assert [text for text in caplog.messages if "blocks" not in text] == [
        "groups.g: the startup hook of P:g:a failed",
        "groups.g: a put to P:g:a failed",
        "groups.g: the getter of P:g:b failed",
        "P:g:wrong cannot be served as a double: could not convert string to float: 'warm'",
        "groups.g: the shutdown hook of P:g:a failed",
        "groups.g has not shut down in 0.2 s",
    ]


@pytest.mark.parametrize(
    "how", ["self.block()", "asyncio.get_running_loop().call_soon(self.block)"]
)
async def test_a_group_that_blocks_the_loop_is_named_while_it_does(how, caplog):
    code = f"""
    class Own(PVGroup):
        x = pvproperty(value=0)

        def block(self):
            end = time.monotonic() + 30
            while not sys.modules["own"].was_named() and time.monotonic() < end: time.sleep(0.01)

        @x.putter
        async def x(self, instance, value):
            {how}
    """
    async with ours(site(code)) as rig:
        __import__("own").was_named = lambda: caplog.messages
        await (await visit(rig)).put("x", 1)
        await until(lambda: caplog.messages)
    assert re.match(r"groups.g blocks the event loop at \S+own.py:8, ", caplog.messages[0])


async def test_a_group_whose_device_is_missing_is_left_out(caplog):
    code = """
    class Own(PVGroup):
        def __init__(self, **kwargs):
            open("no_such_port")
    """
    other = '[groups.h]\nclass = "caproto.ioc_examples.simple:SimpleIOC"'
    async with ours(site(code, other)) as rig:
        assert await (await visit(rig, prefix="P:h:")).get("A") == 1
    assert re.search(r"ioc.toml:6: .*no_such_port.*own.py:5.*without this group", caplog.text)


async def test_monitors_come_in_order_survive_errors_and_can_be_cancelled(caplog):
    code = """
    seen = []

    class Own(PVGroup):
        x = pvproperty(value=0)

        def __init__(self, *args, pvs, **kwargs):
            super().__init__(*args, **kwargs)
            self.cancel = pvs.monitor(self.prefix + "x", self.changed)
            pvs.monitor(self.prefix + "x", lambda new: new.value == 4 and seen.append("end"))

        async def changed(self, reading):
            await asyncio.sleep(0.01 / (reading.value + 1))
            seen.append(reading.value)
            if reading.value == 3:
                self.cancel()
            assert reading.value != 1
    """
    async with ours(site(code)) as rig:
        visitor, seen = await visit(rig), __import__("own").seen
        await until(lambda: seen)
        for value in 1, 2, 3:
            await visitor.put("x", value)
        await until(lambda: 3 in seen)
        await visitor.put("x", 4)
        await until(lambda: "end" in seen)
    assert seen == [0, 1, 2, 3, "end"]
    assert "groups.g: its monitor of P:g:x failed" in caplog.messages
