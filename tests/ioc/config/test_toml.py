import textwrap
from ipaddress import IPv4Network
from pathlib import Path

import pytest

from ioc.config import ConfigError, load
from ioc.motor.options import AxisOptions
from tests.ioc.config.support import RACK, Card, axes_of, problem_of, problems_of, write

pytestmark = pytest.mark.usefixtures("fake_drivers")


def with_axis(text):
    """The first line of `text` is line 7."""
    head = '[axes.x]\ncontroller = "rack"\nchannel = 0\n'
    return write("ioc.toml", RACK + head + textwrap.dedent(text).lstrip("\n"))


def test_every_key(tmp_path):
    text = """
        prefix = "BL1:"
        state_dir = "state"
        put_log = "/var/log/puts"
        writers = ["10.0.5.0/24", "127.0.0.1"]

        [controllers.rack]
        type = "card"
        url = "/dev/null"
        address = 0x40
        firmware = "card.hex"
        idle_poll_s = 2
        moving_poll_s = 0.05
        predict = false

        [axes.slit]
        controller = "rack"
        channel = 3
        MRES = 0.001
        DIR = "Neg"
        UEIP = true
        EGU = "µm"
        microsteps = 2
        strict = true
        homing = "switch"
        home_forward_position = 5
    """
    beamline = load(write("site/ioc.toml", text))
    assert beamline.state_dir == tmp_path / "site/state"
    assert beamline.put_log == Path("/var/log/puts")
    assert beamline.writers == (IPv4Network("10.0.5.0/24"), IPv4Network("127.0.0.1/32"))
    rack = beamline.controllers["rack"]
    assert (rack.kind, rack.driver) == ("card", Card)
    assert (rack.idle_poll_s, rack.moving_poll_s, rack.predict) == (2.0, 0.05, False)
    firmware = str(tmp_path / "site/card.hex")
    assert rack.settings == {"url": "/dev/null", "address": 64, "firmware": firmware}
    (axis,) = beamline.axes
    assert (axis.name, axis.controller, axis.channel) == ("BL1:slit", "rack", 3)
    assert axis.fields == {"MRES": 0.001, "DIR": 1, "UEIP": 1, "EGU": "µm"}
    assert axis.parameters == {"microsteps": 2}
    assert axis.options == AxisOptions(strict=True, homing="switch", home_forward_position=5.0)
    assert beamline.notices == ()


def test_no_writers_differs_from_an_empty_list():
    assert load(write("a.toml", RACK)).writers is None
    assert load(write("a.toml", "writers = []" + RACK)).writers == ()


def test_only_a_one_axis_controller_needs_no_channel():
    axis = '[axes.x]\ncontroller = "rack"'
    assert axes_of(write("a.toml", RACK.replace("card", "board") + axis))["x"].channel == 0
    assert (
        str(problem_of(write("a.toml", RACK + axis))) == "a.toml:4: axes.x.channel: missing (0..3)"
    )


def test_all_errors_come_at_once_in_order_one_a_line():
    text = """
        prefx = "A:"
        [controllers.rack]
        type = "card"
        url = "/dev/null"
        adress = 1
        [controllers.other]
        type = "crad"
        [axes.x]
        controller = "rak"
        channel = 0
        VLEO = 1
        MRES = 0,001
        [axes.y]
        controller = "rack"
        channel = 0
        velo = 1
        microstep = 2
    """
    with pytest.raises(ConfigError) as caught:
        load(write("ioc.toml", text))
    assert [(p.line, p.key, p.nearest) for p in caught.value.problems] == [
        (1, "prefx", "prefix"),
        (5, "controllers.rack.adress", "address"),
        (7, "controllers.other.type", "card"),
        (9, "axes.x.controller", "rack"),
        (11, "axes.x.VLEO", "VELO"),
        (12, "MRES", None),
        (16, "axes.y.velo", "VELO"),
        (17, "axes.y.microstep", "microsteps"),
    ]
    lines = str(caught.value).splitlines()
    assert len(lines) == 8
    assert lines[0] == "ioc.toml:1: prefx: unknown key; did you mean prefix?"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("MRES = 0", "cannot be 0"),
        ("UREV = 1e-300", "cannot be 5e-303"),
        ('current = "1"', "without quotes"),
        ("MRES = nan", "not a finite number"),
        ('MRES = "0,5"', "decimal mark"),
        ("MRES = 0,5", "decimal mark"),
        ("MRES = .5", "digit on each side"),
        ("MRES = true", "takes a number"),
        ("MRES = [1]", "not a number"),
        ("SREV = -200", "negative"),
        ("VELO = -1", "negative"),
        ("PREC = 1.5", "whole number"),
        ('DIR = "neg"', "not one of Pos, Neg"),
        ("DIR = true", "takes Pos, Neg"),
        ("EGU = mm", "in quotes"),
        ("EGU = \u201cmm\u201d", "straight quotes"),
        ("EGU = 5", "not text"),
        (f'DESC = "{"x" * 41}"', "longer than 40"),
        ("RBV = 1", "read-only"),
        ("VAL = 1", "command"),
        ("HOMF = 0", "command"),
        ('SCAN = "1 second"', "not scanned"),
        ('OUT = "@asyn(rack,1)"', "configuration binds"),
        ("microsteps = 3", "not one of 1, 2, 4"),
        ("current = 2.5", "above the maximum"),
        ("current = 1" + "0" * 400, "too large"),
        ("temperature = 20", "only served as a PV"),
        ('homing = "index"', "not one of auto, switch, off"),
        ("strict = 1", "true or false"),
        ("strict = True", "lower case"),
        ("channel = 1", "given twice"),
    ],
)
def test_a_wrong_value_names_its_line_key_and_cause(line, cause):
    problem = problem_of(with_axis(line))
    assert (problem.file, problem.line) == (Path("ioc.toml"), 7)
    assert problem.key.endswith(line.split()[0])
    assert cause in problem.cause


def test_an_inert_field_may_restate_its_default():
    axis = axes_of(with_axis('SCAN = "Passive"\nDTYP = "asynMotor"'))["x"]
    assert (axis.fields, axis.device_type) == ({"SCAN": 0}, "asynMotor")


@pytest.mark.parametrize(
    "text",
    [
        "VELO = 5",
        "VELO = 0.01",
        "VELO = 0\nBVEL = 0\nJVEL = 0\nHVEL = 0",
        "VELO = 1\nVMAX = 1000",
        "VELO = 50\nVMAX = 5",
        "VELO = 0.001\nVBAS = 0.5",
        "VELO = 10\nmicrosteps = 2",
        "VELO = 50\nS = 25",
        "VELO = 50\nUREV = -2",
    ],
)
def test_possible_speeds(text):
    assert "VELO" in axes_of(with_axis(text + "\nMRES = -0.001"))["x"].fields


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("VELO = 5.1", "5.1 units/s is 5100 steps/s, but rack can do 10 to 5000 steps/s"),
        ("BVEL = 0.009\nBDST = 0.1", "is 9 steps/s"),
        ("JVEL = 6", "0.01 to 5 units/s at MRES 0.001"),
        ("HVEL = 6", "is 6000 steps/s"),
        ("S = 26\nVELO = 1", "is 5200 steps/s"),
        ("SBAK = 6\nSREV = 1000\nBDST = -0.001", "is 6000 steps/s"),
        ("VELO = 1\nVBAS = 6", "as limited by VBAS"),
        ("VELO = 1\nSMAX = 0.01", "as limited by SMAX"),
    ],
)
def test_impossible_speeds(text, cause):
    problem = problem_of(with_axis(text + "\nMRES = 0.001"))
    assert (problem.line, problem.key) == (7, f"axes.x.{text.split()[0]}")
    assert cause in problem.cause


def test_a_wrong_value_causes_no_second_error():
    assert problem_of(with_axis('VELO = 1\nMRES = "fine"')).key == "axes.x.MRES"


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ('[axes.y]\ncontroller = "rack"\nchannel = 0', 9, "already used by x at ioc.toml:6"),
        ('[axes.y]\ncontroller = "rack"\nchannel = 4', 9, "not in 0..3"),
        ("[axes.y]\nchannel = 1", 7, "missing"),
        ('[axes."a b"]\ncontroller = "rack"\nchannel = 1', 7, "cannot hold ' '"),
        ('[axes."a.b"]\ncontroller = "rack"\nchannel = 1', 7, "cannot hold '.'"),
        ('[axes.""]\ncontroller = "rack"\nchannel = 1', 7, "cannot be empty"),
        (f'[axes.{"y" * 61}]\ncontroller = "rack"\nchannel = 1', 7, "longer than 60"),
        ('[axes.x_able]\ncontroller = "rack"\nchannel = 1', 7, "belongs to axes.x"),
        ('[axes."x:Current"]\ncontroller = "rack"\nchannel = 1', 7, "belongs to axes.x"),
        ('[axes.allstop]\ncontroller = "rack"\nchannel = 1', 7, "the IOC itself"),
        ("[axes.x]", 7, "twice"),
        ("microsteps = 4\ncurrent = 2", 4, "cannot have full current"),
        ('[controllers.b]\ntype = "card"\nurl = "/dev/null"', 7, "address 0 of /dev/null"),
        ('[controllers.b]\ntype = "card"\nurl = "/dev/null"\nbaud = 300', 7, "already in use at"),
        ('[controllers.b]\ntype = "card"', 7, "missing (Device path"),
        ('[controllers.b]\nurl = "/dev/zero"', 7, "missing (the driver's name)"),
        ('[load]\nfile = "a.db"', 7, "[[load]]"),
    ],
)
def test_tables_that_contradict_or_lack_something(text, line, cause):
    problem = problem_of(with_axis(text))
    assert problem.line == line
    assert cause in problem.cause


def test_controllers_share_a_line_at_different_addresses():
    path = with_axis('[controllers.b]\ntype = "card"\nurl = "/dev/null"\naddress = 1')
    assert list(load(path).controllers) == ["rack", "b"]


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (" \n", None, "the file is empty"),
        ('prefix = "A B"', 1, "cannot hold"),
        ('state_dir = ""', 1, "empty"),
        ('writers = "10.0.0.1"', 1, "not a list"),
        ('writers = [\n"10.0.0.1", # one\n"ws1",\n]', 3, "not an IPv4 address"),
        ('writers = ["10.0.0.1/24"]', 1, "host bits"),
        ("axes = 1", 1, "[axes.NAME]"),
        ("[axes]\nMRES = 1", 2, "[axes.NAME]"),
        ('writers = [\n"a",\n', 2, "invalid value"),
        ("a = " + "[" * 5000, None, "nested too deeply"),
    ],
)
def test_wrong_top_level(text, line, cause):
    problem = problem_of(write("ioc.toml", text))
    assert problem.line == line
    assert cause in problem.cause


def test_lines_are_found_in_every_form_of_toml():
    text = """
        controllers.rack = { type = "card", url = "/dev/null", bad1 = [1, { a = 2 }] }
        [axes]  # [not.a.table]
        'a:b'.DESC = '''
        bad2 = 1'''
        "a:b".controller = "rack"
        "a:b" . channel = 0
        "a\\u003ab".bad2 = 1979-05-27T07:32:00Z
        [[load]]
        file = "empty.db"
        [[load]]
        file = "empty.db"
        bad3 = "]"
        [load.macros]
        A = 1
    """
    write("empty.db", "# no records")
    found = [(problem.line, problem.key) for problem in problems_of(write("ioc.toml", text))]
    assert found == [(1, "controllers.rack.bad1"), (7, "axes.a:b.bad2"), (12, "load.bad3")]


def test_a_file_that_cannot_be_read():
    assert str(problem_of(Path("no.toml"))) == "no.toml: cannot be read: No such file or directory"
