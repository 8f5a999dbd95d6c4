"""Unmodified clients against a real IOC."""

import re
import signal
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from tests.server import ROOT, serve, simulator

SCRIPTS = Path(__file__).parent / "scripts"
RACK = 'prefix = "T:"\n[controllers.rack]\ntype = "{kind}"\nurl = "{url}"\n'


@pytest.mark.parametrize(
    ("script", "arguments", "last_words"),
    [
        ("scan.py", ("DEMO:smsipc:m1", "--sim"), "scanned 11"),
        ("grid_scan.py", (), "scanned 32"),
        ("async_scans.py", (), "stepped and flew"),
        ("demo_instruments.py", ("ophyd",), "scanned the instruments"),
        ("demo_instruments.py", ("ophyd-async",), "scanned the instruments"),
        ("pyepics_motor.py", (), "moved"),
    ],
)
def test_against_the_demo(script, arguments, last_words):
    with serve("demo") as ioc:
        assert last_words in ioc.client("-m", f"tests.clients.scripts.{script[:-3]}", *arguments)
        assert "Traceback" not in ioc.output


def test_the_example_in_the_readme():
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    with serve("demo") as ioc:
        output = ioc.client("-c", example)
    rows = re.findall(r"^\| +\d+ \|.*\| +(\S+) \| +(\S+) \|$", output, re.M)
    centres, currents = np.array(rows, float).T
    assert centres == pytest.approx(np.linspace(-0.5, 1, 31))
    # A reading from the point before would move the peak by 0.05.
    assert np.average(centres, weights=currents) == pytest.approx(0.3, abs=0.002)
    assert "The beam is at 0.30 mm" in output


@pytest.mark.skipif(not find_spec("dodal"), reason="needs `pip install dls-dodal`")
def test_dodals_slit_and_monochromator():
    with serve("demo") as ioc:
        assert "drove both" in ioc.client(SCRIPTS / "dodal_devices.py")


def test_the_fly_scan_example_finds_a_steady_speed():
    with serve("demo") as ioc:
        output = ioc.client(ROOT / "docs/examples/fly_scan.py", "DEMO:smsipc:m1")
    times, positions = np.array(re.findall(r"(\S+) s +(\S+)", output), float).T
    cruising = abs(positions) < 0.9
    assert np.polyfit(times[cruising], positions[cruising], 1)[0] == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("link", [("--pty",), ("--listen", "127.0.0.1:0")], ids=["pty", "tcp"])
def test_a_scan_through_a_simulator_in_another_process(link, tmp_path):
    with simulator("smsipc", *link, "--address", "0x50") as (sim, url):
        config = tmp_path / "beamline.toml"
        config.write_text(
            RACK.format(kind="smsipc", url=url)
            + "address = 0x50\ntimeout_s = 1\n"
            + '[axes.x]\ncontroller = "rack"\nchannel = 2\nMRES = 0.001'
        )
        with serve("run", config) as ioc:
            ioc.client("-m", "tests.clients.scripts.await_online", "T:x")
            assert "scanned 11" in ioc.client(SCRIPTS / "scan.py", "T:x")
        sim.process.send_signal(signal.SIGUSR2)
        sim.wait_for("Stages at 0 0 500 0 0 0")


def test_a_plan_fails_where_its_motor_did_not_arrive(tmp_path):
    config = tmp_path / "beamline.toml"
    config.write_text(
        RACK.format(kind="smsipc", url="/dev/ttyS9")
        + '[axes.strict]\ncontroller = "rack"\nchannel = 0\nstrict = true\n'
        + "MRES = 0.001\nDHLM = 0.5\nDLLM = -0.5"
    )
    with serve("run", config, "--sim") as ioc:
        assert "failed twice" in ioc.client(SCRIPTS / "failing_plans.py")


@pytest.mark.timeout(300)
@pytest.mark.parametrize("library", ["pyepics", "caproto"])
def test_ophyds_own_motor_suite(library, tmp_path):
    config = tmp_path / "beamline.toml"
    config.write_text(
        RACK.format(kind="smsipc", url="/dev/ttyS9").replace("T:", "XF:31IDA-OP")
        + '[axes."{Tbl-Ax:X1}Mtr"]\ncontroller = "rack"\nchannel = 0\n'
        + 'MRES = 0.01\nVELO = 1\nVBAS = 0.1\nACCL = 0.2\nDHLM = 100\nDLLM = -100\nEGU = "deg"'
    )
    (tmp_path / "pytest.ini").write_text("[pytest]\nmarkers = motorsim\n")
    suite = ("--pyargs", "ophyd.tests.test_epicsmotor", "-k", library, "-p", "no:cacheprovider")
    with serve("run", config, "--sim") as ioc:
        output = ioc.client("-m", "pytest", "-c", tmp_path / "pytest.ini", *suite, timeout_s=280)
    assert "22 passed" in output
