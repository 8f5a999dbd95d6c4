"""Puts that follow each other with no wait, or arrive while something else is ending."""

import asyncio

import pytest

from tests.drivers.pairs import PAIRS
from tests.ioc.station import motor, until


async def test_a_calibration_that_waits_its_turn_never_becomes_a_move():
    async with motor() as m:
        m.send(SET="Set", FOFF="Frozen", DVAL=1, VAL=2)
        m.send(SET="Use", FOFF="Variable")
        await asyncio.sleep(5)
        assert (m.RBV, m.OFF, m.stage.starts) == (2, 0, 0)


async def test_a_move_that_waits_its_turn_never_becomes_a_calibration():
    async with motor() as m:
        moves = m.start(VAL=1), m.start(VAL=2)
        m.send(SET="Set")
        await asyncio.gather(*moves)
        assert (m.OFF, m.stage.position) == (0, 2000)


@pytest.mark.parametrize(
    ("field", "bar", "lift"), [("DISA", 1, 0), ("SPMG", "Stop", "Go"), ("CNEN", 0, 1)]
)
async def test_a_request_is_not_queued_to_outlast_what_bars_it(field, bar, lift):
    async with motor() as m:
        m.start(VAL=3)
        await until(lambda: m.RBV > 0.2)
        m.send(**{field: bar})
        assert m.start(VAL=-2).done()
        m.send(**{field: lift})
        await asyncio.sleep(10)
        assert m.VAL == m.RBV > 0.2


@pytest.mark.parametrize("first", [{"VAL": 3}, {"JOGF": 1}, {"HOMF": 1}])
async def test_a_tweak_right_after_a_stop_starts_from_the_readback(first):
    async with motor() as m:
        m.send(**first)
        await until(lambda: m.RBV > 0.5)
        here = m.RBV
        m.send(STOP=1, TWF=1)
        await m.rest()
        assert m.RBV == pytest.approx(here + 0.1)


async def test_tweaks_add_up_during_a_move():
    async with motor() as m:
        for _ in range(5):
            m.send(TWF=1)
        await m.rest()
        assert m.stage.position == 500


@pytest.mark.parametrize("pause_s", [0, 0.002, 0.02])
@pytest.mark.parametrize("pair", PAIRS)
async def test_changes_of_resolution_in_a_row_all_keep_the_dial(pair, pause_s):
    async with motor(pair, options={"strict": True}) as m:
        await m.put(VAL=1)
        m.log.clear()
        for put in ({"SREV": 400}, {"UREV": 0.8}, {"STOP": 1}, {"DIR": "Pos"}, {"SREV": 100}):
            m.send(**put)
            await asyncio.sleep(pause_s)
        await asyncio.sleep(5)
        assert (m.RBV, m.RRBV, m.stage.position, m.SEVR, m.message) == (1, 125, 1000, 0, "")
        assert m.events("RBV") == []
        assert (await m.live.axis.status()).position == 125


async def test_a_put_of_the_resolution_completes_when_the_controller_has_the_count():
    async with motor() as m:
        await m.put(VAL=1, MRES=0.002)
        assert m.DMOV
        assert (await m.live.axis.status()).position == 500


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("puts", [{"VAL": 0.6}, {"VAL": 1.2}, {"SPMG": "Pause"}])
async def test_spdb_does_not_cut_short_a_move_that_has_begun(pair, puts):
    async with motor(pair, SPDB=0.9, VELO=0.5) as m:
        put = m.start(VAL=1)
        await until(lambda: m.RBV > 0.4)
        m.send(**puts)
        await asyncio.sleep(2)
        m.send(SPMG="Go")
        await put
        assert m.stage.position == 1000 * puts.get("VAL", 1)


@pytest.mark.parametrize("after_s", [0.2, 1.5])
async def test_writing_the_same_target_again_does_not_skip_the_settling_time(after_s):
    async with motor(DLY=5) as m:
        m.send(VAL=1)
        await asyncio.sleep(after_s)
        m.send(VAL=1)
        await asyncio.sleep(3)
        assert (m.RBV, m.DMOV) == (1, 0)
        await m.rest()


async def test_an_interlock_that_dmov_trips_stops_the_move_before_it_starts():
    async with motor() as m:

        def interlock(changed):
            if "DMOV" in changed and not m.DMOV:
                m.live.motor.interlock(1, "moving")

        m.live.motor.subscribe(interlock)
        await m.put(VAL=1)
        assert (m.stage.starts, m.VAL, m.DMOV) == (0, 0, 1)


async def test_a_paused_axis_still_reports():
    async with motor(SPMG="Pause") as m:
        m.send(VAL=1, STUP="ON")
        await asyncio.sleep(2)
        assert m.events("STUP") == [2, 0]
