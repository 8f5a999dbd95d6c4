"""Ways out of a breach, the end of homing or of an override, and motion from outside."""

import asyncio
from contextlib import suppress

import pytest
from pytest import approx

from drivers.contract import Refused
from tests.ioc.instruments.hutch import hutch, slit
from tests.ioc.instruments.test_rules import apart, rule, too_near
from tests.ioc.instruments.test_rules_changes import soft_pair
from tests.ioc.station import until


async def overriding(h, motor, target):
    h.beamline.rules["clear"].override(True, "the test")
    await motor.put(VAL=target)
    h.beamline.rules["clear"].override(False, "the test")
    await h.rest()


@pytest.mark.parametrize(
    ("require", "keys", "request_", "end"),
    [
        ("abs(p) <= 1", "", {"VAL": -2.9}, 3),
        ("abs(p) <= 1", "", {"VAL": -1}, -1),
        ("abs(p) <= 1", "", {"JOGR": 1}, -1),
        ("abs(p) <= 1", "BDST = 0.5", {"VAL": -0.9}, 3),
        ("p * p <= 1", "", {"VAL": 2}, 2),
        ("p * p <= 1", "", {"VAL": -2}, 3),
        ("abs(p - 3) > 0.5 and abs(p) > 0.01", "", {"VAL": -2}, 3),
        ("min(abs(p - 3) - 0.5, abs(p) - 0.01) > 0", "", {"VAL": -2}, 3),
        ("min(abs(p - 3) - 0.5, abs(p) - 0.01) > 0", "", {"VAL": 0.1}, 0.1),
    ],
)
async def test_the_way_out_of_a_breach_does_not_lead_into_another(require, keys, request_, end):
    async with hutch(rule(require, p="a"), a=keys) as h:
        await overriding(h, h["a"], 3)
        await h["a"].put(**request_)
        assert h["a"].stage.position == approx(end * 1000, abs=5)


async def test_nor_does_an_instruments():
    async with slit(rule("abs(c) <= 1", c="slit:X:CENTRE")) as (h, _, centre, _, _):
        await overriding(h, centre, 3)
        await centre.put(VAL=-2)
        assert (centre.RBV, "would grow again" in centre.message) == (3, True)
        await centre.put(VAL=-0.5)
        assert centre.RBV == -0.5


@pytest.mark.parametrize("settle_s", [0, 1])
async def test_a_partner_stops_if_homing_shows_that_its_target_is_too_near(settle_s):
    keys = f"DLY = {settle_s}\nHVEL = 1\nhome_forward_position = 1"
    async with apart("s", "t", s=keys) as (h, z, w, clear):
        await w.put(VAL=-4)
        await z.put(VAL=-1)
        await z.put(SET=1, FOFF=1, VAL=3, SUSE=1)
        w.send(VELO=0.1, VAL=1.5)
        await z.put(HOMF=1)
        await h.rest()
        assert (z.RBV, w.RBV < -3, w.LVIO, clear.breach) == (approx(1, abs=0.002), True, 1, "")


async def test_a_search_does_not_give_up_a_known_position_only_to_be_stopped_for_it():
    async with hutch(rule("p < 1", p="a"), a='homing = "switch"') as h:
        p = h["a"]
        least = p.live.motor.drive.capabilities.min_position
        await p.put(SET=1, FOFF=1, RVAL=least + 100, SUSE=1, HOMR=1)
        assert (p.RRBV, p.SEVR, p.LVIO, "Override" in p.message) == (least, 0, 1, True)
        h.beamline.rules["clear"].override(True, "the test")
        await p.put(HOMR=1)
        assert (p.live.motor.position.homed, p.SEVR) == (True, 0)


@pytest.mark.parametrize("after_s", [0, 0.0005, 0.002, 0.01])
async def test_an_override_that_ends_while_pwm_is_being_written_stops_it(after_s):
    async with apart("s") as (h, z, w, clear), too_near(z, w):
        await z.put(CNEN=0)
        clear.override(True, "the test")
        writing = asyncio.create_task(h.beamline.axes["s"].set_parameter("pwm", -20))
        await asyncio.sleep(after_s)
        clear.override(False, "the test")
        with suppress(Refused):
            await writing
        await h.rest()


@pytest.mark.parametrize("wait", [{"SPMG": "Pause"}, {"DLY": 20}])
async def test_motion_from_outside_counts_while_a_request_pauses_or_settles(wait):
    async with soft_pair() as (near, x):
        z, w = near("z", "w")
        w.send(**wait, VAL=-2.9)
        await asyncio.sleep(1)
        z.send(VAL=-1)
        await x.put(VAL=0.5)
        await z.rest()
        assert (z.RBV > 2.5, z.LVIO) == (True, 1)


async def test_a_readback_that_changes_while_it_settles_stops_no_one():
    async with soft_pair() as (near, x):
        z, w = near("z", "w")
        w.send(DLY=20, VAL=-2.9)
        await asyncio.sleep(1)
        moving = z.start(VAL=1)
        x.send(OFF=0.001)
        await until(lambda: w.RBV > -2.8995)
        await moving
        assert (z.RBV, z.LVIO) == (approx(1), 0)
