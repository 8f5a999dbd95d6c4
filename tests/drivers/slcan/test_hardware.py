"""Boards and stages that behave otherwise than the likeliest reading of the manual."""

import asyncio
import json
import sqlite3
import zlib
from contextlib import closing
from pathlib import Path

import pytest

from drivers.contract import CommError, Refused
from drivers.links.link import Links
from drivers.slcan.board import MARKER
from drivers.slcan.controller import Slcan
from drivers.slcan.sim.servo import Assumptions
from drivers.testing.steps import go, persist
from ioc.state.store import REAL
from tests.drivers.rig import rig
from tests.drivers.slcan.helpers import (
    FAST,
    INVALID,
    MAJOR,
    SLOW,
    board,
    cycle_power,
    neighbour,
    obeyed,
    on_both,
    site_with,
)
from tests.drivers.slcan.pairs import PAIRS
from tests.ioc.station import until

# The count


@on_both
@pytest.mark.parametrize("window", [1, 50])
@pytest.mark.parametrize("spring", [40, -40])
async def test_set_and_homing_allow_for_a_stage_that_springs_back(tmp_path, via, spring, window):
    site = site_with(tmp_path, via, springs_back=spring)
    async with site.ioc(parameters={"in_position_window": window}) as m:
        await m.put(VAL=1)
        await m.put(SET=1, DVAL=3)
        await m.rest()
        assert (m.RRBV, site.stage.position, m.SEVR) == (3000, 1000, 0)
        await m.put(SET=0)
        await m.put(HOMR=1)
        assert (m.RRBV, site.stage.position, m.SEVR) == (0, 0, 0)
        await m.put(DVAL=1)
        await asyncio.sleep(2)
        await cycle_power(m)
        assert (m.RRBV, site.stage.position, m.SEVR) == (1000, 1000, 0)


@on_both
async def test_set_allows_for_a_stage_that_sinks_meanwhile(via):
    async with board(via, sag_counts_per_s=100 if via == "can" else 300) as r:
        await r.axis.set_position(-1_234_567)
        assert (await r.rest()).position == -1_234_567
        assert r.stage.position == pytest.approx(0, abs=3)


@on_both
@pytest.mark.parametrize(
    ("commands", "words"),
    [
        ([("sparamc", 1), ("st",), ("sp", 0)], "user value C"),
        ([("sparamc", 0), ("st",), ("sp", 0), ("pm",)], "switched on"),
        ([("sparamc", 0), ("st",), ("sp", 0), ("sposlimit", 9000)], "limits"),
        ([("sparamc", 0), ("st",), ("sp", 0), ("sparama", 1)], "user value"),
        ([("sparamc", 0), ("ca", 4), ("st",), ("sp", 0)], "home search"),
        ([("sparamc", 0), ("ma", 1500)], "not near zero"),
    ],
)
async def test_a_missing_marker_alone_restores_nothing(tmp_path, via, commands, words):
    site = site_with(tmp_path, via)
    async with site.ioc() as m:
        await m.put(VAL=0.5)
        await asyncio.sleep(2)
    for command in commands:
        site.device.obey(*command)
        await asyncio.sleep(2)
    writes = site.device.count_writes
    async with site.ioc() as m:
        assert (m.SEVR, site.device.count_writes) == (INVALID, writes)
        assert words in m.message


@on_both
async def test_a_sign_of_use_outlasts_a_connection_that_got_half_way(via):
    async with rig(PAIRS[via], connect=False) as r:
        r.device.obey("pm")
        for _ in range(2):
            await r.controller.connect()
            assert await r.axis.doubt_restart(await r.axis.status())


@on_both
async def test_every_plain_power_cycle_restores(tmp_path, via):
    site = site_with(tmp_path, via)
    parameters = {"low_limit": -3000, "high_limit": 3000}
    for _ in range(2):
        async with site.ioc(parameters=parameters) as m:
            assert (m.RRBV, m.SEVR) == (site.stage.position, 0)
            await m.put(HOMR=1)
            await m.put(VAL=1)
            for _ in range(2):
                await asyncio.sleep(2)
                await cycle_power(m)
                assert (m.RBV, m.SEVR) == (1, 0)
            await asyncio.sleep(2)
        site.device.power_cycle()


@on_both
@pytest.mark.parametrize("spring", [0, 5])
async def test_a_restore_keeps_what_the_encoder_has_counted_since_power_on(tmp_path, via, spring):
    site, parameters = site_with(tmp_path, via), {"in_position_window": 50}
    async with site.ioc(parameters=parameters) as m:
        await m.put(VAL=1)
        await asyncio.sleep(2)
    site.device.power_cycle()
    await asyncio.sleep(1)
    site.device.assumed = Assumptions(springs_back=spring)
    site.stage.push_to(970)
    async with site.ioc(parameters=parameters) as m:
        await asyncio.sleep(2)
        assert (m.RRBV, site.stage.position, m.SEVR) == (970, 970, 0)


@on_both
async def test_the_released_marker_and_state_carry_over(tmp_path, via):
    site = site_with(tmp_path, via)
    site.state.mkdir()
    with closing(sqlite3.connect(site.state / REAL)) as store:
        store.executescript((Path(__file__).parents[2] / "faults/state_format_1.sql").read_text())
        # The sample is a stepper's.
        state = json.loads(store.execute("SELECT state FROM saved").fetchone()[0])
        state["position"]["microsteps"], state["settings"] = 1, {}
        text = json.dumps(state)
        store.execute(
            "UPDATE saved SET state = ?, crc = ?", (text, zlib.crc32(f"m1{text}".encode()))
        )
        store.commit()
    for command in (("sp", 1250), ("sparamc", 7391), ("pm",)):
        site.device.obey(*command)
    async with site.ioc() as m:
        assert (m.RRBV, m.SEVR, m.CNEN, site.device.count_writes) == (1250, 0, 1, 1)
        assert "replaces" not in m.message
        assert site.device.registers["paramc"] == MARKER
        await asyncio.sleep(2)
        await cycle_power(m)
        assert (m.RRBV, m.SEVR) == (1250, 0)


# Moves and searches


@on_both
async def test_a_jog_with_no_limits_is_no_longer_than_the_board_can_count(tmp_path, via):
    site = site_with(tmp_path, via, distance_wraps=True)
    async with site.ioc(DHLM=0, DLLM=0) as m:
        await m.put(VAL=-1.5)
        m.send(JOGF=1)
        await asyncio.sleep(1)
        assert site.stage.velocity == 500
        await m.put(STOP=1)
        await m.rest()
        with pytest.raises(Refused, match="longer than"):
            await m.live.axis.move(2**25 - 1, FAST)


@on_both
@pytest.mark.parametrize("inpos", [False, True])
@pytest.mark.parametrize("remembered", [True, False])
async def test_a_search_with_no_move_flag_is_stopped_after_a_crash(
    tmp_path, via, inpos, remembered
):
    site = site_with(tmp_path, via, calibration_sets_move=False, inpos_during_calibration=inpos)
    site.stage.home_mark = 4500
    async with site.ioc() as m:
        m.send(HOMF=1)
        await asyncio.sleep(0.5)
    if not remembered:
        site.state = tmp_path / "empty"
    async with site.ioc() as m:
        if not remembered:
            assert (m.DMOV, site.stage.moving) == (0, True)
            await m.put(STOP=1)
        await m.rest()
        assert (site.stage.moving, m.CNEN) == (False, 1)
        assert site.stage.position < 1500
        assert m.SEVR == (INVALID if remembered else 0)


@on_both
@pytest.mark.parametrize("enabled", [True, False])
async def test_a_stop_is_sent_to_a_motor_at_rest_too(via, enabled):
    async with board(via) as r:
        await r.axis.enable(enabled)
        await asyncio.sleep(1)
        r.device.obeyed.clear()
        await r.axis.stop()
        assert [name for name in obeyed(r) if name in ("st", "pm")] == ["st", "pm"][: 1 + enabled]


@on_both
async def test_rdbd_follows_a_window_that_is_stored_in_the_board(tmp_path, via, monkeypatch):
    monkeypatch.delitem(PAIRS[via].axis_settings, "in_position_window")
    site = site_with(tmp_path, via, dither=15)
    site.device.registers["ipw"] = 20
    async with site.ioc(RDBD=0) as m:
        for target in (1, 0.5, 2):
            await m.put(VAL=target)
            assert (m.MISS, m.RCNT, m.SEVR) == (0, 0, 0)


@on_both
@pytest.mark.parametrize("flagged", [True, False])
async def test_a_good_search_with_a_wide_window_is_not_stuck(tmp_path, via, flagged):
    site = site_with(tmp_path, via, calibration_sets_move=flagged, whole_sixteenths=True)
    site.stage.low_switch = -500
    parameters = {"in_position_window": 50, "home_mode": "switch"}
    async with site.ioc(parameters=parameters, HVEL=0.4) as m:
        await m.put(HOMR=1)
        assert (m.RBV, m.SEVR, site.stage.position) == (0, 0, -499)


@on_both
async def test_a_long_in_position_time_is_not_stuck(tmp_path, via):
    async with site_with(tmp_path, via).ioc(parameters={"in_position_time": 20_000}) as m:
        await m.put(VAL=1)
        assert (m.RBV, m.SEVR) == (1, 0)


@on_both
async def test_a_search_too_gentle_to_leave_its_switch_says_so(tmp_path, via):
    site = site_with(tmp_path, via, whole_sixteenths=True)
    site.stage.low_switch = -100
    async with site.ioc(parameters={"home_mode": "switch"}, HVEL=0.2) as m:
        await m.put(HOMR=1)
        assert "unable to leave its switch" in m.message


@on_both
async def test_a_search_for_an_index_that_never_comes_is_bounded(tmp_path, via):
    site = site_with(tmp_path, via)
    site.stage.home_mark = -1
    async with site.ioc(options={"home_travel": 2}, parameters={"limit_switches": "none"}) as m:
        await m.put(HOMF=1)
        assert "found nothing" in m.message
        assert 2000 <= site.stage.position < 2300


@on_both
@pytest.mark.parametrize("mode", ["switch", "switch_index", "index"])
async def test_a_search_with_both_switches_active_is_refused(tmp_path, via, mode):
    site = site_with(tmp_path, via, calibration_heeds_switches=False)
    site.device.servo.stuck_switches |= {-1, 1}
    async with site.ioc(parameters={"home_mode": mode}) as m:
        await m.put(HOMF=1)
        assert (m.SEVR, site.stage.travel) == (MAJOR, 0)
        assert "both limit switches are active" in m.message


@on_both
@pytest.mark.parametrize("flagged", [True, False])
@pytest.mark.parametrize(("field", "side"), [("HOMF", 1), ("HOMR", -1)])
async def test_backing_off_a_broken_switch_ends_at_the_other(tmp_path, via, field, side, flagged):
    site = site_with(tmp_path, via, calibration_heeds_switches=False, calibration_sets_move=flagged)
    site.stage.low_switch, site.stage.high_switch = -300, 300
    site.device.servo.stuck_switches.add(side)
    async with site.ioc(parameters={"home_mode": "switch"}, HVEL=2) as m:
        await m.put(**{field: 1})
        assert (m.SEVR, m.CNEN, m.RRBV) == (MAJOR, 1, site.stage.position)
        assert 300 <= -side * site.stage.position < 330
        assert "both limit switches are active" in m.message


@on_both
async def test_backing_off_a_broken_switch_is_bounded_with_no_other(tmp_path, via):
    site = site_with(tmp_path, via)
    parameters = {"home_mode": "switch", "limit_switches": "high"}
    async with site.ioc(parameters=parameters, HVEL=0.5) as m:
        site.device.servo.stuck_switches.add(1)  # since the last poll, so the board backs off
        await m.put(HOMF=1)
        assert (m.SEVR, site.stage.moving) == (MAJOR, False)
        assert -2700 < (first := site.stage.position) < -2500
        assert "high switch is still active" in m.message
        await m.put(HOMF=1)
        assert (m.SEVR, site.stage.position) == (MAJOR, first - 2500)
        assert "still active after 2500 steps" in m.message


@on_both
async def test_a_search_ends_at_the_switch_behind_it_unless_it_began_there(tmp_path, via):
    site = site_with(tmp_path, via)
    site.stage.low_switch, site.stage.high_switch = 200, 1000
    async with site.ioc(parameters={"home_mode": "switch"}, HVEL=0.5) as m:
        await m.put(HOMF=1)
        assert (m.SEVR, site.stage.position) == (0, 999)
        m.send(HOMR=1)
        await until(lambda: site.stage.position < 800)
        site.device.servo.stuck_switches.add(1)
        await m.rest()
        assert (m.SEVR, site.stage.position > 700) == (MAJOR, True)
        assert "swapped" in m.message


@on_both
async def test_flags_that_lag_behind_a_move_do_not_end_it(via):
    async with board(via, move_flag_late_s=0.05) as r:
        status = await go(r, 300)
        assert (status.position, status.fault) == (300, "")


# Limits


@on_both
async def test_a_limit_found_in_the_board_is_not_widened(tmp_path, via):
    site = site_with(tmp_path, via)
    site.device.obey("sposlimit", 700)
    registers = site.device.registers
    async with site.ioc(parameters={"low_limit": -900, "high_limit": 900}) as m:
        assert (registers["neglimit"], registers["poslimit"]) == (-900, 700)
        assert "high_limit = 700" in m.message
        await asyncio.sleep(2)
    async with site.ioc(parameters={"low_limit": -2000, "high_limit": 900}) as m:
        assert (registers["neglimit"], registers["poslimit"]) == (-2000, 700)
        await m.live.set_parameter("high_limit", 800)
        await until(lambda: "high_limit" not in m.message)
        assert registers["poslimit"] == 800


# The line


@pytest.mark.parametrize("address", [0, 3])
@pytest.mark.parametrize("line_end", ["\r", "\r\n"])
@pytest.mark.parametrize("echo", ["\r", "\r\n", ""])
@pytest.mark.parametrize("own_line", [False, True])
async def test_every_layout_of_echoes_and_errors(address, line_end, echo, own_line):
    assumed = {"line_end": line_end, "echo_of_cr": echo, "error_mark_on_own_line": own_line}
    async with board("slcan", {"address": address}, following_error_name="re", **assumed) as r:
        assert "4711" in await r.controller.identify()
        assert (await go(r, 300)).position == 300
        assert "already on (error 1)" in await r.controller.console("pm")
        assert r.controller.link.health.errors == 0
        r.device.faults.loss_rate = 0.1
        for target in range(10):
            await persist(lambda target=target: go(r, target))
            assert (await persist(r.rest)).position == r.stage.position == target


@pytest.mark.parametrize("banner", ["SLCAN V1.35", ""])
async def test_a_stop_reaches_a_board_whose_echo_board_0_garbles(banner):
    async with board("slcan", echoes_collide=True, banner=banner) as first:
        r = await neighbour(first, address=1)
        r.device.assumed = Assumptions(echoes_collide=True)
        r.device.selected = True
        await r.controller.connect()
        await r.controller.mark()
        await r.axis.move(4000, SLOW)
        first.device.power_cycle()
        await asyncio.sleep(0.6)
        await r.axis.stop()
        assert (await r.rest()).position < 1000
        assert first.device.servo.mode == "st"


async def test_probe_finds_boards_that_garble_each_other_s_echo():
    settings = PAIRS["slcan"].settings
    with closing(Links()) as links:
        for address in (0, 2):
            device = Slcan.simulate(settings | {"address": address}, links)
            device.assumed, device.selected = Assumptions(echoes_collide=True), True
        found = await Slcan.probe(settings, links, lambda *_: None)
        assert [one.settings["address"] for one in found] == [0, 2]


@pytest.mark.parametrize("typed", ["se 3", "SE3", "se 0x3"])
async def test_the_console_follows_se(typed):
    async with rig(PAIRS["slcan"], connect=False) as r:
        third = Slcan.simulate(PAIRS["slcan"].settings | {"address": 3}, r.links)
        assert await r.controller.console(typed) == "board 3 is selected"
        assert await r.controller.console("pm") == "done"
        assert (r.device.servo.mode, third.servo.mode) == ("st", "pm")
        await r.controller.console("se 0")
        assert await r.controller.console("ss") == "0"


@on_both
@pytest.mark.parametrize("typed", ["se 3", "se 16", "se", "se three"])
async def test_what_follows_a_failed_se_reaches_no_board(via, typed):
    async with rig(PAIRS[via], connect=False) as r:
        for line in (typed, "pm"):
            with pytest.raises((CommError, Refused)):
                await r.controller.console(line)
        assert r.device.loop_closings == 0
