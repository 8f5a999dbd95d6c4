import asyncio
import random
from contextlib import suppress

import pytest

from drivers.clock import now
from drivers.contract import CommError, PowerLost, Refused
from drivers.links.link import Priority, urgency
from drivers.slcan.controller import Slcan
from drivers.testing.steps import go, persist
from tests.drivers.slcan.helpers import FAST, board, bring_up, neighbour, obeyed, tap, targets, text

MOVE = b"ma-120\r"


def spoil_once(place, mask):
    """Lose (mask 0) or garble one character of the first move command."""
    struck = []

    def tamper(typed, data):
        if not struck and (b"\r" + typed + data).endswith(b"\r" + MOVE[: place + 1]):
            struck.append(True)
            return bytes([data[0] ^ mask]) if mask else b""
        return data

    return tamper


async def test_the_bytes_of_a_repeated_move():
    async with board("slcan") as r:
        await go(r, 10)
        sent, before = tap(r), r.device.wire.byte_count
        await r.axis.move(11, FAST)
        await asyncio.sleep(0.02)
        await r.axis.status_if_done()
        assert text(sent) == "ma11\rss\rrp\r"
        assert r.device.wire.byte_count - before == 2 * 11 + len("\r36\r11\r")


@pytest.mark.parametrize("lenient", [False, True], ids=["strict", "lenient"])
@pytest.mark.parametrize("place", range(len(MOVE)))
async def test_no_damage_to_a_move_command_sends_the_motor_elsewhere(place, lenient):
    for mask in (0, *(1 << bit for bit in range(8))):
        async with board("slcan", lenient_numbers=lenient) as r:
            await go(r, -100)
            r.device.obeyed.clear()
            travel = r.stage.travel
            tap(r, spoil_once(place, mask))
            status = await go(r, -120)
            assert (status.position, r.stage.position, status.fault) == (-120, -120, "")
            if lenient:  # such a board obeys the spoilt line, and is stopped at once
                assert r.stage.travel - travel < 20 + 2 * 15
            else:
                assert targets(r) == [-120]
                assert "st" not in obeyed(r)


@pytest.mark.parametrize("address", [0, 3])
async def test_the_remnant_of_a_failed_move_is_never_obeyed(address):
    for outage_s in (0.05, 1.0, 1.0123, 1.0456, 1.0789, 1.1012):
        async with board("slcan", {"address": address}) as r:
            await go(r, 5)
            faults = r.device.faults

            def pull_cable(typed, data, faults=faults, outage_s=outage_s):
                if typed == b"ma12":
                    faults.unplugged = True
                    loop = asyncio.get_running_loop()
                    loop.call_later(outage_s, setattr, faults, "unplugged", False)
                return data

            tap(r, pull_cable)
            with suppress(CommError):
                await r.axis.move(1234, FAST)
            status = await persist(r.rest)
            assert set(targets(r)) <= {5, 1234}
            assert status.position == r.stage.position


async def test_no_cr_goes_blind_to_board_0_while_it_holds_half_a_move():
    async with board("slcan") as r:
        await go(r, 5)
        sent = tap(r, lambda typed, data: data if len(typed) < 4 else b"")
        with pytest.raises(CommError):
            await r.axis.move(1234, FAST)
        assert "\r" not in text(sent)


@pytest.mark.parametrize("lenient", [False, True], ids=["strict", "lenient"])
async def test_a_remnant_left_by_another_program_is_spoilt(lenient):
    async with board("slcan", lenient_numbers=lenient) as r:
        for byte in b"ma1200":
            r.device.receive(bytes([byte]))
        r.controller.link.lost("closed")
        await asyncio.sleep(0.5)
        await r.controller.connect()
        await r.rest()
        assert bool(targets(r)) == ("st" in obeyed(r)) == lenient
        assert r.stage.travel < 100


async def test_a_stop_waits_for_no_long_command():
    async with board("slcan") as r:
        await r.axis.move(4000, FAST)
        sent = tap(r)
        write = asyncio.create_task(r.axis.set("low_limit", -33_000_000))
        await asyncio.sleep(0.002)
        await r.axis.stop()
        await write
        assert text(sent) == "snz\rst\rpm\rsneglimit-33000000\r"
        assert await r.axis.get("low_limit") == -33_000_000


async def test_a_stop_goes_between_selecting_a_board_and_asking_it():
    async with board("slcan") as r:
        other = await neighbour(r, address=1)
        await r.axis.move(4000, FAST)
        sent = tap(r)
        poll = asyncio.create_task(other.axis.status())
        await asyncio.sleep(0.002)
        await r.axis.stop()
        await poll
        assert text(sent).startswith("se1\rse0\rst\rpm\r")


async def test_se_is_sent_only_on_a_change():
    async with board("slcan") as r:
        other = await neighbour(r, address=15)
        sent = tap(r)
        for one in (r, r, other, other):
            await one.axis.status()
        assert text(sent) == "se0\r" + "ss\rrp\r" * 2 + "se15\r" + "ss\rrp\r" * 2


async def test_boards_on_one_bad_line_never_take_each_other_s_moves():
    rng, failures = random.Random(3), 0
    async with board("slcan") as first:
        rigs = [first, await neighbour(first, address=1), await neighbour(first, address=3)]
        for seed, r in enumerate(rigs):
            r.device.faults.loss_rate, r.device.faults.rng = 0.05, random.Random(seed)
        for _ in range(60):
            r, target = rng.choice(rigs), rng.randint(-40, 40)
            others = [(o, o.stage.travel) for o in rigs if o is not r]
            try:
                await r.axis.move(target, FAST)
            except CommError:
                failures += 1
            else:
                assert (await persist(r.rest)).position == target
            assert (await persist(r.rest)).position == r.stage.position
            assert all(o.stage.travel == travel for o, travel in others)
    assert failures <= 3


async def test_a_missing_board_costs_its_neighbour_no_attempt():
    async with board("slcan") as r:
        missing = Slcan({"url": r.controller.settings["url"], "address": 5}, r.links)
        with urgency(Priority.POLL_IDLE, attempts=1):
            for _ in range(3):
                with pytest.raises(CommError):
                    await missing.identify()
                asked = now()
                assert (await r.axis.status()).position == 0
                assert now() - asked < 0.1


@pytest.mark.parametrize("address", [0, 3])
async def test_a_dead_board_is_given_up_within_a_second(address):
    async with board("slcan", {"address": address}) as r:
        r.device.faults.unplugged = True
        for _ in range(2):
            asked = now()
            with pytest.raises(CommError):
                await r.axis.status()
            assert now() - asked < 1


@pytest.mark.parametrize("restarted", [(0,), (1,), (0, 1)])
@pytest.mark.parametrize("banner", ["SLCAN V1.35", ""])
async def test_restarts_on_a_shared_line_are_laid_at_the_right_door(restarted, banner):
    async with board("slcan", banner=banner, line_end="\r" if banner else "\r\n") as first:
        rigs = [first, await neighbour(first, address=1)]
        await go(rigs[0], 30)
        await go(rigs[1], 70)
        for address in restarted:
            rigs[address].device.power_cycle()
        await asyncio.sleep(1)
        for address in (1, 0):
            r = rigs[address]
            if address in restarted:
                with pytest.raises(PowerLost):
                    await r.axis.status()
                await bring_up(r)
            else:
                assert (await r.axis.status()).position == r.stage.position


async def test_a_board_that_reads_its_manual_the_other_way():
    other_way = {
        "following_error_name": "re",
        "calibration_ramp_name": "sac",
        "can_table_on_rs232": False,
        "banner": "Gräbner 12 z",
        "error_text": "Fehler 3 bei Zeichen z",
        "line_end": "\r\n",
        "hasty_characters_lost": False,
        "zero_selected_at_power_on": False,
    }
    async with board("slcan", {"hex_output": True}, **other_way) as r:
        assert "Gräbner" in await r.controller.identify()
        assert (await go(r, -400)).position == -400
        await r.axis.home(1, FAST)
        assert (await r.rest()).homed
        assert await r.axis.get("home_acceleration") == 20_000
        assert await r.axis.get("following_error") == 0
        with pytest.raises(Refused, match="does not know"):
            await r.axis.get("board_error_limit")
        r.device.power_cycle()
        with pytest.raises(PowerLost):
            await persist(r.axis.status)


async def test_readbacks_in_motion_stay_near_the_truth_on_a_bad_line():
    async with board("slcan") as r:
        await r.axis.move(4800, FAST)
        await asyncio.sleep(0.2)
        started, position, checked = now(), r.stage.position, 0
        r.device.faults.loss_rate, r.device.faults.late_rate = 0.1, 0.02
        while (status := await persist(r.axis.status)).moving:
            truth = min(position + 2000 * (status.time - started), 4800)
            assert status.position == pytest.approx(truth, abs=500)
            checked += 1
        assert checked > 5
