"""Parameters, start-up and commissioning."""

import asyncio
import re

import pytest

from drivers.contract import Refused
from drivers.links.link import Links
from drivers.smc30.controller import Smc30
from drivers.testing.steps import go
from tests.drivers.smc30.bench import FAST, PAIR, sent, smc30


async def test_start_up_neither_moves_nor_wears():
    async with smc30({"output_2": True}, {"standby_current": 500}, connect=False) as r:
        r.device.program = ["+5"]
        await r.controller.connect()
        await r.controller.mark()
        writes = [command for command in sent(r) if not re.fullmatch("F|V.", command)]
        assert writes == ["PX", "R101", "con=1", "CS500", "CR1000", "CT1000", "A2", "S17"]
        assert (r.stage.travel, r.device.eeprom_writes, r.device.program) == (0, 0, ["+5"])


async def test_settings_come_back_after_a_restart():
    async with smc30({"model": "C"}) as r:
        for name, value in {"standby_current": 0, "ramp_current": 12_000}.items():
            await r.axis.set(name, value)
        await r.axis.set("top_current", 10_500)  # its checksum is CR, with no room for a zero
        await r.controller.set("output_3", True)
        r.device.power_cycle()
        await asyncio.sleep(1)
        await r.controller.connect()
        assert r.device.currents_ma == {"S": 0, "R": 12_000, "T": 10_499}
        assert r.device.outputs == [False, False, True]
        assert await r.axis.get("ramp_current") == 12_000


async def test_settings_wait_for_the_end_of_a_move_that_connect_finds():
    async with smc30() as r:
        await r.axis.move(1000, FAST)
        successor = Smc30(PAIR.settings, r.links)
        r.axis = successor.add_axis(0, {"top_current": 2500})
        assert await successor.connect()
        await successor.mark()
        await r.rest()
        assert r.device.currents_ma["T"] == 2500


async def test_model_b_is_held_to_six_amperes():
    with pytest.raises(Refused, match=r"top_current.*model B"):
        Smc30(PAIR.settings, Links()).add_axis(0, {"top_current": 6001})
    async with smc30() as r:
        with pytest.raises(Refused, match="model B"):
            await r.axis.set("ramp_current", 6001)
        assert sent(r) == []


async def test_a_wrong_model_shows_at_connect():
    async with smc30({"model": "C"}, {"top_current": 9000}, connect=False) as r:
        r.device.model = "B"
        with pytest.raises(Refused, match="CT9000 with E4"):
            await r.controller.connect()


@pytest.mark.parametrize("readings", [{}, {"analog_in_volts": False, "number_letter": "V"}])
async def test_readings(readings):
    async with smc30(**readings) as r:
        r.device.inputs[1], r.device.temperature_c = True, 47
        volts = r.device.analog_volts = [0, 1.2, 2.6, 3.0, 0.02, 5.1]
        await go(r, 5)
        get = r.controller.get
        assert await get("temperature") == 47
        assert [await get(f"input_{n}") for n in (1, 2, 3)] == [False, True, True]
        assert [await get(f"analog_{n}") for n in range(1, 7)] == pytest.approx(volts)
        assert [await get(f"level_{n}") for n in range(1, 7)] == [v > 2.5 for v in volts]
        rates = [await r.axis.get(name) for name in ("start_rate", "top_rate", "ramp")]
        assert rates == [17, 2000, 101]
        assert not await get("busy")


async def test_a_reading_is_refused_by_a_controller_that_is_silent_in_motion():
    async with smc30(answers_while_busy="nothing") as r:
        await r.axis.move(1000, FAST)
        with pytest.raises(Refused, match="busy"):
            await r.controller.get("temperature")


@pytest.mark.parametrize("number", [1, 2, 3])
async def test_outputs(number):
    async with smc30() as r:
        for on in (True, False):
            await r.controller.set(f"output_{number}", on)
            assert r.device.outputs == [on and n == number for n in (1, 2, 3)]
            assert await r.controller.get(f"output_{number}") is on


async def test_registers():
    async with smc30() as r:
        controller = r.controller
        await controller.set("register_number", 510)
        await controller.set("register_value", 65_535)
        assert (r.device.registers[510], r.device.eeprom_writes) == (65_535, 0)
        await controller.set("store_registers", True)
        await controller.set("clear_registers", True)
        assert await controller.get("register_value") == 0
        await controller.set("recall_registers", True)
        assert await controller.get("register_value") == 65_535
        assert r.device.eeprom_writes == 1


async def test_registers_that_only_a_program_may_write():
    async with smc30(registers_in_standby=False) as r:
        with pytest.raises(Refused, match="E4"):
            await r.controller.set("register_value", 5)


async def test_console_sends_once_and_explains():
    async with smc30({"address": 1}) as r:
        console = r.controller.console
        assert await console(" VT ") == "T1000"
        assert await console("Q") == "E4: the command is unknown, or cannot be carried out"
        assert [command for command in sent(r) if command != "1VS"] == ["1VT", "1Q"]
        assert await console("S450") == "Y: accepted"
        await console("+300")
        assert (await r.rest()).position == 300
        assert (await go(r, 10)).position == 10


async def test_console_shows_a_reply_that_it_cannot_read():
    async with smc30(connect=False) as r:
        r.device.checksum = False
        assert await r.controller.console("F") == r"not one valid reply: b'E4\r'"


async def test_report_gives_raw_answers():
    async with smc30({"checksum": False}, connect=False) as r:
        answers = {question.split()[0]: raw for question, raw in await r.controller.report()}
        assert (answers["V1"], answers["VS"]) == (r"b'V+0\r'", r"b'S100\r'")
        assert all(re.fullmatch("F|TP|V.*", command) for command in sent(r))


@pytest.mark.parametrize("switches", [{0: True}, {0: False}, {2: False, 3: True, 7: True}])
async def test_probe_finds_addresses_and_checksums_by_reading_only(switches):
    links, link_keys = Links(), {"url": "/dev/ttyS9", "baud": 1200}
    expected = [link_keys | {"address": a, "checksum": c} for a, c in switches.items()]
    devices = [Smc30.simulate(settings, links) for settings in expected]
    heard, write = [], devices[0].wire.write
    devices[0].wire.write = lambda frame: (heard.append(frame), write(frame))
    for device in devices:
        device.power_cycle()
    await asyncio.sleep(1)
    found = await Smc30.probe(link_keys, links, lambda *_: None)
    links.close()
    assert [each.settings for each in found] == expected
    assert all(re.fullmatch(rb"\d?F.?\r", frame, re.DOTALL) for frame in heard)
