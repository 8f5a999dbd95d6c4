"""A count is restored on evidence of a restart, and on nothing less."""

import asyncio
from contextlib import closing

import pytest

from ioc.motor.position import Position
from ioc.state.store import REAL, Saved, Store
from tests.drivers.smsipc.site import (
    ORIGIN,
    CardSite,
    every_end,
    every_target,
    is_homed,
    is_unknown,
)


@every_target
@every_end
@pytest.mark.parametrize("steps", [1000, -500], ids=["elsewhere", "to the stored count"])
async def test_a_missing_marker_alone_restores_nothing(tmp_path, target, orderly, steps):
    site = CardSite(tmp_path, target=target)
    await site.leave_at(500, orderly)
    site.stranger.set_limits()
    await site.stranger.move(steps)
    async with site.ioc() as m:
        assert site.motor.count_writes == 0
        assert m.RRBV == site.stage.position
        # Only a target register that no move alters can show that the count was kept.
        assert is_unknown(m) != ((target, orderly, steps) == ("written", True, 1000))


@every_target
@every_end
async def test_a_move_after_the_restart_is_not_overwritten(tmp_path, target, orderly):
    site = CardSite(tmp_path, target=target)
    for _ in range(2):
        async with site.session(orderly) as m:
            await m.put(SET="Set", FOFF="Frozen", RVAL=500)
        writes = site.motor.count_writes
        site.device.power_cycle()
        await site.stranger.move(300)
        async with site.ioc() as m:
            assert (is_unknown(m), site.motor.count_writes) == (True, writes)


@every_target
async def test_a_move_by_another_program_beside_the_ioc_is_not_overwritten(tmp_path, target):
    site = CardSite(tmp_path, target=target)
    async with site.ioc() as m:
        await m.put(RVAL=500)
        site.device.faults.unplugged = True
        site.stranger.set_limits()
        await site.stranger.move(3000)
        site.device.faults.unplugged = False
        await asyncio.sleep(3)
        assert (is_unknown(m), site.motor.count_writes) == (True, 0)


@every_target
@pytest.mark.parametrize("maximum", [999_999, 503_000])
@pytest.mark.parametrize("same_run", [True, False])
async def test_a_stored_marker_vouches_for_nothing(tmp_path, target, maximum, same_run):
    site = CardSite(tmp_path, {"maximum": maximum}, target=target)
    async with site.session(orderly=False) as m:
        site.stranger.store()
        await m.put(RVAL=700 * same_run)
    if not same_run:
        await site.leave_at(700, orderly=False)
    site.device.power_cycle()
    async with site.session() as m:
        assert (is_unknown(m), site.stage.position) == (True, 700)
        await m.put(SET="Set", FOFF="Frozen", RVAL=700)
    assert site.limits == (0, maximum)
    site.device.power_cycle()
    async with site.session() as m:
        assert (m.RRBV == 700 and not m.SEVR) or is_unknown(m)
        assert "Store" in m.message
        await m.controller.set_parameter("store", True)
    assert site.motor.eeprom.maximum == maximum


@every_target
async def test_a_reset_between_polls_is_noticed_though_the_marker_was_stored(tmp_path, target):
    site = CardSite(tmp_path, target=target)
    async with site.ioc() as m:
        site.stranger.store()
        await m.put(RVAL=700)
        await asyncio.sleep(0.6)
        site.device.power_on()
        await m.put(RVAL=900)
        await asyncio.sleep(3)
        assert site.stage.position == 700
        assert m.RRBV == 700 or is_unknown(m)


@every_target
@pytest.mark.parametrize("count", [ORIGIN, 10_000, 501_234])
@pytest.mark.parametrize("ioc", ["up", "exit", "crash"])
async def test_every_plain_power_cycle_restores(tmp_path, target, count, ioc):
    site = CardSite(tmp_path, {"counter": count, "speed": 40}, target=target)
    offset, config = count - ORIGIN, {"DHLM": 0, "DLLM": 0}
    for steps in (300, -200, 0):
        async with site.session(ioc == "exit", **config) as m:
            assert (m.RRBV, m.SEVR) == (site.stage.position + offset, 0), m.message
            await m.put(RVAL=steps + offset)
            if ioc == "up":
                await site.cycle_under(m)
                assert (m.RRBV, m.SEVR) == (steps + offset, 0), m.message
        if ioc != "up":
            site.device.power_cycle()
    assert site.device.eeprom_writes == 0


@every_target
async def test_a_restart_under_the_ioc_shows_what_the_eeprom_holds(tmp_path, target):
    site = CardSite(tmp_path, {"counter": 501_234}, target=target)
    await site.stranger.move(-1000)
    async with site.session() as m:
        await m.put(RVAL=100)
        await site.cycle_under(m)
        assert (m.RRBV, m.SEVR) == (100, 0), m.message
    site.device.power_cycle()
    async with site.ioc() as m:
        assert (m.RRBV, m.SEVR) == (100, 0), m.message


@every_target
@pytest.mark.parametrize("action", ["store", "reset"])
async def test_so_do_store_and_reset(tmp_path, target, action):
    site = CardSite(tmp_path, {"counter": 501_234}, target=target)
    await site.stranger.move(-1000)
    async with site.session() as m:
        await m.controller.set_parameter(action, True)
        await m.put(RVAL=100)
    site.device.power_cycle()
    async with site.ioc() as m:
        assert (m.RRBV, m.SEVR) == (100, 0), m.message


@every_target
@every_end
@pytest.mark.parametrize("limits", [{}, {"minimum": 490_000, "maximum": 503_000}], ids=str)
async def test_a_card_that_kept_its_power_keeps_position_and_homed(
    tmp_path, target, orderly, limits
):
    site = CardSite(tmp_path, limits, target=target, target_starts=True)
    async with site.session(orderly) as m:
        await m.put(HOMR=1, VAL=0)
    travel = site.stage.travel
    for _ in range(10):
        async with site.session(orderly) as m:
            assert (m.RBV, m.SEVR, m.message, is_homed(m)) == (0, 0, "", True)
    assert site.stage.travel == travel


def left_by_release_1(site, marker, steps=700):
    ram, site.motor.counter = site.motor.ram, ORIGIN + steps
    ram.maximum, ram.speed, ram.ramp, ram.prescaler = marker, 131, 11, 4
    site.stage.push_to(steps)
    with closing(Store(site.state / REAL)) as store:
        store.write({"m1": Saved({}, Position(steps, homed=True, microsteps=16), 0.001)})


@every_target
@pytest.mark.parametrize("marker", [999_900, 999_989, 999_990])
@pytest.mark.parametrize("card_max", [None, 3000])
async def test_the_released_marker_carries_over(tmp_path, target, marker, card_max):
    site = CardSite(tmp_path, target=target)
    left_by_release_1(site, marker)
    parameters = {"card_max": card_max} if card_max else {}
    async with site.session(parameters=parameters) as m:
        assert (m.RRBV, m.SEVR, site.motor.count_writes) == (700, 0, 0)
        assert is_homed(m) == (marker != 999_990)  # that one stood for counters not yet restored
    assert site.limits == (0, 503_000 if card_max else 999_999)
    site.device.power_cycle()
    async with site.ioc(parameters=parameters) as m:
        assert (m.RRBV, m.SEVR) == (700, 0), m.message


@every_target
async def test_the_released_marker_on_another_motor_vouches_for_this_one(tmp_path, target):
    site = CardSite(tmp_path, target=target)
    left_by_release_1(site, 999_999)
    host = site.device.motors[1]
    host.ram.maximum = 999_900
    async with site.session(count=2) as m:
        assert (m.RRBV, m.SEVR, is_homed(m), site.motor.count_writes) == (700, 0, True, 0)
    assert host.ram.maximum == 999_999


@every_target
@pytest.mark.parametrize("count", [10_000, 501_234])
async def test_a_power_cut_in_the_upgrade_restores_only_over_a_usual_count(tmp_path, target, count):
    site = CardSite(tmp_path, {"counter": count}, target=target)
    left_by_release_1(site, 999_900)
    site.device.power_cycle()
    async with site.ioc() as m:
        assert (m.RRBV, m.SEVR) == (700, 0) if count == 10_000 else is_unknown(m)


@every_target
@pytest.mark.parametrize("deed", ["stored", "moved", "moved to zero", "nothing"])
async def test_released_state_alone_is_judged_as_strictly(tmp_path, target, deed):
    site = CardSite(tmp_path, {"maximum": 999_900} if deed == "stored" else {}, target=target)
    left_by_release_1(site, 999_900)
    if deed.startswith("moved"):
        site.stranger.set_limits()
        await site.stranger.move(800 if deed == "moved" else -700)
    else:
        site.device.power_cycle()
    async with site.ioc() as m:
        assert (m.RRBV, m.SEVR) == (700, 0) if deed == "nothing" else is_unknown(m)


@every_target
@pytest.mark.parametrize("ioc", ["up", "exit", "crash"])
@pytest.mark.parametrize("steps", [0, 300])
async def test_microsteps_that_only_the_ram_held_come_back(tmp_path, target, ioc, steps):
    site = CardSite(tmp_path, target=target)
    site.motor.ram.microsteps = 2
    async with site.session(ioc == "exit") as m:
        await m.put(RVAL=steps)
        if ioc == "up":
            await site.cycle_under(m)
    if ioc != "up":
        site.device.power_cycle()
    async with site.ioc() as m:
        assert (site.motor.ram.microsteps, m.RRBV, m.SEVR) == (2, steps, 0), m.message


@every_end
async def test_microsteps_that_another_program_changed_make_even_zero_unknown(tmp_path, orderly):
    site = CardSite(tmp_path)
    await site.leave_at(0, orderly)
    site.motor.ram.microsteps = 2
    async with site.ioc() as m:
        assert is_unknown(m)
        assert "microsteps went from 16 to 4" in m.message


async def test_a_move_to_count_zero_does_not_pass_for_a_restart(tmp_path):
    site = CardSite(tmp_path)
    async with site.ioc(DHLM=0, DLLM=0) as m:
        m.send(JOGR=1)
        await asyncio.sleep(1)
    async with site.ioc() as m:
        await m.rest()
        assert (m.RRBV, m.SEVR) == (site.stage.position, 0), m.message
