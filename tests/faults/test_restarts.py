import asyncio
import random
import sqlite3
from contextlib import closing

import pytest

from ioc.motor.fields import Msta, Severity
from ioc.state.store import REAL, Saved, Setting, Store
from tests.drivers.pairs import PAIRS
from tests.faults.restarts import Site
from tests.ioc.station import Motor, until

EACH = pytest.mark.parametrize("pair", PAIRS)


async def keep_moving(m, rng):
    while True:
        await m.put(DVAL=rng.randint(-2000, 2000) / 1000)
        await asyncio.sleep(rng.choice([0, 0.2, 2]))


@pytest.mark.timeout(1200)
@EACH
async def test_killed_at_random_moments_with_and_without_a_power_cut(pair, tmp_path, long_form):
    site, rng = Site(tmp_path, pair), random.Random(3)
    offsets, restored = {0.0}, 0
    for round_ in range(1, 501 if long_form else 26):
        async with site.ioc() as m:
            await m.rest()
            assert m.OFF in offsets, "a setting older than a second was lost"
            assert m.SEVR or m.RRBV == site.stage.position, m.message
            restored += "restored" in m.message
            await m.put(CNEN=1, SET="Set", FOFF="Frozen", RVAL=site.stage.position)
            await m.put(SET="Use")
            offsets = {m.OFF, float(round_)}
            await m.put(OFF=round_)
            mover, life_s = asyncio.create_task(keep_moving(m, rng)), rng.uniform(0, 5)
            await asyncio.sleep(life_s)
            mover.cancel()
            if life_s > 1:
                offsets = {m.OFF}
        await asyncio.sleep(rng.uniform(0, 1))
        if round_ % 2:
            site.device.power_cycle()
        async with site.ioc() as m:  # a short life in between, to lose what it has just found out
            await asyncio.sleep(rng.uniform(0, 0.2))
            restored += "restored" in m.message
    assert restored


@EACH
async def test_a_controller_that_kept_its_power_keeps_position_and_homed(pair, tmp_path):
    site = Site(tmp_path, pair)
    async with site.ioc(options={"homing": "switch", "home_reverse_position": -5}) as m:
        await m.put(HOMR=1, VAL=1.5)
        await asyncio.sleep(1)
        await m.beamline.shut_down()
    travel = site.stage.travel
    async with site.ioc() as m:
        assert (m.VAL, m.RBV, m.SEVR, m.message) == (1.5, 1.5, 0, "")
        assert int(m.MSTA) & Msta.HOMED
    assert site.stage.travel == travel


@EACH
async def test_a_restore_moves_nothing_and_brings_back_every_setting(pair, tmp_path):
    site = Site(tmp_path, pair)
    changes = {"DESC": "slit µ", "DIR": 1, "OFF": 2.5, "HLM": 4, "VMAX": 0, "S": 7, "BDST": 0.01}
    changes |= {"ACCU": 1, "ACCS": 9, "RTRY": 7, "HLSV": 2, "TWV": 0.3, "EGU": "deg", "DISP": 1}
    async with site.ioc() as m:
        await m.put(VAL=1, **changes)
        await asyncio.sleep(1)
        before = dict(m.live.motor.values)
    site.device.power_cycle()
    travel = site.stage.travel
    async with site.ioc() as m:
        for field in (*changes, "VAL", "RBV", "RRBV", "VELO", "ACCL", "LLM", "DHLM", "JVEL"):
            assert getattr(m, field) == pytest.approx(before[field]), field
        assert m.SEVR == 0
    assert site.stage.travel == travel


async def test_parameters_and_cnen_are_settings_too(tmp_path):
    site = Site(tmp_path, "sm32")
    async with site.ioc() as m:
        await m.live.set_parameter("voltage", 4.5)
        await m.controller.set_parameter("watchdog_s", 7.0)
        await m.put(CNEN=0)
        await asyncio.sleep(1)
    site.device.power_cycle()
    async with site.ioc() as m:
        await asyncio.sleep(1)
        assert await m.live.axis.get("voltage") == 4.5
        assert await m.controller.controller.get("watchdog_s") == 7
        assert (m.CNEN, (await m.live.axis.status()).enabled) == (0, False)


async def test_the_controller_wins_a_disagreement_and_it_is_reported(tmp_path, caplog):
    site = Site(tmp_path)
    async with site.ioc() as m:
        await m.put(VAL=1)
        await asyncio.sleep(1)
        await m.live.axis.set_position(1500)
    async with site.ioc() as m:
        assert (m.RBV, m.SEVR) == (1.5, 0)
        assert "1.5 mm replaces the saved 1 mm" in m.message
        assert m.message in caplog.text


async def test_an_edit_of_the_configuration_wins_over_the_saved_value(tmp_path, caplog):
    site = Site(tmp_path)
    async with site.ioc() as m:
        await m.put(VELO=1.5, TWV=0.7)
        await asyncio.sleep(1)
    async with site.ioc(VELO=0.8) as m:
        assert (m.VELO, m.TWV) == (0.8, 0.7)
        assert "VELO has been edited in the configuration" in caplog.text
        await asyncio.sleep(1)
    async with site.ioc() as m:
        assert m.VELO == 2


@pytest.mark.parametrize("power_cut", [False, True])
async def test_an_edited_mres_keeps_the_count_and_says_so(tmp_path, power_cut):
    site = Site(tmp_path)
    async with site.ioc() as m:
        await m.put(VAL=1)
        await asyncio.sleep(1)
    if power_cut:
        site.device.power_cycle()
    async with site.ioc(MRES=0.002) as m:
        assert (m.RRBV, m.RBV, site.stage.position) == (1000, 2, 1000)
        assert "MRES has changed from 0.001 to 0.002" in m.message


async def test_a_jog_that_outlived_its_ioc_is_stopped(tmp_path):
    site = Site(tmp_path)
    async with site.ioc(DHLM=0, DLLM=0) as m:
        m.send(JOGF=1)
        await until(lambda: m.RBV > 0.1)
    async with site.ioc() as m:
        await asyncio.sleep(1)
        assert (m.DMOV, m.SEVR, site.stage.moving) == (1, 0, False)
        assert m.RRBV == m.RVAL == site.stage.position


async def test_a_scan_writes_at_its_start_and_its_end_only(tmp_path):
    async with Site(tmp_path).ioc() as m:
        await asyncio.sleep(2)
        writes, write = [], m.store.write
        m.store.write = lambda changes: (writes.append(changes["m1"].position), write(changes))
        for point in range(1, 101):
            await m.put(VAL=point / 100)
            await asyncio.sleep(0.3)
        await asyncio.sleep(30)
        assert [(p.moving, p.steps) for p in writes] == [(True, 0), (False, 1000)]


async def test_a_full_disk_is_an_alarm_and_what_it_left_behind_is_not_trusted(tmp_path):
    site = Site(tmp_path)
    async with site.ioc() as m:
        await m.put(VAL=1)
        await asyncio.sleep(1)
        fill_disk(m.store)
        await m.put(VAL=2)
        assert m.RBV == 2
        assert "full" in m.beamline.keeper.problem
    site.device.power_cycle()
    async with site.ioc() as m:
        assert m.SEVR == Severity.INVALID
        await asyncio.sleep(1)
    async with site.ioc() as m:
        assert "could not be kept up to date" in m.message


async def test_saving_resumes_when_the_disk_has_room_again(tmp_path):
    site = Site(tmp_path)
    async with site.ioc() as m:
        fill_disk(m.store)
        await m.put(VAL=2, OFF=3)
        assert m.beamline.keeper.problem
        m.store._database.execute("DROP TRIGGER full")
        await until(lambda: not m.beamline.keeper.problem)
        await asyncio.sleep(1)
    site.device.power_cycle()
    async with site.ioc() as m:
        assert (m.RBV, m.SEVR) == (5, 0)


def fill_disk(store):
    store._database.execute(
        "CREATE TEMP TRIGGER full BEFORE INSERT ON main.saved "
        "BEGIN SELECT RAISE(FAIL, 'database or disk is full'); END"
    )


@pytest.mark.parametrize(("counter", "trusted"), [(0, True), (700, True), (300, False)])
async def test_an_imported_position_goes_only_into_a_counter_at_zero(tmp_path, counter, trusted):
    site = Site(tmp_path)
    await site.set_counter(counter)
    with closing(Store(site.state / REAL)) as store:
        store.write({"m1": Saved({"OFF": Setting(1.0)}, imported_dial=0.7)})
    async with site.ioc() as m:
        assert (m.RBV, m.SEVR) == pytest.approx((1.7, 0) if trusted else (1.3, Severity.INVALID))
    assert site.stage.starts == 0


async def test_the_first_released_format_opens(tmp_path, request):
    site = Site(tmp_path)
    site.state.mkdir()
    with closing(sqlite3.connect(site.state / REAL)) as database:
        database.executescript((request.path.parent / "state_format_1.sql").read_text())
    async with site.ioc() as m:
        assert (m.RBV, m.OFF, m.VELO, m.DESC, m.SEVR) == (3.75, 2.5, 1.5, "slit", 0)
        assert await m.live.axis.get("microsteps") == 4


async def test_an_import_is_not_overruled_by_the_marker_of_a_trial_run(tmp_path):
    site = Site(tmp_path)
    async with site.ioc():
        await asyncio.sleep(1)
    with closing(Store(site.state / REAL)) as store:
        store.write({"m1": Saved(imported_dial=0.7)})
    async with site.ioc() as m:
        assert (m.RRBV, m.SEVR, site.stage.starts) == (700, 0, 0)


@pytest.mark.parametrize("killed_in_motion", [False, True])
async def test_an_axis_put_back_after_a_power_cut_does_not_trust_the_new_marker(
    tmp_path, killed_in_motion
):
    site = Site(tmp_path)
    async with site.ioc(count=2) as m:
        await Motor(m.beamline, "m2").put(VAL=1, OFF=2)
        await asyncio.sleep(0.2 if killed_in_motion else 1)
    site.device.power_cycle()
    async with site.ioc(count=1):
        pass
    async with site.ioc(count=2) as m:
        back = Motor(m.beamline, "m2")
        expected = (2, Severity.INVALID) if killed_in_motion else (3, 0)
        assert expected == (back.RBV, back.SEVR)


@pytest.mark.parametrize("kept", [True, False], ids=["adopting", "restoring"])
@EACH
async def test_a_power_cut_at_any_moment_of_the_start_is_noticed(pair, kept, tmp_path):
    site = Site(tmp_path, pair)
    site.device.boot_s = 0.5 if pair == "smsipc" else 0  # its driver counts on that silence
    loop, start_s = asyncio.get_running_loop(), 0
    for point in range(26):
        if not kept:
            site.device.power_cycle()
        began = loop.time()
        if point:
            loop.call_later(start_s * point / 25, site.device.power_cycle)
        async with site.ioc() as m:
            start_s = start_s or loop.time() - began
            await asyncio.sleep(5)
            assert m.SEVR or m.RRBV == site.stage.position, m.message
            await m.put(SET="Set", FOFF="Frozen", RVAL=site.stage.position)
            await m.put(SET="Use", CNEN=1, RVAL=100 + 10 * point)
            assert site.stage.position == 100 + 10 * point, "a setting has not been applied"
            await asyncio.sleep(1)


async def test_no_move_starts_while_the_store_can_be_neither_written_nor_flagged(tmp_path):
    site = Site(tmp_path)
    async with site.ioc() as m:
        await asyncio.sleep(1)
        fill_disk(m.store)
        m.store.path.with_suffix(".spare").unlink()  # as on a disk that has turned read-only
        await m.put(VAL=2)
        assert (m.SEVR, site.stage.starts) == (Severity.MAJOR, 0)
        assert "State is not being saved" in m.message
        m.store._database.execute("DROP TRIGGER full")
        await m.put(VAL=2)
        assert (m.RBV, m.SEVR) == (2, 0)


async def test_an_orderly_exit_lets_a_set_finish(tmp_path):
    site = Site(tmp_path)
    async with site.ioc() as m:
        m.send(SET="Set", DVAL=1)
        await m.beamline.shut_down()
    async with site.ioc() as m:
        assert (m.DRBV, m.SEVR) == (1, 0)


async def test_a_program_is_flagged_as_motion_before_it_starts(tmp_path):
    async with Site(tmp_path, "smc30").ioc() as m:
        await asyncio.sleep(1)
        flags = []

        async def write(*_):
            flags.append(m.store.state["m1"].position.moving)

        m.controller.controller.write = write
        await m.controller.set_parameter("run_program", True)
        await asyncio.sleep(1)
        assert (flags, m.store.state["m1"].position.moving) == ([True], False)


@pytest.mark.parametrize("mode", ["NearZero", "Always"])
@EACH
async def test_a_count_that_no_restart_explains_is_never_overwritten(pair, mode, tmp_path):
    site = Site(tmp_path, pair)
    async with site.ioc(RSTM=mode) as m:
        await m.put(VAL=0.5)
        await asyncio.sleep(1)
    site.device.power_cycle()
    await asyncio.sleep(site.device.boot_s + 1)
    await site.set_counter(1500)
    async with site.ioc(RSTM=mode) as m:
        assert (m.RRBV, m.SEVR) == (1500, Severity.INVALID)
        assert "it was at 0.5 mm, the controller says 1.5 mm" in m.message


async def test_a_drivers_memo_outlives_a_crash(tmp_path):
    site = Site(tmp_path)
    async with site.ioc() as m:
        await m.live.axis.memo.commit("borrowed", 7)
        await m.controller.controller.memo.commit("upload", "begun")
    async with site.ioc() as m:
        assert m.live.axis.memo.get("borrowed") == 7
        assert m.controller.controller.memo.get("upload") == "begun"
