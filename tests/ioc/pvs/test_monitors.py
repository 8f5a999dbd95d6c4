"""What monitors and archivers get from a motor."""

import asyncio
import logging
import time
from itertools import pairwise

import pytest

from ioc.channels.channel import Event
from ioc.channels.errors import PutRefused
from ioc.cli.logs import Lines
from ioc.motor.fields import FIELDS
from tests.ioc.pvs.visitor import visit

BESIDE = ("m1-MsgTxt", "m1_able", "m1:ActualVelocity", "m1:Trace:Time", "m1:Trace:Position")
EVERY_PV = (*FIELDS, *BESIDE)
ROUNDING_S = 1e-4


async def test_a_readback_that_a_put_changes_has_the_time_of_the_put():
    async with visit() as client:
        events = client.monitor("RBV")
        for offset in range(1, 21):
            await asyncio.sleep(0.02)
            before = time.time()
            client.send(f"OFF={offset}")
            assert before <= events[-1].stamp <= time.time() + ROUNDING_S
        assert [event.value for event in events] == list(range(1, 21))


async def test_the_stamps_of_every_pv_rise():
    async with visit(strict=True) as client:
        events = client.monitor(*EVERY_PV, mask=Event.LOG | Event.ALARM)
        for puts in ("VAL=1", "OFF=1", "OFF=2", "VAL=9", "DIR=Neg", "STOP=1", "SET=1 DVAL=0 SET=0"):
            client.send(puts)
            await asyncio.sleep(0.2)
        await client.stage_at_last()
        assert sum(event.name == "RBV" for event in events) > 5
        for name in EVERY_PV:
            stamps = [event.stamp for event in events if event.name == name]
            assert all(earlier < later for earlier, later in pairwise(stamps)), name


async def test_a_field_that_is_first_read_later_has_the_time_of_its_change():
    async with visit() as client:
        before = time.time()
        client.send("OFF=1")
        after = time.time()
        assert before <= client.pv("HLM").timestamp <= after
        assert client.pv("VELO").timestamp < before


async def test_a_calibration_posts_val_before_the_limits():
    async with visit() as client:
        await client.put("SET", 1)
        events = client.monitor("VAL", "LLM", "HLM")
        await client.put("VAL", -15)
        assert [event[:2] for event in events][-2:] == [("LLM", -19), ("HLM", -11)]
        assert events[0].name == "VAL"


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *((name, 1) for name in ("STOP", "TWF", "TWR", "HOMF", "SYNC", "SSET", "FOF", "PROC")),
        *(("RLV", 0.25), ("T:allstop", 1), ("T:rack:Store", 1), ("T:rack:Sim:PowerCycle", 1)),
    ],
)
async def test_a_command_shows_its_value_and_then_0(name, value):
    async with visit() as client:
        events = client.monitor(name)
        for _ in range(2):
            events.clear()
            await client.put(name, value)
            assert [event.value for event in events] == [value, 0]


@pytest.mark.parametrize("put", ["EGU=deg", "PREC=1", "DHLM=3", "OFF=1", "VMAX=9", "HIGH=2"])
async def test_every_pv_whose_properties_change_has_one_property_event(put):
    async with visit() as client:
        events = client.monitor(*EVERY_PV, mask=Event.PROPERTY)
        before = {name: client.pv(name).properties for name in EVERY_PV}
        client.send(put)
        changed = [name for name in EVERY_PV if client.pv(name).properties != before[name]]
        assert sorted(event.name for event in events) == sorted(changed) != []


async def test_no_pv_keeps_the_old_units():
    async with visit() as client:
        events = client.monitor(*EVERY_PV, mask=Event.PROPERTY)
        client.send("EGU=deg")
        assert not [name for name in EVERY_PV if "mm" in client.pv(name).properties.units]
        assert {"m1:ActualVelocity", "m1:Trace:Position"} < {event.name for event in events}
        assert client["m1:ActualVelocity.EGU"] == "deg/sec"


@pytest.mark.parametrize(("units", "shown"), [("m\nm", r"m\nm"), ("\x1b[2J", r"\x1b[2J")])
async def test_units_cannot_forge_a_line_or_steer_a_terminal(units, shown, caplog):
    async with visit() as client:
        await client.put("EGU", units)
        await client.put("VAL", 9)
        assert client["EGU"] == units
        (line,) = (Lines().format(r) for r in caplog.records if r.levelno >= logging.WARNING)
        for text in (line, client.message):
            assert text.isprintable()
            assert shown in text


@pytest.mark.parametrize(("field", "fits"), [("DESC", 40), ("EGU", 15)])
async def test_a_text_is_kept_whole_or_refused(field, fits):
    async with visit() as client:
        await client.put(f"{field}$", "a" * fits)
        for text in ("b" * 100, "µ" * (fits // 2 + 1)):
            with pytest.raises(PutRefused, match=f"at most {fits} fit"):
                await client.put(f"{field}$", text)
        assert client[field] == "a" * fits
        assert f"{field} refused" in client.message
