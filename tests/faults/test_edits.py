"""A configuration that is edited between two runs, so that a count may mean something else."""

import asyncio
from dataclasses import replace

import pytest

from ioc.motor.fields import Msta, Severity
from tests.drivers.pairs import PAIRS
from tests.faults.restarts import Site

WITH_URL = pytest.mark.parametrize("pair", [n for n, p in PAIRS.items() if "url" in p.settings])


def edit(monkeypatch, pair, **settings):
    monkeypatch.setitem(PAIRS, pair, replace(PAIRS[pair], settings=PAIRS[pair].settings | settings))


async def used(folder, pair, target):
    folder.mkdir()
    site = Site(folder, pair)
    async with site.ioc() as m:
        await m.put(HOMR=1)
        await m.put(VAL=target)
        assert int(m.MSTA) & Msta.HOMED
        await asyncio.sleep(1)
    return site


@WITH_URL
@pytest.mark.parametrize("other_at", [None, 0.5, 1])
async def test_a_count_is_not_carried_to_another_controller(pair, other_at, tmp_path, monkeypatch):
    first = await used(tmp_path / "first", pair, 1)
    edit(monkeypatch, pair, url=PAIRS[pair].settings["url"] + "1")
    other = await used(tmp_path / "other", pair, other_at) if other_at else Site(tmp_path, pair)
    other.state = first.state
    for _ in range(2):
        async with other.ioc() as m:
            assert m.RBV == (other_at or 0)
            assert not int(m.MSTA) & Msta.HOMED
            if other_at == 1:
                assert m.SEVR == 0
            else:
                assert m.SEVR == Severity.INVALID
                assert "the controller now configured says" in m.message
                assert "replaces" not in m.message
            await asyncio.sleep(1)


@WITH_URL
async def test_a_new_url_is_doubted_only_once(pair, tmp_path, monkeypatch):
    first = await used(tmp_path / "first", pair, 1)
    edit(monkeypatch, pair, url=PAIRS[pair].settings["url"] + "1")
    other = await used(tmp_path / "other", pair, 1)
    other.state = first.state
    async with other.ioc() as m:
        await m.put(VAL=2)
        await asyncio.sleep(1)
    other.device.power_cycle()
    async with other.ioc() as m:
        assert (m.RBV, m.SEVR) == (2, 0)


async def test_an_edited_origin_makes_the_position_unknown(tmp_path, monkeypatch):
    site = await used(tmp_path / "site", "smsipc", 1)
    edit(monkeypatch, "smsipc", origin=499_000)
    async with site.ioc() as m:
        assert m.SEVR == Severity.INVALID
        assert "origin was edited from 500000 to 499000" in m.message
        await m.put(SET="Set", DVAL=1)
        await asyncio.sleep(1)
    async with site.ioc() as m:
        assert (m.RBV, m.SEVR) == (1, 0)
