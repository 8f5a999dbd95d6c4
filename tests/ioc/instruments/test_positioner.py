"""Named places, and the PVs that every instrument and every rule has."""

import asyncio
from contextlib import asynccontextmanager, closing

import pytest

from ioc.channels.door import Door
from ioc.channels.errors import PutRefused
from ioc.motor.fields import Severity
from ioc.pvs import serve_beamline
from ioc.state.keeper import Keeper
from ioc.state.store import Store
from tests.ioc.instruments.hutch import MONO, MONO_AXES, SLIT, hutch
from tests.ioc.station import until

WHEEL = """[instruments.w]
type = "positioner"
motors = ["a", "s"]
tolerance = 0.01
positions = { Out = [0, 0], Al = [1.5, -1], Cu = [3, 9] }
"""


class Pvs:
    def __init__(self, beamline):
        self.door = Door()
        serve_beamline(beamline, self.door)

    def __getitem__(self, name):
        return self.door.directory.view(name).channel

    def state(self, name):
        return self[name].value, self[name].alarm.severity

    def start(self, name, value):
        return self[name].put(value, True)


@asynccontextmanager
async def served(text, keeper=None, **axes):
    async with hutch(text, keeper, **axes or {"a": "", "s": ""}) as h:
        yield h, Pvs(h.beamline)


async def test_a_put_completes_on_arrival_and_the_position_comes_from_the_readbacks():
    async with served(WHEEL) as (h, pvs):
        assert pvs.state("w:POSITION") == ("Out", 0)
        moving = pvs.start("w:SELECT", "Al")
        assert pvs["w:DMOV"].value == 0
        await asyncio.sleep(0.4)
        assert pvs.state("w:POSITION") == ("Between", Severity.MINOR)
        await moving
        assert (pvs.state("w:POSITION"), pvs["w:DMOV"].value) == (("Al", 0), 1)
        assert (h["a"].stage.position, h["s"].stage.position) == (1500, -1000)
        await asyncio.gather(h["a"].start(VAL=0), h["s"].start(VAL=0))
        await h.rest()
        assert (pvs.state("w:POSITION"), pvs["w:SELECT"].value) == (("Out", 0), 0)
        h["s"].device.faults.unplugged = True
        await until(lambda: pvs.state("w:POSITION") == ("Unknown", Severity.INVALID))


async def test_a_place_out_of_reach_moves_nothing():
    async with served(WHEEL) as (h, pvs):
        with pytest.raises(PutRefused, match="Cu: Refused by s: Target 9 mm is beyond"):
            pvs.start("w:SELECT", "Cu")
        await h.rest()
        assert (pvs.state("w:SELECT"), h["a"].stage.position) == ((0, Severity.MAJOR), 0)
        await pvs.start("w:SELECT", "Out")
        assert pvs.state("w:Message") == ("", 0)


@pytest.mark.parametrize("stop", ["w:STOP", "s.STOP", "allstop", "s:Sim:Unplug"])
async def test_a_move_that_is_cut_short_fails_its_put_and_stops_every_motor(stop):
    async with served(WHEEL) as (h, pvs):
        moving = pvs.start("w:SELECT", "Al")
        await asyncio.sleep(0.1)
        pvs.start(stop, 1)
        with pytest.raises(PutRefused, match=r"Stopped by|Interrupted"):
            await moving
        await h.rest()
        assert h["a"].stage.position < 1300
        assert pvs["w:SELECT"].alarm.severity >= Severity.MAJOR


async def test_a_new_place_fails_the_earlier_put():
    async with served(WHEEL) as (h, pvs):
        first = pvs.start("w:SELECT", "Al")
        await asyncio.sleep(0.3)
        second, third = pvs.start("w:SELECT", "Out"), pvs.start("w:SELECT", "Out")
        with pytest.raises(PutRefused, match="Taken over"):
            await first
        await asyncio.gather(second, third)
        assert (pvs.state("w:POSITION"), h["a"].stage.position) == (("Out", 0), 0)


async def test_a_taught_place_is_saved_until_its_configuration_is_edited(tmp_path):
    for text, place in ((WHEEL, None), (WHEEL, 2000), (WHEEL.replace("1.5", "1.6"), 1600)):
        with closing(Store(tmp_path / "state.sqlite")) as store:
            async with served(text, Keeper(store)) as (h, pvs):
                if place:
                    await pvs.start("w:SELECT", "Al")
                    assert h["a"].stage.position == place
                else:
                    h["a"].send(VAL=2)
                    with pytest.raises(PutRefused, match="while a motor is moving"):
                        await pvs.start("w:TEACH", "Al")
                    await h.rest()
                    await pvs.start("w:TEACH", "Al")
                    assert pvs.state("w:POSITION") == ("Al", 0)
                    assert list(pvs["w:PLACES"].value) == [0, 0, 2, 0, 3, 9]
                await h.beamline.shut_down()


async def test_an_instrument_has_one_stop_and_shows_its_state():
    text = SLIT + 'y_plus = "c"\ny_minus = "d"\nASG = "users"\n'
    async with served(text, a="", b="", c="", d="") as (h, pvs):
        moves = [pvs.start(f"slit:{name}", 3) for name in ("X:SIZE", "Y:CENTRE")]
        await asyncio.sleep(0.2)
        assert (pvs["slit:DMOV"].value, pvs["alldone"].value) == (0, 0)
        pvs.start("slit:STOP", 1)
        await asyncio.gather(*moves)
        assert (pvs["slit:DMOV"].value, pvs["alldone"].value) == (1, 1)
        assert "Stopped by slit:STOP" in pvs["slit:Message"].value
        assert max(m.stage.position for m in h(*"abcd")) < 1000
        assert pvs["slit:X:PLUS.RBV"].value == h["a"].RBV
        assert (pvs["slit:X:SIZE.ASG"].value, pvs["slit:X:PLUS.ASG"].value) == ("users", "")


async def test_a_monochromator_shows_its_spacing():
    async with served(MONO, **MONO_AXES) as (_, pvs):
        assert pvs["mono:DSPACING:RBV"].value == pytest.approx(3.1356006)


async def test_a_rule_shows_whether_it_holds_and_that_it_is_overridden():
    text = '[rules.r]\nmotors = { p = "a", q = "s" }\nrequire = "p + q < 1"\n'
    async with served(text) as (h, pvs):
        assert (pvs.state("r:Holds"), pvs.state("r:Override")) == ((1, 0), (0, 0))
        pvs.start("r:Override", 1)
        await h["a"].put(VAL=2)
        assert (pvs.state("r:Holds"), pvs.state("r:Override")) == ((0, 2), (1, 2))
        assert pvs["r:Message"].value == "Overridden; p + q < 1 must hold (p = 2, q = 0)"
        h["s"].device.faults.unplugged = True
        await until(lambda: pvs.state("r:Holds") == (0, Severity.INVALID))
