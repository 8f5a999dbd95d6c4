"""Bad lines and restarts."""

import asyncio
import random
from contextlib import suppress

import pytest

from drivers.clock import now
from drivers.contract import CommError, PowerLost, Profile
from drivers.smc30.controller import Smc30
from drivers.testing.steps import go
from tests.drivers.smc30.bench import FAST, PAIR, SLOW, sent, smc30, spoil

while_busy = pytest.mark.parametrize("answers", ["nothing", "position", "queries"])


async def persist(action):
    while True:
        with suppress(CommError):
            return await action()


@while_busy
@pytest.mark.parametrize("checksum", [True, False])
@pytest.mark.parametrize("acknowledgement", "YR")
async def test_no_move_goes_wrong_on_a_bad_line(answers, checksum, acknowledgement, long_form):
    moves, failures, rng = 1000 if long_form else 40, 0, random.Random(2)
    readings = {"answers_while_busy": answers, "acknowledgement": acknowledgement}
    async with smc30({"checksum": checksum, "address": 2}, **readings) as r:
        faults = r.device.faults
        faults.loss_rate, faults.late_rate, faults.duplicate_rate = 0.15, 0.05, 0.05
        for _ in range(moves):
            faults.late_s = rng.uniform(0.1, 0.6)
            start, travel = r.stage.position, r.stage.travel
            target = rng.choice([0, 1, start + 1, rng.randint(-300, 300)])
            try:
                await r.axis.move(target, rng.choice([FAST, FAST, SLOW]))
            except CommError:
                failures += 1
                await persist(r.axis.stop)
                status = await persist(r.rest)
            else:
                status = await persist(r.rest)
                assert status.position == target
            assert status.position == r.stage.position
            assert not (r.stage.moving or status.fault or status.high_switch or status.low_switch)
            assert r.stage.travel - travel <= abs(target - start) + 1
    assert failures <= 0.05 * moves


@pytest.mark.parametrize("target", [11, 3000], ids=["over by then", "still under way"])
async def test_a_move_whose_reply_is_lost_is_not_sent_again(target):
    async with smc30() as r:
        await go(r, 10)
        spoil(r, "+", reply=b"")
        sent(r)
        assert (await go(r, target)).position == target
        assert [command[0] for command in sent(r)].count("+") == 1


async def test_a_late_yes_does_not_stand_for_a_lost_move():
    async with smc30() as r:
        await go(r, 10)
        spoil(r, "A1", reply=b"")
        await r.controller.set("output_1", True)
        spoil(r, "+", request=b"")
        r.device.echo(b"YY\r", 0.02)
        status = await go(r, 500)
        assert (status.position, status.high_switch) == (500, False)


async def test_a_yes_that_trails_its_twin_does_not_stand_for_a_lost_move():
    async with smc30() as r:
        await go(r, 10)
        spoil(r, "+", request=b"")
        r.device.echo(b"YY\r")
        assert (await go(r, 500)).position == 500


async def test_with_no_checksum_a_reading_garbled_into_the_target_does_not_end_a_move():
    async with smc30({"checksum": False}) as r:
        await r.axis.move(3000, FAST)
        await asyncio.sleep(0.5)
        spoil(r, "V1", reply=b"V+3000\r")
        spoil(r, "F", reply=b"R\r")
        status = await r.axis.status()
        assert status.moving
        assert status.position < 1500


async def test_with_no_checksum_a_garbled_rate_is_sent_again():
    async with smc30({"checksum": False}) as r:
        spoil(r, "T2000", request=b"T6000\r")
        await r.axis.move(3000, FAST)
        assert r.device.indexer.top_rate == 2000


@pytest.mark.parametrize("garbled", [b"+4100\r", b"-4000\r"])
async def test_with_no_checksum_a_move_off_its_way_is_stopped(garbled):
    async with smc30({"checksum": False}) as r:
        spoil(r, "+100", request=garbled)
        status = await go(r, 100)
        assert abs(r.stage.position) < 600
        assert status.position == r.stage.position
        assert "off its way" in status.fault
        assert not (await go(r, 100)).fault


async def test_with_errors_that_parity_misses_the_position_is_still_true():
    async with smc30({"checksum": False}, checks_parity=False) as r:
        r.device.faults.loss_rate = 0.1
        for target in range(5, 300, 5):
            with suppress(CommError):
                await r.axis.move(target, FAST)
            assert (await persist(r.rest)).position == r.stage.position


async def test_a_dead_controller_fails_within_a_second():
    async with smc30() as r:
        await go(r, 10)
        r.device.faults.unplugged = True
        for action in (r.axis.status, r.axis.stop, lambda: r.axis.move(20, FAST)):
            asked = now()
            with pytest.raises(CommError):
                await action()
            assert now() - asked < 0.9


async def test_seven_controllers_share_a_bad_line():
    async with smc30({"address": 1}) as r:
        devices, axes = [r.device], [r.axis]
        for address in range(2, 8):
            settings = PAIR.settings | {"address": address}
            devices.append(Smc30.simulate(settings, r.links))
            controller = Smc30(settings, r.links)
            axes.append(controller.add_axis(0))
            await controller.connect()
            await controller.mark()

        async def wander(number, device, axis):
            device.faults.rng.seed(number)
            device.faults.loss_rate = device.faults.late_rate = 0.03
            for target in (10 * number + 10, 20, -number):
                await axis.move(target, FAST)
                while (status := await persist(axis.status)).moving:
                    pass
                assert status.position == target == device.stage.position

        await asyncio.gather(*map(wander, range(7), devices, axes))


# Restarts


@while_busy
@pytest.mark.parametrize(("start", "target"), [(0, 40), (40, 0), (-30, 20), (30, 50)])
async def test_an_instant_restart_at_any_moment_of_a_move_is_noticed(answers, start, target):
    for delay_ms in range(0, 180, 7):
        async with smc30(answers_while_busy=answers, first_command_garbled=False) as r:
            await go(r, start)
            r.device.boot_s = 0
            asyncio.get_running_loop().call_later(delay_ms / 1000, r.device.power_cycle)
            with pytest.raises(PowerLost):
                # A new start rate overwrites the marker.
                await r.axis.move(target, Profile(1000, 20_000, 300))
                for _ in range(200):
                    status = await r.axis.status()
                    assert status.moving or status.position == r.stage.position
            assert min(start, target) <= r.stage.position <= max(start, target)


async def test_a_restarted_counter_that_passes_the_target_does_not_end_the_move():
    async with smc30(first_command_garbled=False) as r:
        await go(r, -1000, SLOW)
        r.device.boot_s = 0
        r.device.power_cycle()
        await r.axis.move(500, SLOW)
        spoil(r, "V1", reply=b"V+500\x16\r")
        with pytest.raises(PowerLost):
            await r.axis.status()
        assert await r.controller.connect() is False
        assert r.stage.position < -500


async def test_a_restart_between_connect_and_mark_is_noticed():
    async with smc30(connect=False) as r:
        await r.controller.connect()
        await r.axis.set_position(500)
        r.device.boot_s = 0
        r.device.power_cycle()
        with pytest.raises(PowerLost):
            await r.controller.mark()


@while_busy
async def test_a_program_that_starts_at_power_on_does_not_hide_the_restart(answers):
    async with smc30(answers_while_busy=answers) as r:
        await go(r, 300)
        r.device.stored_program, r.device.run_at_power_on = ["S450", "R200", "+200", "D500"], True
        r.device.power_cycle()
        await asyncio.sleep(1)
        with pytest.raises(PowerLost):
            await r.rest()
        await r.axis.stop()
        assert await r.controller.connect() is False


async def test_a_counter_that_goes_to_zero_by_itself_is_a_restart():
    async with smc30() as r:
        await go(r, 300)
        r.device.wire.write(b"I1z\r")
        await asyncio.sleep(0.1)
        with pytest.raises(PowerLost, match="by itself"):
            await r.axis.status()


async def test_a_silent_busy_controller_is_connected_only_if_the_move_is_ours():
    async with smc30(answers_while_busy="nothing") as r:
        await r.axis.move(1000, SLOW)
        assert await r.controller.connect() is True
        await r.controller.mark()
        stranger = Smc30(PAIR.settings, r.links)
        with pytest.raises(CommError, match="busy"):
            await stranger.connect()
        assert (await r.rest()).position == 1000
        assert await stranger.connect() is True
