import asyncio

import pytest

from drivers.clock import now
from drivers.contract import PowerLost, Refused
from tests.drivers.smsipc.bench import FAST, bench

READS_AND_HARMLESS_WRITES = {33, 44, 45, 54, 56, 57, *range(128, 145)}


@pytest.mark.parametrize("variant", [{}, {"target_starts": True}, {"firmware": 52}], ids=str)
async def test_start_up_neither_moves_nor_wears(variant):
    settings = {"microsteps": 4, "card_min": -100, "card_max": 100}
    async with bench(axis_settings=settings, channels=6, **variant) as b:
        assert await b.up() is True
        await b.axis.status()
        assert set(b.tap.functions()) <= READS_AND_HARMLESS_WRITES
        assert b.device.eeprom_writes == sum(stage.travel for stage in b.device.stages) == 0


@pytest.mark.parametrize("boot_s", [0, 0.5, 5])
@pytest.mark.parametrize(("start", "target"), [(0, 300), (300, 0), (300, 600), (100, 300)])
@pytest.mark.parametrize("moment", ["at rest", "before the move", "in the move"])
async def test_no_position_of_a_restarted_card_is_returned(boot_s, start, target, moment):
    async with bench() as b:
        b.device.boot_s = boot_s
        await b.go(start)
        with pytest.raises(PowerLost):
            if moment == "in the move":
                await b.axis.move(target, FAST)
            await b.cycle_power()
            if moment == "before the move":
                await b.axis.move(target, FAST)
                await asyncio.sleep(0.15)
            await b.axis.status()


async def test_a_restarted_card_is_not_sent_a_relative_move():
    async with bench() as b:
        await b.go(-300)
        await b.cycle_power()
        b.tap.functions()
        with pytest.raises(PowerLost):
            await b.axis.move(-400, FAST)
        assert 46 not in b.tap.functions()
        assert b.stage.position == -300


async def test_the_marker_is_read_every_two_seconds_of_a_scan_and_no_more():
    async with bench() as b:
        await b.go(100)
        b.tap.functions()
        started = now()
        for target in range(101, 301):
            await b.go(target)
        duration_s = now() - started
        assert b.tap.functions().count(131) == pytest.approx(duration_s / 2, abs=1)


async def test_a_restart_before_the_counters_are_vouched_for_is_noticed():
    async with bench(connect=False) as b:
        await b.controller.connect()
        await b.axis.set_position(1234)
        await b.cycle_power()
        with pytest.raises(PowerLost):
            await b.controller.mark()
        assert await b.up() is False


async def test_a_process_killed_before_it_marks_leaves_no_marker():
    async with bench(connect=False) as b:
        await b.controller.connect()
        b.next_process()
        assert await b.up() is False


async def test_the_marker_is_found_after_the_axes_have_changed():
    async with bench(channels=3) as b:
        b.next_process({2: {}, 5: {}})
        assert await b.up() is True


async def test_settings_are_applied_again_after_a_restart():
    async with bench(axis_settings={"microsteps": 2, "card_min": -70}, channels=2) as b:
        await b.axis.set("card_max", 80)
        await b.axis.enable(False)
        await b.cycle_power()
        assert await b.up() is False
        ram = b.motor.ram
        assert (ram.microsteps, ram.minimum, ram.maximum) == (1, 499_930, 500_080)
        assert not b.motor.powered


async def test_the_marker_takes_no_limit_that_the_card_had():
    async with bench(connect=False, channels=3) as b:
        for motor in b.device.motors[1:]:
            motor.ram.maximum = 500_100
        await b.up()
        assert [motor.ram.maximum for motor in b.device.motors[:3]] == [999_991, 500_100, 500_100]
        assert b.controller.axes[2].capabilities.max_position == 100


async def test_with_no_limit_to_spare_the_marker_narrows_one_and_makes_way_for_moves():
    async with bench(connect=False) as b:
        ram = b.motor.ram
        ram.minimum, ram.maximum = 499_900, 500_100
        await b.up()
        assert (ram.minimum, ram.maximum) == (499_900, 500_092)
        for limit in (100, -100, 100):
            assert (await b.go(limit)).position == b.stage.position == limit
            assert (await b.axis.get("card_min"), await b.axis.get("card_max")) == (-100, 100)
        with pytest.raises(Refused, match="limits"):
            await b.axis.move(101, FAST)
        await b.controller.set("store", True)
        assert (b.motor.eeprom.minimum, b.motor.eeprom.maximum) == (499_900, 500_100)
        await b.cycle_power()
        with pytest.raises(PowerLost):
            await b.axis.status()


@pytest.mark.parametrize("all_motors", [True, False])
@pytest.mark.parametrize("prescaler", [True, False])
async def test_storing_keeps_the_marker_out_of_eeprom(all_motors, prescaler):
    async with bench(channels=2, stores_all_motors=all_motors, stores_prescaler=prescaler) as b:
        await b.go(250)
        await b.controller.axes[1].set("microsteps", 2)
        polls = asyncio.gather(*(b.rest() for _ in range(3)))
        await b.controller.set("store", True)
        await polls
        assert {motor.eeprom.maximum for motor in b.device.motors} == {999_999}
        assert (b.motor.eeprom.counter, b.device.motors[1].eeprom.microsteps) == (500_250, 1)
        assert (await b.axis.status()).position == 250
        await b.cycle_power()
        with pytest.raises(PowerLost):
            await b.axis.status()
        b.next_process({0: {}, 1: {}})
        assert await b.up() is False


async def test_storing_from_the_console_of_another_process_does_too():
    async with bench(channels=6) as b:
        b.next_process({0: {}, 5: {}})
        assert await b.controller.console("40") == "ACK: done"
        assert {motor.eeprom.maximum for motor in b.device.motors} == {999_999}
        assert await b.up() is True


async def test_a_restart_while_the_marker_is_lifted_is_noticed():
    async with bench() as b:
        await b.go(250)
        b.tap.before(40, b.device.power_on)
        with pytest.raises(PowerLost):
            await b.controller.set("store", True)
        assert await b.up() is False


async def test_a_marker_that_another_program_stored_is_seen_through_and_can_be_removed():
    async with bench() as b:
        b.motor.store()
        b.next_process()
        await b.up()
        await b.cycle_power()
        with pytest.raises(PowerLost):
            await b.axis.status()
        assert await b.up() is False
        assert "Store" in (await b.axis.status()).note
        await b.controller.set("store", True)
        assert (await b.axis.status()).note == ""
        assert b.motor.eeprom.maximum == 999_999


@pytest.mark.parametrize("fault", [None, "alter_reply", "drop_request"])
async def test_a_reset_keeps_all_six_positions_and_the_settings(fault):
    async with bench(axis_settings={"microsteps": 4, "card_min": -900}, channels=2) as b:
        await b.go(-250)
        await b.controller.axes[1].enable(False)
        for number, motor in enumerate(b.device.motors[2:]):
            motor.counter, motor.ram.maximum = 1000 + number, 2000
            motor.eeprom.minimum = 400_000
        b.motor.alarm_bits = 0x2000
        if fault:
            getattr(b.tap, fault)(31)
        reset = asyncio.create_task(b.controller.set("reset", True))
        await asyncio.sleep(1)
        status = await b.axis.status()
        await reset
        assert (status.position, status.fault) == (-250, "")
        motors = b.device.motors
        assert [motor.counter for motor in motors] == [499_750, 500_000, 1000, 1001, 1002, 1003]
        assert (motors[5].ram.minimum, motors[5].ram.maximum) == (0, 2000)
        assert (b.motor.ram.microsteps, b.motor.ram.minimum) == (2, 499_100)
        assert not motors[1].powered
        assert b.tap.functions().count(31) == 1 + (fault == "drop_request")
        assert (await b.go(-300)).position == b.stage.position == -300
        assert await b.up() is True


async def test_a_reset_that_is_cut_short_counts_as_a_restart():
    async with bench() as b:
        await b.go(250)
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(b.controller.set("reset", True), 1)
        await asyncio.sleep(3)
        with pytest.raises(PowerLost):
            await b.axis.status()


@pytest.mark.parametrize("action", ["reset", "store"])
async def test_neither_runs_while_any_motor_of_the_card_moves(action):
    async with bench() as b:
        await b.controller.console("4: 46 3000")
        with pytest.raises(Refused, match="channel 4 is moving"):
            await b.controller.set(action, True)
        assert not {31, 40} & set(b.tap.functions())


async def test_a_reset_does_not_hide_an_earlier_restart():
    async with bench() as b:
        await b.go(250)
        await b.cycle_power()
        with pytest.raises(PowerLost):
            await b.controller.set("reset", True)
