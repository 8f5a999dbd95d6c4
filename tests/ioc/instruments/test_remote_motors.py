"""Instruments over the motors of another IOC."""

import asyncio
from contextlib import closing

import pytest
from pytest import approx

from drivers.clock import now
from drivers.contract import Refused
from ioc.motor.fields import Severity
from ioc.state.keeper import Keeper
from ioc.state.store import Store
from tests.ioc.instruments.afar import SLIT, Wire, connected, near_ioc, remote_slit
from tests.ioc.instruments.hutch import hutch
from tests.ioc.station import until

SLOW = "VELO = 0.5"  # so that the other blade's VELO is borrowed


async def uncertain(wire):
    return (await wire.near.links.get("uncertain")).value


@pytest.mark.parametrize("lag_s", [0, 0.02, 0.7])
async def test_each_move_pulses_dmov_once_however_late_the_events_are(lag_s):
    async with remote_slit(b=SLOW) as (wire, size, centre, p, n):
        wire.event_lag_s = lag_s
        for target, pause_s in [(1, 0), (1, 0), (0.99, 0), (0.5, 2), (0.5, 2), (0.51, 2)]:
            size.log.clear()
            await size.put(VAL=target)
            assert (size.RBV, p.RBV, n.RBV) == approx((target, target / 2, -target / 2))
            assert (p.VELO, p.DMOV, n.DMOV) == (2, 1, 1)
            await asyncio.sleep(pause_s)
            assert (size.events("DMOV"), size.SEVR, size.message) == ([0, 1], 0, "")
            assert (size.RBV, size.VAL) == approx((target, target))
        assert centre.events("DMOV") == []


async def test_a_borrowed_speed_keeps_them_in_step_and_does_not_show():
    async with remote_slit(b=SLOW) as (wire, size, _, p, n):
        moving = size.start(VAL=4)
        await until(lambda: p.RBV > 1)
        assert (p.VELO, wire.near.beamline.remotes["a"].values.speed) == (0.5, 2)
        assert p.stage.position == approx(-n.stage.position, abs=30)
        await moving
        assert (p.VELO, n.events("VELO")) == (2, [])


@pytest.mark.parametrize(("before", "now", "runs_at"), [(0.5, 2, 0.5), (2, 0.25, 0.25)])
async def test_a_speed_that_has_only_just_been_set_counts(before, now, runs_at):
    async with remote_slit(a=f"VELO = {before}", b=SLOW) as (wire, size, _, p, _):
        wire.event_lag_s = 0.05
        p.send(VELO=now)
        moving = size.start(VAL=2)
        await until(lambda: p.RBV > 0.2)
        assert p.VELO == runs_at
        await moving
        assert (p.VELO, size.RBV) == (now, approx(2))


@pytest.mark.parametrize(("base", "after"), [(1, 2), (3, 3)])
async def test_a_borrowed_speed_that_a_new_vbas_has_raised_is_given_back(base, after):
    async with remote_slit(b=SLOW) as (wire, size, _, p, _):
        moving = size.start(VAL=2)
        await until(lambda: p.RBV > 0.2)
        p.send(VBAS=base)
        await moving
        wire.puts.clear()
        await asyncio.sleep(10)
        assert (p.VELO, wire.puts) == (after, [])


async def test_it_starts_unconnected_and_needs_no_recent_fields():
    async with hutch("", a="", b="") as far:
        wire = Wire(far.beamline)
        wire.cut()
        wire.missing = {"SPDB", "IGSET"}
        async with near_ioc(wire) as near:
            size = near["slit:X:SIZE"]
            await asyncio.sleep(1)
            await size.put(VAL=1)
            assert size.SEVR == Severity.INVALID and "a: not connected" in size.message
            wire.mend()
            await connected(near)
            await size.put(VAL=1)
            assert (size.RBV, size.SEVR, size.EGU, size.HLM) == (approx(1), 0, "mm", 8)


@pytest.mark.parametrize(
    ("bar", "reason"),
    [
        ({"DISA": 1}, "disabled"),
        ({"DISP": 1}, "disabled"),
        ({"SET": 1}, "SET mode"),
        ({"SPMG": "Pause"}, "SPMG is Pause"),
        ({"SPMG": "Stop"}, "SPMG is Stop"),
        ({"CNEN": 0}, "power is off"),
        ({"JOGR": 1}, "busy"),
        ({"LLM": -0.4}, "beyond the low limit"),
        ({"LLM": -0.6, "BDST": 0.2}, "backlash"),
    ],
)
async def test_a_motor_that_is_not_ready_refuses_the_whole_move(bar, reason):
    async with remote_slit() as (wire, size, _, _, n):
        n.send(**bar)
        await asyncio.sleep(0.2)
        size.send(VAL=1)
        await asyncio.sleep(0.2)
        assert "Refused by b" in size.message and reason in size.message
        assert (size.SEVR, wire.puts) == (Severity.MAJOR, [])


async def test_set_mode_that_no_event_has_shown_yet_calibrates_nothing():
    async with remote_slit() as (wire, size, _, p, n):
        wire.event_lag_s = 1
        n.send(SET=1)
        await size.put(VAL=1)
        assert "SET mode" in size.message
        assert (n.OFF, n.RBV, p.RBV) == (0, 0, approx(0, abs=0.01))


@pytest.mark.parametrize(
    ("put", "words"),
    [({"STOP": 1}, "Stopped"), ({"SPMG": "Pause"}, "Paused"), ({"OFF": 1}, "offset")],
)
async def test_when_one_is_stopped_all_stop_at_once(put, words):
    async with remote_slit(b=SLOW) as (wire, size, _, p, n):
        wire.completion_lag_s = 3
        moving = size.start(VAL=7)
        await until(lambda: p.RBV > 1.5)
        n.send(**put)
        await asyncio.sleep(0.5)
        assert (p.DMOV, n.MOVN, moving.done()) == (1, 0, False)
        await moving
        assert (size.SEVR, p.VELO) == (Severity.MAJOR, 2)
        assert size.message.startswith("b: ") and words in size.message
        n.send(SPMG="Go")
        await asyncio.sleep(10)
        assert n.DRBV > -2.5 and p.RBV < 2


async def test_a_motor_that_is_sent_elsewhere_goes_on():
    async with remote_slit(b=SLOW) as (_, size, _, p, n):
        moving = size.start(VAL=7)
        await until(lambda: p.RBV > 0.5)
        p.send(VAL=-1)
        await moving
        assert (p.RBV, p.VELO, size.SEVR) == (-1, 2, Severity.MAJOR)
        assert "taken over" in size.message and n.RBV > -0.7


async def test_a_completion_is_not_believed():
    async with remote_slit() as (wire, size, _, p, n):
        n.stage.low_switch = -500
        await size.put(VAL=4)
        assert size.SEVR == Severity.MAJOR and "limit switch" in size.message
        await size.put(VAL=5)
        assert "Refused by b: it is on its low limit switch" in size.message
        wire.ignored = {"VAL"}
        await size.put(VAL=0)
        assert size.SEVR == Severity.MAJOR and "short of" in size.message and p.RBV > 0.4


async def test_our_own_stop_or_new_target_leaves_no_alarm_on_a_strict_motor():
    async with remote_slit(a="strict = true", b=f"strict = true\n{SLOW}") as (_, size, _, p, n):
        size.send(VAL=4)
        await until(lambda: p.RBV > 0.5)
        size.send(VAL=6)
        await until(lambda: p.RBV > 1)
        size.send(STOP=1)
        await size.rest()
        assert (p.events("SEVR"), n.events("SEVR"), p.VELO) == ([], [], 2) and p.RBV < 1.2


async def test_a_put_that_never_completes_is_bounded_and_not_repeated():
    async with remote_slit() as (wire, size, _, _, _):
        wire.completion_lag_s = 3600
        await size.put(VAL=1)
        assert size.SEVR == Severity.MAJOR and "Overdue" in size.message
        wire.puts.clear()
        await size.put(VAL=2)
        assert "has still not completed" in size.message and wire.puts == []


async def test_a_motor_that_ignores_its_stop_is_lost_until_it_rests():
    async with remote_slit(a="VELO = 0.1", b="VELO = 0.1") as (wire, size, _, p, _):
        wire.ignored = {"STOP"}
        moving = size.start(VAL=4)
        await until(lambda: p.RBV > 0.1)
        size.send(STOP=1)
        await moving
        await asyncio.sleep(0.1)
        assert (size.SEVR, p.DMOV, await uncertain(wire)) == (Severity.INVALID, 0, 2)
        assert "does not obey a stop" in size.message
        await connected(wire.near)
        assert (size.RBV, await uncertain(wire)) == (approx(4), 0)


@pytest.mark.parametrize("silent", [False, True])
async def test_a_stop_and_a_speed_are_delivered_on_reconnection(silent):
    async with remote_slit(b="VELO = 0.2") as (wire, size, _, p, n):
        moving = size.start(VAL=8)
        await until(lambda: p.RBV > 0.2)
        wire.silent, lost_at = silent, now()
        if not silent:
            wire.cut()
        await moving
        assert now() - lost_at < (4.5 if silent else 0.1)
        await asyncio.sleep(1.5)
        assert (size.SEVR, await uncertain(wire), p.DMOV) == (Severity.INVALID, 2, 0)
        wire.silent = False
        wire.mend()
        await connected(wire.near)
        await wire.far.rest()
        await wire.near.rest()
        assert (p.VELO, await uncertain(wire)) == (2, 0)
        assert size.RBV == approx(p.RBV - n.RBV) == size.VAL and size.RBV < 4


@pytest.mark.parametrize("started_here", [True, False])
async def test_every_lamp_above_a_motor_lost_in_motion_says_that_it_may_be_moving(started_here):
    async def lamps():
        names = ("slit:State", "slit:X:SIZE-State", "slit:X:CENTRE-State")
        return {(await wire.near.links.get(name)).value for name in names}

    async with remote_slit(a="VELO = 0.2") as (wire, size, _, p, _):
        assert await lamps() == {"At rest"}
        (size if started_here else p).send(VAL=3)
        await until(lambda: p.RBV > 0.2)
        wire.cut()
        await asyncio.sleep(1)
        assert (p.MOVN, await lamps()) == (1, {"May be moving"})
        wire.mend()
        await connected(wire.near)
        await wire.far.rest()
        await wire.near.rest()
        assert not await lamps() & {"May be moving", "Offline", "Moving"}


async def test_what_others_did_during_an_outage_is_left_alone():
    async with remote_slit(b=SLOW) as (wire, size, _, p, _):
        size.send(VAL=8)
        await until(lambda: p.RBV > 0.2)
        wire.cut()
        p.send(VELO=0.7, VAL=-2)
        await asyncio.sleep(1)
        wire.mend()
        await wire.far.rest()
        assert (p.RBV, p.VELO) == (-2, 0.7)


async def test_a_borrowed_speed_that_a_restart_restores_is_given_back_again():
    async with remote_slit(b=SLOW) as (wire, size, _, p, _):
        await size.put(VAL=1)
        wire.cut()
        await asyncio.sleep(1)
        p.send(VELO=0.5)
        wire.mend()
        await until(lambda: p.VELO == 2)


async def test_a_speed_that_cannot_be_given_back_now_is_given_back_later():
    async with remote_slit(b=SLOW) as (_, size, _, p, _):
        moving = size.start(VAL=1)
        await until(lambda: p.RBV > 0.1)
        p.send(DISP=1)
        await moving
        assert p.VELO == 0.5
        p.send(DISP=0)
        await until(lambda: p.VELO == 2)


@pytest.mark.parametrize(("meanwhile", "after"), [({}, 2), ({"VELO": 1}, 1)])
async def test_a_speed_is_given_back_after_our_crash(tmp_path, meanwhile, after):
    async with hutch("", a="", b=SLOW) as far:
        p, wire = far["a"], Wire(far.beamline)
        with closing(Store(tmp_path / "state.sqlite")) as store:
            async with near_ioc(wire, keeper=Keeper(store)) as near:
                await connected(near)
                near["slit:X:SIZE"].send(VAL=4)
                await until(lambda: p.VELO == 0.5)
        p.send(**meanwhile)
        with closing(Store(tmp_path / "state.sqlite")) as store:
            async with near_ioc(wire, keeper=Keeper(store)) as near:
                await connected(near)
                await asyncio.sleep(1)
                assert (p.VELO, store.state["ca://a"].memo) == (after, {})


async def test_no_speed_is_borrowed_that_cannot_be_saved():
    class FullDisk(Keeper):
        async def secure(self):
            raise Refused("the disk is full")

    async with remote_slit(FullDisk(), b=SLOW) as (_, size, _, p, n):
        await size.put(VAL=1)
        assert "the disk is full" in size.message
        assert (p.events("VELO"), p.RBV, n.RBV) == ([], 0, approx(0, abs=0.01))


async def test_an_orderly_exit_stops_what_we_set_going_and_nothing_else():
    async with remote_slit(b=SLOW) as (wire, size, _, p, n):
        size.send(VAL=8)
        await until(lambda: p.RBV > 0.2)
        await wire.near.beamline.shut_down()
        assert (p.DMOV, n.DMOV, p.VELO) == (1, 1, 2) and p.RBV < 0.5
        assert size.DMOV and "shutting down" in size.message
    async with remote_slit() as (wire, size, _, p, n):
        size.send(VAL=8)
        await until(lambda: p.RBV > 0.2)
        p.send(VAL=3)
        await asyncio.sleep(0.02)
        await wire.near.beamline.shut_down()
        await p.rest()
        assert p.RBV == 3


async def test_it_follows_a_motor_that_moves_by_itself_and_can_stop_it():
    async with remote_slit() as (wire, size, centre, p, _):
        await p.put(VAL=1)
        await wire.near.rest()
        assert (size.VAL, centre.RBV, size.events("DMOV")) == (1, approx(0.5), [0, 1])
        p.send(VAL=4)
        await until(lambda: size.RBV > 1.5)
        size.send(STOP=1)
        await p.rest()
        assert p.RBV < 2


async def test_a_rule_and_a_positioner_share_a_motor_with_an_instrument():
    more = """
[instruments.blade]
type = "positioner"
motors = ["ca://a"]
tolerance = 0.01
positions = { In = 0, Out = 1 }
[rules.narrow]
motors = { size = "slit:X:SIZE", a = "ca://a" }
require = "size < 3 and a > -1"
"""
    async with hutch("", a="", b="") as far, near_ioc(Wire(far.beamline), SLIT + more) as near:
        await connected(near)
        size = near["slit:X:SIZE"]
        await near.links.put("blade:SELECT", "Out")
        await near.rest()
        assert ((await near.links.get("blade:POSITION")).text, size.VAL) == ("Out", 1)
        await size.put(VAL=4)
        assert "narrow" in size.message and far["a"].RBV == 1
        await size.put(VAL=2)
        assert (size.RBV, size.SEVR) == (approx(2), 0)


async def test_a_motor_that_powers_itself_is_not_refused_for_being_off():
    async with remote_slit(a="auto_power = true") as (wire, _, _, p, n):
        await p.put(CNEN=0)
        await n.put(CNEN=0)
        await asyncio.sleep(0.2)
        a, b = wire.near.beamline.remotes.values()
        assert a.objection(1) is None and "power is off" in str(b.objection(1))
