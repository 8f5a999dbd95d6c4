"""A driver written against release 1.0 keeps working."""

import asyncio
from dataclasses import fields

import pytest

from drivers import contract
from drivers.testing import Pair
from tests.drivers.outside import register
from tests.drivers.pairs import PAIRS
from tests.faults.restarts import Site
from tests.ioc.station import motor, until

NAMES = """Access Axis AxisStatus Capabilities CommError Configurable Controller DriverError Found
    LinkDown Parameter PowerLost Profile Refused Settings Value"""
FIELDS = {
    "Profile": "steps_per_s steps_per_s2 start_steps_per_s",
    "Capabilities": """min_position max_position min_steps_per_s max_steps_per_s retarget
        ramped_stop jog home readable_switches enable encoder gains tolerance_steps settle_s
        zero_at_power_on microsteps""",
    "AxisStatus": """position moving time high_switch low_switch at_home homed enabled stalled
        fault note""",
    "Found": "settings channels identity axis_settings",
    "Parameter": """name type access help default low high choices unit required dangerous at_rest
        length path""",
}


@pytest.fixture(autouse=True)
def old_driver(monkeypatch):
    register(monkeypatch, old="tests.drivers.released:Old")
    monkeypatch.setitem(PAIRS, "old", Pair("old", {"url": "/nowhere/tty"}))


def test_the_released_names_are_there_and_fields_keep_their_places():
    assert set(NAMES.split()) <= set(contract.__all__)
    for name, released in FIELDS.items():
        present = [field.name for field in fields(getattr(contract, name))]
        assert present[: len(released.split())] == released.split()


async def test_it_moves_stops_and_homes():
    async with motor("old") as m:
        await m.put(VAL=1)
        assert (m.RRBV, m.stage.position, m.SEVR, m.device.current) == (1000, 1000, 0, 3)
        m.send(VAL=3)
        await until(lambda: m.stage.position > 1200)
        await m.put(STOP=1)
        await m.rest()
        assert m.RRBV == m.stage.position < 1500
        await m.put(HOMR=1)
        assert (m.stage.position - m.RRBV, m.SEVR) == (m.stage.low_switch, 0)


async def test_its_count_outlives_a_crash_and_is_restored_after_a_power_cycle(tmp_path):
    site = Site(tmp_path, "old")
    async with site.ioc() as m:
        await m.put(VAL=1)
        await asyncio.sleep(2)
    async with site.ioc() as m:
        assert (m.RRBV, m.SEVR, m.message) == (1000, 0, "")
        site.device.power_cycle()
        await until(lambda: "restored" in m.message and not m.SEVR)
        await m.put(VAL=2)
        assert (m.RRBV, site.stage.position, site.device.current) == (2000, 2000, 3)
