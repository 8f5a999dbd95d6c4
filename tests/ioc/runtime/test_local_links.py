"""Links to PVs that this IOC serves itself."""

from dataclasses import replace

import pytest

from ioc.motor.fields import Condition, Severity, linked_pv
from tests.ioc.pvs.test_pvs import served, with_fields
from tests.ioc.station import Motor, describe, until


def pair(first, second):
    config = describe(count=2)
    axes = zip(config.axes, (first, second), strict=True)
    return replace(config, axes=tuple(replace(a, fields=a.fields | more) for a, more in axes))


@pytest.mark.parametrize(
    "link", ["m1_able.VAL", "m1_able", "m1_able.VAL NPP NMS", "other_able CP", "0", " "]
)
async def test_an_axis_on_its_own_able_is_enabled_and_switches_both_ways(link):
    config = describe(SDIS=link)
    config = replace(config, axes=(replace(config.axes[0], aliases=("other",)),))
    async with served(config) as (pv, beamline):
        m, able = Motor(beamline), pv("m1_able")
        await m.put(VAL=1)
        assert (m.RBV, able.value, m.message) == (1, 0, "")
        put = m.start(VAL=4)
        await until(lambda: m.RBV > 1.1)
        await able.write("Disable")
        await put
        assert (m.DISA, m.DISP, m.STAT, able.value) == (1, 1, Condition.DISABLE, 1)
        assert m.RBV < 2
        await able.write("Enable")
        await m.put(VAL=0)
        assert (m.RBV, m.DISA, m.DISP, able.value, m.SDIS) == (0, 0, 0, 0, link)


async def test_disp_alone_does_not_stop_an_axis_on_its_own_able():
    async with served(describe(SDIS="m1_able.VAL")) as (_, beamline):
        m = Motor(beamline)
        put = m.start(VAL=1)
        m.send(DISP=1)
        await put
        await m.put(DISP=0, RLV=1)
        assert m.RBV == 2


async def test_the_able_of_another_axis_means_its_switch_and_no_other_bar():
    async with served(pair({"SDIS": "m2_able"}, {"SDIS": "m1_able.VAL"})) as (pv, beamline):
        m1, m2 = Motor(beamline), Motor(beamline, "m2")
        await pv("m2_able").write("Disable")
        assert (m1.DISA, m2.DISA) == (1, 0)
        await pv("m2_able").write("Enable")
        await m1.put(VAL=1)
        await m2.put(VAL=1)
        assert (m1.RBV, m2.RBV) == (1, 1)


async def test_two_axes_that_bar_each_other_come_free_again():
    config = pair({"SDIS": "m2.MOVN", "DISS": 3}, {"SDIS": "m1.MOVN", "DISS": 3})
    async with served(config) as (_, beamline):
        m1, m2 = Motor(beamline), Motor(beamline, "m2")
        await m1.put(VAL=1)
        await m2.put(VAL=1)
        assert (m1.RBV, m2.RBV, m1.SEVR, m2.SEVR) == (1, 1, 0, 0)
        assert m2.events("DISA") == [1, 0]


async def test_a_setting_of_an_invalid_axis_is_still_good():
    async with served(pair({"SDIS": "m2.SET"}, {"URIP": 1})) as (_, beamline):
        m1, m2 = Motor(beamline), Motor(beamline, "m2")
        await m1.put(VAL=1)
        assert (m1.RBV, m2.SEVR) == (1, Severity.INVALID)


async def test_the_readback_may_be_a_field_of_the_record_itself():
    async with served(with_fields(describe(), RDBL="m1.RMP", URIP=1, RRES=0.001)) as (_, beamline):
        m = Motor(beamline)
        await m.put(VAL=1)
        assert (m.RBV, m.stage.position, m.RCNT, m.SEVR) == (1, 1000, 0, 0)
        m.start(VAL=4)
        await until(lambda: m.RBV > 1.5)
        m.device.power_cycle()
        await until(lambda: "RDBL 'm1.RMP' is lost" in m.message)
        await until(lambda: m.STAT == Condition.LINK)
        assert m.SEVR == Severity.INVALID


@pytest.mark.parametrize(
    ("link", "name"),
    [
        (" X{a:1}b.VAL CP MS", "X{a:1}b.VAL"),
        ('{ca: "door"}', "door"),
        ('{"pva": {"proc": true, "pv": "door"}}', "door"),
        ("{const: 1}", ""),
        ("0x1", ""),
        ("1.5", ""),
    ],
)
def test_the_name_in_a_link(link, name):
    assert linked_pv(link) == name
