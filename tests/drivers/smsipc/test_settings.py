"""Parameters, alarms and the tools for commissioning."""

import asyncio
import subprocess
import sys

import pytest

from drivers.contract import CommError, Profile, Refused
from drivers.links.link import Links
from drivers.smsipc.controller import Smsipc
from tests.drivers.smsipc.bench import FAST, PAIR, SLOW, bench


async def test_the_readings():
    async with bench({"origin": 10_000}, firmware=65) as b:
        await b.go(-40)
        expected = {"counter": 9960, "target_count": 9960, "status_word": 2, "load": 0}
        expected |= {"speed_code": 131, "ramp_code": 11, "prescaler_code": 4, "microsteps": 16}
        expected |= {"card_min": -10_000, "card_max": 989_899, "user_value": 123_456}
        assert {name: await b.axis.get(name) for name in expected} == expected
        assert await b.controller.get("firmware") == 65
        assert await b.controller.get("switches_swapped") is False
        assert await b.controller.identify() == "SMSIPC, firmware 65"


async def test_old_firmware_is_asked_for_nothing_that_it_lacks():
    async with bench(firmware=52) as b:
        able = b.axis.capabilities
        assert (round(able.min_steps_per_s), round(able.max_steps_per_s)) == (31, 7782)
        assert not able.enable
        assert (await b.go(500, Profile(2000, 1e9))).position == 500
        assert b.motor.ram.ramp == 15
        assert not {53, 54, 60, 144} & set(b.tap.functions())
        assert await b.controller.get("switches_swapped") is True
        for refused in (
            b.axis.enable(False),
            b.axis.set("prescaler", 5),
            b.axis.get("prescaler_code"),
        ):
            with pytest.raises(Refused):
                await refused


async def test_a_fixed_prescaler():
    async with bench(axis_settings={"prescaler": 3}) as b:
        assert b.axis.quantise(SLOW).steps_per_s == pytest.approx(488.3, abs=0.1)
        await b.axis.set("prescaler", 7)
        assert b.axis.capabilities.max_steps_per_s == pytest.approx(486.4, abs=0.1)
        await b.go(10)
        assert (b.motor.ram.prescaler, b.motor.ram.speed) == (7, 255)


async def test_microsteps_are_learnt_from_the_card_and_changed_only_at_rest():
    async with bench() as b:
        assert b.axis.capabilities.microsteps == 16
        await b.axis.move(1000, FAST)
        with pytest.raises(Refused, match="moving"):
            await b.axis.set("microsteps", 1)
        b.next_process({0: {"microsteps": 8}})
        with pytest.raises(Refused, match="stopped"):
            await b.up()
        await asyncio.sleep(1)
        assert await b.up() is True
        assert (b.axis.capabilities.microsteps, b.motor.ram.microsteps) == (8, 3)


async def test_the_user_value_wears_the_eeprom_only_when_it_changes():
    async with bench() as b:
        for _ in range(2):
            await b.axis.set("user_value", 42)
        await b.cycle_power()
        await b.up()
        assert (await b.axis.get("user_value"), b.device.eeprom_writes) == (42, 1)


@pytest.mark.parametrize("refuses", [True, False])
async def test_card_limits_can_be_reached_and_left_but_not_passed(refuses):
    limits = {"card_min": -100, "card_max": 200}
    async with bench(axis_settings=limits, channels=2, refuses_past_limit=refuses) as b:
        assert (b.motor.ram.minimum, b.motor.ram.maximum) == (499_900, 500_200)
        for limit, beyond, words in [(200, 201, "upper"), (-100, -101, "lower")]:
            status = await b.go(limit)
            assert (status.position, status.fault) == (limit, "")
            assert words in status.note
            assert await b.axis.get("status_word") & 0x300 == 0
            with pytest.raises(Refused, match=r"-100\.\.200"):
                await b.axis.move(beyond, FAST)
        assert (await b.go(5)).note == ""
        with pytest.raises(Refused, match="must be below"):
            await b.axis.set("card_min", 200)


@pytest.mark.parametrize("limits", [(-900, -800), (800, 900)])
async def test_card_limits_never_cross_on_their_way(limits):
    async with bench(channels=2, connect=False) as b:
        b.motor.eeprom.minimum, b.motor.eeprom.maximum = 499_900, 500_100
        await b.up()
        await b.axis.set("card_min", limits[0])
        await b.axis.set("card_max", limits[1])
        await b.controller.set("reset", True)
        assert (await b.axis.get("card_min"), await b.axis.get("card_max")) == limits


async def test_a_card_limit_that_the_driver_did_not_know_of():
    async with bench(channels=2) as b:
        b.motor.ram.maximum = 500_050
        with pytest.raises(Refused, match=r"move by 100: .*DC2"):
            await b.axis.move(100, FAST)
    async with bench(channels=2, refuses_past_limit=False) as b:
        b.motor.ram.maximum = 500_050
        status = await b.go(100)
        assert (status.position, "card limit" in status.cut_short) == (50, True)
        assert (await b.go(0)).cut_short == ""


async def test_a_channel_with_equal_limits_is_not_moved():
    async with bench(channels=2, connect=False) as b:
        b.motor.ram.minimum = b.motor.ram.maximum = 499_000
        await b.up()
        with pytest.raises(Refused, match="equal limits"):
            await b.axis.move(-1000, FAST)


@pytest.mark.parametrize(
    ("bit", "words"),
    [
        (0x400, "90 C"),
        (0x800, "below 12 V"),
        (0x1000, "phase is open"),
        (0x2000, "hardware error"),
        (0x8000, "overcurrent"),
    ],
)
async def test_every_alarm_bit_has_its_words(bit, words):
    async with bench() as b:
        await b.axis.move(1000, FAST)
        b.motor.alarm_bits = bit
        assert (words in (await b.axis.status()).fault) == (bit != 0x1000)
        assert words in (await b.rest()).fault
        with pytest.raises(Refused, match="DC3"):
            await b.axis.move(0, FAST)
        b.motor.alarm_bits = 0
        assert (await b.axis.status()).fault == ""


async def test_both_switches_at_once_are_an_emergency_stop():
    async with bench() as b:
        await b.axis.move(4000, FAST)
        b.stage.low_switch, b.stage.high_switch = 5000, -5000
        status = await b.axis.status()
        assert "emergency stop" in status.fault
        assert not (status.moving or b.stage.moving)


async def test_switching_off_stops_the_counter_and_refuses_moves():
    async with bench() as b:
        await b.axis.move(4000, FAST)
        await asyncio.sleep(0.2)
        await b.axis.enable(False)
        b.motor.alarm_bits = 0x1000
        status = await b.rest()
        assert (status.position, status.enabled, status.fault) == (b.stage.position, False, "")
        with pytest.raises(Refused, match="power stage is off"):
            await b.axis.move(0, FAST)


@pytest.mark.parametrize("ramp_scale", [0.05, 1])
async def test_a_stall_stops_the_motor_but_a_ramp_is_no_stall(ramp_scale):
    async with bench(axis_settings={"stall_below": 3}, ramp_scale=ramp_scale) as b:
        assert not (await b.go(-4500)).stalled
        await b.axis.move(4500, FAST)
        await asyncio.sleep(2)
        b.stage.jam()
        status = await b.rest()
        assert status.stalled
        assert "read 0, below 3" in status.fault
        assert status.position - b.stage.position < 300
        b.stage.jam(False)
        await b.axis.set("stall_below", 0)
        assert (await b.axis.status()).stalled
        assert (await b.go(-2000)).fault == ""


@pytest.mark.parametrize(
    ("settings", "channel", "axis_settings", "words"),
    [
        ({"address": 0x1F}, 0, {}, "address"),
        ({"address": 0xFD}, 3, {}, "above 0xFF"),
        ({}, 0, {"card_min": 5, "card_max": 5}, "must be below"),
        ({"origin": 10_000}, 0, {"card_min": -10_001}, "outside the counter"),
        ({}, 0, {"microsteps": 3}, "microsteps"),
    ],
)
def test_bad_settings(settings, channel, axis_settings, words):
    with pytest.raises(Refused, match=words):
        Smsipc(PAIR.settings | settings, Links()).add_axis(channel, axis_settings)


def test_two_cards_cannot_have_a_motor_at_one_address():
    links = Links()
    Smsipc(PAIR.settings, links).add_axis(1)
    with pytest.raises(Refused, match="0x41"):
        Smsipc(PAIR.settings | {"address": 0x41}, links).add_axis(0)


async def test_motors_at_other_addresses_run_as_cards_of_their_own():
    async with bench(address_step=2) as b:
        found = await Smsipc.probe({"url": PAIR.settings["url"]}, b.links, lambda *_: None)
        assert [(card.settings["address"], card.channels) for card in found] == [
            (address, (0,)) for address in range(0x40, 0x4C, 2)
        ]
        b.controller = Smsipc(found[5].settings, b.links)
        b.axis = b.controller.add_axis(0)
        await b.up()
        await b.go(33)
        await b.controller.set("reset", True)
        assert (await b.axis.status()).position == b.device.stages[5].position == 33


async def test_probe_tells_adjacent_cards_apart_though_it_misses_a_reply():
    async with bench(connect=False) as b:
        Smsipc.simulate(PAIR.settings | {"address": 0x46}, b.links)
        Smsipc.simulate(PAIR.settings | {"address": 0xFA}, b.links)
        for _ in range(0x20, 0x41):
            b.tap.drop_request(141)
        found = await Smsipc.probe({"url": PAIR.settings["url"]}, b.links, lambda *_: None)
        assert [card.settings["address"] for card in found] == [0x40, 0x46, 0xFA]
        assert {card.channels for card in found} == {(0, 1, 2, 3, 4, 5)}
        assert set(b.tap.functions()) == {137, 141}


async def test_the_console_sends_once_and_the_driver_keeps_up():
    async with bench() as b:
        await b.go(10)
        for line, reply in [
            ("5: PING", "NAK: present"),
            ("35", "ACK: done"),
            (" 46  100", "ACK: done"),
            ("134", "3: moving, backward"),
            ("2:134", "0: no bit set"),
            ("52", "DC1: the card does not know this function"),
        ]:
            assert await b.controller.console(line) == reply
        assert (await b.rest()).position == -90
        assert (await b.go(20)).position == b.stage.position == 20

        b.tap.functions()
        b.tap.alter_reply(46)
        with pytest.raises(CommError):
            await b.controller.console("46 1")
        for line in ("46", "41 256", "6: 130", "130 1", "4", "go"):
            with pytest.raises(Refused):
                await b.controller.console(line)
        assert b.tap.functions() == [46]


async def test_the_report_has_the_raw_answer_of_each_read_and_address():
    async with bench(connect=False, firmware=62, address_step=2) as b:
        report = dict(await b.controller.report())
        assert report["0x40 130 (counter)"].startswith(r"b'\x02@\x82500000")
        assert report["0x42 144 (prescaler)"] == r"b'\x11'"
        assert "no reply" in report["0x41 ping"]
        assert all(function == 4 or function >= 128 for function in b.tap.functions())


@pytest.mark.parametrize(
    "driver", ["drivers.smsipc", "drivers.sm32", "drivers.slcan", "drivers.smc30"]
)
def test_a_real_ioc_loads_neither_the_simulator_nor_the_tools(driver):
    unwanted = {f"{driver}.sim", f"{driver}.commissioning"}
    code = f"import sys, {driver}.controller; print(bool({unwanted} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"
