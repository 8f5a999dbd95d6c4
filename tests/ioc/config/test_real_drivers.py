"""What the reader assumes of the built-in drivers."""

import re
from pathlib import Path

import pytest

from ioc.config import load
from tests.ioc.config.support import problem_of, write

ROOT = Path(__file__).parents[3]
SERIAL = 'url = "/dev/ttyUSB0"'
CAN = 'url = "can://socketcan/can0"'


def two(kind, both, second):
    table = f'type = "{kind}"\n{both}\n'
    return write("ioc.toml", f"[controllers.a]\n{table}[controllers.b]\n{table}{second}")


@pytest.mark.parametrize(
    ("kind", "both", "second"),
    [
        ("smsipc", SERIAL, "address = 0x48"),
        ("slcan", SERIAL, "address = 1"),
        ("slcan", CAN, "input_id = 0x102\noutput_id = 0x103"),
        ("slcan", CAN, "extended_ids = true"),
        ("sm32", "", "index = 1"),
    ],
)
def test_two_controllers_that_differ(kind, both, second):
    assert list(load(two(kind, both, second)).controllers) == ["a", "b"]


@pytest.mark.parametrize(
    ("kind", "both", "second", "cause"),
    [
        ("smsipc", SERIAL, "", "address 64 of /dev/ttyUSB0 is already taken by a"),
        ("smc30", SERIAL, "", "already taken by a"),
        ("slcan", SERIAL, "", "already taken by a"),
        ("slcan", CAN, "input_id = 0x101\noutput_id = 0x102", "identifier 0x101 of"),
        ("sm32", "", "", "another controller"),
    ],
)
def test_two_controllers_in_one_place(kind, both, second, cause):
    assert cause in problem_of(two(kind, both, second)).cause


def test_the_first_example_of_the_manual():
    page = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    example = re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1]
    assert [axis.name for axis in load(write("ioc.toml", example)).axes] == ["BL1:slit_x"]


@pytest.mark.parametrize("path", sorted(ROOT.glob("db/*.toml")), ids=lambda path: path.name)
def test_the_examples_are_strict_and_the_demo_is_not(path):
    beamline = load(path)
    real = [axis for axis in beamline.axes if axis.controller]
    assert {axis.options.strict for axis in real} == {path.name != "demo.toml"}
    assert not beamline.notices


def test_auto_power_needs_a_controller_that_can_switch_its_power():
    text = """
        [controllers.c]
        type = "{}"
        url = "{}"
        [axes.m]
        controller = "c"
        channel = 0
        auto_power = true
    """
    (axis,) = load(write("ioc.toml", text.format("smsipc", "/dev/null"))).axes
    assert axis.power.auto_power
    problem = problem_of(write("ioc.toml", text.format("smc30", "/dev/null")))
    assert (problem.line, problem.cause) == (7, "c cannot switch its power")
