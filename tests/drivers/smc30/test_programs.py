import asyncio
from pathlib import Path

import pytest

from drivers.contract import CommError, PowerLost, Refused
from drivers.smc30.program_file import read_program
from drivers.smc30.protocol import Framing
from drivers.testing.steps import go
from tests.drivers.smc30.bench import FAST, load, sent, smc30, spoil

DRILL = "; bor ét hul\nS450\nCT3000\nG+200 ; på plads\nA2\n\nD50\nC2\n+11\n"
DRILL_AS_SENT = ["S450", "CT3000", "G+200", "A2", "D50", "C2", "+011"]


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "drill.txt"
    path.write_text(DRILL, encoding="utf-8")
    return path


def commands(file, text, address=0, model="B"):
    file.write_bytes(text if isinstance(text, bytes) else text.encode())
    return [line.command for line in read_program(file, Framing(address), model)]


# The file


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(file, encoding, line_end):
    text = f"PO\n:LÆS\t+5\xa0 # frem\n{DRILL}J:LÆS\nPX".replace("\n", line_end)
    assert commands(file, text.encode(encoding)) == ["+5", *DRILL_AS_SENT[:-1], "+11", "J0"]


def test_the_manuals_program_lines_pass(file):
    lines = """+15 +A1.100-1000 CS500 g+ G+A2.0-800 H- N13.01 NAA1<60.A6>100 NAX.A5>220 RT50 RS900
        t1.4 U3 UA1 WA5 D27 DA2.10-100 J2 JC5.10 JC2=0.3 JCA4=1.5 JCA3>150.2 JS1 RET L0 L99
        R2=3000 T=R2+100 D=R34+A1 R1=n+R2 +(R1) G+(R34) R(R2)=R(R1) R2=289/10 con=14.654
        PRINT1.0.R23 PRINT255.0.R2 R10=INPUT5.2 AO10.4 CO5.7 f+100 f-8388608 I6""".split()
    assert commands(file, "\n".join(lines)) == lines


def test_spaces_labels_and_text(file):
    text = ':START IF R10 < 9800\n J:END\n JC1=0.:START\n:END\n PRINT3.41."Antal; nr. #: " ; vis'
    assert commands(file, text) == ["IF R10<9800", "J3", "JC1=0.0", 'PRINT3.41."Antal; nr. #: "']


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("S15", "15 is not in 16..2000"),
        ("R511=1", "511 is not in 1..510"),
        ("+" + "9" * 5000, "is not in 1..8388607"),
        ("CT6001", "above the 6000 mA of model B"),
        ("a1", "capitals"),
        ("con=1,5", "commas"),
        ("+1 000", "space between digits"),
        ("R3=R23+T-100", "not a command"),
        ('PRINT1.0."open', "not a command"),
        ('PRINT1.0."5 µm"', "character"),
        ("M", "cannot be part of a program"),
        ("V1", "cannot be part of a program"),
        ("J:NOWHERE", "no label NOWHERE"),
        ("J3", "past the last command"),
        (":TOP A2", "used twice"),
        ("+1000089", "checksum of .* is CR"),
        ("\0", "not a text file"),
    ],
)
def test_an_error_names_file_line_and_cause(file, line, cause):
    with pytest.raises(Refused, match=rf"drill\.txt:3: .*{cause}"):
        commands(file, f":TOP A1\n; comment\n{line}\nC1\n")


def test_all_errors_come_at_once_within_a_bound(file):
    with pytest.raises(Refused, match=r":1: .*:2: .*:10: [^:]*and more$"):
        commands(file, "nonsense\n" * 5000)


def test_size_and_emptiness(file):
    assert len(commands(file, "+1\n" * 1750)) == 1750
    with pytest.raises(Refused, match=r":1751: .*7000 bytes"):
        commands(file, "+1\n" * 1751)
    with pytest.raises(Refused, match="no command"):
        commands(file, "; nothing\n")


def test_the_example_program_passes():
    example = Path(__file__).parents[3] / "db" / "smc30_program.txt"
    assert read_program(example, Framing(1), "B")


# On the controller


@pytest.mark.parametrize("answers", ["nothing", "position", "queries"])
async def test_upload_and_run(file, answers):
    async with smc30({"program_file": str(file)}, answers_while_busy=answers) as r:
        await r.controller.set("upload_program", True)
        assert r.device.program == DRILL_AS_SENT
        assert (r.stage.travel, r.device.eeprom_writes) == (0, 0)
        await r.controller.set("run_program", True)
        await asyncio.sleep(0.5)
        status = await r.axis.status()
        assert r.device.outputs[1]
        assert status.moving and not r.stage.moving
        assert "program" in status.note
        assert await r.controller.get("busy")
        with pytest.raises(Refused, match="program is running"):
            await r.axis.move(0, FAST)
        status = await r.rest()
        assert (status.position, status.high_switch, status.note) == (211, False, "")
        assert r.device.currents_ma["T"] == 1000
        assert "con=1" in sent(r)
        assert (await go(r, 0)).position == 0 == r.stage.position
        assert await r.controller.connect() is True


@pytest.mark.parametrize("how", ["stop", "stop_program"])
async def test_a_stop_ends_the_program_too(how):
    async with smc30() as r:
        await load(r, ["+300", "-300", "J0"])
        await r.controller.set("run_program", True)
        await asyncio.sleep(3)
        await (r.axis.stop() if how == "stop" else r.controller.set(how, True))
        status = await r.rest()
        await asyncio.sleep(3)
        assert status.position == r.stage.position
        assert not (r.device.busy or status.high_switch or status.low_switch)


async def test_a_stop_at_any_moment_of_the_start_wins():
    for delay_ms in range(1, 30, 2):
        async with smc30() as r:
            await load(r, ["D100", "+300"])
            run = asyncio.create_task(r.controller.set("run_program", True))
            await asyncio.sleep(delay_ms / 1000)
            await r.axis.stop()
            await asyncio.gather(run, return_exceptions=True)
            assert (await r.rest()).position == 0


async def test_a_run_whose_reply_is_lost_is_not_repeated():
    async with smc30() as r:
        await load(r, ["+1"])
        spoil(r, "E", reply=b"")
        with pytest.raises(CommError):
            await r.controller.set("run_program", True)
        assert (await r.rest()).position == 1


async def test_a_restart_during_a_program_is_noticed():
    async with smc30() as r:
        await load(r, ["S450", "+3000"])
        await r.controller.set("run_program", True)
        await asyncio.sleep(0.5)
        r.device.power_cycle()
        await asyncio.sleep(1)
        with pytest.raises(PowerLost):
            await r.rest()


@pytest.mark.parametrize("address", [0, 1])
async def test_store_and_recall(address):
    async with smc30({"address": address}) as r:
        await load(r, ["+5"])
        r.device.stored_program = []
        await r.controller.set("store_program", True)
        assert (r.device.stored_program, r.device.eeprom_writes) == (["+5"], 1)
        r.device.program = []
        await r.controller.set("recall_program", True)
        assert r.device.program == ["+5"]


@pytest.mark.parametrize("takes", [False, True])
async def test_at_address_5_the_checksum_of_recall_is_cr(takes):
    async with smc30({"address": 5}, takes_cr_checksum=takes) as r:
        r.device.stored_program = ["+5"]
        if takes:
            await r.controller.set("recall_program", True)
            assert r.device.program == ["+5"]
        else:
            with pytest.raises(Refused, match="checksum is CR"):
                await r.controller.set("recall_program", True)


async def test_a_bad_or_missing_file_erases_nothing(file):
    async with smc30() as r:
        file.write_text("+5\nQ\n")
        for line, cause in [("upload", "no program_file"), (f"upload {file}", "txt:2")]:
            with pytest.raises(Refused, match=cause):
                await r.controller.console(line)
        with pytest.raises(Refused, match="cannot be read"):
            await r.controller.console(f"upload {file}.gone")
        assert sent(r) == []


async def test_upload_from_the_console_needs_no_connect(file):
    async with smc30(connect=False) as r:
        assert await r.controller.console(f"upload {file}") == "uploaded 7 commands"
        assert r.device.program == DRILL_AS_SENT


@pytest.mark.parametrize("fault", [{"request": b""}, {"reply": b""}, {"request": b"A3s\r"}])
async def test_no_line_is_stored_twice_or_left_out(file, fault):
    async with smc30({"program_file": str(file)}) as r:
        spoil(r, "A2", **fault)
        await r.controller.set("upload_program", True)
        assert r.device.program == DRILL_AS_SENT


async def test_a_refused_line_leaves_no_half_program(file):
    async with smc30({"program_file": str(file), "model": "C"}) as r:
        r.device.model = "B"
        file.write_text("+5\nCT9000\n")
        with pytest.raises(Refused, match=r"txt:2: .*E4"):
            await r.controller.set("upload_program", True)
        assert (r.device.program, r.device.programming) == ([], False)
        with pytest.raises(Refused, match="did not finish"):
            await r.controller.set("run_program", True)


@pytest.mark.parametrize("event", ["stop", "restart", "cancel", "unplug"])
async def test_an_interrupted_upload_never_executes_its_lines(file, event):
    file.write_text("+5\n" * 20)
    for delay_ms in range(30, 200, 11):
        async with smc30({"program_file": str(file)}) as r:
            upload = asyncio.create_task(r.controller.set("upload_program", True))
            await asyncio.sleep(delay_ms / 1000)
            r.device.boot_s, r.device.faults.unplugged = 0, event == "unplug"
            if event == "stop":
                await r.axis.stop()
            elif event == "restart":
                r.device.power_cycle()
            elif event == "cancel":
                upload.cancel()
            assert isinstance(*await asyncio.gather(upload, return_exceptions=True), BaseException)
            r.device.faults.unplugged = False
            assert r.stage.travel == 0
            if event != "restart":
                assert (await go(r, 7)).position == 7


async def test_nothing_else_slips_into_a_program(file):
    async with smc30({"program_file": str(file)}) as r:
        upload = asyncio.create_task(r.controller.set("upload_program", True))
        await asyncio.sleep(0.05)
        assert "taking a program" in (await r.axis.status()).note
        for intruder in (r.axis.move(5, FAST), r.controller.set("output_1", True)):
            with pytest.raises(Refused, match="program"):
                await intruder
        await upload
        assert r.device.program == DRILL_AS_SENT


async def test_connect_leaves_programming_mode():
    async with smc30(connect=False) as r:
        r.device.programming = True
        await r.controller.connect()
        assert (r.device.programming, r.device.program) == (False, [])
