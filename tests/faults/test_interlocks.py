"""What bars the record's moves also bars the parameters that drive a motor past the record."""

import asyncio

import pytest

from drivers.contract import Refused
from tests.ioc.station import motor, until

BARS = pytest.mark.parametrize(
    ("field", "barred", "free", "words"),
    [
        ("DISA", 1, 0, "m1 is disabled"),
        ("DISP", 1, 0, "m1 is disabled"),
        ("SPMG", "Stop", "Go", "SPMG is Stop"),
        ("SPMG", "Pause", "Go", "SPMG is Pause"),
    ],
)


@BARS
async def test_open_loop_drive_is_refused(field, barred, free, words):
    async with motor("slcan", CNEN=0) as m:
        await m.put(**{field: barred})
        with pytest.raises(Refused, match=words):
            await m.live.set_parameter("pwm", 5)
        await m.live.set_parameter("pwm", 0)
        await asyncio.sleep(1)
        assert (m.stage.position, m.DMOV) == (0, 1)
        await m.put(**{field: free})
        await m.live.set_parameter("pwm", 5)
        await until(lambda: m.stage.position)


@BARS
async def test_a_program_is_refused(field, barred, free, words, tmp_path):
    (tmp_path / "program.txt").write_text("G+500\n")
    async with motor("smc30") as m:
        m.controller.controller.settings["program_file"] = str(tmp_path / "program.txt")
        await m.controller.set_parameter("upload_program", True)
        await m.put(**{field: barred})
        with pytest.raises(Refused, match=words):
            await m.controller.set_parameter("run_program", True)
        await asyncio.sleep(1)
        assert (m.stage.position, m.DMOV) == (0, 1)
        await m.put(**{field: free})
        await m.controller.set_parameter("run_program", True)
        await until(lambda: m.stage.position == 500)
