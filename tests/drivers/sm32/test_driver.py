import asyncio
import math
import random
from contextlib import suppress

import pytest

from drivers.clock import now
from drivers.contract import Access, CommError, PowerLost, Profile, Refused
from drivers.links.link import Links, Priority, urgency
from drivers.sm32.controller import Sm32
from drivers.sm32.sim.motor import Mc
from drivers.testing.steps import FAST, SLOW, go, persist, poll_for, restarted
from tests.drivers.rig import Pair, rig
from tests.drivers.sm32.pairs import MOTOR, PAIRS

PAIR = PAIRS["sm32"]
STEEP = Profile(2000, 1_000_000)


def spy(device):
    """Return a list that gains "Name" for each read and "Name=value" for each write."""
    seen, execute, answer = [], device.execute, device.answer

    def on_write(channel, command, value):
        seen.append(f"{Mc(command).name}={value}")
        execute(channel, command, value)

    def on_read(channel, command):
        seen.append(Mc(command).name)
        return answer(channel, command)

    device.execute, device.answer = on_write, on_read
    return seen


async def test_the_handshakes_of_a_repeated_move_and_an_idle_poll():
    async with rig(PAIR) as r:
        await go(r, 10)
        seen = spy(r.device)
        await r.axis.move(20, FAST)
        await asyncio.sleep(0.05)
        assert (await r.axis.status_if_done()).position == 20
        assert seen == ["Go=20", "State", "State", "Position", "Switches"]
        seen.clear()
        await r.axis.status()
        assert seen == ["Position", "Switches"]


async def test_one_steep_step_takes_under_10_ms():
    async with rig(PAIR) as r:
        await go(r, 1, STEEP)
        seen, times_s = spy(r.device), []
        for target in range(2, 52):
            began = now()
            await r.axis.move(target, STEEP)
            while (status := await r.axis.status_if_done()) is None:
                pass
            times_s.append(now() - began)
            assert status.position == r.stage.position == target
        assert sorted(times_s)[45] < 0.01
        assert len(seen) < 4.3 * len(times_s)


async def test_quantise_counts_in_full_steps():
    async with rig(PAIR) as r:
        assert r.axis.quantise(Profile(500, 5000, 100)) == Profile(500, 5000, 0)
        for name, value in {"microsteps": 64, "max_speed": 100, "max_acceleration": 2}.items():
            await r.axis.set(name, value)
        assert r.axis.quantise(Profile(1000, 5000)) == Profile(1024, 64_000)
        assert r.axis.quantise(Profile(1e6, 1e6)) == Profile(6400, 128_000)
        await r.axis.move(4000, Profile(1000, 5000))
        await asyncio.sleep(0.1)
        assert r.stage.velocity == 1024


async def test_start_up_writes_nothing_that_moves_or_wears():
    async with rig(PAIR, connect=False) as first:
        seen = spy(first.device)
        await first.controller.connect()
        await first.controller.mark()
        assert [s for s in seen if "=" in s] == [
            *("Break=0", "F=0", "U=60", "Amax=1000", "SwitchMode=21", "StepWidth=1"),
            *("Break=0", "F=0", "Power=1", "Watchdog=2000", "PosMode=3"),
        ]
        async with restarted(first, PAIR) as r:
            seen.clear()
            await r.controller.report()
            await r.controller.identify()
            assert not [s for s in seen if "=" in s]


async def test_no_voltage_is_said_and_refused():
    async with rig(Pair("sm32", {})) as r:
        assert "voltage is still 0" in (await r.axis.status()).note
        assert not r.axis.capabilities.home
        with pytest.raises(Refused, match="voltage is still 0"):
            await r.axis.move(100, FAST)
        await r.axis.set("voltage", 4.5)
        status = await go(r, 100)
        assert (status.note, status.position, r.stage.position) == ("", 100, 100)


async def test_settings_left_out_are_taken_from_the_card():
    async with rig(Pair("sm32", {}), connect=False) as r:
        r.device.motors[0].values |= {Mc.StepWidth: -8, Mc.Fmax: 500, Mc.SwitchMode: 1}
        await r.controller.connect()
        able = r.axis.capabilities
        assert (able.microsteps, able.max_steps_per_s, able.home) == (8, 4000, True)
        await r.axis.set("microsteps", 4)
        assert r.device.motors[0].values[Mc.StepWidth] == -4
        with pytest.raises(Refused, match="needs a limit switch"):
            await r.axis.home(1, SLOW)


async def test_every_parameter_reaches_its_register():
    settings = {"voltage": 9.5, "hold_percent": 30, "power": True, "microsteps": 2}
    settings |= {"max_speed": 900, "max_acceleration": 40, "corner_frequency": 200}
    settings |= {"switch_mode": "low2_high1", "normally_closed": False}
    async with rig(PAIR, axis_settings={"reverse": True}) as r:
        motor = r.device.motors[0]
        motor.low_switch_number, r.stage.low_switch = 2, -40
        for name, value in settings.items():
            await r.axis.set(name, value)
        registers = {5: 95, 12: 30, 6: 1, 17: -2, 2: 900, 4: 40, 10: 200, 11: 12}
        assert registers.items() <= motor.values.items()
        assert (await go(r, -41, SLOW)).low_switch
        await r.axis.jog(1, Profile(600, 6000))
        await asyncio.sleep(0.2)
        got = {p.name: await r.axis.get(p.name) for p in r.axis.parameters}
        assert 0 <= got.pop("phase") <= 255
        assert got == settings | {
            **{"reverse": True, "speed": 300, "acceleration": 3, "actual_speed": 300},
            **{"actual_voltage": 9.5, "power_meter": 11281, "switch_levels": 3},
            **{"switch_position": -40, "relative": True, "mode": "velocity", "state": "running"},
        }
        for p in r.axis.parameters:
            if p.at_rest:
                with pytest.raises(Refused, match="is moving"):
                    await r.axis.set(p.name, settings[p.name])

        r.device.aux_inputs, r.device.overcurrent = 0b010, 0x04
        card = r.controller
        readings = [p.name for p in card.parameters if p.access is Access.READING]
        assert [await card.get(name) for name in readings] == [
            *("1.030", 4, "overcurrent on channel 2", False, True, False)
        ]


@pytest.mark.parametrize(
    ("settings", "axis_settings", "why"),
    [
        ({"index": 1, "pci_address": "03:00.0"}, {}, "not both"),
        ({"pci_address": "../../x"}, {}, "0000:03:00.0"),
        ({"watchdog_s": 0.05}, {}, "at least 0.2"),
        ({}, {"switch_mode": "both"}, "switch_mode: 'both'"),
    ],
)
def test_bad_settings(settings, axis_settings, why):
    with pytest.raises(Refused, match=why):
        Sm32(settings, Links()).add_axis(0, axis_settings)


async def test_cards_side_by_side():
    links, places = Links(), [{"index": 2}, {}, {"pci_address": "03:00.0"}, {"index": 1}]
    devices = [Sm32.simulate(place, links) for place in places]
    cards = [Sm32(place, links) for place in places]
    with pytest.raises(Refused, match="another controller"):
        Sm32({"index": 0}, links)
    axes = [card.add_axis(channel, MOTOR) for card in cards for channel in range(3)]
    await asyncio.gather(*(card.connect() for card in cards))
    await asyncio.gather(*(axis.move(10 * n, FAST) for n, axis in enumerate(axes)))
    await asyncio.sleep(0.5)
    expected = list(range(0, 120, 10))
    assert [(await axis.status()).position for axis in axes] == expected
    assert [stage.position for device in devices for stage in device.stages] == expected
    devices[1].faults.unplugged = True
    assert len(await Sm32.probe({}, other_process(links), lambda *_: None)) == 3


def other_process(links):
    links.close()
    others = Links()
    others.stand_ins = links.stand_ins
    return others


# The watchdog and the other errors


async def test_a_dead_ioc_stops_the_motors_and_the_next_move_clears_the_error():
    async with rig(PAIR, connect=False) as r:
        other, off = (r.controller.add_axis(n, MOTOR | {"power": n == 1}) for n in (1, 2))
        await r.controller.connect()
        await r.controller.mark()
        assert r.controller.max_silence_s == 2
        await r.axis.jog(1, SLOW)
        await asyncio.sleep(5)
        assert 900 < r.stage.position < 1100
        status = await r.axis.status()
        assert (status.position, status.fault) == (r.stage.position, "")
        assert "watchdog" in status.note
        await asyncio.gather(r.axis.move(0, FAST), other.move(50, FAST))
        assert (await r.rest()).note == ""
        assert [stage.position for stage in r.device.stages] == [0, 50, 0]
        assert not await off.get("power")


async def test_a_cancelled_move_never_leaves_the_motors_off():
    async with rig(PAIR) as r:
        for delay_ms in range(0, 90, 6):
            await asyncio.sleep(3)
            with suppress(TimeoutError):
                await asyncio.wait_for(r.axis.move(delay_ms + 1000, FAST), delay_ms / 1000)
            await r.axis.stop()
            assert (await poll_for(r, 0.2)).enabled
            assert await r.axis.get("power")


async def test_the_watchdog_may_be_a_fault_or_off():
    async with rig(PAIR, {"auto_clear_watchdog": False}) as r:
        await asyncio.sleep(3)
        with pytest.raises(Refused, match=r"watchdog.*ClearErrors"):
            await r.axis.move(10, FAST)
        await r.controller.set("clear_errors", True)
        await r.controller.set("watchdog_s", 0)
        assert r.controller.max_silence_s == math.inf
        await asyncio.sleep(60)
        assert (await go(r, 10)).position == 10


async def test_the_emergency_stop():
    async with rig(PAIR) as r:
        await r.axis.move(3000, FAST)
        await asyncio.sleep(0.3)
        r.device.short_supply()
        status = await r.rest()
        assert "emergency stop" in status.fault
        assert status.position == r.stage.position < 600
        with pytest.raises(Refused, match="still there"):
            await r.controller.set("clear_errors", True)
        r.device.short_supply(False)
        with pytest.raises(Refused, match="ClearErrors"):
            await r.axis.move(0, FAST)
        await r.controller.set("clear_errors", True)
        assert not (await poll_for(r, 0.3)).fault
        assert r.stage.position == status.position
        assert (await go(r, 0)).position == 0


@pytest.mark.parametrize(("bits", "noted"), [(1, True), (2, False), (8, True)])
async def test_overcurrent_is_a_note_for_the_axes_that_it_concerns(bits, noted):
    async with rig(PAIR) as r:
        r.device.overcurrent = bits
        status = await poll_for(r, 1.2)
        assert ("current" in status.note, status.fault) == (noted, "")


async def test_a_move_into_an_active_switch_or_with_no_power_is_refused():
    async with rig(PAIR) as r:
        r.stage.high_switch = 0
        for start in (r.axis.move, r.axis.jog):
            with pytest.raises(Refused, match="limit switch"):
                await start(1, FAST)
        await r.axis.enable(False)
        with pytest.raises(Refused, match="switched off"):
            await r.axis.move(-100, FAST)
        assert r.stage.travel == 0


async def test_a_motor_left_off_stays_off_for_the_next_process():
    async with rig(PAIR) as first:
        await first.axis.enable(False)
        await asyncio.sleep(10)
        async with restarted(first, PAIR) as r:
            await r.controller.connect()
            assert not (await r.axis.status()).enabled
            await r.axis.enable(True)
            assert (await go(r, 5)).position == 5


# The marker


async def test_the_marker_survives_a_jog_and_a_home_run():
    async with rig(PAIR) as r:
        for start in (r.axis.jog, r.axis.home):
            await start(1, SLOW)
            assert await r.controller.connect() is True
            await r.controller.mark()
            await r.axis.stop()
            assert (await go(r, 0)).position == 0


async def test_no_moment_of_a_restart_goes_unnoticed():
    """Each of these steps writes a register that could bring the marker back."""

    async def work(r):
        await r.controller.mark()
        await r.axis.jog(1, FAST)
        await r.axis.move(5, STEEP)
        await r.axis.set_position(r.stage.position)
        await poll_for(r, 0.3)

    for at_ms in range(0, 130, 2):
        async with rig(PAIR, connect=False) as r:
            r.device.boot_s = 0
            await r.controller.connect()
            asyncio.get_running_loop().call_later(at_ms / 1000, r.device.power_cycle)
            with pytest.raises(PowerLost):
                await work(r)
            assert await r.controller.connect() is False


async def test_reset_is_a_power_cycle():
    async with rig(PAIR) as r:
        await r.axis.move(500, FAST)
        with pytest.raises(Refused, match="is moving"):
            await r.controller.set("reset", True)
        await r.rest()
        await r.controller.set("reset", True)
        with pytest.raises(PowerLost):
            await r.axis.status()


@pytest.mark.parametrize("store_s", [0.1, 30])
async def test_store_keeps_the_settings_but_no_speed_and_no_marker(store_s):
    async with rig(PAIR) as r:
        r.device.store_s = store_s
        await go(r, 50)
        with pytest.raises(Refused, match="switched off"):
            await r.controller.set("store_config", True)
        await r.axis.enable(False)
        await r.controller.set("store_config", True)
        assert r.device.stores == 1
        assert {Mc.F: 0, Mc.U: 60}.items() <= r.device.motors[0].stored.items()
        assert await r.controller.get("watchdog_s") == 2
        assert await r.controller.get("error_bits") == 0
        await r.axis.enable(True)
        assert (await go(r, 0)).position == r.stage.position == 0
        r.device.power_cycle()
        assert await r.controller.connect() is False


# Other programs, and a slow card


async def test_motion_that_another_program_starts_is_seen():
    async with rig(PAIR) as r:
        await go(r, 10)
        r.device.execute(0, Mc.Go, 700)
        assert (await poll_for(r, 0.1)).moving
        assert (await r.rest()).position == 700


async def test_a_new_speed_never_starts_a_motor_whose_mode_was_changed():
    async with rig(PAIR) as r:
        await go(r, 10)
        r.device.execute(0, Mc.AbsRel, 1)
        r.device.execute(0, Mc.PosMode, 1)
        assert (await go(r, 0, SLOW)).position == 0
        assert r.stage.travel == pytest.approx(20)


async def test_a_late_answer_is_not_taken_for_the_next_one():
    async with rig(PAIR) as r:
        r.device.faults.late_rate, r.device.faults.late_s = 1, 0.15
        with urgency(Priority.COMMAND, attempts=1), pytest.raises(CommError, match="not answer"):
            await r.axis.get("max_speed")
        r.device.faults.late_rate = 0
        assert await r.axis.get("corner_frequency") == 380


async def test_a_card_that_rounds_is_tolerated_and_one_that_declines_is_not():
    async with rig(PAIR) as r:
        execute = r.device.execute
        r.device.execute = lambda n, command, value: execute(n, command, min(value, 495))
        await r.axis.set("max_speed", 500)
        with pytest.raises(Refused, match="at 495, not 900"):
            await r.axis.set("max_speed", 900)


async def test_every_kind_of_motion_on_a_disturbed_card():
    rng = random.Random(2)
    async with rig(PAIR) as r:
        r.stage.low_switch, r.device.faults.loss_rate = -150, 0.15
        for _ in range(15):
            await r.axis.jog(1, SLOW)
            await r.axis.move(400, FAST)
            await r.axis.move(target := rng.randint(-100, 100), FAST)
            assert (await persist(r.rest)).position == r.stage.position == target
            await r.axis.home(-1, FAST)
            assert (await persist(r.rest)).homed
            assert r.stage.position == -149


async def test_console():
    async with rig(PAIR) as r:
        await go(r, 10)
        console = r.controller.console
        assert await console("mcPosition") == "mcPosition = 10"
        assert await console("3 mcU 45") == "mcU sent; mcU = 45"
        assert await console("mcF 100") == "mcF sent; mcF = 100"
        assert await console("1 mcGo 50") == "mcGo sent; mcState = 3 (positioning)"
        assert (await r.rest()).position == 50
        await r.axis.move(2000, FAST)
        await asyncio.sleep(0.2)
        assert r.stage.velocity == 2000
