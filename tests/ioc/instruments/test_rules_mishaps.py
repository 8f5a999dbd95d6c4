"""What could get round a rule that has let a motion start, or that is never asked."""

import asyncio

import pytest
from pytest import approx

from drivers.contract import Refused
from ioc.motor.fields import Severity
from tests.ioc.instruments.afar import SLIT as FAR_SLIT
from tests.ioc.instruments.afar import Wire, connected, near_ioc
from tests.ioc.instruments.hutch import hutch, slit
from tests.ioc.instruments.test_rules import apart, narrow_slit, never, rule, too_near
from tests.ioc.station import until

OPEN = rule("gap >= 0", gap="slit:X:SIZE")


@pytest.mark.parametrize("ntm", ["YES", "NO"])
@pytest.mark.parametrize("target", [2.5, 3.9, "here"])
async def test_a_blade_is_not_taken_out_of_a_narrow_slit_into_the_other(target, ntm):
    async with narrow_slit() as (h, _, centre, _, n):
        n.send(NTM=ntm)
        centre.send(VAL=3)
        await asyncio.sleep(1)
        n.send(VAL=n.RBV if target == "here" else target)
        assert (n.LVIO, "Refused by the rule clear" in n.message) == (1, True)
        await h.rest()
        assert centre.RBV == approx(3)


async def test_a_blade_of_a_wide_slit_can_be_taken_over():
    async with slit(OPEN) as (h, size, centre, _, n):
        await size.put(VAL=3)
        centre.send(VAL=1)
        await asyncio.sleep(0.2)
        n.send(VAL=0)
        await h.rest()
        assert (n.RBV, n.LVIO) == (0, 0)


async def test_a_blade_does_not_go_on_alone_after_a_pause():
    async with narrow_slit() as (h, _, centre, _, n):
        centre.send(VAL=3)
        await asyncio.sleep(1)
        n.send(SPMG="Pause")
        n.send(SPMG="Go")
        await h.rest()
        assert (centre.RBV < 1, "the rule clear" in n.message) == (True, True)


@pytest.mark.parametrize("blade", "ab")
@pytest.mark.parametrize("keys", ["FRAC = 0.5\nDLY = 1\nRTRY = 20", "FRAC = 1.3"])
async def test_a_blade_that_goes_only_part_of_its_way_or_beyond_it_hits_nothing(blade, keys):
    async with slit(OPEN, **{blade: keys}) as (h, _, centre, p, n):
        await p.put(VAL=0.2)
        async with never(lambda: p.stage.position < n.stage.position):
            await centre.put(VAL=2)
            await h.rest()
        assert centre.RBV == approx(2, abs=0.01) or "the rule clear" in centre.message


async def test_a_slit_stops_if_its_leading_blade_in_another_ioc_starts_late():
    late = "auto_power = true\npower_on_delay_s = 3"
    async with hutch("", a=late, b="") as far:
        await far["a"].put(VAL=0.5)
        await asyncio.sleep(1)
        async with near_ioc(Wire(far.beamline), FAR_SLIT + OPEN) as near:
            await connected(near)
            centre, p, n = near["slit:X:CENTRE"], *far("a", "b")
            async with never(lambda: p.stage.position < n.stage.position):
                await centre.put(VAL=3)
                await far.rest()
            assert (centre.SEVR, "out of step" in centre.message) == (Severity.MAJOR, True)


@pytest.mark.parametrize("leader", "as")
async def test_a_slit_stops_if_its_leading_blade_never_gets_its_order(leader):
    async with narrow_slit(leader, "t") as (h, _, centre, p, _):
        p.device.faults.unplugged = True
        await centre.put(VAL=3)
        await h.rest()
        assert centre.SEVR >= Severity.MAJOR


STOPS = {
    "no stop": None,
    "the centre's STOP": lambda h: h["slit:X:CENTRE"].send(STOP=1),
    "a new centre": lambda h: h["slit:X:CENTRE"].send(VAL=0),
    "one blade's STOP": lambda h: h["a"].send(STOP=1),
    "one blade's pause": lambda h: h["b"].send(SPMG="Pause"),
    "STOP ALL": lambda h: h.beamline.stop_all("the test"),
}


@pytest.mark.parametrize("stop", STOPS)
@pytest.mark.parametrize("target", [0.6, -0.6])
async def test_blades_never_cross_whenever_their_cable_fails_in_a_start_or_a_stop(
    stop, target, long_form
):
    for after_ms in range(0, 60 if STOPS[stop] else 120, 1 if long_form else 7):
        async with narrow_slit() as (h, size, centre, p, n):
            await size.put(VAL=0.19)  # now the leader has to turn round, which takes it longer
            centre.send(VAL=target)
            if STOPS[stop]:
                await until(lambda: abs(centre.RBV) > 0.02)
                STOPS[stop](h)
            await asyncio.sleep(after_ms / 1000)
            p.device.faults.unplugged = True
            await until(lambda: centre.SEVR == Severity.INVALID)
            await until(lambda: not (p.stage.moving or n.stage.moving))


async def test_a_blade_that_a_pulled_cable_leaves_to_run_alone_is_reported_at_every_stage():
    async with slit(OPEN, plus="s", minus="a") as (h, size, centre, p, n):
        clear = h.beamline.rules["clear"]
        await size.put(VAL=0.2)
        moving = centre.start(VAL=3)
        await until(lambda: n.RBV > 0.1)
        n.device.faults.unplugged = True
        await moving
        assert (centre.SEVR, n.live.motor.may_be_moving) == (Severity.INVALID, True)
        assert "out of reach" in clear.unknown
        await until(lambda: p.stage.position < n.stage.position - 500)
        n.device.faults.unplugged = False
        await until(lambda: clear.breach)
        await h.rest()
        assert size.RBV == approx((p.stage.position - n.stage.position) / 1000)
        assert n.RBV < 2, "the stop that was owed is delivered"


async def test_the_backlash_of_a_move_that_lessens_a_breach_is_not_cut_short():
    async with hutch(rule("p <= 2", p="a"), a="BDST = 0.5\nBVEL = 0.5") as h:
        await h["a"].put(OFF=3)
        await h.rest()
        for target in (2.9, 2.1, 1):
            await h["a"].put(VAL=target)
            assert (h["a"].RBV, h["a"].message) == (approx(target), "")


@pytest.mark.parametrize("front", "asx")
async def test_a_search_that_a_rule_ends_counts_as_a_limit(front):
    async with apart(front, **{front: 'home_mode = "switch"' * (front == "s")}) as (_, z, w, _):
        await z.put(VAL=3.5)
        await w.put(VAL=0)
        async with too_near(z, w):
            await z.put(HOMR=1)
        assert (z.LVIO, z.SEVR) == (1, 0)


async def test_open_loop_drive_needs_the_override():
    async with apart("s") as (h, z, _, clear):
        axis = h.beamline.axes["s"]
        await z.put(CNEN=0)
        with pytest.raises(Refused, match=r"the rule clear.*Override"):
            await axis.set_parameter("pwm", -100)
        await axis.set_parameter("pwm", 0)
        assert z.stage.position == approx(1000, abs=2)
        clear.override(True, "the test")
        await axis.set_parameter("pwm", 50)
        await asyncio.sleep(0.2)
        assert z.stage.position > 1100
        clear.override(False, "the test")
        await h.rest()
        assert "Stopped by the rule clear" in z.message


@pytest.mark.parametrize("lag_s", [0, 0.001, 0.01, 0.05])
async def test_a_backlash_that_another_ioc_has_only_just_been_given_counts(lag_s):
    text = FAR_SLIT + rule("p >= -1.5", p="ca://a")
    async with hutch("", a="", b="") as far:
        wire = Wire(far.beamline)
        async with near_ioc(wire, text) as near, never(lambda: far["a"].stage.position < -1500):
            await connected(near)
            wire.event_lag_s = lag_s
            far["a"].send(BDST=1)
            await near["slit:X:CENTRE"].put(VAL=-1)
            await far.rest()
            assert "the rule clear" in near["slit:X:CENTRE"].message


async def test_a_jog_that_a_rule_ends_near_a_soft_limit_names_the_rule():
    async with hutch(rule("p <= 0.6", p="a"), a="JVEL = 2\nDHLM = 2.599") as h:
        await h["a"].put(JOGF=1)
        assert (h["a"].RBV, "Stopped by the rule" in h["a"].message) == (
            approx(0.6, abs=0.002),
            True,
        )


async def test_a_blade_that_its_deadband_keeps_at_rest_is_not_counted_on_to_give_way():
    async with slit(OPEN, a="SPDB = 0.5") as (_, _, centre, p, n):
        await n.put(VAL=-0.2)
        await centre.put(VAL=0.35)
        assert (n.stage.position, "Refused by the rule" in centre.message) == (-200, True)
        await centre.put(VAL=0.5)
        assert (p.RBV, n.RBV) == approx((0.6, 0.4))


async def test_the_backlash_counts_for_a_target_at_the_last_readback_of_a_moving_motor():
    async with hutch(rule("p >= -0.1", p="a"), a="BDST = 0.3") as h:
        m = h["a"]
        async with never(lambda: m.stage.position < -100):
            m.send(VAL=2)
            await until(lambda: m.stage.position > 10)
            m.send(VAL=m.RBV)
            await h.rest()
        assert (m.RBV, m.LVIO) == (2, 1)
