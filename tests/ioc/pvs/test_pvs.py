"""The PV groups in this process, on the virtual clock."""

import asyncio
import math
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from drivers.contract import Access
from drivers.links.link import Links
from ioc.ca import PvLinks, Server
from ioc.channels.errors import PutRefused
from ioc.motor.fields import FIELDS, INERT, Condition, Severity
from ioc.pvs import serve_beamline
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from tests.drivers.pairs import PAIRS
from tests.ioc.station import Motor, describe, started, until


@asynccontextmanager
async def served(config):
    beamline, server = LiveBeamline(config, Keeper(), Links(), simulate=True), Server()
    serve_beamline(beamline, server.door)
    links = PvLinks(server)
    async with started(beamline):
        for axis in beamline.axes.values():
            axis.connect_links(links)
        yield server.find, beamline
        await links.close()


async def read(channel):
    if channel.fetch:
        await channel.fetch()
    return channel.value


def with_fields(config, **fields):
    """Only the first axis gets them."""
    first, *others = config.axes
    return replace(config, axes=(replace(first, fields=first.fields | fields), *others))


async def test_every_field_is_served_and_takes_its_own_value_back():
    async with served(describe()) as (pv, _):
        for name, field in FIELDS.items():
            channel = pv(f"m1.{name}")
            assert (channel.kind, channel.writable) == (field.kind, field.writable)
            if field.writable:
                await channel.write(channel.value)
        assert (pv("m1-MsgTxt").value, await read(pv("m1:Sim:Position"))) == ("", 0)


@pytest.mark.parametrize("name", sorted(INERT.keys() - {"DTYP"}))
async def test_a_field_that_can_have_no_effect_refuses_and_says_so(name):
    async with served(describe()) as (pv, _):
        with pytest.raises(PutRefused, match="no effect here"):
            pv(f"m1.{name}").put("x" if isinstance(FIELDS[name].default, str) else 1)
        assert pv("m1-MsgTxt").value.startswith(f"{name} refused")


@pytest.mark.parametrize("value", [math.nan, "", "1,5"])
async def test_a_bad_number_is_explained_in_the_message(value):
    async with served(describe()) as (pv, _):
        with pytest.raises(PutRefused):
            pv("m1").put(value)
        assert "VAL refused" in pv("m1-MsgTxt").value


async def test_a_readback_carries_the_time_at_which_it_was_sampled():
    async with served(describe(VELO=1)) as (pv, _):
        readback, ages = pv("m1.RBV"), []
        moving = pv("m1.DIFF")
        moving.listen(lambda: ages.append(moving.timestamp - readback.timestamp))
        await pv("m1").write(1)
        reply_s = 13 * 10 / 19200
        assert min(ages[1:]) >= reply_s
        assert pv("m1:Trace:Position").value[-1] == 1


@pytest.mark.parametrize("pair", PAIRS)
async def test_every_parameter_is_a_pv_that_reads_and_takes_its_own_value_back(pair):
    async with served(describe(pair)) as (pv, beamline):
        controller = beamline.controllers["rack"].controller
        for stem, owner in (("T:rack:", controller), ("m1:", controller.axes[0])):
            for parameter in owner.parameters:
                channel = pv(stem + parameter.pv_name)
                assert channel.writable == parameter.writable
                value = await read(channel)
                if parameter.access is Access.SETTING and not channel.alarm.severity:
                    await channel.write(value)
                    assert channel.value == value, parameter.name
        await pv("m1").write(0.1)
        assert (await read(pv("m1:Sim:Position")), pv("m1.SEVR").value) == (100, 0)


async def test_a_parameter_is_checked_watched_and_invalid_while_out_of_reach():
    async with served(describe()) as (pv, _):
        with pytest.raises(PutRefused, match="not one of 1, 2, 4, 8, 16"):
            pv("m1:Microsteps").put(3)
        assert "Microsteps refused: 3 is not" in pv("m1-MsgTxt").value
        counter = pv("m1:Counter")
        counter.listen(lambda: None)
        move = pv("m1").put(1, client_waits=True)
        with pytest.raises(PutRefused, match="moving"):
            await pv("m1:Microsteps").write(4)
        with pytest.raises(PutRefused, match="moving"):
            await pv("T:rack:Reset").write(1)
        assert "Reset refused" in pv("T:rack:Message").value
        await move
        await until(lambda: counter.value == 501_000)
        await pv("T:rack:Sim:Unplug").write(1)
        await until(lambda: counter.alarm.severity == Severity.INVALID)


async def test_a_reset_of_the_card_keeps_all_six_positions():
    async with served(describe(count=6)) as (pv, _):
        await asyncio.gather(*(pv(f"m{n}").write(n / 10) for n in range(1, 7)))
        await pv("T:rack:Reset").write(1)
        await asyncio.sleep(10)
        for n in range(1, 7):
            assert (pv(f"m{n}.RRBV").value, pv(f"m{n}.SEVR").value) == (100 * n, 0)


@pytest.mark.parametrize("pair", PAIRS)
async def test_the_fault_controls_and_the_health_of_the_link(pair):
    async with served(describe(pair)) as (pv, _):
        assert await read(pv("T:rack:RoundTrip")) > 0
        assert (pv("T:rack:Connected").value, await read(pv("T:rack:Errors"))) == (1, 0)
        with pytest.raises(PutRefused, match="fraction"):
            pv("T:rack:Sim:LossRate").put(1.5)
        await pv("T:rack:Sim:LossRate").write(1)
        await until(lambda: not pv("T:rack:Connected").value)
        assert await read(pv("T:rack:Errors")) > 0
        assert "out of reach" in pv("T:rack:Message").value
        await pv("T:rack:Sim:LossRate").write(0)
        await until(lambda: pv("T:rack:Connected").value)
        await pv("m1").write(0.5)
        await pv("T:rack:Sim:PowerCycle").write(1)
        await until(lambda: "restored to 0.5 mm" in pv("m1-MsgTxt").value)
        assert await read(pv("T:Heartbeat")) == int(await read(pv("T:Uptime")) + 0.05) > 0


async def test_an_interlock_stops_and_disables_the_axis():
    async with served(with_fields(describe(count=2), SDIS="m2.MOVN CP")) as (pv, beamline):
        m = Motor(beamline)
        put = m.start(VAL=4)
        await until(lambda: m.RBV > 0.1)
        other = pv("m2").put(2, client_waits=True)
        await put
        assert (m.STAT, m.RBV < 1) == (Condition.DISABLE, True)
        assert "interlock m2.MOVN" in m.message
        await m.put(VAL=0)
        await other
        assert m.RBV > 0
        await m.put(VAL=0)
        assert (m.RBV, m.message) == (0, "")


async def test_a_disconnected_interlock_disables_the_axis():
    async with served(describe(SDIS="Elsewhere:Door")) as (pv, beamline):
        m = Motor(beamline)
        await m.put(DISV=5, VAL=1)
        await pv("m1_able").write("Enable")
        await m.put(VAL=1)
        assert (m.stage.starts, m.SEVR) == (0, Severity.MAJOR)
        assert "'Elsewhere:Door' is not connected" in m.message
        await m.put(SDIS="", VAL=1)
        assert (m.RBV, m.SEVR) == (1, 0)


@pytest.mark.parametrize(("mode", "retries"), [("Default", 2), ("Geometric", 3)])
async def test_an_outside_encoder_is_the_readback_and_retries_close_the_loop(mode, retries):
    # The encoder finds that each step is a tenth shorter than MRES says.
    fields = {"RDBL": "m1:Sim:Position", "URIP": "Yes", "RRES": 0.0009, "RDBD": 0.005}
    async with served(describe(**fields, RMOD=mode, RTRY=retries)) as (_, beamline):
        m = Motor(beamline)
        await m.put(VAL=0.9)
        assert m.RBV == pytest.approx(m.stage.position * 0.0009)
        assert (m.MISS, m.RCNT) == ((0, 2) if mode == "Default" else (0, 3))
        assert m.RBV == pytest.approx(0.9, abs=0.005)


async def test_a_lost_encoder_stops_the_axis_and_blocks_retries():
    config = with_fields(describe(count=2), RDBL="m2.RBV", URIP=1, RRES=1.0)
    async with served(config) as (_, beamline):
        m, encoder = Motor(beamline), Motor(beamline, "m2")
        put = m.start(VAL=3)
        await until(lambda: m.stage.position > 200)
        encoder.send(HIGH=-1, HSV="INVALID")
        await put
        await m.put(VAL=1)
        assert (m.SEVR, m.STAT, m.stage.starts) == (Severity.INVALID, Condition.LINK, 1)
        assert "RDBL 'm2.RBV' is lost" in m.message
        assert m.stage.position < 500


async def test_the_forward_link_is_processed_at_the_end_of_a_move():
    async with served(with_fields(describe(count=2), FLNK="m2")) as (_, beamline):
        m, other = Motor(beamline), Motor(beamline, "m2")
        put = m.start(VAL=1)
        await until(lambda: m.RBV > 0.5)
        assert not other.events("PROC")
        await put
        await until(lambda: other.events("PROC"))
