"""Rules, against the true positions of the stages."""

import asyncio
import logging
from contextlib import asynccontextmanager

import pytest
from pytest import approx

from ioc.motor.fields import Severity
from tests.ioc.instruments.hutch import SLIT, hutch
from tests.ioc.station import until


def rule(require, **motors):
    named = ", ".join(f'{name} = "{motor}"' for name, motor in motors.items())
    return f'[rules.clear]\nmotors = {{ {named} }}\nrequire = "{require}"\nmessage = "Too near"\n'


@asynccontextmanager
async def never(broken):
    """Fail if the stages are ever seen so."""
    seen = []

    async def watch():
        while True:
            seen.append(broken())
            await asyncio.sleep(0.002)

    watcher = asyncio.create_task(watch())
    yield
    watcher.cancel()
    assert seen
    assert not any(seen)


@asynccontextmanager
async def apart(front="a", back="b", **keys):
    """Two stages on one rail, at 1 and -1, that must stay 1 apart."""
    text = rule("z - w >= 1", z=front, w=back)
    async with hutch(text, **{front: "", back: ""} | keys) as h:
        z, w, clear = *h(front, back), h.beamline.rules["clear"]
        clear.override(True, "the test")
        await asyncio.gather(z.start(VAL=1), w.start(VAL=-1))
        clear.override(False, "the test")
        yield h, z, w, clear


def too_near(z, w):
    return never(lambda: z.stage.position - w.stage.position < 1000)


async def test_a_refusal_acts_as_a_soft_limit_and_gives_the_values():
    async with apart(b="strict = true") as (_, z, w, _), too_near(z, w):
        await z.put(VAL=-0.001)
        assert (z.LVIO, z.VAL, z.SEVR) == (1, 1, 0)
        assert "Refused by the rule clear: Too near (z = -0.001 to 1, w = -1)" in z.message
        await w.put(VAL=0.5)
        assert (w.LVIO, w.SEVR) == (1, Severity.MAJOR)
        await z.put(VAL=0)
        assert (z.RBV, z.LVIO, z.message) == (0, 0, "")


async def test_a_breach_on_the_way_counts_though_both_ends_are_clear():
    async with hutch(rule("abs(p - 2) > 0.1 or q > 1", p="a", q="b"), a="", b="") as h:
        p, q = h("a", "b")
        await p.put(VAL=3)
        assert (p.LVIO, p.stage.position) == (1, 0)
        await q.put(VAL=2)
        moving = p.start(VAL=3)
        await q.put(VAL=0)
        assert q.LVIO == 1
        await moving
        await q.put(VAL=0)
        assert (p.RBV, q.RBV) == (3, 0)


async def test_the_backlash_counts():
    async with apart(a="BDST = 0.3") as (_, z, w, _), too_near(z, w):
        await z.put(VAL=0.2)
        assert z.LVIO == 1
        await z.put(VAL=0.3)
        assert z.RBV == approx(0.3)


async def test_two_harmless_requests_never_both_run():
    async with apart() as (h, z, w, _), too_near(z, w):
        z.send(VAL=0.2)
        w.send(VAL=-0.2)
        await h.rest()
        assert (z.RBV, w.RBV, w.LVIO) == (0.2, -1, 1)


async def test_one_may_not_rely_on_the_other_getting_out_of_the_way():
    async with apart() as (h, z, w, _), too_near(z, w):
        z.send(VAL=4)
        w.send(VAL=2)
        assert w.LVIO == 1
        await until(lambda: z.RBV > 3)
        w.send(VAL=2)
        z.send(STOP=1)
        await h.rest()
        assert w.RBV == 2


async def test_a_paused_move_and_a_given_up_target_still_count():
    async with apart() as (h, z, w, _), too_near(z, w):
        z.send(SPMG="Pause", VAL=0)
        await w.put(VAL=-0.5)
        assert w.LVIO == 1
        z.send(SPMG="Go")
        await asyncio.sleep(0.1)
        z.send(VAL=3)
        w.send(VAL=-0.5)
        assert w.LVIO == 1
        await h.rest()
        assert (z.RBV, w.RBV) == (3, -1)


async def test_a_retarget_or_a_tweak_into_a_breach_leaves_the_move_as_it_was():
    async with apart() as (h, z, w, _), too_near(z, w):
        z.send(VAL=0.5)
        await asyncio.sleep(0.1)
        z.send(VAL=-3, TWV=1, TWR=1)
        await h.rest()
        assert (z.RBV, z.LVIO) == (0.5, 1)


@pytest.mark.parametrize("limits", ["", "DHLM = 0\nDLLM = 0"])
@pytest.mark.parametrize("front", "asx")
async def test_a_jog_ends_short_of_the_breach(front, limits):
    async with apart(front, **{front: limits}) as (_, z, w, _), too_near(z, w):
        await z.put(JOGR=1)
        assert (z.RBV, z.LVIO, z.JOGR) == (approx(0.003, abs=0.003), 1, 0)
        assert "Stopped by the rule clear: Too near" in z.message
        await z.put(JOGR=1)
        await z.put(JOGR=1)
        assert "Refused by the rule clear" in z.message


@pytest.mark.parametrize("front", "asx")
async def test_a_search_ends_short_of_the_breach(front):
    async with apart(front, **{front: 'home_mode = "switch"' * (front == "s")}) as (_, z, w, clear):
        await z.put(VAL=3.5)
        await w.put(VAL=0)
        async with too_near(z, w):
            await z.put(HOMR=1)
        assert "the rule clear: Too near" in z.message
        assert z.stage.position < 2500
        clear.override(True, "the test")
        await z.put(HOMR=1)
        assert z.stage.position < 500


@pytest.mark.parametrize("request_", [{"JOGF": 1}, {"VAL": 1.99}])
async def test_an_outside_encoder_that_counts_more_than_the_steps_does_not_overrun(request_):
    async with hutch(rule("p <= 2", p="a"), a='URIP = "Yes"\nRRES = 1\nRDBL = "encoder"') as h:
        p = h["a"]

        def encoder():
            p.live.motor.outside_reading(reading := p.stage.position * 0.00105, "encoder")
            return reading

        async with never(lambda: encoder() > 2):
            await h.rest()
            await p.put(**request_)
        assert (p.RBV > 0.8, p.LVIO, "Stopped by the rule" in p.message) == (True, 1, True)


async def test_an_unknown_or_lost_partner_refuses_motion_and_stops_it():
    async with apart("a", "s") as (h, z, w, clear):
        z.send(VELO=0.5, VAL=4)
        w.device.faults.unplugged = True
        await h.rest()
        assert "Stopped by the rule clear: s is out of reach" in z.message
        await z.put(VAL=4)
        assert (z.LVIO, clear.unknown) == (1, "s is out of reach")
        w.device.faults.unplugged = False
        await until(lambda: not clear.unknown)
        await z.put(VAL=4)
        assert z.RBV == 4


async def test_a_set_that_breaks_it_stops_the_others_and_only_the_way_out_is_open():
    async with apart() as (h, z, w, clear):
        z.send(VELO=0.2, VAL=0)
        await asyncio.sleep(0.5)
        w.send(SET=1, VAL=0.5, SUSE=1)
        await h.rest()
        assert (z.RBV, "Too near" in clear.breach) == (approx(0.9, abs=0.05), True)
        for motor, target in ((z, 0.7), (w, 0.6)):
            await motor.put(VAL=target)
            assert "would not lessen" in motor.message
        await z.put(VAL=1.2)
        assert (z.RBV, bool(clear.breach)) == (1.2, True)
        await z.put(VAL=2)
        await h.rest()
        assert (z.RBV, clear.breach) == (2, "")


async def test_a_change_that_would_lead_into_a_breach_stops_the_move_before_it():
    async with apart() as (h, z, w, clear):
        z.send(VELO=0.2, VAL=0)
        await w.put(OFF=0.5)
        await h.rest()
        assert (z.RBV, z.LVIO, clear.breach) == (approx(1, abs=0.05), 1, "")


async def test_from_a_breach_no_other_part_may_break_and_each_side_of_an_or_counts():
    text = rule("(p >= 3 or q > 1) and r < 1", p="a", q="b", r="c")
    async with hutch(text, a="", b="", c="") as h:
        p, q, r = h(*"abc")
        for motor, target, allowed in ((r, 2, 0), (r, 0.5, 0), (p, -1, 0), (p, 1, 1), (q, 2, 1)):
            await motor.put(VAL=target)
            assert (motor.RBV == target) == allowed, motor.message


async def test_an_override_is_logged_and_its_end_stops_a_move_that_needed_it(caplog):
    async with apart() as (h, z, _, clear):
        with caplog.at_level(logging.WARNING):
            clear.override(True, "someone")
        assert "The rule clear is overridden, by someone" in caplog.text
        z.send(VELO=0.5, VAL=-3)
        await asyncio.sleep(0.3)
        clear.override(False, "someone")
        await h.rest()
        assert (z.RBV, clear.breach) == (approx(0.85, abs=0.1), "")


@asynccontextmanager
async def narrow_slit(plus="a", minus="b"):
    text = SLIT.replace('"a"', f'"{plus}"').replace('"b"', f'"{minus}"')
    text += rule("gap >= 0 and other < 1", gap="slit:X:SIZE", other="c")
    async with hutch(text, **{plus: "", minus: "", "c": ""}) as h:
        size, centre, p, n = h("slit:X:SIZE", "slit:X:CENTRE", plus, minus)
        await size.put(VAL=0.2)
        async with never(lambda: p.stage.position < n.stage.position):
            yield h, size, centre, p, n


@pytest.mark.parametrize("blades", ["ab", "st", "xa"])
async def test_a_narrow_slit_can_still_move_its_centre(blades):
    async with narrow_slit(*blades) as (h, size, centre, p, _):
        moving = centre.start(VAL=3)
        await asyncio.sleep(0.2)
        assert "Slowed to 1/" in centre.message
        await h["c"].put(VAL=0.5)
        await moving
        assert (centre.RBV, centre.SEVR, h["c"].RBV) == (approx(3, abs=0.002), 0, 0.5)
        await size.put(VAL=-0.1)
        assert (size.LVIO, "Refused by the rule clear" in size.message) == (1, True)
        await p.put(VAL=2.8)
        assert p.LVIO == 1


@pytest.mark.parametrize("mishap", ["STOP", "switch", "turn"])
async def test_a_narrow_slit_holds_when_its_leading_blade_stops_early(mishap):
    async with narrow_slit() as (h, _, centre, p, _):
        p.stage.high_switch = 1000 if mishap == "switch" else 5000
        centre.send(VAL=3)
        await asyncio.sleep(1)
        if mishap == "STOP":
            p.send(STOP=1)
        elif mishap == "turn":
            centre.send(VAL=-1)
        await h.rest()
        assert (centre.RBV < 1, h.beamline.rules["clear"].breach) == (True, "")


async def test_a_virtual_jog_ends_short_of_the_breach():
    async with narrow_slit() as (_, size, _, _, _):
        await size.put(VAL=1, JOGR=1)
        assert (size.RBV, size.LVIO) == (approx(0, abs=0.005), 1)


async def test_a_positioner_is_held_too():
    places = (
        '[instruments.w]\ntype = "positioner"\nmotors = ["a"]\npositions = { Out = 0, In = 2 }\n'
    )
    async with hutch(places + rule("p < 1 or q > 1", p="a", q="b"), a="", b="") as h:
        wheel = h.beamline.instruments["w"].positioner
        with pytest.raises(ValueError, match="In: Refused by the rule clear"):
            wheel.select("In")
        await h["b"].put(VAL=2)
        await wheel.select("In")
        assert h["a"].stage.position == 2000
