"""An instrument starts its motors only when all are ready."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from ioc.motor.fields import Severity
from tests.ioc.power.rig import AUTO, BRAKE, CYCLE, axis, rig
from tests.ioc.station import Motor, until

INSTRUMENTS = """
[instruments.slit]
type = "slit"
x_plus = "m1"
x_minus = "m2"
[instruments.outer]
type = "formula"
motors = { a = "slit:X:CENTRE", b = "m3" }
readbacks = { SUM = "a + b", DIFF = "a - b" }
targets = { a = "(SUM + DIFF) / 2", b = "(SUM - DIFF) / 2" }
[instruments.place]
type = "positioner"
motors = ["m1", "m2"]
tolerance = 0.01
positions = { In = [1, 1], Aside = [0, 1] }
"""


@asynccontextmanager
async def instruments():
    more = axis("sm32", "m2", 1, "") + axis("sm32", "m3", 2, "") + INSTRUMENTS
    async with rig("sm32", AUTO + BRAKE + "power_on_delay_s = 0.2\n", more) as r:
        yield r, *(Motor(r.beamline, name) for name in ("slit:X:CENTRE", "m2", "m3"))


@pytest.mark.parametrize("name", ["slit:X:CENTRE", "outer:SUM"])
async def test_the_motors_start_together(name):
    async with instruments() as (r, _, m2, m3):
        virtual = Motor(r.beamline, name)
        virtual.send(VAL=1)
        others, apart = (m2, m3) if name == "outer:SUM" else (m2,), 0
        while not virtual.DMOV:
            apart = max(apart, *(abs(m.stage.position - r.m.stage.position) for m in others))
            await asyncio.sleep(0.005)
        assert (virtual.RBV, virtual.SEVR) == (pytest.approx(1), 0) and apart < 60
        assert any("Waiting for the power or brake" in m for m in virtual.events("message"))
        await until(lambda: "off" in r.events)
        assert r.events == CYCLE and virtual.message == ""


@pytest.mark.parametrize("stopped", ["slit:X:CENTRE", "m1", "m2", "all"])
async def test_a_stop_during_the_wait_moves_none(stopped):
    async with instruments() as (r, centre, m2, _):
        centre.send(VAL=1)
        await until(lambda: r.pad.valve)
        if stopped == "all":
            r.beamline.stop_all("allstop")
        else:
            Motor(r.beamline, stopped).send(STOP=1)
        await centre.rest()
        await r.parked()
        assert (r.m.stage.travel, m2.stage.travel, centre.VAL) == (0, 0, 0)
        assert "Stopped" in centre.message


async def test_a_failure_during_the_wait_moves_none():
    async with instruments() as (r, centre, m2, _):
        r.pad.set(reads=False)
        await centre.put(VAL=1)
        assert centre.SEVR == r.m.SEVR == Severity.MAJOR
        assert "m1: The brake has not released" in centre.message
        assert (r.m.stage.travel, m2.stage.travel) == (0, 0)
        r.pad.set(reads=None)
        await centre.put(VAL=1)
        assert (centre.RBV, centre.SEVR) == (pytest.approx(1), 0)


async def test_a_limit_set_during_the_wait_moves_none():
    async with instruments() as (r, centre, m2, _):
        centre.send(VAL=1)
        await until(lambda: r.pad.valve)
        m2.send(HLM=0.5)
        await centre.rest()
        assert "Refused by m2" in centre.message
        assert (r.m.stage.travel, m2.stage.travel) == (0, 0)


async def test_a_new_target_during_the_wait():
    async with instruments() as (r, centre, *_):
        centre.send(VAL=1)
        await until(lambda: r.pad.valve)
        await centre.put(VAL=-1)
        await until(lambda: "off" in r.events)
        assert (r.m.stage.position, r.m.stage.travel, r.events) == (-1000, 1000, CYCLE)


async def test_a_positioner_releases_only_what_must_move():
    async with instruments() as (r, _, m2, _):
        positioner = r.beamline.instruments["place"].positioner
        await positioner.select("Aside")
        assert (m2.RBV, r.events) == (1, [])
        await positioner.select("In")
        assert (r.m.RBV, positioner.position) == (1, "In")
