"""Motion, stops and power on a card that is less kind than the usual simulator."""

import asyncio
from dataclasses import replace
from pathlib import Path

import pytest

from drivers.contract import Refused
from drivers.links.link import Links
from drivers.sm32.sim.motor import MM_POS, Mc
from drivers.testing.steps import FAST, SLOW, go, restarted
from ioc.config.loader import load
from ioc.motor.fields import Msta, Severity
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from tests.drivers.rig import Pair, rig
from tests.drivers.sm32.pairs import MOTOR, PAIRS
from tests.drivers.sm32.world import send
from tests.faults.restarts import Site
from tests.ioc.station import Motor, describe, motor, started, until

PAIR = PAIRS["sm32"]
NO_LIMITS = {"DHLM": 0, "DLLM": 0}


def beamline_with(axis_settings=MOTOR, controller=None, **fields):
    described = describe("sm32", **fields)
    axes = tuple(replace(axis, parameters=axis_settings) for axis in described.axes)
    controllers = {"rack": replace(described.controllers["rack"], **(controller or {}))}
    described = replace(described, axes=axes, controllers=controllers)
    return LiveBeamline(described, Keeper(), Links(), simulate=True)


def without(key):
    return {name: value for name, value in MOTOR.items() if name != key}


def suspend_host(seconds):
    """No callback of the IOC runs meanwhile, while the card's time goes on."""
    asyncio.get_running_loop()._clock.time += seconds


def is_on(device, channel=0):
    return bool(device.motors[channel].values[Mc.Power])


# Searches


@pytest.mark.parametrize("homing", ["auto", "switch"])
@pytest.mark.parametrize("switch_mode", [None, "none", "1"])
async def test_a_search_with_no_switch_ahead_is_refused(switch_mode, homing):
    settings = MOTOR | {"switch_mode": switch_mode} if switch_mode else without("switch_mode")
    async with started(beamline_with(settings, options={"homing": homing})) as beamline:
        m = Motor(beamline)
        await m.put(HOMF=1)
        assert (m.stage.starts, m.DMOV) == (0, 1)
        assert "switch" in m.message


async def test_the_shipped_rotation_neither_homes_nor_jogs_for_ever():
    example = load(Path(__file__).parents[3] / "db/sm32.toml")
    async with started(LiveBeamline(example, Keeper(), Links(), simulate=True)) as beamline:
        m = Motor(beamline, "BL1:sample_phi")
        await m.put(HOMF=1)
        assert m.stage.starts == 0
        await m.put(VAL=160)
        m.send(JOGF=1)
        await asyncio.sleep(1)
        await m.rest()
        assert 170 < m.RBV <= 180


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("pressed", [False, True], ids=["dead", "stuck"])
async def test_a_search_for_a_broken_switch_is_bounded(play, blind, pressed):
    play(reads_abort_homing=blind)
    async with motor("sm32", options={"home_travel": 3}) as m:
        m.device.motors[0].stick_switch(2, pressed)
        m.device.motors[0].stick_switch(1, False)
        await m.put(HOMF=1)
        assert (m.stage.moving, int(m.MSTA) & Msta.HOMED) == (False, 0)
        assert m.SEVR >= Severity.MAJOR
        assert m.stage.travel < 3500


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize(("field", "number", "side"), [("HOMF", 2, 1), ("HOMR", 1, -1)])
async def test_backing_off_a_broken_switch_ends_at_the_other(play, blind, field, number, side):
    play(reads_abort_homing=blind)
    async with motor("sm32", HVEL=2) as m:
        m.stage.low_switch, m.stage.high_switch = -300, 300
        m.device.motors[0].stick_switch(number, True)
        await until(lambda: m.HLS or m.LLS)
        await m.put(**{field: 1})
        assert (m.SEVR, m.RRBV) == (Severity.MAJOR, m.stage.position)
        assert 300 <= -side * m.stage.position < 330
        assert "both limit switches are active" in m.message


async def test_a_switch_that_breaks_during_a_search_is_left_only_up_to_the_other():
    async with motor("sm32", HVEL=2) as m:
        m.stage.low_switch = -300
        put = m.start(HOMF=1)
        await until(lambda: m.stage.position > 100)
        m.device.motors[0].stick_switch(2, True)
        await put
        assert (m.SEVR, m.RRBV) == (Severity.MAJOR, m.stage.position)
        assert -330 < m.stage.position <= -300
        assert "both limit switches are active" in m.message


async def test_a_search_ends_at_the_switch_of_the_other_direction():
    async with motor("sm32") as m:
        m.device.motors[0].low_switch_number = 2
        await m.put(HOMF=1)
        assert 5000 <= m.stage.position < 5200
        assert (m.SEVR, int(m.MSTA) & Msta.HOMED) == (Severity.MAJOR, 0)
        assert "check SwitchMode" in m.message


@pytest.mark.parametrize("start", [0, 5100], ids=["from afar", "from the switch"])
@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("state", [8, 9, 1, 3])
async def test_a_search_is_left_to_turn_round_whatever_state_says(play, state, blind, start):
    play(back_off_state=state, reads_abort_homing=blind)
    parameters = {"max_acceleration": 5}
    async with motor("sm32", {"home_forward_position": 4.999}, parameters) as m:
        m.stage.push_to(start)
        await m.put(HOMF=1)
        assert (m.SEVR, m.RRBV, m.stage.position) == (0, 4999, 4999), m.message


async def test_a_search_aborted_near_an_old_switch_position_has_found_nothing():
    async with rig(PAIR, axis_settings={"max_acceleration": 1}) as r:
        await r.axis.home(-1, SLOW)
        await asyncio.sleep(0.1)
        send(r.device, Break=0)
        assert not (await r.rest()).homed


# What outlives the IOC


@pytest.mark.parametrize("start", ["JOGF", "HOMF", "VAL"])
async def test_an_ioc_that_comes_back_with_other_microsteps_brakes_first(tmp_path, start):
    site = Site(tmp_path, "sm32")
    async with site.ioc(**NO_LIMITS) as m:
        m.send(**{start: 4 if start == "VAL" else 1})
        await until(lambda: m.RBV > 0.1)
    async with site.ioc(parameters={"microsteps": 4}, **NO_LIMITS) as m:
        assert not site.stage.moving
        assert site.device.motors[0].values[Mc.StepWidth] == 4
        assert (m.DMOV, m.controller.supervisor.message) == (1, "")


@pytest.mark.parametrize("channel", [0, 2], ids=["in use", "left out"])
@pytest.mark.parametrize("start", ["jog", "home"])
async def test_a_run_with_no_end_is_ended_though_no_saved_state_tells_of_it(start, channel):
    async with rig(PAIR, connect=False) as first:
        axis = first.controller.add_axis(channel, MOTOR) if channel else first.axis
        await first.controller.connect()
        await first.controller.mark()
        await getattr(axis, start)(1, SLOW)
        async with restarted(first, PAIR) as r:
            assert await r.controller.connect() is True
            assert not r.device.stages[channel].moving


@pytest.mark.parametrize("change", [{"microsteps": 4}, {"power": False}, {"voltage": 3.0}])
async def test_a_move_is_braked_for_a_setting_that_needs_rest(change):
    async with rig(PAIR) as first:
        await first.axis.move(4000, SLOW)
        async with restarted(first, PAIR, axis_settings=MOTOR | change) as r:
            await r.controller.connect()
            assert not r.stage.moving
            assert [await r.axis.get(name) for name in change] == list(change.values())


async def test_the_watchdog_is_not_disarmed_over_a_running_motor():
    async with rig(PAIR) as r:
        await r.axis.jog(1, SLOW)
        await r.controller.release()
        await asyncio.sleep(2.5)
        assert not r.stage.moving


# The watchdog


@pytest.mark.parametrize(
    ("controller", "fields"), [({}, {"DLY": 2.5}), ({"moving_poll_s": 3.0}, {"VELO": 0.2})]
)
async def test_a_healthy_ioc_never_trips_the_watchdog(controller, fields):
    async with started(beamline_with(controller=controller, **fields)) as beamline:
        m = Motor(beamline)
        for target in (2, 0):
            await m.put(VAL=target)
            assert (m.RBV, m.SEVR, m.message) == (target, 0, "")
        assert (m.device.answer(0, Mc.Error), m.device.motors[0].switch_ons) == (0, 1)


async def test_keeping_alive_does_not_abort_three_searches(play):
    play(reads_abort_homing=True)
    async with motor("sm32", count=3) as m:
        motors = [Motor(m.beamline, name) for name in ("m1", "m2", "m3")]
        await asyncio.gather(*(each.put(HOMF=1) for each in motors))
        assert all(int(each.MSTA) & Msta.HOMED for each in motors)


@pytest.mark.parametrize("cuts_power", [False, True])
async def test_a_move_that_the_watchdog_ends_is_logged_and_not_retried(play, cuts_power, caplog):
    play(errors_cut_power=cuts_power)
    async with motor("sm32", VELO=0.5) as m:
        put = m.start(VAL=3)
        await until(lambda: m.RBV > 0.2)
        suspend_host(2.6)
        await put
        await asyncio.sleep(5)
        assert (m.SEVR, m.stage.starts, m.device.motors[0].switch_ons) == (Severity.MAJOR, 1, 1)
        assert m.RRBV == m.stage.position < 2000
        assert "watchdog" in m.message
        assert "SM32 card 0: the watchdog halted the motors" in caplog.text
        await m.put(VAL=0)
        assert (m.stage.position, m.SEVR, m.message) == (0, 0, "")


async def test_a_trip_that_a_neighbour_has_cleared_still_ends_the_move():
    async with rig(PAIR, connect=False) as r:
        other = r.controller.add_axis(1, MOTOR)
        await r.controller.connect()
        await r.controller.mark()
        await r.axis.move(4000, SLOW)
        await asyncio.sleep(3)
        await other.move(10, FAST)
        assert "watchdog" in (await r.rest()).cut_short


async def test_a_saved_choice_not_to_clear_the_watchdog_holds_after_a_crash(tmp_path):
    site = Site(tmp_path, "sm32")
    async with site.ioc() as m:
        await m.controller.set_parameter("auto_clear_watchdog", False)
        await asyncio.sleep(1)
    await asyncio.sleep(3)
    async with site.ioc() as m:
        await m.put(VAL=1)
        assert (site.stage.starts, site.device.motors[0].switch_ons) == (0, 1)
        assert "ClearErrors" in m.message


# Stops


async def test_a_jog_stays_stopped_on_a_card_that_goes_back_to_f(play):
    play(break_keeps_f=True)
    async with motor("sm32", **NO_LIMITS) as m:
        m.send(JOGF=1)
        await until(lambda: m.RBV > 0.1)
        m.send(STOP=1)
        await asyncio.sleep(0.2)
        assert (m.stage.moving, m.DMOV, m.SEVR, is_on(m.device)) == (False, 1, 0, True)


@pytest.mark.parametrize("start", ["VAL", "HOMF"])
async def test_a_motor_that_ignores_break_is_switched_off_and_stays_off(tmp_path, start):
    site = Site(tmp_path, "sm32")
    async with site.ioc(CNEN="Enable", VELO=0.5) as m:
        m.start(**{start: 4 if start == "VAL" else 1})
        await until(lambda: m.RBV > 0.1)
        site.device.motors[0].obeys_break = False
        m.send(STOP=1)
        await asyncio.sleep(1)
        assert not site.stage.moving
        if start == "HOMF":  # any other command ends a search
            assert is_on(site.device)
            return
        assert (m.CNEN, m.SEVR) == (0, Severity.INVALID)
    async with site.ioc(CNEN="Enable", VELO=0.5) as m:
        await asyncio.sleep(1)
        assert not is_on(site.device)
        assert "would not stop" in m.message


async def test_a_long_ramp_is_not_cut_by_an_escalation():
    async with rig(PAIR, axis_settings={"max_acceleration": 1}) as r:
        await r.axis.jog(1, FAST)
        await asyncio.sleep(1.5)
        await r.axis.kill()
        status = await r.rest()
        assert (status.enabled, status.doubt, status.position) == (True, "", r.stage.position)


@pytest.mark.parametrize("vouched", [False, True])
@pytest.mark.parametrize("by", ["stop", "switch"])
async def test_braking_more_steeply_than_anyone_chose_clears_homed(by, vouched):
    settings = MOTOR if vouched else without("max_acceleration")
    async with started(beamline_with(settings, ACCL=1, **NO_LIMITS)) as beamline:
        m = Motor(beamline)
        await m.put(HOMR=1, VAL=1)
        assert int(m.MSTA) & Msta.HOMED
        put = m.start(VAL=20)
        if by == "stop":
            await until(lambda: m.RBV > 3)
            m.send(STOP=1)
        await put
        assert bool(int(m.MSTA) & Msta.HOMED) == vouched
        assert ("braked at 25 Hz/ms" in m.message) != vouched


# Power


@pytest.mark.parametrize("off", [{"CNEN": "Disable"}, {"parameters": {"power": False}}])
async def test_what_is_configured_off_is_never_on(tmp_path, off):
    site = Site(tmp_path, "sm32")
    for _ in range(2):
        async with site.ioc(count=1, **off) as m:
            site.device.power_cycle()
            await asyncio.sleep(5)
            site.device.short_supply()
            site.device.short_supply(False)
            await m.controller.set_parameter("clear_errors", True)
            assert (m.CNEN, site.device.motors[0].switch_ons) == (0, 0)


async def test_switching_off_by_the_parameter_outranks_an_earlier_cnen(tmp_path):
    site = Site(tmp_path, "sm32")
    async with site.ioc(CNEN="Enable") as m:
        await m.live.set_parameter("power", False)
        await asyncio.sleep(1)
    async with site.ioc(CNEN="Enable") as m:
        await asyncio.sleep(1)
        assert (m.CNEN, site.device.motors[0].switch_ons) == (0, 1)


@pytest.mark.parametrize("moving", [False, True])
async def test_a_power_stage_that_trips_stays_off_until_it_is_enabled(tmp_path, moving):
    site = Site(tmp_path, "sm32")
    card = site.device.motors[0]
    async with site.ioc(CNEN="Enable") as m:
        if moving:
            m.start(VAL=4)
            await until(lambda: m.RBV > 1)
        card.trip()
        await asyncio.sleep(5)
        assert (m.CNEN, m.SEVR) == (0, Severity.INVALID if moving else Severity.MAJOR)
        site.device.faults.unplugged = True
        await asyncio.sleep(5)
        site.device.faults.unplugged = False
        await asyncio.sleep(5)
    site.device.power_cycle()
    async with site.ioc(CNEN="Enable") as m:
        await asyncio.sleep(1)
        assert card.switch_ons == 1
        assert "stays off" in m.message
        await m.put(CNEN=1)
        assert is_on(site.device)
        assert "stays off" not in m.message


async def test_an_error_that_cuts_the_power_and_so_clears_itself_is_not_missed(play):
    play(errors_cut_power=True, errors_clear_when_off=True)
    async with motor("sm32") as m:
        put = m.start(VAL=4)
        await until(lambda: m.RBV > 1)
        m.device.short_supply()
        m.device.short_supply(False)
        await put
        assert (m.SEVR, m.stage.starts, is_on(m.device)) == (Severity.INVALID, 1, False)


async def test_no_motor_is_switched_on_into_an_emergency_stop(tmp_path):
    site = Site(tmp_path, "sm32")
    site.device.short_supply()
    async with site.ioc() as m:
        assert site.device.motors[0].switch_ons == 0
        site.device.short_supply(False)
        await m.controller.set_parameter("clear_errors", True)
        await m.put(VAL=1)
        assert (site.stage.position, m.SEVR) == (1000, 0)


@pytest.mark.parametrize("moves", [False, True])
async def test_steps_counted_with_no_supply_are_not_believed(play, moves):
    play(counts_without_supply=True)
    async with motor("sm32") as m:
        await m.put(VAL=0.1)
        await asyncio.sleep(5)
        m.device.pull_supply()
        if moves:
            await m.put(VAL=0.11)
        await asyncio.sleep(3)
        assert m.stage.position == 100
        assert m.SEVR == (Severity.MAJOR if m.RRBV == 100 else Severity.INVALID)


# Storing


@pytest.mark.parametrize("console", [False, True])
async def test_no_speed_is_stored_and_every_mode_is_given_back(console):
    async with rig(PAIR) as r:
        await go(r, 50)
        await r.axis.enable(False)
        send(r.device, 1, PosMode=MM_POS, AbsRel=1)
        send(r.device, 2, F=700)
        before = [dict(each.values) for each in r.device.motors[:2]]
        if console:
            async with restarted(r, Pair("sm32", {})) as tool:
                await tool.controller.console("mcStoreCfg 87654321")
        else:
            await r.controller.set("store_config", True)
        assert r.device.stores == 1
        assert [each.stored[Mc.F] for each in r.device.motors] == [0, 0, 0]
        assert [each.values for each in r.device.motors[:2]] == before
        assert r.device.answer(0, Mc.Watchdog) == 2000


async def test_the_console_says_why_it_cannot_store():
    async with rig(PAIR) as r:
        with pytest.raises(Refused, match="switched off"):
            await r.controller.console("mcStoreCfg 87654321")
