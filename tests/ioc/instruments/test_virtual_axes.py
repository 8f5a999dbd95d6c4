"""A virtual axis is a whole motor record."""

import asyncio
from contextlib import closing

import pytest
from pytest import approx

from ioc.motor.fields import Condition, Msta, Severity
from ioc.motor.motor import PutError
from ioc.state.keeper import Keeper
from ioc.state.store import Store
from tests.ioc.instruments.hutch import MONO, MONO_AXES, hutch, slit
from tests.ioc.station import until

PAIRS = [("a", "b"), ("s", "t"), ("x", "a")]


@pytest.mark.parametrize(("plus", "minus"), PAIRS)
async def test_the_worked_examples_of_a_slit(plus, minus):
    async with slit("", plus, minus) as (_, size, centre, p, n):
        for gap, middle, blades in (
            (2, 0, (1000, -1000)),
            (0.5, 1.2, (1450, 950)),
            (-0.1, -3, (-3050, -2950)),
        ):
            await size.put(VAL=gap)
            await centre.put(VAL=middle)
            assert (p.stage.position, n.stage.position) == approx(blades, abs=1)
            assert (size.RBV, centre.RBV) == approx((gap, middle), abs=0.0021)
            assert (size.VAL, size.SEVR, centre.SEVR, size.message) == (gap, 0, 0, "")


async def test_a_table_reaches_the_worked_example():
    table = """[instruments.table]
    type = "table"
    jacks = [{motor="a", x=0, z=-500}, {motor="b", x=-200, z=500}, {motor="c", x=200, z=500}]"""
    wide = "DHLM = 8\nDLLM = -8"
    async with hutch(table, a=wide, b=wide, c=wide) as h:
        axes = h("table:HEIGHT", "table:PITCH", "table:ROLL")
        await asyncio.gather(*(m.start(VAL=v) for m, v in zip(axes, (2, -3, 20), strict=True)))
        assert [m.stage.position for m in h(*"abc")] == [3500, -3501, 4501]
        assert [m.RBV for m in axes] == approx([2, -3, 20], abs=0.005)
        assert [(m.EGU, m.SEVR) for m in axes] == [("mm", 0), ("mrad", 0), ("mrad", 0)]


async def test_a_monochromator_starts_from_an_angle_that_has_no_energy():
    async with hutch(MONO, **MONO_AXES) as h:
        energy, wavelength, bragg, gap = h("mono:ENERGY", "mono:WAVELENGTH", "a", "b")
        assert (energy.SEVR, energy.STAT) == (Severity.INVALID, Condition.CALC)
        assert "no energy" in energy.message
        await energy.put(VAL=10)
        assert (bragg.stage.position, gap.stage.position) == (11403, 12752)
        assert (energy.RBV, energy.SEVR, energy.EGU) == (approx(10, abs=0.001), 0, "keV")
        assert (wavelength.VAL, wavelength.DMOV) == (approx(1.23984198), 1)
        assert (energy.LLM, energy.HLM) == approx((3.07573, 37.776), rel=1e-4)
        energy.log.clear()
        await wavelength.put(VAL=2)
        assert (energy.VAL, energy.events("DMOV")) == (approx(6.19921), [0, 1])


async def test_a_target_with_no_solution_is_refused_with_the_reason():
    async with hutch(MONO, a="DHLM = 0\nDLLM = 0", b="DHLM = 0\nDLLM = 0") as h:
        energy = h["mono:ENERGY"]
        await energy.put(VAL=1)
        assert "has no Bragg angle" in energy.message
        assert (energy.LVIO, h["a"].stage.position, energy.HLM, energy.LLM) == (1, 0, 0, 0)


async def test_the_defaults_follow_the_motors():
    async with slit() as (_, size, centre, p, n):
        assert (size.EGU, size.PREC, size.MRES, size.TWV, size.ACCL) == ("mm", 3, 1e-5, 0.1, 0.1)
        assert (size.VELO, centre.VELO, centre.PREC, size.RTRY) == (4, 2, 4, 0)
        await n.put(VELO=1)
        await size.put(EGU="cm")
        await p.put(EGU="in")
        await until(lambda: size.VELO == 2)
        assert (centre.VELO, size.EGU, centre.EGU) == (1, "cm", "in")


async def test_a_chosen_speed_stays_until_it_is_cleared():
    async with slit() as (_, size, _, _, n):
        await size.put(VELO=0.5)
        await n.put(VELO=1)
        await asyncio.sleep(0.1)
        assert size.VELO == 0.5
        await size.put(VELO=0)
        await n.put(VELO=1.5)
        await until(lambda: size.VELO == 3)


async def test_tweak_offset_and_direction():
    async with slit() as (_, size, centre, p, n):
        await size.put(TWV=0.5, TWF=1)
        await centre.put(DIR="Neg", OFF=10)
        await centre.put(VAL=9)
        assert (p.stage.position, n.stage.position) == (1250, 750)
        assert (centre.RBV, centre.LLM, centre.HLM) == approx((9, 6.25, 13.75))


async def test_set_changes_only_its_own_offset():
    async with slit() as (h, size, _, p, n):
        await size.put(VAL=1)
        await size.put(SET="Set", VAL=0)
        with pytest.raises(PutError, match="only by its offset"):
            await size.put(DVAL=3)
        with pytest.raises(PutError, match="only by its offset"):
            await size.put(FOFF="Frozen", VAL=3)
        await h.rest()
        assert (size.RBV, size.OFF) == approx((0, -1))
        assert (p.RBV, p.OFF, n.RBV, p.stage.position) == (0.5, 0, -0.5, 500)


async def test_what_makes_no_sense_is_refused_with_a_reason():
    async with slit() as (_, size, _, p, _):
        await size.put(HOMF=1)
        assert "has no home" in size.message
        assert (size.SEVR, size.HOMF, p.stage.position) == (Severity.MAJOR, 0, 0)
        for put in ({"MRES": 1}, {"URIP": 1}, {"UEIP": 1}, {"CNEN": 0}):
            with pytest.raises(PutError):
                await size.put(**put)


async def test_a_jog_runs_until_released_or_to_the_limit():
    async with slit() as (h, size, centre, p, _):
        await centre.put(VAL=1)
        size.send(JVEL=1, JOGF=1)
        await asyncio.sleep(1)
        size.send(JOGF=0)
        await h.rest()
        assert (size.RBV, size.VAL, size.SEVR) == (approx(1, abs=0.1), size.RBV, 0)
        assert centre.RBV == approx(1, abs=0.02)
        await size.put(JOGF=1)
        assert (size.LVIO, size.JOGF) == (1, 0)
        assert 3400 < p.stage.position <= 4000


async def test_a_pause_holds_the_move_and_no_other_axis_resumes_it():
    async with slit() as (_, size, centre, p, n):
        moving = size.start(VAL=4)
        await asyncio.sleep(0.4)
        size.send(SPMG="Pause")
        await asyncio.sleep(1)
        held = size.RBV
        assert (size.DMOV, size.VAL, p.DMOV) == (0, 4, 1)
        await centre.put(VAL=1)
        assert size.RBV == approx(held, abs=0.002)
        size.send(SPMG="Go")
        await moving
        assert (p.stage.position, n.stage.position, size.SEVR) == (3000, -1000, 0)


async def test_its_own_limits_narrow_what_the_motors_allow():
    async with slit('[axes."slit:X:SIZE"]\nLLM = 0') as (_, size, centre, p, _):
        assert (size.LLM, size.HLM) == (0, 8)
        await size.put(VAL=-1)
        assert (size.LVIO, p.stage.position) == (1, 0)
        await size.put(HLM=5)
        await centre.put(VAL=3)
        assert (size.LLM, size.HLM) == (0, 2)
        await centre.put(VAL=0)
        assert (size.LLM, size.HLM) == (0, 5)
        await size.put(DHLM=0, DLLM=0)
        assert (size.LLM, size.HLM) == (-8, 8)


async def test_a_delay_and_a_trace():
    async with slit() as (_, size, _, p, _):
        moving = size.start(DLY=1) or size.start(VAL=2)
        await until(lambda: p.RBV == 1 and p.DMOV)
        await asyncio.sleep(0.8)
        assert not moving.done()
        await moving
        positions = size.live.motor.trace.positions
        assert (positions[0], positions[-1]) == approx((0, 2))
        assert len(positions) > 4


async def test_switches_and_homing_show_on_the_virtual_axes():
    async with slit() as (h, size, centre, p, n):
        n.stage.low_switch = -500
        await size.put(VAL=2)
        assert (size.HLS, size.LLS, centre.HLS, centre.LLS) == (1, 0, 0, 1)
        assert not int(size.MSTA) & Msta.HOMED
        await p.put(HOMF=1)
        await n.put(HOMF=1)
        await h.rest()
        assert int(size.MSTA) & Msta.HOMED


async def test_only_what_was_chosen_is_saved(tmp_path):
    for first in (True, False):
        with closing(Store(tmp_path / "state.sqlite")) as store:
            async with slit(keeper=Keeper(store)) as (h, size, centre, _, _):
                if first:
                    await size.put(VAL=2, OFF=1, LLM=1, VELO=0.5, TWV=0.3)
                    await asyncio.sleep(2)
                    await h.beamline.shut_down()
                    assert store.state.get("slit:X:CENTRE") is None
                    continue
                assert (size.RBV, size.VAL, size.LLM, size.HLM) == approx((3, 3, 1, 9))
                assert (size.VELO, size.TWV, centre.VELO, size.EGU) == (0.5, 0.3, 2, "mm")


async def test_both_configured_limits_hold():
    async with slit('[axes."slit:X:SIZE"]\nLLM = 0\nHLM = 3\n') as (_, size, _, p, _):
        await size.put(VAL=4)
        assert (size.LLM, size.HLM, size.LVIO, p.RBV) == (0, 3, 1, 0)


async def test_a_saved_speed_leaves_the_other_speeds_to_the_motors(tmp_path):
    """As after a slow fly scan. The next one may be faster, and needs VMAX to say so."""
    for first in (True, False):
        with closing(Store(tmp_path / "state.sqlite")) as store:
            async with slit(keeper=Keeper(store)) as (h, size, _, _, _):
                await size.put(**{"VELO": 0.1} if first else {"TWV": 0.3})
                assert (size.VELO, size.VMAX, size.JVEL) == approx((0.1, 4, 4))
                await asyncio.sleep(1)
                assert store.state["slit:X:SIZE"].settings.keys() <= {"VELO", "TWV"}
                if not first:
                    await size.put(VELO=0)
                    assert size.VELO == approx(4)
                await h.beamline.shut_down()


async def test_a_configured_speed_is_the_highest_that_clients_are_offered():
    async with slit('[axes."slit:X:SIZE"]\nVELO = 0.3') as (_, size, _, _, _):
        assert (size.VELO, size.VMAX, size.JVEL) == approx((0.3, 0.3, 0.3))


async def test_a_put_of_the_same_target_still_clears_a_motors_failure():
    async with slit(a="strict = true") as (_, size, _, p, _):
        await p.put(VAL=9)
        await until(lambda: size.SEVR)
        await size.put(VAL=0)
        assert (size.SEVR, p.SEVR) == (0, 0)


@pytest.mark.parametrize("strict", [True, False])
async def test_a_motors_stop_is_an_alarm_only_if_strict_and_its_fault_always(strict):
    keys = f'[axes."slit:X:SIZE"]\nstrict = {str(strict).lower()}'
    async with slit(keys, "a", "s") as (_, size, _, p, n):
        for mishap, alarms in ((lambda: p.send(STOP=1), strict), (lambda: n.stage.jam(True), True)):
            moving = size.start(VAL=7)
            await asyncio.sleep(0.4)
            mishap()
            await moving
            assert (size.SEVR >= Severity.MAJOR, size.RBV < 6) == (alarms, True)
