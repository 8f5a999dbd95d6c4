"""Settings, start-up and commissioning."""

import asyncio
import tomllib
from pathlib import Path

import pytest

from drivers.contract import Refused
from drivers.links.can_bus import Frame
from drivers.links.link import Links
from drivers.slcan.controller import Slcan
from drivers.testing.steps import go
from tests.drivers.rig import rig
from tests.drivers.slcan.helpers import FAST, board, bring_up, neighbour, obeyed, on_both
from tests.drivers.slcan.pairs import PAIRS

CAN = PAIRS["can"].settings
BOARD = {"user_value_a": -(2**31), "user_value_b": 7, "lcd": True, "lcd_knob": True}
BOARD |= {"lcd_type": 420, "hex_output": True}
MOTOR = {"motor_type": "brushless", "encoder_type": "differential", "limit_switches": "low"}
MOTOR |= {"inverted_switches": "high", "gain_p": 1, "gain_i": 2, "gain_d": 3, "low_limit": -400}
MOTOR |= {"high_limit": 900, "in_position_window": 4, "in_position_time": 6}
MOTOR |= {"board_error_limit": 8}
REGISTERS = {"parama": -(2**31), "paramb": 7, "lcd": 420, "p": 1, "i": 2, "d": 3, "ipw": 4}
REGISTERS |= {"ipt": 6, "neglimit": -400, "poslimit": 900, "pel": 8, "syscon": 0b1_1001_1111}


@on_both
async def test_settings_reach_the_board_and_return_after_a_restart(via):
    async with board(via, BOARD, MOTOR) as r:
        for _ in range(2):
            assert r.device.registers.items() >= REGISTERS.items()
            assert {name: await r.controller.get(name) for name in BOARD} == BOARD
            assert {name: await r.axis.get(name) for name in MOTOR} == MOTOR
            r.device.power_cycle()
            await asyncio.sleep(1)
            await bring_up(r)
        able = r.axis.capabilities
        assert (able.min_position, able.max_position, able.tolerance_steps) == (-400, 900, 4)


@on_both
async def test_start_up_sets_the_motor_up_before_its_loop_closes_and_wears_nothing(via):
    async with rig(PAIRS[via], BOARD, MOTOR) as r:
        sent = obeyed(r)
        assert not {"st", "ma", "mr", "ca", "vm", "spwm", "sp", "pg", "saddr", "sii"} & set(sent)
        assert max(sent.index(name) for name in ("ssyscon", "kd", "sl")) < sent.index("pm")


@on_both
async def test_what_is_not_configured_is_taken_from_the_board(via):
    async with rig(PAIRS[via], connect=False) as first:
        controller = Slcan(PAIRS[via].settings, first.links)
        axis, before = controller.add_axis(0), dict(first.device.registers)
        await controller.connect()
        assert (axis.capabilities.tolerance_steps, axis.capabilities.settle_s) == (5, 0.05)
        assert first.device.registers | {"paramc": 0} == before


@on_both
async def test_settings_that_share_a_word_do_not_undo_each_other(via):
    async with board(via) as r:
        await asyncio.gather(
            r.controller.set("lcd", True),
            r.axis.set("motor_type", "brushless"),
            r.axis.set("limit_switches", "none"),
        )
        assert await r.controller.get("system_config") == 5


@on_both
async def test_readings(via):
    async with board(via) as r:
        r.device.input_volts[:] = [0, 5, 0, 0, 0, 1.25, 0, 4]
        assert await r.controller.get("inputs") == 130
        assert await r.controller.get("analog_input_5") == pytest.approx(1.25, abs=0.005)
        await go(r, 5)
        assert (await r.axis.get("speed"), await r.axis.get("acceleration")) == (2000, 20_000)


@on_both
async def test_soft_limits(via):
    async with board(via, axis={"high_limit": 100}) as r:
        with pytest.raises(Refused, match="range"):
            await r.axis.move(101, FAST)
        with pytest.raises(Refused, match="above high_limit"):
            await r.axis.set("low_limit", 101)
        await r.controller.console("sneglimit -5")
        with pytest.raises(Refused, match="below its low_limit"):
            await r.axis.move(-6, FAST)
        assert (await go(r, 100)).position == 100


@on_both
@pytest.mark.parametrize("ended_by", ["stop", "release"])
async def test_unregulated_drive(via, ended_by):
    async with board(via) as r:
        with pytest.raises(Refused, match="disabled first"):
            await r.axis.set("pwm", 2)
        await r.axis.enable(False)
        await r.axis.set("pwm", -2)
        await asyncio.sleep(0.5)
        status = await r.axis.status()
        assert status.position < -300
        assert "unregulated" in status.note
        assert await r.axis.get("pwm") == -2
        await (r.axis.stop() if ended_by == "stop" else r.controller.release())
        await asyncio.sleep(0.5)
        assert not (r.stage.moving or (await r.axis.status()).note)


async def test_what_only_rs232_offers():
    can_set_up = {"board_bitrate": 125_000, "board_input_id": 0x12345, "board_output_id": 9}
    can_set_up |= {"board_extended_ids": True}
    async with board("slcan", {"outputs": 9}, {"current_limit": 1200}) as r:
        assert (r.device.registers["out"], r.device.registers["cl"]) == (9, 1200)
        for name, value in (can_set_up | {"new_address": 4, "store": False}).items():
            await r.controller.set(name, value)
        assert {name: await r.controller.get(name) for name in can_set_up} == can_set_up
        assert r.device.eeprom_writes == 0
        await r.controller.set("store", True)
        assert r.device.eeprom_writes == 1
        stored = {"addr": 4, "cbr": 3, "ii": 0x12345, "oi": 9, "cl": 1200, "syscon": 560}
        assert r.device.eeprom.items() >= stored.items()


async def test_over_can_those_are_refused_and_not_offered():
    async with board("can") as r:
        for name, value in (("outputs", 1), ("store", True), ("board_input_id", 5)):
            with pytest.raises(Refused, match="RS232"):
                await r.controller.set(name, value)
        with pytest.raises(Refused, match="RS232"):
            await r.axis.get("current_limit")
        assert "outputs" not in [p.name for p in r.controller.parameters]
        assert not r.device.obeyed


@pytest.mark.parametrize(
    ("settings", "axis", "words"),
    [
        (CAN | {"address": 1}, {}, "address has no meaning over CAN"),
        ({"url": "/dev/ttyS9", "input_id": 5}, {}, "input_id has no meaning over RS232"),
        (CAN | {"input_id": 0x101}, {}, "must differ"),
        (CAN | {"output_id": 0x800}, {}, "needs extended_ids"),
        (CAN | {"outputs": 1}, {}, "outputs: .*RS232"),
        (CAN, {"current_limit": 500}, "current_limit: .*RS232"),
        (CAN, {"low_limit": 5, "high_limit": 4}, "low_limit is above"),
    ],
)
def test_contradictory_settings(settings, axis, words):
    with pytest.raises(Refused, match=words):
        Slcan(settings, Links()).add_axis(0, axis)


def test_the_example_is_valid():
    example = tomllib.loads((Path(__file__).parents[3] / "db/slcan.toml").read_text())
    for axis in example["axes"].values():
        table = example["controllers"][axis.pop("controller")]
        controller = Slcan({k: v for k, v in table.items() if k != "type"}, Links())
        channel = axis.pop("channel")
        assert axis.pop("strict")
        assert controller.add_axis(channel, {k: v for k, v in axis.items() if k.islower()})


@on_both
async def test_console(via):
    async with board(via) as r:
        await go(r, 12)
        console = r.controller.console
        assert await console("RP") == "12"
        assert await console("sv 10") == "done"
        assert "already on (error 1)" in await console("pm")
        assert "4711" in await console("id")
        if via == "slcan":
            assert "pmode=1" in (await console("rss")).split("\n")
        await go(r, 13)
        assert await r.axis.get("speed") == 2000


@on_both
async def test_the_report_only_reads(via):
    async with board(via) as r:
        report = dict(await r.controller.report())
        assert all(name[0] == "r" or name in ("id", "ss", "pe") for name in obeyed(r))
        if via == "can":
            assert report["ss (code 26)"] == "1a 00 00 00 00 24"
        else:
            assert (report["pe"], "-1UC" in report["re"]) == (r"b'0\r'", True)


async def test_probe_of_a_line_with_no_board_0():
    async with board("slcan", {"address": 2}) as r:
        other = await neighbour(r, address=15)
        r.device.obeyed.clear()
        found = await Slcan.probe(PAIRS["slcan"].settings, r.links, lambda *_: None)
        assert [one.settings["address"] for one in found] == [2, 15]
        assert {*obeyed(r), *obeyed(other)} == {"se", "id"}


async def test_probe_of_a_bus_keeps_off_identifiers_in_use():
    async with board("can") as r:
        await neighbour(r, input_id=0x102, output_id=0x555)
        await neighbour(r, input_id=0x17F, output_id=0x12345, extended_ids=True)
        busy = await neighbour(r, input_id=0x110, output_id=0x111)
        r.device.obeyed.clear()
        asyncio.get_running_loop().call_later(0.1, r.device.bus.to_host, Frame(0x110, b"pdo"))
        found = await Slcan.probe(CAN, r.links, lambda *_: None)
        places = [[f.settings[k] for k in ("input_id", "output_id", "extended_ids")] for f in found]
        assert places == [[0x100, 0x101, False], [0x102, 0x555, False], [0x17F, 0x12345, True]]
        assert (set(obeyed(r)), obeyed(busy)) == ({"id"}, [])
