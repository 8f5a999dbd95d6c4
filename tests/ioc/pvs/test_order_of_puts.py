"""Only the motion that was asked for: one client's puts act in order, and go when it does."""

import asyncio
import random

import pytest

from tests.drivers.pairs import PAIRS
from tests.ioc.pvs.visitor import visit


@pytest.mark.parametrize("pair", PAIRS)
async def test_a_tweak_behind_a_calibration_has_the_step_that_was_sent_before_it(pair):
    async with visit(pair) as client:
        client.send("SET=1 DVAL=1 SET=0 TWV=0.1 TWF=1 TWV=1")
        assert await client.stage_at_last() == pytest.approx(100, abs=2)
        assert (client["DVAL"], client["TWV"], client.message) == (1.1, 1, "")


@pytest.mark.parametrize(
    ("puts", "steps"),
    [
        ("OFF=2 VAL=3 OFF=0", 0),
        ("DIR=Neg RLV=0.5 DIR=Pos", -500),
        ("DHLM=1.2 DVAL=2 DHLM=4", 0),
        ("SPMG=Pause DVAL=2 SPMG=Go", 1000),
        ("MRES=0.002 DVAL=2", 500),
        ("DVAL=2 STOP=1", 0),
        ("DVAL=2 STOP=1 DVAL=1.5", 500),
        ("JOGF=1 JOGF=0", 0),
    ],
)
async def test_what_follows_a_calibration_acts_in_the_order_sent(puts, steps):
    async with visit() as client:
        client.send(f"SET=1 DVAL=1 SET=0 {puts}")
        assert await client.stage_at_last() == steps


SETTINGS = [
    *("SET=1 DVAL=1 SET=0", "SET=1 VAL=-0.5 SET=0", "SSET=1 RVAL=300 SUSE=1"),
    *("FOFF=Frozen", "FOFF=Variable", "OFF=0.5", "OFF=-1", "DIR=Neg", "DIR=Pos"),
    *("TWV=0.2", "TWV=0.7", "MRES=0.002", "MRES=0.001", "SYNC=1", "CNEN=1", "STOP=1"),
    "m1:CardMax=9000",
]
MOVES = ["TWF=1", "TWR=1", "RLV=0.3", "VAL=0.4", "DVAL=-0.2", "RVAL=150"]


@pytest.mark.parametrize("seed", range(30))
async def test_a_burst_ends_as_the_same_puts_do_one_by_one(seed):
    chance = random.Random(seed)
    puts = [*chance.choices(SETTINGS, k=6), chance.choice(MOVES), "TWV=3", "FOFF=Frozen"]
    ends = []
    for bursts in ([" ".join(puts)], " ".join(puts).split()):
        async with visit() as client:
            for burst in bursts:
                client.send(burst)
                await asyncio.sleep(1)
            steps = await client.stage_at_last()
            ends.append([steps, *(client[name] for name in ("VAL", "RBV", "OFF", "RRBV", "TWV"))])
    assert ends[0] == pytest.approx(ends[1]), puts


async def test_a_move_waits_for_the_drivers_parameter_that_was_sent_before_it():
    async with visit() as client:
        client.send("m1:CardMax=900 VAL=0.5 m1:CardMin=-900")
        assert await client.stage_at_last() == 500
        assert client["m1:CardMax"] == 900


@pytest.mark.parametrize(
    ("puts", "barred"),
    [("DISP=0 DISA=0 m1_able=Disable", 1), ("DISP=1 m1_able=Enable", 0)],
)
async def test_able_is_not_undone_by_the_puts_that_it_overtakes(puts, barred):
    async with visit() as client:
        client.send(f"CNEN=1 {puts}")  # the rest wait until the controller has been told
        await client.stage_at_last()
        assert [client[name] for name in ("m1_able", "DISP", "DISA")] == [barred] * 3


async def test_stop_drops_the_queued_motion_and_nothing_else():
    async with visit() as client:
        client.start("VAL", 3)
        await client.under_way()
        queued = client.start("VAL", -2)
        client.send("TWV=0.7 DESC=kept")
        client.another().send("STOP=1")
        await queued
        assert 100 < await client.stage_at_last() < 3000
        assert (client["TWV"], client["DESC"]) == (0.7, "kept")


async def test_stop_drops_no_calibration():
    async with visit() as client:
        client.send("SET=1 FOFF=Frozen DVAL=1 VAL=2 SET=0 STOP=1")
        assert (await client.stage_at_last(), client["RBV"], client["SET"]) == (0, 2, 0)


@pytest.mark.parametrize(("leaves", "steps"), [(True, 4000), (False, -2000)])
async def test_a_put_that_has_not_started_goes_with_its_client(leaves, steps):
    async with visit() as first:
        second = first.another()
        first.start("VAL", 4)
        second.start("VAL", -2)
        await first.under_way()
        if leaves:
            second.leave()
        assert await first.stage_at_last() == steps


async def test_a_move_that_was_sent_behind_a_dropped_one_goes_too():
    async with visit() as first:
        second = first.another()
        first.start("VAL", 4)
        second.start("VAL", -2)
        second.send("RLV=-1")
        second.leave()
        assert await first.stage_at_last() == 4000


async def test_a_put_that_has_started_outlives_its_client():
    async with visit() as client:
        client.start("VAL", 1)
        client.leave()
        assert await client.stage_at_last() == 1000


async def test_plain_puts_outlive_a_client_that_takes_them_for_done():
    async with visit() as client:
        client.send("SET=1 DVAL=1 SET=0 DVAL=1.5")
        client.leave()
        assert await client.stage_at_last() == 500


async def test_a_target_written_while_spmg_is_stop_is_not_moved_to_at_go():
    async with visit() as client:
        client.send("SPMG=Stop VAL=1 SPMG=Go")
        assert (await client.stage_at_last(), client["VAL"]) == (0, 0)
        assert "SPMG is Stop" in client.message
