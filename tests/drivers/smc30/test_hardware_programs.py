"""Programs, uploads and the EEPROM, across restarts, lost links and crashes."""

import asyncio
from contextlib import suppress
from pathlib import Path

import pytest

from drivers.contract import DriverError, PowerLost, Refused
from drivers.smc30.program_file import read_program
from drivers.smc30.protocol import Framing
from drivers.testing.steps import go
from ioc.motor.fields import Severity
from tests.drivers.smc30.bench import FAST, load, smc30
from tests.drivers.smc30.test_hardware import axis, site_with, while_busy
from tests.ioc.station import until

EXAMPLE = Path(__file__).parents[3] / "db" / "smc30_program.txt"
CURRENTS = {"standby_current": 0, "ramp_current": 3000, "top_current": 2500}


@pytest.fixture
def file(tmp_path):
    return tmp_path / "program.txt"


async def press(m, action):
    await m.controller.set_parameter(action, True)


async def upload(m, file, text):
    file.write_text(text.replace(" ", "\n"))
    m.controller.controller.settings["program_file"] = str(file)
    await press(m, "upload_program")


# Currents


@while_busy
async def test_the_example_program_runs_at_the_configured_currents(answers):
    async with smc30({"program_file": str(EXAMPLE)}, CURRENTS, answers_while_busy=answers) as r:
        await r.controller.set("upload_program", True)
        await r.controller.set("run_program", True)
        await until(lambda: r.stage.moving)
        assert r.device.currents_ma == {"S": 0, "R": 3000, "T": 2500}
        status = await r.rest()
        assert (status.position, status.doubt) == (0, "")
        assert r.stage.travel == pytest.approx(16_000)  # so every jump still finds its line


def test_currents_go_in_front_unless_the_program_opens_with_them(file):
    file.write_text("S450\nCT4000\n:A +5\nCR700\nJ2\nJC1=0.:A\n")
    program = read_program(file, Framing(), "B", ["CS1000", "CR3000", "CT2500"])
    assert " ".join(line.command for line in program) == "CR3000 S450 CT4000 +5 CR700 J3 JC1=0.3"


@pytest.mark.parametrize(
    ("text", "cause"), [("+1\n" * 1750, "7000 bytes"), ("+1\n" * 255 + "J255\n", "256 is not in")]
)
def test_currents_that_do_not_fit_are_an_error(file, text, cause):
    file.write_text(text)
    with pytest.raises(Refused, match=cause):
        read_program(file, Framing(), "B", ["CS500"])


async def test_a_program_is_not_run_with_currents_that_have_been_changed_since(file):
    file.write_text("+5\n")
    async with smc30({"program_file": str(file)}) as r:
        await r.controller.set("upload_program", True)
        await r.axis.set("top_current", 300)
        with pytest.raises(Refused, match="upload it again"):
            await r.controller.set("run_program", True)
        assert r.stage.travel == 0


@pytest.mark.parametrize("vouched_for", [False, True])
async def test_a_program_that_was_never_seen_needs_a_word_on_its_currents(vouched_for):
    async with smc30({"program_sets_currents": vouched_for}, CURRENTS) as r:
        await load(r, ["CT2500", "+5"])
        if vouched_for:
            await r.controller.set("run_program", True)
        else:
            with pytest.raises(Refused, match="1000 mA"):
                await r.controller.set("run_program", True)
        assert (await r.rest()).position == 5 * vouched_for


# What a restart erases


@pytest.mark.parametrize("ioc_up", [True, False])
async def test_after_a_restart_nothing_is_stored_until_a_recall(tmp_path, file, ioc_up):
    site = site_with(tmp_path)

    async def check(m):
        for action in ("store_program", "run_program", "store_registers"):
            with pytest.raises(Refused, match="restart"):
                await press(m, action)
        assert site.device.eeprom_writes == 2
        for action in ("recall_program", "recall_registers", "store_program", "store_registers"):
            await press(m, action)
        assert (site.device.stored_program[-1], site.device.stored_registers[1]) == ("+5", 7)
        await press(m, "run_program")
        await until(lambda: m.DMOV and m.RRBV == 5)

    async with site.ioc(parameters=CURRENTS) as m:
        await upload(m, file, "+5")
        await m.controller.set_parameter("register_value", 7)
        await press(m, "store_program")
        await press(m, "store_registers")
        await asyncio.sleep(1)
        site.device.power_cycle()
        if ioc_up:
            await asyncio.sleep(5)
            await check(m)
    if not ioc_up:
        async with site.ioc(parameters=CURRENTS) as m:
            await check(m)


async def test_a_store_right_after_an_unseen_restart_writes_nothing():
    async with smc30() as r:
        await load(r, ["+5"])
        r.device.power_cycle()
        await asyncio.sleep(1)
        with pytest.raises(PowerLost):
            await r.controller.set("store_program", True)
        assert r.device.stored_program == ["+5"]


# Uploads


async def test_a_whole_upload_outlives_a_crash(tmp_path, file):
    site = site_with(tmp_path)
    async with site.ioc(parameters=CURRENTS) as m:
        await upload(m, file, "+5")
    async with site.ioc(parameters=CURRENTS) as m:
        await press(m, "run_program")
        await until(lambda: m.DMOV and m.RRBV == 5)


@pytest.mark.parametrize("event", ["crash", "cable"])
async def test_an_upload_that_was_cut_short_is_erased_and_refused(tmp_path, file, event):
    site = site_with(tmp_path)

    async def check(m):
        assert (site.device.program, site.device.programming) == ([], False)
        for action in ("run_program", "store_program"):
            with pytest.raises(Refused, match="did not finish"):
                await press(m, action)
        assert (site.stage.travel, site.device.eeprom_writes, m.SEVR) == (0, 0, 0)

    async with site.ioc() as m:
        await upload(m, file, "+1")
        uploading = asyncio.create_task(upload(m, file, "+5 " * 50))
        await until(lambda: len(site.device.program) > 5)
        if event == "cable":
            site.device.faults.unplugged = True
            await until(lambda: m.SEVR)
            site.device.faults.unplugged = False
            await until(lambda: not m.SEVR)
            await check(m)
    with suppress(DriverError, asyncio.CancelledError):
        await uploading
    async with site.ioc() as m:
        await check(m)


# Runs


@while_busy
@pytest.mark.parametrize("event", ["crash", "cable"])
async def test_a_program_that_was_not_seen_to_end_is_stopped(tmp_path, file, answers, event):
    site = site_with(tmp_path, answers_while_busy=answers)

    async def check(m):
        await until(lambda: m.DMOV and m.controller.supervisor.online)
        assert not site.device.busy
        assert (m.RRBV, m.SEVR) == (site.stage.position, 0)
        assert site.device.currents_ma["T"] == 2500

    async with site.ioc(parameters=CURRENTS) as m:
        await upload(m, file, "S150 CT4000 R200 +300 -300 J3")
        await press(m, "run_program")
        await asyncio.sleep(2)
        if event == "cable":
            site.device.faults.unplugged = True
            if answers == "silence":  # there nothing else shows it
                m.send(STOP=1)
            await until(lambda: "may still be moving" in m.message)
            site.device.faults.unplugged = False
            await check(m)
    async with site.ioc(parameters=CURRENTS) as m:
        await check(m)


@pytest.mark.parametrize("event", ["crash", "cable"])
async def test_a_program_that_erased_the_marker_is_not_called_a_restart(tmp_path, file, event):
    site = site_with(tmp_path)
    async with site.ioc() as m:
        await upload(m, file, "S100 +2000")
        await press(m, "run_program")
        await asyncio.sleep(0.3)
        if event == "cable":
            site.device.faults.unplugged = True
            await asyncio.sleep(5)
            site.device.faults.unplugged = False
            await until(lambda: m.controller.supervisor.online)
            assert (m.RRBV, m.SEVR) == (2000, 0)
            return
    async with site.ioc() as m:
        assert m.SEVR == Severity.INVALID
        assert "a program was not seen to end" in m.message


@pytest.mark.parametrize("crash", [False, True])
@pytest.mark.parametrize("text", ["H- +20 D100", "f+77 D100", "I1 +20 D100"])
async def test_a_program_that_sets_the_counter_leaves_it_in_doubt(tmp_path, file, text, crash):
    site = site_with(tmp_path, answers_while_busy="nothing")
    async with site.ioc(VBAS=0.5) as m:
        await m.put(VAL=0.1)
        await upload(m, file, text)
        await press(m, "run_program")
        await asyncio.sleep(0.5 if crash else 3)
        assert m.SEVR == (0 if crash else Severity.INVALID)
    async with site.ioc() as m:
        assert m.SEVR == Severity.INVALID
        assert "the program homes or sets the counter" in m.message


async def test_an_unseen_program_that_ends_at_zero_may_have_homed():
    async with axis() as m:
        await m.put(VAL=0.1)
        m.device.stored_program = ["H-"]
        await press(m, "recall_program")
        await press(m, "run_program")
        await until(lambda: m.SEVR == Severity.INVALID)
        assert "may have homed" in m.message


async def test_a_factor_that_cannot_be_undone_is_not_set(file):
    file.write_text("con=14.654\n+5\n")
    async with smc30({"program_file": str(file)}, scales_in_standby=False) as r:
        await r.controller.set("upload_program", True)
        with pytest.raises(Refused, match="con="):
            await r.controller.set("run_program", True)


@pytest.mark.parametrize("number", [1, 100])
async def test_a_register_that_is_taken_for_the_ramp_spoils_no_move(number):
    async with smc30({"register_number": number}, register_sets_ramp=True) as r:
        await go(r, 100)
        ramp = r.device.indexer.ramp
        with pytest.raises(Refused, match="reads 0"):
            await r.controller.set("register_value", 5)
        assert await r.controller.connect() is True
        await r.controller.mark()
        await go(r, 200, FAST)
        assert r.device.indexer.ramp == ramp
