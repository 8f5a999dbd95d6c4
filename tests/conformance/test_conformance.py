"""The cases measured on the C motor record, on one axis of each of the demo's controllers."""

import tomllib
from pathlib import Path

import pytest

from tests.server import serve

KIT = Path(__file__).parent
CASES = tomllib.loads((KIT / "cases.toml").read_text())["case"]
# Neither has a home input, and an SMC30 cannot switch its power stage.
LACKS = {"smsipc": "home", "sm32": "home", "slcan": "", "can": "", "smc30": "cnen"}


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
