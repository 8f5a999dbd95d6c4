"""Every motion is bounded in direction, distance and time, and a good one is left alone."""

import asyncio
from dataclasses import replace

import pytest

from drivers.clock import now
from drivers.contract import Profile
from ioc.motor.fields import Msta, Severity
from tests.drivers.pairs import PAIRS
from tests.ioc.station import motor, until

EACH = pytest.mark.parametrize("pair", PAIRS)


def distort(m, change):
    """Pass each of the driver's statuses through `change`."""
    real = m.live.axis.status

    async def status():
        return change(await real())

    m.live.axis.status = m.live.axis.status_if_done = status


def claim(m, monkeypatch, **capabilities):
    can = replace(m.live.axis.capabilities, **capabilities)
    monkeypatch.setattr(type(m.live.axis), "capabilities", can)


def take_switches_away(m):
    m.stage.low_switch, m.stage.high_switch, m.stage.home_mark = -1e7, 1e7, -1e7


@pytest.mark.parametrize(
    ("fields", "options", "reach"),
    [
        ({}, {}, 16_000),
        ({"DHLM": 1, "DLLM": -1}, {}, 10_000),
        ({}, {"home_travel": 2.5}, 2500),
        ({"DHLM": 0, "DLLM": 0, "HVEL": 0.1}, {}, 60_000),
    ],
)
@EACH
async def test_a_search_for_a_switch_that_is_not_there_ends(
    pair, fields, options, reach, long_form
):
    if reach > 50_000 and pair != "smsipc" and not long_form:
        pytest.skip("ten minutes of polls; the long form has it on every driver")
    async with motor(pair, options={"homing": "switch"} | options, **fields) as m:
        take_switches_away(m)
        await asyncio.wait_for(m.start(HOMF=1), 700)
        assert m.stage.position == pytest.approx(reach, rel=0.1)
        assert (m.SEVR, m.stage.moving, int(m.MSTA) & Msta.HOMED) == (Severity.MAJOR, False, 0)
        assert "home_travel" in m.message


@pytest.mark.parametrize("pair", ["sm32", "smc30"])
async def test_a_controllers_own_search_ends_too(pair):
    async with motor(pair, options={"home_travel": 3}) as m:
        take_switches_away(m)
        await m.put(HOMF=1)
        assert 3000 <= m.stage.position < 3600
        assert m.SEVR >= Severity.MAJOR
        assert "home_travel" in m.message


@EACH
async def test_a_search_for_a_switch_ends_by_itself_when_the_line_fails(pair):
    async with motor(pair, options={"homing": "switch", "home_travel": 3}) as m:
        take_switches_away(m)
        m.start(HOMR=1)
        await until(lambda: m.stage.position < -200)
        m.device.faults.unplugged = True
        await asyncio.sleep(60)
        assert m.stage.position >= -3000


async def test_homing_toward_a_side_with_no_switch_is_refused(monkeypatch):
    async with motor() as m:
        claim(m, monkeypatch, has_high_switch=False)
        await m.put(HOMF=1)
        assert (m.stage.starts, m.SEVR) == (0, Severity.MAJOR)
        assert "needs a limit switch" in m.message


@pytest.mark.parametrize("count", [-3000, 0, 3000])
@pytest.mark.parametrize(("button", "sign"), [("HOMF", 1), ("HOMR", -1)])
async def test_homing_goes_its_way_whatever_room_the_counter_has(monkeypatch, count, button, sign):
    async with motor() as m:
        await m.put(SET="Set", FOFF="Frozen", RVAL=count)
        claim(m, monkeypatch, min_position=-1000, max_position=1000)
        put = m.start(**{button: 1})
        while not put.done():
            assert m.stage.position * sign >= 0
            await asyncio.sleep(0.02)
        assert (m.SEVR, m.RRBV) == (0, m.stage.position - sign * 5000)
        assert int(m.MSTA) & Msta.HOMED


async def test_a_counter_that_was_preset_for_a_search_that_fails_is_not_believed(monkeypatch):
    async with motor() as m:
        claim(m, monkeypatch, min_position=-1000, max_position=1000)
        m.start(HOMF=1)
        await until(lambda: m.stage.position > 1500)
        m.send(STOP=1)
        await m.rest()
        assert m.SEVR == Severity.INVALID
        assert "preset" in m.message


async def test_a_jog_from_outside_the_controllers_range_never_turns_round(monkeypatch):
    async with motor(DHLM=0, DLLM=0) as m:
        claim(m, monkeypatch, min_position=1000, max_position=2000)
        await m.put(JOGR=1)
        assert m.stage.starts == 0
        assert "no room" in m.message


async def test_a_long_move_is_made_in_parts(monkeypatch):
    async with motor() as m:
        claim(m, monkeypatch, longest_move=1000)
        await m.put(VAL=3.5)
        assert (m.stage.position, m.stage.starts, m.RCNT, m.events("DMOV")) == (3500, 4, 0, [0, 1])


@pytest.mark.parametrize(("factor", "reason"), [(-1, "the wrong way"), (5, "past its target")])
async def test_a_count_that_leaves_its_way_stops_the_move(factor, reason):
    async with motor() as m:
        distort(m, lambda status: replace(status, position=factor * status.position))
        await m.put(VAL=3)
        assert m.stage.position < 1200
        assert m.SEVR == Severity.INVALID
        assert reason in m.message


async def test_swapped_switches_stop_the_move():
    async with motor() as m:
        distort(m, lambda status: replace(status, low_switch=status.position > 500))
        await m.put(VAL=3)
        assert (m.SEVR, m.stage.position < 1000) == (Severity.MAJOR, True)
        assert "swapped" in m.message


async def test_a_move_that_cannot_be_watched_is_stopped_once_overdue(monkeypatch):
    async with motor() as m:
        claim(m, monkeypatch, stuck_hint="is the ST input low?")
        last, stop, stops = await m.live.axis.status(), m.live.axis.stop, []
        m.live.axis.stop = lambda: stops.append(now()) or stop()
        distort(m, lambda status: status if stops else replace(last, moving=True))
        began = now()
        await m.put(VAL=2)
        assert 6 < stops[0] - began < 9
        assert m.SEVR == Severity.MAJOR
        assert "Overdue" in m.message
        assert "ST input" in m.message


@pytest.mark.parametrize("fields", [{"VELO": 0.02, "ACCL": 40}, {"VELO": 0.016, "ACCL": 0.01}])
@EACH
async def test_a_slow_move_is_neither_stuck_nor_overdue(pair, fields):
    async with motor(pair, **fields) as m:
        await m.put(VAL=0.5)
        assert (m.RBV, m.SEVR) == (0.5, 0), m.message


async def test_a_move_that_the_controller_cut_short_is_not_retried():
    async with motor() as m:
        distort(m, lambda s: replace(s, cut_short="The watchdog tripped" * (s.position > 300)))
        await m.put(VAL=3)
        assert (m.stage.starts, m.SEVR, m.RRBV) == (1, Severity.MAJOR, m.stage.position)
        assert "watchdog" in m.message


async def test_motion_that_something_else_starts_is_stopped_at_the_soft_limits():
    async with motor(DHLM=2) as m:
        await m.live.axis.move(4500, Profile(1000, 10_000))
        await until(lambda: not m.DMOV)
        await m.rest()
        assert 2000 < m.stage.position < 2300
        assert "beyond the soft limits" in m.message


async def test_an_rdbd_that_no_one_chose_follows_the_controllers_window():
    async with motor("can", RDBD=0) as m:
        await m.live.set_parameter("in_position_window", 20)
        assert m.RDBD == pytest.approx(0.021)
        await m.put(RDBD=0.005)
        await m.live.set_parameter("in_position_window", 30)
        assert m.RDBD == 0.005
