"""The ways in which derived axes have gone wrong elsewhere."""

import asyncio

import pytest
from pytest import approx

from drivers.clock import now
from ioc.channels.sender import Client, Sender
from ioc.motor.fields import Condition, Severity
from tests.ioc.instruments.hutch import MONO, MONO_AXES, hutch, slit
from tests.ioc.station import until

PAIRS = [("a", "b"), ("s", "t"), ("x", "a")]


async def test_the_other_axis_does_not_drift():
    async with slit() as (_, size, centre, p, n):
        await size.put(VAL=0.0013)
        for step in range(60):
            await centre.put(VAL=step * 0.00037)
        await centre.put(VAL=0)
        assert (p.VAL, n.VAL, size.VAL) == (0.00065, -0.00065, 0.0013)


@pytest.mark.parametrize(("plus", "minus"), PAIRS)
@pytest.mark.parametrize("apart_s", [None, 0, 0.003, 0.3])
async def test_gap_and_centre_together_both_arrive(plus, minus, apart_s):
    async with slit("", plus, minus) as (_, size, centre, p, n):
        first = size.start(VAL=2)
        if apart_s is not None:
            await asyncio.sleep(apart_s)
        await asyncio.gather(first, centre.start(VAL=-2))
        assert (p.stage.position, n.stage.position) == approx((-1000, -3000), abs=1)
        for axis in (size, centre):
            assert (axis.events("DMOV"), axis.SEVR, axis.message) == ([0, 1], 0, "")


async def test_a_new_target_in_flight_fails_no_other_axis():
    async with slit() as (h, size, centre, p, n):
        size.send(VAL=4)
        moving = centre.start(VAL=1)
        await asyncio.sleep(0.5)
        size.send(VAL=0.2)
        await moving
        await h.rest()
        assert (p.stage.position, n.stage.position, size.SEVR, centre.SEVR) == (1100, 900, 0, 0)


async def test_dmov_pulses_once_after_the_last_readback_also_for_a_null_move():
    async with slit(a="BDST = 0.1") as (_, size, centre, _, _):
        for target in (-1, -1):
            size.log.clear()
            await size.put(VAL=target)
            assert size.events("DMOV") == [0, 1]
            assert size.log[-1] == ("DMOV", 1)
            assert size.RBV == approx(-1)
        assert centre.events("DMOV") == []


@pytest.mark.parametrize(("keys", "target"), [("DLLM = -1", 2.2), ("DLLM = -1\nBDST = 0.2", 1.8)])
async def test_every_target_is_checked_before_any_motor_starts(keys, target):
    async with slit(b=keys) as (_, size, _, p, n):
        await size.put(VAL=target)
        assert size.message.startswith("Refused by b: ")
        assert (size.LVIO, size.SEVR, size.VAL) == (1, Severity.MAJOR, 0)
        assert (p.events("DMOV"), n.events("DMOV")) == ([], [])
        await size.put(VAL=size.HLM)
        assert (size.SEVR, size.RBV) == (0, approx(target - 0.2))


@pytest.mark.parametrize(
    ("bar", "reason"),
    [
        ({"DISA": 1}, "disabled"),
        ({"DISP": 1}, "disabled"),
        ({"SET": 1}, "SET mode"),
        ({"SPMG": "Pause"}, "SPMG is Pause"),
        ({"CNEN": 0}, "power is off"),
        ({"VELO": 0}, "VELO is 0"),
        ({"JOGR": 1}, "busy"),
    ],
)
@pytest.mark.parametrize("request_", [{"VAL": 1}, {"JOGF": 1}])
async def test_a_motor_that_is_not_ready_refuses_the_whole_move(bar, reason, request_):
    async with slit() as (_, size, _, p, n):
        n.send(**bar)
        await asyncio.sleep(0.2)
        size.send(**request_)
        await asyncio.sleep(1)
        assert "Refused by b" in size.message
        assert reason in size.message
        assert (size.SEVR, p.stage.position) == (Severity.MAJOR, 0)


async def test_the_limits_follow_the_other_setpoint():
    async with slit() as (_, size, centre, p, _):
        assert (size.LLM, size.HLM, centre.LLM, centre.HLM) == (-8, 8, -4, 4)
        moving = centre.start(VAL=3)
        await size.put(VAL=3)
        assert "Refused by a: Target 4.5 mm is beyond the high limit" in size.message
        await moving
        await size.put(VAL=1)
        assert (size.LLM, size.HLM, centre.LLM, centre.HLM) == (-2, 2, -3.5, 3.5)
        await p.put(HLM=3.75)
        await until(lambda: size.HLM == 1.5)


@pytest.mark.parametrize("puts", [{"VAL": 2}, {"SET": 1, "VAL": 2, "SUSE": 1}, {"OFF": 1.5}])
async def test_it_follows_a_motor_that_is_moved_or_set_by_itself(puts):
    async with slit() as (h, size, centre, p, n):
        await size.put(VAL=1)
        await p.put(**puts)
        await h.rest()
        assert (size.VAL, size.RBV, centre.VAL, centre.RBV) == approx((2.5, 2.5, 0.75, 0.75))
        await centre.put(VAL=0)
        assert (p.RBV, n.RBV) == (1.25, -1.25)


async def test_it_follows_a_motor_that_is_homed_and_does_not_stop_it():
    async with slit(a="home_forward_position = 5") as (h, size, _, p, _):
        await size.put(HLM=1)
        await p.put(HOMF=1)
        await h.rest()
        assert (p.SEVR, size.events("DMOV"), size.VAL) == (0, [0, 1], approx(p.RBV))
        assert p.RBV > 4


async def test_an_aborted_target_does_not_resume_with_the_next_move():
    async with slit() as (h, size, centre, _, _):
        size.send(VAL=6)
        await asyncio.sleep(0.5)
        size.send(STOP=1)
        await h.rest()
        reached = size.RBV
        assert (size.VAL, size.SEVR) == (reached, Severity.MAJOR)
        await centre.put(VAL=1)
        assert size.RBV == approx(reached, abs=0.002)
        assert 1 < reached < 3


@pytest.mark.parametrize(("plus", "minus"), PAIRS)
async def test_jogs_and_stops_of_the_centre_do_not_drift_the_gap(plus, minus):
    async with slit("", plus, minus) as (h, size, centre, p, n):
        await size.put(VAL=0.2, JVEL=1)
        for go, stop in [({"JOGF": 1}, {"JOGF": 0}), ({"VAL": 3}, {"STOP": 1})] * 2:
            centre.send(**go)
            await asyncio.sleep(0.25)
            centre.send(**stop)
            await h.rest()
            assert (size.VAL, centre.VAL) == (0.2, centre.RBV)
        await centre.put(VAL=0)
        assert (p.stage.position, n.stage.position) == approx((100, -100), abs=1)


async def test_a_stop_of_the_wavelength_gives_up_the_energy_too():
    async with hutch(MONO, **MONO_AXES) as h:
        energy, wavelength = h("mono:ENERGY", "mono:WAVELENGTH")
        await energy.put(VAL=10)
        wavelength.send(VAL=2)
        await asyncio.sleep(1)
        wavelength.send(STOP=1)
        await h.rest()
        assert energy.VAL == approx(energy.RBV, abs=1e-4)
        assert 7 < energy.VAL < 9.5


MISHAPS = {
    "Stopped by STOP": lambda m: m.send(STOP=1),
    "Paused": lambda m: m.send(SPMG="Pause"),
    "being disabled": lambda m: m.send(DISA=1),
    "limit switch": lambda m: None,
    "Following error": lambda m: m.stage.jam(True),
    "out of reach": lambda m: setattr(m.device.faults, "unplugged", True),
}


@pytest.mark.parametrize("words", MISHAPS)
async def test_if_one_motor_fails_all_stop_and_the_alarm_names_it(words):
    async with slit("", "a", "s") as (_, size, _, p, n):
        n.stage.low_switch = -1200 if words == "limit switch" else -5000
        moving = size.start(VAL=7)
        await asyncio.sleep(0.4)
        MISHAPS[words](n)
        await asyncio.wait_for(moving, 2)
        assert size.SEVR >= Severity.MAJOR
        assert "s: " in size.message
        assert size.message.count(words) == 1
        await p.rest()
        assert (p.SEVR, p.stage.moving) == (0, False)
        assert p.stage.position < 2000


async def test_a_motor_that_a_client_takes_over_goes_on_and_the_others_stop():
    async with slit() as (_, size, _, p, n):
        moving = size.start(VAL=7)
        await asyncio.sleep(0.3)
        n.send(VAL=1)
        await moving
        assert "b: Taken over" in size.message
        assert (n.stage.position, size.SEVR, size.events("DMOV")) == (1000, Severity.MAJOR, [0, 1])
        assert p.stage.position < 1000
        assert size.VAL == approx(p.RBV - 1)


async def test_a_lost_motor_comes_back_and_nothing_moves_by_itself():
    async with slit("", "a", "s") as (h, size, centre, p, n):
        size.send(VAL=7)
        await asyncio.sleep(0.4)
        n.device.faults.unplugged = True
        await asyncio.sleep(3)
        assert (centre.SEVR, centre.STAT) == (Severity.INVALID, Condition.COMM)
        stopped_at = p.stage.position
        n.device.faults.unplugged = False
        await until(lambda: not centre.SEVR)
        await h.rest()
        assert (p.stage.position, size.VAL) == (stopped_at, approx(p.RBV - n.RBV, abs=0.002))
        await size.put(VAL=1)
        assert (size.SEVR, size.RBV) == (0, approx(1, abs=0.002))


async def test_a_stop_of_an_idle_axis_stops_the_whole_gang():
    async with slit() as (h, size, centre, p, _):
        for mover in (size, p):
            mover.send(VAL=3.9)
            await asyncio.sleep(0.2)
            centre.send(STOP=1)
            await h.rest()
            assert "Stopped by STOP" in mover.message
            assert p.stage.position < 1500


async def test_a_client_that_stops_its_own_moves_fails_none_of_them():
    strict = "strict = true"
    async with slit(a=strict, b=strict) as (h, size, centre, p, n):
        client = Client("127.0.0.1", 1)
        for axis in (size, centre):
            axis.live.motor.put("VAL", 2, sender=Sender(client))
        await asyncio.sleep(0.3)
        for axis in (size, centre):
            axis.live.motor.put("STOP", 1, sender=Sender(client))
        await h.rest()
        assert [m.SEVR for m in (size, centre, p, n)] == [0, 0, 0, 0]
        assert p.stage.position < 1000


async def test_the_worst_alarm_shows_and_the_next_move_clears_a_motors_own():
    async with slit(a="strict = true", b="HIGH = -1\nHSV = 'MINOR'") as (h, size, centre, p, _):
        assert (centre.SEVR, centre.message) == (Severity.MINOR, "b: The readback is past HIGH")
        await p.put(VAL=9)
        await h.rest()
        assert (centre.SEVR, centre.message[:9]) == (Severity.MAJOR, "a: Target")
        await size.put(VAL=0)
        assert size.SEVR == Severity.MINOR


@pytest.mark.parametrize(("speed", "takes_s"), [(None, 3.0), (0.25, 8.0)])
async def test_the_motors_start_and_arrive_together_and_keep_their_velo(speed, takes_s):
    async with slit("", "s", "t", t="VELO = 0.5") as (_, size, centre, p, n):
        await centre.put(VAL=0)
        if speed:
            await size.put(VELO=speed)
        began, moves = now(), [size.start(VAL=2), centre.start(VAL=2.5)]
        while not moves[0].done():
            assert p.stage.position * 1.5 == approx(n.stage.position * 3.5, abs=120)
            assert n.stage.velocity <= 505
            await asyncio.sleep(0.05)
        assert now() - began == approx(takes_s + 0.1, abs=0.15)
        assert (p.events("VELO"), n.events("VELO"), n.VELO) == ([], [], 0.5)


async def test_the_speed_that_a_monochromator_shows_is_never_too_hopeful():
    async with hutch(MONO, **MONO_AXES) as h:
        energy = h["mono:ENERGY"]
        await energy.put(VAL=20)
        for target in (3.2, 3.1, 20, 21):
            began, way = now(), abs(target - energy.RBV)
            await energy.put(VAL=target)
            assert now() - began < way / energy.VELO + 0.3
        assert now() - began < 0.5  # and yet the motors go at their own


NESTED = """
[instruments.beam]
type = "formula"
motors = { g = "slit:X:SIZE", c = "slit:X:CENTRE", z = "c" }
readbacks = { WIDTH = "10 * g", X = "(c + z) / 2", SKEW = "c - z" }
targets = { g = "WIDTH / 10", c = "X + SKEW / 2", z = "X - SKEW / 2" }
"""


async def test_instruments_nest():
    async with slit(NESTED, c="") as (h, size, _, p, n):
        width, x, z = h("beam:WIDTH", "beam:X", "c")
        moving = width.start(VAL=10)
        await asyncio.sleep(0.1)
        await asyncio.gather(moving, x.start(VAL=2))
        assert [m.stage.position for m in (p, n, z)] == [2500, 1500, 2000]
        assert [m.SEVR for m in h.values()] == [0] * len(h)
        await x.put(VAL=3.8)
        assert "Refused by slit:X:CENTRE: Refused by a: " in x.message
        await size.put(VAL=2)
        await h.rest()
        assert (width.VAL, x.VAL, x.HLM) == approx((20, 2, 3))
        moving = x.start(VAL=-3)
        await asyncio.sleep(0.3)
        n.send(STOP=1)
        await moving
        assert "slit:X:CENTRE: b: Stopped by STOP" in x.message
        assert z.stage.position > 1000
