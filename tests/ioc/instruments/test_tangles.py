"""Axes that bear on each other: siblings under one instrument, twins, and curved geometries."""

import asyncio
import math

import pytest
from pytest import approx

from ioc.motor.fields import Severity
from ioc.motor.motor import PutError
from tests.ioc.instruments.hutch import MONO, MONO_AXES, hutch, slit

EDGE = """
[instruments.o]
type = "formula"
motors = { centre = "slit:X:CENTRE", size = "slit:X:SIZE", guard = "c" }
readbacks = { EDGE = "centre + size / 2", WIDTH = "size" }
targets = { guard = "WIDTH / 4", centre = "EDGE - WIDTH / 2", size = "WIDTH" }
"""
PLACES = """
[instruments.p]
type = "positioner"
motors = ["c", "slit:X:CENTRE", "slit:X:SIZE"]
tolerance = 0.01
positions = { Wide = [0, 0, 7], Aside = [1, 3, 1], Beyond = [2, 3, 3] }
"""
POLAR = """
[instruments.polar]
type = "formula"
motors = { a = "a", b = "b" }
readbacks = { R = "hypot(a, b)", PHI = "degrees(atan2(b, a))" }
targets = { a = "R * cos(radians(PHI))", b = "R * sin(radians(PHI))" }
"""


async def test_a_place_is_judged_with_all_axes_of_a_slit_at_their_targets():
    async with slit(PLACES, c="") as (h, size, centre, p, n):
        positioner, c = h.beamline.instruments["p"].positioner, h["c"]
        for place, steps in [("Wide", (3500, -3500)), ("Aside", (3500, 2500))] * 2:
            await positioner.select(place)
            assert (p.stage.position, n.stage.position) == steps
        await size.put(VAL=0)
        await centre.put(VAL=0)
        c.log.clear()
        with pytest.raises(PutError, match=r"Refused by a: Target 4\.5 mm"):
            await positioner.select("Beyond")
        await h.rest()
        assert (c.events("DMOV"), size.HLM, centre.HLM) == ([], 8, 4)


async def test_limits_over_two_axes_of_one_slit_are_those_of_the_blades():
    own = '[axes."slit:X:SIZE"]\nLLM = 0.5\nOFF = 0.5'
    async with slit(EDGE + own, c="") as (h, _, _, p, n):
        edge, width, c = h("o:EDGE", "o:WIDTH", "c")
        await edge.put(VAL=1.25)
        assert (width.LLM, width.HLM) == approx((0.5, 5.5), abs=1e-4)
        c.log.clear()
        await width.put(VAL=6)
        assert (width.LVIO, c.events("DMOV")) == (1, [])
        assert "Refused by b" in width.message
        for value, minus in [(width.HLM, -4000), (0.5, 1000)]:
            await width.put(VAL=value)
            assert (p.stage.position, n.stage.position, width.SEVR) == (1000, minus, 0)


@pytest.mark.parametrize(("pause_s", "words"), [(0, "Taken over by"), (0.3, "Stopped with")])
async def test_the_last_of_energy_and_wavelength_wins(pause_s, words):
    async with hutch(MONO, **MONO_AXES) as h:
        energy, wavelength = h("mono:ENERGY", "mono:WAVELENGTH")
        await energy.put(VAL=10)
        for axis, value in [(energy, 8), (wavelength, 1), (energy, 9)]:
            axis.send(VAL=value)
            if pause_s:
                await asyncio.sleep(pause_s)
        await h.rest()
        assert (energy.VAL, energy.RBV, energy.SEVR) == (9, approx(9, abs=1e-3), 0)
        assert wavelength.VAL == approx(12.39842 / 9, abs=1e-4)
        assert f"{words} mono:ENERGY" in wavelength.message


@pytest.mark.parametrize("target", [0.5, 2])
async def test_a_move_during_the_jog_of_another_axis_is_refused_as_that(target):
    async with slit() as (h, size, centre, *_):
        await size.put(VAL=1)
        centre.send(JVEL=0.3, JOGF=1)
        await asyncio.sleep(0.5)
        await size.put(VAL=target)
        assert "Refused: slit:X:CENTRE is being jogged" in size.message
        assert (size.VAL, size.SEVR, centre.JOGF) == (1, Severity.MAJOR, 1)
        centre.send(JOGF=0)
        await h.rest()
        await size.put(VAL=target)
        assert (size.RBV, size.SEVR) == (approx(target, abs=0.0011), 0)


async def test_a_jog_does_not_draw_out_the_move_of_another_axis():
    async with slit() as (_, size, centre, p, n):
        moving = size.start(VAL=2)
        await asyncio.sleep(0.2)
        centre.send(JVEL=0.1, JOGF=1)
        await asyncio.wait_for(moving, 2)
        assert "Refused: slit:X:SIZE is moving" in centre.message
        assert (p.stage.position, n.stage.position, size.SEVR) == (1000, -1000, 0)


@pytest.mark.parametrize(
    "limits", ["DLLM = -5\nDHLM = 25", "DLLM = 0\nDHLM = 0\nOFF = 10", "DHLM = 40"]
)
async def test_a_jog_of_the_energy_runs_at_about_its_speed(limits):
    async with hutch(MONO, a=limits, b=MONO_AXES["b"]) as h:
        energy = h["mono:ENERGY"]
        await energy.put(VAL=9)
        energy.log.clear()
        energy.send(JVEL=0.2, JOGF=1)
        await asyncio.sleep(20)
        energy.send(JOGF=0)
        await h.rest()
        assert (energy.RBV - 9, energy.SEVR) == (approx(4, rel=0.2), 0)
        assert energy.events("DMOV") == [0, 1]


async def test_a_jog_of_an_angle_keeps_the_radius_and_the_limits():
    async with hutch(POLAR, a="OFF = 5", b="") as h:
        radius, angle = h("polar:R", "polar:PHI")
        await angle.put(VAL=30)
        angle.send(JVEL=5, JOGR=1)
        await asyncio.sleep(0.1)
        await h.rest()
        assert angle.RBV < -45
        assert radius.events("RBV")
        assert min(radius.events("RBV")[-100:]) > 4.97
        limit = math.degrees(math.asin(4 / 5))
        await angle.put(VAL=angle.LLM)
        assert (angle.LLM, angle.HLM) == approx((-limit, limit), abs=1e-3)


async def test_a_target_that_would_read_back_as_another_is_refused():
    async with hutch(POLAR, a="", b="") as h:
        radius, angle, a, b = h("polar:R", "polar:PHI", "a", "b")
        await radius.put(VAL=2)
        assert (radius.LLM, angle.LLM, angle.HLM) == approx((0, -180, 180), abs=0.1)
        for axis, value, reading in [(radius, -1, "R = 1"), (angle, 270, "PHI = -90")]:
            await axis.put(VAL=value)
            assert f"would read {reading}" in axis.message
            assert (a.stage.position, b.stage.position) == (2000, 0)
        await angle.put(VAL=30)
        await radius.put(VAL=0)
        assert (a.stage.position, b.stage.position, radius.SEVR) == (0, 0, 0)
