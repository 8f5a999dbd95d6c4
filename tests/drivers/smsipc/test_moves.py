import asyncio
import random
from contextlib import suppress

import pytest

from drivers.clock import now
from drivers.contract import CommError, Profile, Refused
from drivers.smsipc.controller import Smsipc
from tests.drivers.smsipc.bench import ACK, FAST, PAIR, SLOW, bench

VARIANTS = [
    {},
    {"firmware": 52},
    {"firmware": 62},
    {"target_starts": True, "runs_until_stopped": False},
    {"refuses_at_switch": True},
    {"turning_at_switch": True},
    {"refuses_past_limit": False},
    {"start_delay_s": 0.06},
    {"ramp_scale": 0.1, "speed_scale": 0.5},
    {"ramp_scale": 10, "speed_scale": 4},
]
every_variant = pytest.mark.parametrize("variant", VARIANTS, ids=str)


async def test_a_repeated_move_takes_the_fewest_transactions():
    async with bench() as b:
        await b.go(100)
        b.tap.functions()
        for target, functions, byte_count in [
            (101, [46, 134, 130], 54),
            (102, [46, 134, 130], 54),
            (101, [35, 46, 134, 130], 62),
            (102, [34, 46, 134, 130], 62),
        ]:
            before = b.device.wire.byte_count
            await b.axis.move(target, FAST)
            await asyncio.sleep(0.02)
            assert (await b.axis.status_if_done()).position == target
            assert b.tap.functions() == functions
            assert b.device.wire.byte_count - before == byte_count


async def test_only_what_has_changed_in_a_profile_is_sent():
    async with bench() as b:
        await b.go(100)
        b.tap.functions()
        await b.axis.move(3000, Profile(1500, 20_000))
        assert await b.axis.status_if_done() is None
        assert b.tap.functions() == [41, 46, 134]


async def test_idle_axes_share_one_read_of_the_marker():
    async with bench(channels=6) as b:
        for _ in range(3):
            b.tap.functions()
            for axis in b.controller.axes.values():
                await asyncio.sleep(1 / 6)
                await axis.status()
        assert sorted(b.tap.functions()) == [131] + [134] * 6


@every_variant
@pytest.mark.parametrize("sign", [1, -1])
async def test_a_move_into_a_switch_is_cancelled(variant, sign):
    async with bench(**variant) as b:
        b.stage.low_switch, b.stage.high_switch = -300, 300
        for _ in range(2):
            status = await b.go(sign * 1000)
            assert (status.position, status.fault) == (sign * 300, "")
            assert (status.low_switch, status.high_switch) == (sign < 0, sign > 0)
        b.stage.low_switch, b.stage.high_switch = -5000, 5000
        await asyncio.sleep(1)
        assert b.stage.position == sign * 300
        assert (await b.go(7)).position == b.stage.position == 7


@pytest.mark.parametrize("turning", [False, True])
async def test_a_move_that_an_earlier_process_left_at_a_switch_is_cancelled(turning):
    async with bench(turning_at_switch=turning) as b:
        b.stage.high_switch = 300
        await b.axis.move(1000, FAST)
        await asyncio.sleep(1)
        b.next_process()
        await b.up()
        assert not (await b.axis.status()).moving
        b.stage.high_switch = 5000
        await asyncio.sleep(1)
        assert b.stage.position == 300


@every_variant
@pytest.mark.parametrize("distance", [1, 1000])
@pytest.mark.parametrize("answer", [b"", b"\x15", b"\x13", b"\x07"])
async def test_a_move_whose_ack_is_lost_or_garbled_is_not_sent_again(variant, distance, answer):
    async with bench(**variant) as b:
        b.tap.alter_reply(46, lambda _: answer)
        assert (await b.go(distance)).position == distance
        assert b.tap.functions().count(46) == b.stage.starts == 1


@pytest.mark.parametrize("answer", [b"", b"\x15", b"\x11"])
async def test_a_move_that_the_card_missed_is_sent_again(answer):
    async with bench() as b:
        b.tap.drop_request(46, instead=answer)
        assert (await b.go(-50)).position == b.stage.position == -50
        assert b.tap.functions().count(46) == 2


@pytest.mark.parametrize("function", [60, 41, 42, 35, 46])
async def test_a_late_ack_does_not_stand_in_for_a_lost_request(function):
    async with bench() as b:
        await b.go(100)
        b.tap.alter_reply(33)
        await b.axis.stop()
        b.tap.drop_request(function, instead=ACK)
        await b.axis.move(-400, SLOW)
        await asyncio.sleep(0.5)
        assert b.stage.velocity == pytest.approx(-b.axis.quantise(SLOW).steps_per_s)
        assert await b.axis.get("ramp_code") == 11
        assert (await b.rest()).position == b.stage.position == -400


async def test_a_repeated_ack_does_not_stand_in_for_a_lost_direction():
    async with bench() as b:
        await b.go(100)
        b.tap.drop_request(35, instead=ACK)
        assert (await b.go(50, Profile(1500, 20_000))).position == 50
        assert b.stage.travel == pytest.approx(150)


async def test_a_repeated_ack_does_not_stand_in_for_a_lost_stop():
    async with bench() as b:
        await b.axis.move(4000, FAST)
        b.tap.drop_request(33, instead=ACK)
        await b.axis.stop()
        assert not b.stage.moving


async def test_a_stop_that_did_not_take_is_sent_again_by_the_next_poll():
    async with bench() as b:
        await b.axis.move(4000, FAST)
        await b.axis.status()
        b.tap.drop_request(33, instead=ACK)
        await b.axis.stop()
        assert (await b.rest()).position == b.stage.position < 500


async def test_a_motor_that_turns_the_wrong_way_is_stopped():
    async with bench() as b:
        await b.go(10)
        b.motor.ram.backward = True
        assert -200 < (await b.go(4000)).position == b.stage.position < 10
        assert (await b.go(100)).position == b.stage.position == 100


@pytest.mark.parametrize("function", [130, 134])
async def test_a_reply_from_before_is_not_taken_for_the_present(function):
    """Even one that says just what is hoped for: at rest, at the target."""
    async with bench() as b:
        await b.go(100)
        old = []
        b.tap.alter_reply(function, lambda reply: old.append(reply) or b"")
        await b.axis.get("counter" if function == 130 else "status_word")
        await b.go(0)
        b.stage.high_switch = 60
        await b.axis.move(100, FAST)
        await asyncio.sleep(0.2)
        b.tap.drop_request(function, instead=old[0])
        status = await b.axis.status()
        assert (status.position, status.high_switch, status.moving) == (60, True, False)


async def test_a_whole_run_of_late_replies_is_outvoted():
    async with bench() as b:
        old = []
        for _ in range(5):
            b.tap.alter_reply(130, lambda reply: old.append(reply) or b"")
        await b.axis.get("counter")
        await b.axis.move(100, FAST)
        await asyncio.sleep(0.2)
        for reply in old:
            b.tap.drop_request(130, instead=reply)
        assert (await b.axis.status()).position == 100


async def test_a_late_position_does_not_make_a_move_seem_to_turn_back():
    async with bench() as b:
        await b.axis.move(4000, FAST)
        old = []
        b.tap.alter_reply(130, lambda reply: old.append(reply) or b"")
        first = await b.axis.status()
        b.tap.drop_request(130, instead=old[0])
        assert (await b.axis.status()).position > first.position


async def test_noise_and_an_adapter_that_echoes_cost_no_retry():
    async with bench(connect=False) as b:
        receive = b.device.receive
        b.device.receive = lambda data: (b.device.echo(data + b"\x00\xff"), receive(data))
        await b.up()
        assert (await b.go(25)).position == 25
        assert b.controller.link.health.errors == 0
        assert await b.controller.console("130") == "500025"


async def test_a_dead_card_is_given_up_within_a_second():
    async with bench() as b:
        await b.go(5)
        b.device.faults.unplugged = True
        asked = now()
        with pytest.raises(CommError, match="0x40 read status: no reply"):
            await b.axis.move(10, FAST)
        assert now() - asked < 0.9


async def test_a_move_is_refused_while_the_motor_moves():
    async with bench() as b:
        await b.axis.move(1000, FAST)
        for refused in (b.axis.move(5, SLOW), b.axis.set_position(5)):
            with pytest.raises(Refused, match="moving"):
                await refused
        assert (await b.rest()).position == b.stage.position == 1000


async def test_twelve_motors_of_two_cards_share_a_lossy_line():
    async with bench(channels=6) as b:
        settings = PAIR.settings | {"address": 0x46, "origin": 10_000}
        device, second = Smsipc.simulate(settings, b.links), Smsipc(settings, b.links)
        axes = [*b.controller.axes.values(), *map(second.add_axis, range(6))]
        await second.connect()
        await second.mark()
        b.device.faults.loss_rate = device.faults.loss_rate = 0.02

        async def go(axis, target):
            await axis.move(target, FAST)
            while (status := await axis.status()).moving:
                await asyncio.sleep(0.1)
            return status.position

        targets = list(range(-550, 600, 100))
        assert await asyncio.gather(*map(go, axes, targets)) == targets
        assert [stage.position for stage in b.device.stages + device.stages] == targets


async def persist(action):
    async with asyncio.timeout(120):
        while True:
            with suppress(CommError):
                return await action()


@pytest.mark.parametrize("late_s", [0.11, 0.3, 1.5])
async def test_nothing_goes_wrong_on_a_dreadful_line(late_s, long_form):
    moves, missed, rng = 3000 if long_form else 150, 0, random.Random(late_s)
    async with bench() as b:
        faults = b.device.faults
        faults.loss_rate, faults.late_rate, faults.duplicate_rate = 0.15, 0.15, 0.15
        faults.late_s, b.stage.high_switch = late_s, 25
        for _ in range(moves):
            start, travel = b.stage.position, b.stage.travel
            target = rng.choice([-20, 0, 1, 20, 40])
            try:
                await b.axis.move(target, rng.choice([FAST, FAST, SLOW]))
            except CommError:
                await persist(b.axis.stop)
            status = await persist(b.rest)
            end = b.stage.position
            assert (status.position, status.high_switch) == (end, end == 25)
            assert min(start, target) <= end <= max(start, target)
            assert b.stage.travel - travel == pytest.approx(abs(end - start), abs=0.51)
            assert not b.stage.moving
            missed += end != min(target, 25)
    assert missed <= 0.05 * moves
