"""Motion on hardware that reads the manual otherwise, as the motor record shows it."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from drivers.clock import now
from drivers.contract import CommError, PowerLost, Profile
from drivers.smc30.controller import Smc30
from drivers.testing.steps import go
from ioc.motor.fields import Msta, Severity
from tests.drivers.smc30.bench import FAST, PAIR, SLOW, sent, smc30, spoil
from tests.faults.restarts import Site
from tests.ioc.station import motor, until

MUTE = {"answers_while_busy": "nothing"}
SILENT = {"answers_while_busy": "silence"}
LATE = {"acknowledges_when_done": True}
OTHER_RATES = Profile(700, 2000, 301)
while_busy = pytest.mark.parametrize("answers", ["silence", "nothing", "position", "queries"])


@asynccontextmanager
async def axis(readings=None, **configuration):
    async with motor("smc30", **configuration) as m:
        m.device.readings = replace(m.device.readings, **(readings or {}))
        yield m


def site_with(folder, **readings):
    site = Site(folder, "smc30")
    site.device.readings = replace(site.device.readings, **readings)
    return site


def homed(m):
    return bool(int(m.MSTA) & Msta.HOMED)


async def type_in(device, *commands):
    """As another program on the line."""
    for command in commands:
        device.hear(command.encode() + bytes([sum(command.encode()) % 128, 13]))
        await asyncio.sleep(0.05)
        await until(lambda: not device.busy)


# Good hardware


@pytest.mark.parametrize(
    "readings",
    [
        MUTE,
        SILENT,
        LATE,
        LATE | {"acknowledgement": "R"},
        {"counts_in_motion": False},
        {"counts_while_homing": False},
        {"busy_only_in_programs": True},
        {"home_zeroes_at_start": True},
        {"rate_clock_hz": 62_500},
        {"rate_clock_hz": 20_050},
        {"adapter_echoes": True, "signed_position": False},
    ],
    ids=str,
)
async def test_good_moves_and_homing_raise_no_alarm(readings):
    async with axis(readings, VELO=0.3, HVEL=0.4, VBAS=0.1) as m:
        for target in (0.001, 3.9, 3.89, 3):
            await m.put(VAL=target)
            assert (m.RRBV, m.stage.position) == (round(1000 * target),) * 2
        await m.put(HOMR=1)
        assert (m.RBV, m.stage.position, homed(m)) == (0, 0, True)
        assert not any(m.events("SEVR"))
        assert m.stage.travel == pytest.approx(7800, abs=1)


@pytest.mark.parametrize(
    "readings", [MUTE, SILENT, {"stop_gets_busy": True}, {"busy_only_in_programs": True}], ids=str
)
async def test_a_stop_keeps_its_ramp_and_the_home_position(readings):
    async with axis(readings | {"slip_steps": 8}) as m:
        await m.put(VAL=0.5, HOMR=1)
        m.send(VAL=4)
        await asyncio.sleep(0.95)
        m.send(STOP=1)
        await m.rest()
        assert 0 < m.RRBV == m.stage.position < 4000
        assert (m.SEVR, homed(m)) == (0, True)


async def test_a_slow_move_is_not_over_because_f_says_ready():
    async with smc30(busy_only_in_programs=True) as r:
        status = await go(r, 30, Profile(17, 1000))
        assert (status.position, status.high_switch, r.stage.moving) == (30, False, False)


@pytest.mark.parametrize("checksum", [True, False])
@pytest.mark.parametrize("clock_hz", [20_050, 62_500, 921_600])
async def test_rounded_rates_connect_and_still_show_a_restart(clock_hz, checksum):
    async with smc30({"checksum": checksum}, rate_clock_hz=clock_hz) as r:
        for start in (17, 99, 100, 101, 400, 1999):
            await go(r, 0, Profile(2500, 20_000, start))
            assert await r.controller.connect() is True
            await r.controller.mark()
            await go(r, 50, Profile(2500, 20_000, start))
            await go(r, 0, Profile(2500, 20_000, start))
            r.device.power_cycle()
            await asyncio.sleep(1)
            with pytest.raises(PowerLost):
                await r.axis.status()
            assert await r.controller.connect() is False
            assert await r.controller.connect() is False
            assert await r.axis.doubt_restart(await r.axis.status()) == ""
            await r.controller.mark()


@pytest.mark.parametrize("signed", [True, False])
@pytest.mark.parametrize("settings", [{}, {"checksum": False}, {"address": 2}], ids=str)
async def test_an_echo_is_not_a_position(settings, signed):
    async with smc30(settings, adapter_echoes=True, signed_position=signed) as r:
        for target in (500, 1, 2, 1, 0):
            assert (await go(r, target)).position == target == r.stage.position
        assert await r.controller.console("VT") == "T2000"
        r.device.deaf_until = now() + 60
        with pytest.raises(CommError, match="no reply"):
            await r.axis.status()


async def test_with_no_echo_v1_is_position_1():
    async with smc30(signed_position=False) as r:
        assert (await go(r, 1)).position == 1
        assert await r.controller.console("V1") == "V1"


async def test_a_reply_that_does_not_parse_is_shown():
    async with smc30({"checksum": False}) as r:
        spoil(r, "V1", reply=b"POS=12\r", times=99)
        with pytest.raises(CommError, match=r"position \(V1\): unexpected reply .*POS=12"):
            await r.axis.status()


# Searches


@while_busy
async def test_a_search_that_ends_behind_a_pulled_cable_leaves_the_position_unknown(answers):
    async with axis({"answers_while_busy": answers}, options={"home_reverse_position": 5}) as m:
        await m.put(VAL=2)
        m.send(HOMR=1)
        await asyncio.sleep(0.5)
        m.device.faults.unplugged = True
        await until(lambda: not m.stage.moving and m.SEVR)
        m.device.faults.unplugged = False
        await until(lambda: m.controller.supervisor.online)
        assert (m.SEVR, homed(m)) == (Severity.INVALID, False)
        assert "home search" in m.message


@while_busy
@pytest.mark.parametrize("start", [3, 0.7, 0.03, -0.03])
@pytest.mark.parametrize(
    "reading",
    [{"home_zeroes_at_start": True}, {"aborted_home_zeroes": True}, {"counts_while_homing": False}],
    ids=str,
)
async def test_a_stopped_search_that_spoils_the_counter_says_so(answers, start, reading):
    async with axis(reading | {"answers_while_busy": answers}) as m:
        m.stage.home_mark = -3000
        await m.put(VAL=start)
        m.send(HOMR=1)
        await asyncio.sleep(0.5)
        m.send(STOP=1)
        await m.rest()
        assert m.SEVR == Severity.INVALID
        assert "home search" in m.message
        assert "restart" not in m.message


@while_busy
async def test_a_stopped_search_that_kept_count_keeps_the_position(answers):
    async with axis({"answers_while_busy": answers}) as m:
        await m.put(VAL=3)
        m.send(HOMR=1)
        await asyncio.sleep(0.5)
        m.send(STOP=1)
        await m.rest()
        assert (m.SEVR, m.RRBV) == (0, m.stage.position)


async def test_a_failed_search_is_not_called_a_restart():
    async with axis({"aborted_home_zeroes": True}) as m:
        await m.put(VAL=3, HOMF=1)
        assert m.SEVR == Severity.INVALID
        assert "off the sensor" in m.message
        assert "restart" not in m.message


@while_busy
async def test_a_search_that_finds_nothing_is_given_up(answers):
    async with axis({"answers_while_busy": answers}, options={"home_travel": 3}) as m:
        m.stage.high_switch = 1e6
        await m.put(VAL=1, HOMF=1)
        assert "home_travel" in m.message
        assert m.stage.position < 5000
        assert not m.device.busy


@pytest.mark.parametrize("answers", ["nothing", "queries"])
async def test_homing_on_a_switch_with_hysteresis_finds_one_zero(answers):
    readings, zeros = {"switch_hysteresis": 300, "answers_while_busy": answers}, set()
    async with axis(readings, options={"homing": "switch"}, HVEL=0.4) as m:
        m.stage.low_switch = -1000
        for _ in range(3):
            await m.put(HOMR=1)
            assert homed(m)
            zeros.add(m.stage.position - m.RRBV)
    assert zeros == {-1000}


# Stops with no ramp


@while_busy
@pytest.mark.parametrize("cause", ["kill", "switch", "switch behind a pulled cable"])
async def test_a_stop_with_no_ramp_clears_homed_and_says_so(answers, cause):
    async with axis({"answers_while_busy": answers, "slip_steps": 8}) as m:
        await m.put(VAL=0.5, HOMR=1)
        m.stage.high_switch = 2000
        m.send(VAL=4)
        await asyncio.sleep(0.5)
        if cause == "kill":
            await m.live.set_parameter("kill", True)
        elif "cable" in cause:
            m.device.faults.unplugged = True
            await until(lambda: m.SEVR)
            m.device.faults.unplugged = False
        await until(lambda: m.DMOV and m.controller.supervisor.online)
        assert m.stage.position - m.RRBV == 8
        assert not homed(m)
        assert m.message.count("steps may have been lost") == 1


async def test_a_stop_at_the_start_rate_or_at_rest_costs_nothing():
    async with smc30(slip_steps=8) as r:
        r.stage.high_switch = 100
        status = await go(r, 500, Profile(301, 5000, 301))
        assert (status.high_switch, status.jolt, r.stage.position) == (True, "", 100)
        await r.axis.kill()
        assert not (await go(r, 0)).jolt


async def test_a_move_that_st_has_held_for_a_while_clears_homed():
    async with axis({"slip_steps": 8}) as m:
        await m.put(VAL=0.5, HOMR=1)
        m.send(VAL=3)
        for held in (True, False):
            await asyncio.sleep(0.7)
            m.device.indexer.hold(held)
        await m.rest()
        assert (m.RRBV, m.stage.position, homed(m)) == (3000, 3008, False)
        assert "ST" in m.message


# The input ST


@while_busy
async def test_a_move_with_st_low_is_stopped_and_names_it(answers):
    async with axis({"answers_while_busy": answers}) as m:
        m.device.indexer.hold(True)
        await m.put(VAL=1)
        assert m.SEVR >= Severity.MAJOR
        assert "ST" in m.message
        await until(lambda: not m.device.busy, 10)
        m.device.indexer.hold(False)
        await asyncio.sleep(2)
        assert m.stage.travel == 0


@while_busy
async def test_a_stop_while_st_holds_the_move_ends_it_for_good(answers):
    async with axis({"answers_while_busy": answers}) as m:
        m.send(VAL=4)
        await asyncio.sleep(0.5)
        m.device.indexer.hold(True)
        held_at = m.stage.position
        m.send(STOP=1)
        await until(lambda: m.DMOV and m.controller.supervisor.online, 10)
        m.device.indexer.hold(False)
        await asyncio.sleep(2)
        assert m.stage.position == held_at == m.RRBV


# Silence


async def test_silence_is_a_lost_link_once_the_controller_has_answered_in_motion():
    async with axis(MUTE) as m:
        await m.put(VAL=1)
        m.send(VAL=-4)
        await until(lambda: m.stage.moving)
        m.device.faults.unplugged = True
        await until(lambda: m.SEVR == Severity.INVALID, 2)
        assert "may still be moving" in m.message


async def test_silence_that_outlasts_the_move_is_a_lost_link():
    async with smc30(**SILENT) as r:
        await r.axis.move(500, SLOW)
        r.device.faults.unplugged = True
        assert "has not answered" in (await r.axis.status()).note
        with pytest.raises(CommError, match="no reply"):
            await r.rest(20)


async def test_a_stop_that_is_not_heard_until_the_end_is_owned_up_to():
    async with axis(LATE, VELO=0.5) as m:
        m.send(VAL=4)
        await asyncio.sleep(2)
        m.send(STOP=1)
        await until(lambda: "may still be moving" in m.message, 3)
        await until(lambda: m.controller.supervisor.online)
        assert m.RRBV == m.stage.position == 4000


# Restarts


@while_busy
@pytest.mark.parametrize("moves_before", [0, 1])
async def test_no_move_runs_at_the_power_on_rates_beyond_the_first_poll(answers, moves_before):
    async with smc30(answers_while_busy=answers, first_command_garbled=False) as r:
        for _ in range(moves_before):
            await go(r, 300, SLOW)
        r.device.boot_s = 0
        r.device.power_cycle()
        travel = r.stage.travel
        with pytest.raises(PowerLost):
            await r.axis.move(3000, SLOW)
            await r.axis.status()
        await asyncio.sleep(5)
        assert r.stage.travel - travel <= (50 if answers == "queries" and moves_before else 0)


@pytest.mark.parametrize("first_garbled", [False, True])
@pytest.mark.parametrize("search", [False, True])
@pytest.mark.parametrize("delay_ms", range(0, 56, 8))
async def test_a_restart_while_the_rates_are_sent_starts_nothing(delay_ms, search, first_garbled):
    async with smc30(first_command_garbled=first_garbled, **MUTE) as r:
        await go(r, 300, Profile(500, 5000, 301))
        r.device.boot_s = 0.2
        start = r.axis.home(-1, Profile(301, 5000)) if search else r.axis.move(3000, OTHER_RATES)
        asyncio.get_running_loop().call_later(delay_ms / 1000, r.device.power_cycle)
        with pytest.raises(PowerLost):
            await start
            await r.rest()
        assert r.stage.position == pytest.approx(300, abs=20)


async def test_a_controller_that_tells_its_marker_in_motion_is_not_asked_before_a_move():
    async with smc30() as r:
        await go(r, 500)
        sent(r)
        await r.axis.move(1000, FAST)
        assert sent(r) == ["+500"]


@pytest.mark.parametrize("clock_hz", [0, 20_050])
async def test_a_plain_power_cycle_restores_as_often_as_it_happens(tmp_path, clock_hz):
    site = site_with(tmp_path, rate_clock_hz=clock_hz, **MUTE)
    async with site.ioc(VBAS=0.1) as m:
        await m.put(VAL=0.5)
        await asyncio.sleep(1)
    for _ in range(2):
        site.device.power_cycle()
        async with site.ioc() as m:
            assert (m.RBV, m.SEVR) == (0.5, 0)
            site.device.power_cycle()
            await asyncio.sleep(5)
            assert (m.RBV, m.SEVR, site.device.indexer.counter) == (0.5, 0, 500)


@pytest.mark.parametrize(
    ("restart", "commands"),
    [
        (False, ["S200", "+1000", "I1"]),
        (False, ["S100", "R100", "+1000", "I1"]),
        (True, ["F", "+1"]),
        (True, ["F", "T1500", "+1000", "I1"]),
        (True, ["F", "S451", "R200", "+1000"]),
    ],
    ids=str,
)
async def test_no_count_is_restored_or_believed_after_another_program(tmp_path, restart, commands):
    site = site_with(tmp_path)
    async with site.ioc() as m:
        await m.put(VAL=0.5)
        await asyncio.sleep(1)
    if restart:
        site.device.power_cycle()
        await asyncio.sleep(1)
    await type_in(site.device, *commands)
    async with site.ioc() as m:
        assert (m.SEVR, site.device.count_writes) == (Severity.INVALID, 0)


async def test_a_second_connect_does_not_take_its_own_rates_for_a_restart():
    async with smc30() as r:
        await type_in(r.device, "S200", "T1000")
        for _ in range(2):
            assert await r.controller.connect() is False
            assert "rates" in await r.axis.doubt_restart(await r.axis.status())


async def test_a_counter_that_is_zeroed_under_the_ioc_is_not_restored():
    async with axis() as m:
        await m.put(VAL=0.5)
        await type_in(m.device, "I1")
        await asyncio.sleep(3)
        assert (m.SEVR, m.device.count_writes) == (Severity.INVALID, 0)


@pytest.mark.parametrize("start_rate", [17, 99, 101, 399])
async def test_the_released_marker_carries_over_with_its_position(tmp_path, start_rate):
    site = site_with(tmp_path)
    async with site.ioc() as m:
        await m.put(VAL=0.5)
        for key in (memo := m.controller.controller.memo).notes:  # the release saved none
            memo.note(key, None)
        await asyncio.sleep(1)
    await type_in(site.device, f"S{start_rate}")
    async with site.ioc() as m:
        assert (m.RBV, m.SEVR, m.message, site.device.count_writes) == (0.5, 0, "", 0)
        site.device.power_cycle()
        await asyncio.sleep(5)
        assert (m.RBV, m.SEVR, site.device.indexer.counter) == (0.5, 0, 500)


async def test_a_kill_before_connect_counts_as_a_stop_with_no_ramp():
    async with smc30() as r:
        await r.axis.move(4000, FAST)
        successor = Smc30(PAIR.settings, r.links)
        r.axis = successor.add_axis(0)
        await r.axis.kill()
        assert await successor.connect() is True
        assert "no ramp" in (await r.rest()).jolt
