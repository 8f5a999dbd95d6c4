"""The cases measured on the C motor record, on each of the demo's controllers and on a slit."""

import tomllib
from pathlib import Path

import pytest

from tests.network import own_network
from tests.server import serve

KIT = Path(__file__).parent
CASES = tomllib.loads((KIT / "cases.toml").read_text())["case"]
# Neither has a home input, and an SMC30 cannot switch its power stage.
LACKS = {"smsipc": "home", "sm32": "home", "slcan": "", "can": "", "smc30": "cnen"}
NOT_FOR_A_VIRTUAL_AXIS = {
    "it has no home of its own": "home-reverse home-forward-ignores-soft-limits",
    "it has no power stage": "cnen",
    "its dial position is the geometry's, so SET changes only its offset": """
        set-dval-redefines-dial-and-keeps-val set-val-with-frozen-offset-redefines-dial
        set-mode-through-rval-rlv-and-tweak""",
    "it has no counter for MRES to scale": """
        mres-rescales-speeds-and-limits urev-and-srev-set-mres negative-mres
        negative-mres-dir-and-offset-together resolution-away-from-zero-keeps-the-dial
        resolution-in-set-mode-keeps-the-count backlash-is-on-the-dial""",
}


@pytest.mark.timeout(480)
@pytest.mark.parametrize("controller", LACKS)
def test_every_case(controller):
    lacks = LACKS[controller]
    arguments = ("--pv", f"DEMO:{controller}:m1", "--skip-needs", lacks)
    with serve("demo") as ioc:
        output = ioc.client(KIT / "run.py", KIT / "cases.toml", *arguments, timeout_s=450)
        assert "Traceback" not in ioc.output
    expected = sum(lacks not in case.get("needs", ()) for case in CASES)
    assert f"{expected} passed, 0 failed" in output
    assert "not restored" not in output


@pytest.mark.timeout(180)
def test_more_cases():
    cases = KIT / "more_cases.toml"
    with serve("demo") as ioc:
        output = ioc.client(KIT / "run.py", cases, "--pv", "DEMO:can:m1", timeout_s=150)
        assert "Traceback" not in ioc.output
    assert f"{len(tomllib.loads(cases.read_text())['case'])} passed, 0 failed" in output
    assert "not restored" not in output


@pytest.mark.timeout(480)
def test_a_virtual_axis(tmp_path):
    files = (KIT / "cases.toml", KIT / "more_cases.toml")
    names = {case["name"] for file in files for case in tomllib.loads(file.read_text())["case"]}
    left_out = set(" ".join(NOT_FOR_A_VIRTUAL_AXIS.values()).split())
    assert left_out < names
    only = [f"--only={name}" for name in names - left_out]
    with serve("run", KIT / "slit.toml", "--sim", "--state-dir", tmp_path) as ioc:
        output = ioc.client(KIT / "run.py", *files, "--pv", "V:slit:X:CENTRE", *only, timeout_s=450)
        assert "Traceback" not in ioc.output
    assert f"{len(only)} passed, 0 failed" in output
    assert "not restored" not in output


@pytest.mark.timeout(480)
@pytest.mark.parametrize(
    ("file", "unchecked"),
    [
        ("cases.toml", ["RBV:status", "VAL:write", "RBV:write", "DMOV:write", "MSTA:write"]),
        ("more_cases.toml", []),
    ],
)
def test_over_pvaccess(file, unchecked):
    with own_network(), serve("demo", "--pva") as ioc:
        output = ioc.client(KIT / "run.py", KIT / file, "--pv", "pva://DEMO:can:m1", timeout_s=450)
        assert "Traceback" not in ioc.output
    all_but_the_deadband = len(tomllib.loads((KIT / file).read_text())["case"]) - 1
    assert f"{all_but_the_deadband} passed, 0 failed" in output
    assert [line.split()[-1] for line in output.splitlines() if "not checked" in line] == unchecked
    assert "not restored" not in output
