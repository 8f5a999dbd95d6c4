"""The alarm that each client finds when its request ends, with the timing under control."""

import asyncio

import pytest

from ioc.channels.channel import Event
from ioc.channels.errors import PutRefused
from ioc.motor.fields import Severity
from tests.drivers.pairs import PAIRS
from tests.ioc.pvs.visitor import visit
from tests.ioc.station import until

MAJOR = Severity.MAJOR


def as_ophyd_hears(client):
    """Call the result for the readback's position and alarm at each rise of DMOV."""
    events = client.monitor("RBV", "DMOV", mask=Event.VALUE | Event.ALARM)

    def ends():
        found, done, readback = [], True, (client["RBV"], 0)
        for event in events:
            if event.name == "RBV":
                readback = (event.value, event.severity)
            elif event.value != done:
                done = event.value
                found += [readback] * done
        return found

    return ends


@pytest.mark.parametrize("disable", ["DISA=1", "m1_able=Disable", "DISP=1", "m2.TWV=7"])
async def test_a_disabled_strict_axis_fails_a_move_at_once(disable):
    link = {"SDIS": "m2.TWV", "DISV": 7} if disable.startswith("m2") else {}
    async with visit(strict=True, count=2, **link) as client:
        client.another().send(disable)
        await asyncio.sleep(1)
        ends = as_ophyd_hears(client)
        try:
            client.send("VAL=1")
        except PutRefused:
            assert "DISP" in client.message
        assert ends() == [(0, MAJOR)]
        assert "disabled" in client.message
        assert await client.stage_at_last() == 0


async def test_a_move_during_a_homing_has_failed_when_the_homing_ends():
    async with visit(strict=True) as client:
        ends = as_ophyd_hears(client)
        homing = client.another().start("HOMF", 1)
        await client.under_way()
        with pytest.raises(PutRefused, match="homing"):
            client.send("VAL=-1")
        await homing
        assert [severity for _, severity in ends()] == [MAJOR]
        assert "the axis is homing" in client.message


@pytest.mark.parametrize("stop", ["STOP=1", "SPMG=Stop SPMG=Go"])
@pytest.mark.parametrize("waits", [False, True])
@pytest.mark.parametrize("own", [True, False])
async def test_only_anothers_stop_fails_a_move(own, waits, stop):
    async with visit(strict=True) as client:
        client.start("VAL", 3) if waits else client.send("VAL=3")
        await client.under_way()
        (client if own else client.another()).send(stop)
        assert await client.stage_at_last() < 3000
        assert client["SEVR"] == (0 if own else MAJOR)
        assert "Stopped by" in client.message


@pytest.mark.parametrize("change", ["OFF=1", "FOFF=Frozen DIR=Neg"])
@pytest.mark.parametrize("own", [True, False])
async def test_only_anothers_change_of_coordinates_fails_a_move(own, change):
    async with visit(strict=True) as client:
        client.send("VAL=3")
        await client.under_way()
        (client if own else client.another()).send(change)
        assert await client.stage_at_last() == 3000
        assert (client["SEVR"], "has changed" in client.message) == (0 if own else MAJOR, not own)


async def test_ones_own_stop_fails_another_who_had_asked_for_the_same_place():
    async with visit(strict=True) as client:
        client.another().send("VAL=3")
        client.send("VAL=3")
        await client.under_way()
        client.send("STOP=1")
        await client.stage_at_last()
        assert client["SEVR"] == MAJOR


async def test_ones_own_stop_does_not_hide_anothers_that_came_first():
    async with visit(strict=True) as client:
        client.send("VAL=3")
        await client.under_way()
        client.another().send("STOP=1")
        client.send("STOP=1")
        await client.stage_at_last()
        assert client["SEVR"] == MAJOR


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("waits", [False, True])
async def test_a_scan_that_resumes_while_the_axis_slows_down_arrives(pair, waits):
    async with visit(pair, strict=True, ACCL=0.5) as client:
        ends = as_ophyd_hears(client)
        client.start("VAL", 3) if waits else client.send("VAL=3")
        await client.under_way()
        client.send("STOP=1")
        if waits:
            await client.put("VAL", 3)
        else:
            client.send("VAL=3")
            await client.stage_at_last()
        assert (client["RBV"], client["SEVR"]) == (pytest.approx(3, abs=0.002), 0)
        if not waits:  # an end at the stop would pass for the arrival
            assert ends() == [(client["RBV"], 0)]


async def test_the_alarm_of_a_stop_outlasts_the_next_move_until_it_can_have_been_read():
    async with visit(strict=True) as client:
        move, operator = client.start("VAL", 3), client.another()
        await client.under_way()
        operator.send("STOP=1")
        operator.start("VAL", 0)
        await move
        await asyncio.sleep(0.5)
        assert client["SEVR"] == MAJOR
        assert (await client.stage_at_last(), client["SEVR"]) == (0, 0)


async def test_a_move_that_is_taken_over_has_failed_when_dmov_rises():
    async with visit(strict=True) as client:
        ends = as_ophyd_hears(client)
        client.send("VAL=3")
        await client.under_way()
        client.another().send("VAL=-1")
        assert await client.stage_at_last() == -1000
        assert ends() == [(-1, MAJOR)]


@pytest.mark.parametrize("leaves", [True, False])
async def test_a_new_target_fails_neither_its_own_client_nor_one_that_has_gone(leaves):
    async with visit(strict=True) as client:
        client.send("VAL=3")
        await client.under_way()
        if leaves:
            client.leave()
            client = client.another()
        client.send("VAL=-1")
        assert (await client.stage_at_last(), client["SEVR"], client.message) == (-1000, 0, "")


async def test_a_calibration_by_one_caput_after_another_leaves_no_alarm():
    async with visit(strict=True) as client:
        for name, value in (("SET", 1), ("VAL", 2), ("SET", 0)):
            await (caput := client.another()).put(name, value)
            caput.leave()
        assert (client["RBV"], client["SEVR"], client.message) == (2, 0, "")


@pytest.mark.parametrize("offset", ["Variable", "Frozen"])
async def test_a_calibration_completes_a_while_after_its_last_event(offset):
    async with visit() as client:
        client.send(f"SET=1 FOFF={offset}")
        calibration = client.start("VAL", -3)
        await until(lambda: client["DMOV"])
        await asyncio.sleep(0.2)
        assert (client["RBV"], calibration.done()) == (-3, False)
        await asyncio.wait_for(calibration, 0.1)
