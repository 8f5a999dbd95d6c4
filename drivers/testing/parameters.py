"""Parameters and commissioning."""

import asyncio
import re
from contextlib import suppress

import pytest

from drivers.contract import Access, CommError, DriverError, Refused
from drivers.links.link import Links
from drivers.registry import find_driver
from drivers.testing.rig import rig
from drivers.testing.steps import (
    FAST,
    SLOW,
    go,
    marked,
    near,
    needs,
    restarted,
)

RESERVED_ON_CONTROLLER = set(
    "type connected message identity first_channel idle_poll_s moving_poll_s predict round_trip "
    "errors retries sim".split()
)
RESERVED_ON_AXIS = set(
    "controller channel strict homing home_forward_position home_reverse_position sim trace "
    "actual_velocity".split()
)


def test_parameters_are_declared_sanely(pair):
    driver = find_driver(pair.type)
    assert driver.title
    for owner, reserved in ((driver, RESERVED_ON_CONTROLLER), (driver.axis_type, RESERVED_ON_AXIS)):
        assert len({p.pv_name for p in owner.parameters}) == len(owner.parameters)
        for p in owner.parameters:
            assert re.fullmatch(r"[a-z][a-z0-9]*(_[a-z0-9]+)*", p.name)
            assert p.name not in reserved
            assert 0 < len(p.help) <= 100, p.name
            assert "\n" not in p.help, p.name
            assert len(p.choices) <= 16, p.name
            assert all(len(str(choice)) <= 25 for choice in p.choices), p.name
            assert p.low is None or p.high is None or p.low <= p.high, p.name
            assert p.configurable or not p.required, p.name
            assert p.writable or not p.dangerous, p.name
            assert p.access is Access.CONFIG or not p.path, f"a client could choose {p.name}"
            for value in (*p.choices, *([] if p.default is None else [p.default])):
                p.check(value)


def test_bad_settings_are_refused_with_no_event_loop(pair):
    driver = find_driver(pair.type)
    with pytest.raises(Refused, match="no_such_key"):
        driver(pair.settings | {"no_such_key": 1}, Links())
    controller = driver(pair.settings, Links())
    with pytest.raises(Refused, match="no_such_key"):
        controller.add_axis(0, pair.axis_settings | {"no_such_key": 1})
    with pytest.raises(Refused):
        controller.add_axis(driver.channels, pair.axis_settings)
    axis = controller.add_axis(0, pair.axis_settings)
    assert all(axis.parameter(gain).writable for gain in axis.capabilities.gains)
    assert axis.quantise(FAST).steps_per_s > 0


async def read_all(owner):
    for p in owner.parameters:
        if p.access is Access.ACTION or (
            p.access is Access.CONFIG and p.name not in owner.settings
        ):
            with pytest.raises(Refused):
                await owner.get(p.name)
        else:
            yield p, await owner.get(p.name)


async def test_every_parameter_reads_as_declared(pair):
    async with rig(pair) as r:
        for owner in (r.controller, r.axis):
            async for p, value in read_all(owner):
                assert type(value) is p.type, p.name
                assert not p.choices or value in p.choices, p.name
                if not p.writable:
                    with pytest.raises(Refused):
                        await owner.set(p.name, value)
                elif p.access is Access.SETTING:
                    await owner.set(p.name, value)
                    assert await owner.get(p.name) == pytest.approx(value), p.name
        assert r.stage.travel == 0
        assert (await go(r, 100)).position == near(r, 100)


async def test_reading_parameters_does_not_disturb_a_move(pair):
    async with rig(pair) as r:
        await r.axis.move(3000, SLOW)
        rest = asyncio.create_task(r.rest())
        for owner in (r.controller, r.axis):
            for p in owner.parameters:
                with suppress(Refused):  # some controllers answer little while they move
                    await owner.get(p.name)
        assert (await rest).position == near(r, 3000)
        assert r.stage.travel == pytest.approx(3000, abs=r.axis.capabilities.tolerance_steps + 1)


async def test_what_probe_finds_runs(pair):
    needs(pair, "probe")
    driver, steps = find_driver(pair.type), []
    async with rig(pair, connect=False) as first:
        links = Links()
        links.stand_ins = first.links.stand_ins
        link_keys = {key: value for key, value in pair.settings.items() if key != "address"}
        found = await driver.probe(link_keys, links, lambda *step: steps.append(step))
        links.close()
        assert len(found) == 1
        assert found[0].identity
        assert 0 in found[0].channels
        assert steps
        assert all(0 <= done <= total for done, total in steps)
        assert steps[-1][0] == steps[-1][1]
        async with restarted(first, pair, found[0].settings, found[0].axis_settings or {}) as r:
            assert await r.controller.connect() is False
            await r.controller.mark()
            assert not (await r.axis.status()).moving
            assert r.stage.travel == 0


async def test_probe_of_a_dead_link_finds_nothing(pair):
    needs(pair, "probe")
    async with rig(pair, connect=False) as r:
        r.device.faults.unplugged = True
        links, found = Links(), []
        links.stand_ins = r.links.stand_ins
        with suppress(CommError):
            found = await find_driver(pair.type).probe(pair.settings, links, lambda *_: None)
        links.close()
        assert found == []


async def test_console_survives_nonsense(pair):
    needs(pair, "console")
    async with rig(pair) as r:
        await go(r, 30)
        for line in ("", "?!", "µ°", "?" * 500):
            with suppress(DriverError):
                assert isinstance(await r.controller.console(line), str)
        status = await r.rest()
        assert status.position == near(r, 30)
        assert r.stage.position == near(r, 30)


async def test_report_needs_no_connect_and_changes_nothing(pair):
    needs(pair, "report")
    async with rig(pair) as first:
        await go(first, 30)
        travel = first.stage.travel
        async with restarted(first, pair) as r:
            report = await r.controller.report()
            assert report
            assert all(question and isinstance(answer, str) for question, answer in report)
            assert await r.controller.connect() is marked(pair)
            assert (await r.rest()).position == near(r, 30)
            assert r.stage.travel == travel
