"""Rules allow for the polls and the ramps that there really are, not for those that were asked."""

from contextlib import asynccontextmanager
from dataclasses import replace

import pytest
from pytest import approx

from tests.ioc.instruments.hutch import hutch
from tests.ioc.instruments.test_rules import never, rule
from tests.ioc.station import until

BLADES = '[instruments.slit]\ntype = "slit"\nx_plus = "p"\nx_minus = "n"\n'
BLADES += rule("p >= n", p="p", n="n")
BLADE = 'defaults = "stage"\nDHLM = 9\nHVEL = 1\n'


def indexers(baud, poll_s=0.1):
    """Two on one line."""
    return "".join(
        f'[controllers.{name}]\ntype = "smc30"\nurl = "/dev/ttyUSB7"\naddress = {address}\n'
        f"baud = {baud}\nmoving_poll_s = {poll_s}\n"
        f'[axes.{name}]\n{BLADE}controller = "{name}"\n'
        for address, name in enumerate("pn", 1)
    )


def card(max_acceleration):
    return '[controllers.card]\ntype = "sm32"\n' + "".join(
        f'[axes.{name}]\n{BLADE}controller = "card"\nchannel = {channel}\nvoltage = 6.0\n'
        f'microsteps = 1\nswitch_mode = "low1_high2"\nmax_acceleration = {max_acceleration}\n'
        for channel, name in enumerate("pn")
    )


@asynccontextmanager
async def blades(motors):
    async with hutch(motors + BLADES) as h:
        centre, p, n = h("slit:X:CENTRE", "p", "n")
        async with never(lambda: p.stage.position < n.stage.position):
            yield centre, p, n
            await h.rest()


@pytest.mark.parametrize(
    "motors", [indexers(600), indexers(2400, 0.01), card(1)], ids=["line", "poll", "ramp"]
)
async def test_a_trailing_blade_is_stopped_in_time_when_its_leader_meets_a_switch(motors):
    async with blades(motors) as (centre, p, _):
        await p.put(VAL=0.9)
        p.stage.high_switch = 3500
        await centre.put(VAL=7)
        assert p.RBV == approx(3.5, abs=0.3), centre.message


@pytest.mark.parametrize(
    ("baud", "poll_s", "answers"), [(9600, 0.1, "silence"), (600, 0.02, "position")]
)
async def test_a_search_is_stopped_in_time_though_samples_are_late(baud, poll_s, answers):
    async with blades(indexers(baud, poll_s)) as (_, p, n):
        p.device.readings = replace(p.device.readings, answers_while_busy=answers)
        await p.put(VAL=8)
        await n.put(VAL=0.5)
        await p.put(HOMR=1)
        assert (p.stage.position < 7500, "Stopped by the rule" in p.message) == (True, True)


@pytest.mark.parametrize("answers", ["silence", "position"])
async def test_the_room_that_a_search_needs_to_stop_in_is_kept_for_it(answers):
    motors = indexers(9600).replace('controller = "p"', 'controller = "p"\nhome_travel = 6')
    async with blades(motors) as (_, p, n):
        p.device.readings = replace(p.device.readings, answers_while_busy=answers)
        p.stage.high_switch = 20_000
        await p.put(VAL=8)
        p.send(ACCL=1, HOMR=1)
        await until(lambda: p.stage.position < 7900)
        await n.put(VAL=1.99)
        await p.rest()
    assert "Refused by the rule" in n.message
