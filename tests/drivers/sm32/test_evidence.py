"""Which counts are believed or restored, when others have had the card while the IOC was down."""

import asyncio
from contextlib import asynccontextmanager, closing

import pytest

from drivers.contract import Memo
from drivers.sm32.sim.device import SimBus
from drivers.sm32.sim.motor import MM_MOVE, MM_POS, Mc
from drivers.testing.steps import go, restarted
from ioc.motor.fields import Msta, Severity
from ioc.motor.position import Position
from ioc.state.store import REAL, Saved, Store
from tests.drivers.pairs import PAIRS
from tests.drivers.rig import Pair, rig
from tests.drivers.sm32.world import send
from tests.faults.restarts import Site
from tests.ioc.station import until

ENDINGS = pytest.mark.parametrize("ending", ["exit", "crash", "crash with no watchdog"])
SET_UP = {"StepWidth": 1, "U": 60, "SwitchMode": 21, "Power": 1}


async def left_at_500(folder, ending="exit"):
    site = Site(folder, "sm32")
    async with site.ioc() as m:
        if "no watchdog" in ending:
            await m.controller.set_parameter("watchdog_s", 0.0)
        await m.put(VAL=0.5)
        await asyncio.sleep(1)
        if ending == "exit":
            await m.beamline.shut_down()
    return site


async def restart(device):
    device.power_cycle()
    await asyncio.sleep(1)


async def expect_unknown(site):
    """Also of the IOC after the next, since the first leaves a marker."""
    writes = site.device.motors[0].count_writes
    for _ in range(2):
        async with site.ioc() as m:
            await asyncio.sleep(0.5)
            assert m.SEVR == Severity.INVALID
            assert "Position unknown" in m.message
    assert site.device.motors[0].count_writes == writes


@ENDINGS
async def test_a_card_that_was_left_alone_is_believed(tmp_path, ending):
    site = await left_at_500(tmp_path, ending)
    for _ in range(2):
        await asyncio.sleep(60)
        async with site.ioc() as m:
            assert (m.RRBV, m.SEVR) == (500, 0)
            assert "restored" not in m.message


@ENDINGS
async def test_a_plain_power_cycle_restores_as_often_as_it_happens(tmp_path, ending):
    site = await left_at_500(tmp_path, ending)
    for _ in range(3):
        await restart(site.device)
        async with site.ioc() as m:
            assert (m.RRBV, m.SEVR, m.CNEN) == (500, 0, 1)


@ENDINGS
@pytest.mark.parametrize("steps", [200, 500], ids=["elsewhere", "to the same count"])
async def test_another_programs_modes_do_not_hide_a_restart(tmp_path, ending, steps):
    site = await left_at_500(tmp_path, ending)
    await restart(site.device)
    send(site.device, **SET_UP, PosMode=MM_POS, Go=steps)
    await asyncio.sleep(1)
    await expect_unknown(site)


@ENDINGS
async def test_another_programs_modes_on_another_channel_do_not_either(tmp_path, ending):
    site = await left_at_500(tmp_path, ending)
    await restart(site.device)
    send(site.device, 1, PosMode=MM_POS)
    async with site.ioc() as m:
        assert (m.RRBV, m.SEVR) == (500, 0)


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(
    ("run", "seconds", "last"),
    [({"GoHome": -2000}, 6, {}), ({"F": 100}, 1.01, {"Power": 0}), ({"F": 100}, 1, {})],
    ids=["homed", "turned", "left on"],
)
async def test_a_counter_that_another_program_has_zeroed_is_not_restored(
    tmp_path, restarts, run, seconds, last
):
    site = await left_at_500(tmp_path)
    if restarts:
        await restart(site.device)
    send(site.device, **SET_UP, PosMode=MM_MOVE, **run)
    await asyncio.sleep(seconds)
    send(site.device, F=0)
    await asyncio.sleep(1)
    send(site.device, Position=0, **({"Power": 0} if "GoHome" in run else last))
    await expect_unknown(site)


async def test_a_move_from_the_console_is_adopted(tmp_path):
    site = await left_at_500(tmp_path)
    send(site.device, Go=520)
    await asyncio.sleep(1)
    async with site.ioc() as m:
        assert (m.RRBV, m.SEVR, site.stage.position) == (520, 0, 520)


async def test_a_store_by_another_program_leaves_no_marker_and_starts_nothing(tmp_path, play):
    play(power_on_obeys_f=True)
    site = await left_at_500(tmp_path)
    send(site.device, Power=0, StoreCfg=87654321)
    assert site.device.motors[0].stored[Mc.F]
    await restart(site.device)
    async with site.ioc() as m:
        await asyncio.sleep(1)
        assert (m.RRBV, m.SEVR, site.stage.position) == (500, 0, 500)


@pytest.mark.parametrize("used", [False, True])
async def test_a_crash_while_connecting_changes_no_verdict(used):
    pair, memos = PAIRS["sm32"], (Memo(), Memo())

    @asynccontextmanager
    async def process(first):
        async with restarted(first, pair) as r:
            r.controller.memo, r.axis.memo = memos
            yield r

    async with rig(pair, connect=False) as first:
        async with process(first) as r:
            await r.controller.connect()
            await r.controller.mark()
        await restart(first.device)
        if used:
            send(first.device, PosMode=MM_POS)
        for _ in range(2):
            async with process(first) as r:
                assert await r.controller.connect() is False
                assert bool(await r.axis.doubt_restart(await r.axis.status())) == used


async def test_a_phase_other_than_zero_at_power_on_is_learnt_from_a_reset(tmp_path, play):
    play(first_phase=32)
    site = Site(tmp_path, "sm32")
    async with site.ioc() as m:
        await m.put(VAL=0.5)
        await asyncio.sleep(1)
        await m.controller.set_parameter("reset", True)
        await until(lambda: "restored" in m.message and not m.SEVR)
        await asyncio.sleep(1)
    await restart(site.device)
    async with site.ioc() as m:
        assert (m.RRBV, m.SEVR) == (500, 0)


async def test_a_card_in_another_slot_is_not_given_the_count(tmp_path, monkeypatch):
    site = await left_at_500(tmp_path)
    await restart(site.device)
    monkeypatch.setattr(SimBus, "find", lambda *_: ["0000:09:00.0"])
    monkeypatch.setattr(SimBus, "open", lambda *_: site.device)
    await expect_unknown(site)


@pytest.mark.parametrize("power_cut", [False, True])
@pytest.mark.parametrize("marker", [{"PosMode": MM_POS, "F": 2000}, {"AbsRel": 1}])
async def test_the_released_marker_and_state_carry_over(tmp_path, marker, power_cut):
    site = Site(tmp_path, "sm32")
    site.stage.push_to(700)
    send(site.device, **SET_UP, **marker, Position=700)
    with closing(Store(site.state / REAL)) as store:
        store.write({"m1": Saved({}, Position(700, homed=True, microsteps=1), 0.001)})
    if power_cut:
        await restart(site.device)
    for _ in range(2):
        async with site.ioc() as m:
            assert (m.RRBV, m.SEVR, bool(int(m.MSTA) & Msta.HOMED)) == (700, 0, not power_cut)
            await asyncio.sleep(1)


# Settings that are not configured


async def test_what_a_restart_takes_back_is_put_back_but_no_ceiling_is_raised():
    in_ram = {"StepWidth": -4, "SwitchMode": 21, "Fmax": 900, "Amax": 100, "Uhold": 30}
    async with rig(Pair("sm32", {}, {"voltage": 6.0}), connect=False) as r:
        send(r.device, **in_ram)
        await r.controller.connect()
        await r.controller.mark()
        await restart(r.device)
        assert await r.controller.connect() is False
        assert {name: r.device.answer(0, Mc[name]) for name in in_ram} == in_ram | {"Amax": 25}
        assert not (await r.axis.status()).doubt


@pytest.mark.parametrize("restarts", [False, True])
@pytest.mark.parametrize(("width", "why"), [(16, "from 4 to 16"), (-4, "reversed")])
async def test_another_step_width_makes_even_a_count_of_zero_unknown(width, why, restarts):
    async with rig(Pair("sm32", {}, {"voltage": 6.0}), connect=False) as r:
        send(r.device, StepWidth=4)
        await r.controller.connect()
        await r.controller.mark()
        send(r.device, StepWidth=width, Power=0, StoreCfg=87654321)
        if restarts:
            await restart(r.device)
        await r.controller.connect()
        assert why in (await r.axis.status()).doubt
        await r.axis.set_position(0)
        assert not (await r.axis.status()).doubt


@pytest.mark.parametrize("rescales", [True, False])
async def test_a_count_is_not_converted_from_another_programs_step_width(play, rescales):
    play(width_rescales_counter=rescales)
    async with rig(PAIRS["sm32"]) as r:
        await go(r, 640)
        send(r.device, StepWidth=64)
        await r.controller.connect()
        status = await r.axis.status()
        assert (status.position, bool(status.doubt)) == (640, not rescales)
        assert r.device.motors[0].count_writes == 0
