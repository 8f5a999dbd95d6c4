"""What bluesky's users do to a strict axis, besides moving it."""

import pytest

from tests.server import serve

CONFIG = """
prefix = "T:"
[controllers.rack]
type = "smsipc"
url = "/dev/ttyS9"
[axes.m]
controller = "rack"
channel = 0
strict = true
MRES = 0.001
VELO = 0.5
ACCL = 0.05
DHLM = 4
DLLM = -4
"""


@pytest.fixture
def script(tmp_path):
    (config := tmp_path / "beamline.toml").write_text(CONFIG)
    with serve("run", config, "--sim") as ioc:
        yield lambda name, *arguments: ioc.client("-m", f"tests.clients.scripts.{name}", *arguments)
        assert "Traceback" not in ioc.output


@pytest.mark.parametrize("library", ["ophyd", "ophyd_async"])
def test_a_scan_survives_a_pause_and_a_suspender_but_not_anothers_stop(script, library):
    assert "resumed twice and failed once" in script("interrupted_scans", library, "T:m")


def test_ophyd_moves_within_the_new_limits_right_after_a_calibration(script):
    assert "moved" in script("recalibration")


def test_the_run_up_to_a_fly_scan_is_no_faster_than_anyone_chose(script):
    assert "at most 0.5, ending at 0.25" in script("run_up")
