"""What another program has left in the board, or does to it."""

import asyncio

import pytest

from ioc.motor.fields import Msta
from tests.drivers.slcan.helpers import MAJOR, cycle_power, on_both, site_with


@on_both
@pytest.mark.parametrize("configured", [{}, {"high_limit": 3000}])
async def test_protection_that_only_the_ram_held_survives_restarts(tmp_path, via, configured):
    site = site_with(tmp_path, via)
    site.device.registers.update(poslimit=2000, neglimit=-1500, cl=200)
    site.device.registers["syscon"] |= 4
    async with site.ioc(parameters=configured) as m:
        for _ in range(2):
            await cycle_power(m)
            held = site.device.registers
            assert (held["poslimit"], held["neglimit"], held["syscon"] & 4) == (2000, -1500, 4)
            assert held["cl"] == (200 if via == "slcan" else 500)  # CAN has no command for it
        await m.live.set_parameter("high_limit", 3500)
        await cycle_power(m)
        assert site.device.registers["poslimit"] == 3500


async def test_a_higher_current_is_not_put_back(tmp_path):
    site = site_with(tmp_path, "slcan")
    site.device.registers["cl"] = 1500
    async with site.ioc() as m:
        await cycle_power(m)
        assert site.device.registers["cl"] == 500


@on_both
@pytest.mark.parametrize("zeroes", [False, True])
@pytest.mark.parametrize("cuts", [0, 1])
async def test_a_search_cut_short_is_no_success_under_an_old_cal_flag(tmp_path, via, zeroes, cuts):
    site = site_with(tmp_path, via, calibration_clears_cal=False, calibration_zeroes_counter=zeroes)
    async with site.ioc(parameters={"home_mode": "switch"}) as m:
        await m.put(HOMR=1)
        home = site.stage.position
        await m.put(VAL=3)
        m.send(HOMR=1)
        for _ in range(cuts):
            await asyncio.sleep(1)
            site.device.servo.hold()
        await asyncio.sleep(0.1)
        await m.rest()
        assert (site.stage.position, m.RBV, m.SEVR) == (home, 0, 0)
        assert int(m.MSTA) & Msta.HOMED


@on_both
async def test_searches_that_never_agree_fail(tmp_path, via):
    site = site_with(tmp_path, via, calibration_clears_cal=False)
    site.device.servo.calibrated = True
    async with site.ioc(parameters={"home_mode": "switch"}) as m:
        m.send(HOMR=1)
        for _ in range(3):
            await asyncio.sleep(1)
            site.device.servo.hold()
        await m.rest()
        assert (m.SEVR, int(m.MSTA) & Msta.HOMED, m.RRBV) == (MAJOR, 0, site.stage.position)
        assert "Home searches ended at" in m.message
