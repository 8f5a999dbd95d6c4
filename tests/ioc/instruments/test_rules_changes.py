"""What clients and other IOCs may change, or ask for, after a rule has let a motion start."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from pytest import approx

from ioc.motor.motor import PutError
from tests.ioc.instruments.afar import Wire, connected, near_ioc
from tests.ioc.instruments.hutch import hutch
from tests.ioc.instruments.test_rules import apart, never, rule, too_near
from tests.ioc.runtime.test_soft_motors import LOAD, record
from tests.ioc.station import until


@pytest.mark.parametrize("again", [{"VAL": -2}, {"JOGR": 1}])
@pytest.mark.parametrize("stopped_first", [False, True])
async def test_a_move_that_a_rule_is_stopping_is_not_let_through_when_sent_again(
    again, stopped_first
):
    async with apart() as (h, z, w, clear), too_near(z, w):
        clear.override(True, "the test")
        z.send(VAL=-2)
        await asyncio.sleep(0.1)
        z.send(STOP=stopped_first)
        clear.override(False, "the test")
        z.send(**again)
        await h.rest()


SM32 = """
[controllers.card]
type = "sm32"
[axes.z]
defaults = "stage"
controller = "card"
channel = 0
voltage = 10
microsteps = 1
"""


@pytest.mark.parametrize("change", [{"VELO": 0.1}, {"ACCL": 3}])
async def test_a_new_target_with_a_gentler_ramp_is_not_overshot(change):
    async with hutch(SM32 + rule("z < 3.1", z="z")) as h:
        z = h["z"]
        async with never(lambda: z.stage.position > 3100):
            z.send(VAL=2.9)
            await until(lambda: z.stage.position > 2400)
            z.send(**change, VAL=3)
            await h.rest()
        assert (z.RBV, z.SEVR) == (3, 0)


async def test_the_way_back_from_the_backlash_after_a_jog_counts():
    async with apart(b="BDST = 1") as (h, z, w, _), too_near(z, w):
        w.send(JOGF=1)
        await until(lambda: w.RBV > -0.5)
        w.send(JOGF=0)
        await until(lambda: w.RBV < -0.9)
        z.send(VAL=0.2)
        await h.rest()
    assert (z.LVIO, w.LVIO) == (1, 0)


async def test_the_overshoot_of_a_backlash_leg_that_is_yet_to_come_counts():
    async with apart(b="BDST = 1") as (h, z, w, _), too_near(z, w):
        w.send(FRAC=1.5, VAL=-1.1)
        z.send(VAL=0.05)
        await h.rest()
    assert (z.LVIO, w.LVIO) == (1, 0)


async def test_the_overshoot_of_a_backlash_leg_counts_in_an_instrument():
    text = '[instruments.p]\ntype = "positioner"\nmotors = ["b"]\npositions = { In = -0.1 }\n'
    async with hutch(text + rule("w < 0.2", w="b"), b="BDST = 1\nFRAC = 1.5") as h:
        with pytest.raises(PutError, match="Refused by the rule clear"):
            await h.beamline.instruments["p"].positioner.select("In")


def soft_record(name, motor):
    links = {"OUT": "VAL", "RDBL": "RBV", "DINP": "DMOV", "STOO": "STOP"}
    return record(name, VELO=2, **{link: f"{motor}.{field}" for link, field in links.items()})


@pytest.mark.parametrize("plus", ["ca://a", "p"])
async def test_a_soft_motor_is_not_counted_on_to_keep_in_step(plus):
    text = f'[instruments.slit]\ntype = "slit"\nx_plus = "{plus}"\nx_minus = "n"\n'
    text += LOAD + rule("gap >= 0", gap="slit:X:SIZE")
    database = soft_record("p", "a") + soft_record("n", "b")
    async with hutch("", a="", b="") as far:
        a, b = far("a", "b")
        await a.put(VAL=0.2)
        b.send(VELO=4)
        async with near_ioc(Wire(far.beamline), text, database=database) as near:
            await connected(near)
            centre = near["slit:X:CENTRE"]
            async with never(lambda: a.stage.position < b.stage.position):
                await centre.put(VAL=3)
                refusal = centre.message
                await centre.put(VAL=0.25)
            assert "Refused by the rule clear" in refusal
            assert (centre.RBV, centre.SEVR) == (approx(0.25, abs=0.002), 0)


@asynccontextmanager
async def apart_afar(**keys):
    """Two motors of another IOC, at 3 and -3. Only the first is moved from here."""
    text = '[instruments.f]\ntype = "formula"\nmotors = { a = "ca://a" }\n'
    text += 'readbacks = { Z = "a" }\ntargets = { a = "Z" }\n'
    text += rule("z - w >= 1", z="ca://a", w="ca://x")
    async with hutch("", **{"a": "", "x": ""} | keys) as far:
        a, b = far("a", "x")
        await asyncio.gather(a.start(VAL=3), b.start(VAL=-3))
        async with near_ioc(Wire(far.beamline), text) as near:
            await connected(near)
            yield far, near["f:Z"], a, b


@pytest.mark.parametrize("end", [{"JOGF": 0}, {"STOP": 1}])
async def test_another_iocs_motor_that_brakes_from_a_jog_may_be_anywhere(end):
    async with apart_afar(a="VELO = 8", x="JVEL = 1\nJAR = 0.25") as (far, z, a, b):
        async with too_near(a, b):
            b.send(JOGF=1)
            await until(lambda: b.RBV > -1)
            b.send(**end)
            await asyncio.sleep(0.05)
            await z.put(VAL=1)
            await far.rest()
        await asyncio.sleep(0.1)
        await z.put(VAL=2.5)
        assert z.RBV == approx(2.5)


async def test_the_overshoot_of_another_iocs_motor_counts():
    async with apart_afar(x="VELO = 0.5") as (far, z, a, b), too_near(a, b):
        b.send(FRAC=1.5, VAL=-1)
        await asyncio.sleep(0.05)
        await z.put(VAL=0.2)
        await far.rest()


@asynccontextmanager
async def soft_pair(a="VELO = 1", x="VELO = 2"):
    """An IOC with the Soft Channel motors z at 3 and w at -3, and the motor behind w."""
    database = soft_record("z", "a") + soft_record("w", "x")
    async with hutch("", a=a, x=x) as far:
        a, x = far("a", "x")
        await asyncio.gather(a.start(VAL=3), x.start(VAL=-3))
        text = LOAD + rule("z - w >= 1", z="z", w="w")
        async with near_ioc(Wire(far.beamline), text, database=database) as near, too_near(a, x):
            await connected(near)
            yield near, x


async def test_motion_from_outside_that_a_request_takes_over_may_be_anywhere_until_it_rests():
    async with soft_pair(a="VELO = 8", x="VELO = 1\nACCL = 4") as (near, x):
        z, w = near("z", "w")
        x.send(VAL=1.9)
        await until(lambda: x.RBV > -1)
        w.send(VAL=-3)
        await z.put(VAL=1)
        await near.rest()
    assert (z.LVIO, w.RBV) == (1, approx(-3))
