import asyncio
from itertools import product

import pytest

from ioc.motor.fields import Msta, Severity
from ioc.motor.settings import PutError
from tests.drivers.pairs import PAIRS
from tests.ioc.station import motor, until

SIGNS = list(product(("Pos", "Neg"), (0.001, -0.001)))


@pytest.mark.parametrize("limit", [4, 0])
@pytest.mark.parametrize("pair", PAIRS)
async def test_a_jog_runs_until_it_is_released(pair, limit):
    async with motor(pair, DHLM=limit, DLLM=-limit) as m:
        put = m.start(JOGR=1)
        await until(lambda: m.RBV < -0.5)
        m.send(JOGR=0)
        await put
        assert m.VAL == m.RBV == pytest.approx(m.stage.position / 1000)
        assert (m.message, m.stage.moving) == ("", False)


@pytest.mark.parametrize(("direction", "step"), SIGNS)
async def test_a_jog_ends_short_of_the_soft_limit(direction, step):
    async with motor(DIR=direction, MRES=step, OFF=1) as m:
        await m.put(JOGF=1)
        assert 4.5 <= m.RBV < 5
        assert (m.LVIO, m.JOGF) == (1, 0)


async def test_the_controller_ends_a_jog_at_the_limit_if_the_line_fails():
    async with motor() as m:
        m.start(JOGF=1)
        await until(lambda: m.RBV > 0.2)
        m.device.faults.unplugged = True
        await asyncio.sleep(30)
        assert m.stage.position == 4000


async def test_a_jog_follows_its_speed_and_the_other_button():
    async with motor() as m:
        m.send(JOGF=1)
        await until(lambda: m.RBV > 0.2)
        m.send(JVEL=1)
        await until(lambda: m.stage.velocity > 900)
        m.send(JOGR=1)
        await until(lambda: m.stage.velocity < -900)
        assert (m.JOGF, m.JOGR, m.events("DMOV")) == (0, 1, [0])


async def test_backlash_is_taken_out_after_a_jog():
    async with motor(BDST=0.2) as m:
        m.send(JOGR=1)
        await until(lambda: m.RBV < -0.5)
        m.send(JOGR=0)
        await m.rest()
        assert min(m.events("RBV")) == pytest.approx(m.RBV - 0.2)
        assert m.VAL == m.RBV


async def test_a_jog_released_while_it_waits_its_turn_never_starts():
    async with motor() as m:
        move, jog = m.start(VAL=1), m.start(JOGF=1)
        m.send(JOGF=0)
        await asyncio.gather(move, jog)
        await asyncio.sleep(3)
        assert m.stage.position == 1000


@pytest.mark.parametrize("button", ["HOMF", "HOMR"])
@pytest.mark.parametrize(("direction", "step"), SIGNS)
async def test_homing_on_a_switch_defines_the_configured_position(direction, step, button):
    options = {"home_forward_position": 5, "home_reverse_position": -5}
    async with motor(DIR=direction, MRES=step, options=options) as m:
        m.stage.push_to(777)  # the counter is wrong by this much
        await m.put(**{button: 1})
        assert m.RRBV == m.stage.position
        assert m.DRBV * (1 if button == "HOMF" else -1) == pytest.approx(4.75, abs=0.01)
        assert int(m.MSTA) & Msta.HOMED
        assert (m.HLS, m.LLS, m.LVIO, m.SEVR, m.message) == (0, 0, 0, 0, "")
        assert (m.VAL, m.events("DMOV"), m.events(button)) == (m.RBV, [0, 1], [1, 0])


@pytest.mark.parametrize("pair", PAIRS)
async def test_every_controller_can_home_on_a_switch_even_from_on_it(pair):
    options = {"homing": "switch", "home_reverse_position": -5}
    async with motor(pair, options=options, DLLM=-9) as m:
        m.stage.push_to(-300)
        await m.put(VAL=-8)
        assert m.LLS
        await m.put(HOMR=1)
        assert m.RRBV == pytest.approx(m.stage.position, abs=3)
        assert int(m.MSTA) & Msta.HOMED


async def test_the_last_approach_to_the_switch_is_slow():
    async with motor() as m:
        put, speeds = m.start(HOMF=1), []
        while not put.done():
            if 4950 < m.stage.position < 5000 and m.stage.velocity > 0:
                speeds.append(m.stage.velocity)
            await asyncio.sleep(0.01)
        assert (speeds[0], speeds[-1]) == pytest.approx((1000, 100), rel=0.05)


@pytest.mark.parametrize("pair", [name for name in ("slcan", "can", "smc30") if name in PAIRS])
async def test_a_home_mark_gets_the_configured_position(pair):
    async with motor(pair, options={"home_reverse_position": 2}) as m:
        await m.put(VAL=0.6, HOMR=1)
        assert (m.VAL, m.RBV, m.stage.position) == pytest.approx((2, 2, 0), abs=2)
        assert m.RBV == 2
        assert int(m.MSTA) & Msta.HOMED


@pytest.mark.parametrize("mode", ["Use", "Set"])
@pytest.mark.parametrize("change", [{"MRES": 0.01}, {"UREV": 2}, {"SREV": 400}])
async def test_a_new_resolution_clears_homed(mode, change):
    async with motor(options={"home_forward_position": 5}) as m:
        await m.put(HOMF=1)
        await m.put(MRES=m.MRES)
        assert int(m.MSTA) & Msta.HOMED
        await m.put(SET=mode, **change)
        assert not int(m.MSTA) & Msta.HOMED


async def test_a_switch_that_never_releases_fails_the_homing():
    async with motor() as m:
        m.stage.high_switch, m.stage.low_switch = -50_000, -60_000
        await m.put(HOMF=1)
        assert (m.SEVR, int(m.MSTA) & Msta.HOMED) == (Severity.MAJOR, 0)
        assert "still active" in m.message


async def test_homing_can_be_turned_off_and_is_not_disturbed_by_a_move():
    async with motor(options={"homing": "off"}) as m:
        await m.put(HOMF=1)
        assert (m.stage.starts, m.HOMF, m.events("DMOV")) == (0, 0, [0, 1])
    async with motor() as m:
        m.send(HOMF=1)
        with pytest.raises(PutError, match="homing"):
            m.send(VAL=1)


async def test_a_jog_and_a_homing_settle_for_dly():
    async with motor("can", DLY=5) as m:
        m.send(JOGF=1)
        await until(lambda: m.RBV > 0.2)
        for put in ({"JOGF": 0}, {"HOMR": 1}):
            m.send(**put)
            await asyncio.sleep(4)
            assert (m.MOVN, m.DMOV) == (0, 0)
            await m.rest()
            assert (m.VAL, m.message) == (m.RBV, "")


async def test_a_jog_goes_on_past_limits_that_have_been_turned_off():
    async with motor(DHLM=1, DLLM=0) as m:
        m.send(JOGF=1)
        await until(lambda: m.RBV > 0.2)
        m.send(DHLM=0)
        await until(lambda: m.RBV > 2)
        assert m.JOGF


async def test_a_limit_drawn_in_stops_the_backlash_after_a_jog():
    async with motor(BDST=2) as m:
        m.send(JOGF=1)
        await until(lambda: m.RBV > 0.2)
        m.send(JOGF=0)
        await until(lambda: m.RBV < 0)
        m.send(LLM=-1)
        await m.rest()
        assert m.LVIO
        assert min(m.events("RBV")) > -1
