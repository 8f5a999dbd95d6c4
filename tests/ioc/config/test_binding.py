from pathlib import Path

import pytest

from ioc.config import load
from ioc.config.draft import resolution
from tests.ioc.config.support import RACK, axes_of, problem_of, problems_of, write

pytestmark = pytest.mark.usefixtures("fake_drivers")


def site(toml="", out="@asyn(rack,1)", controller="", **fields):
    """A record P:m, with the alias P:other. The first line of `toml` is line 9."""
    items = "".join(f'field({name}, "{value}")\n' for name, value in fields.items())
    write("m.db", f'record(motor, "$(P)m") {{\nfield(OUT, "{out}")\n{items}alias("P:other") }}')
    loads = '[[load]]\nfile = "m.db"\nmacros = { P = "P:" }\n'
    return write("ioc.toml", f'prefix = "P:"{RACK}{controller}\n{loads}{toml}')


@pytest.mark.parametrize(
    ("out", "controller", "channel"),
    [
        ("@asyn(rack,1)", "", 1),
        ("@asyn(rack,1)", "first_channel = 1", 0),
        ("@asyn( rack, 4, 1.0 )EXTRA", "first_channel = 1", 3),
        ("@asyn(rack 0x2)", "", 2),
        ("@asyn(rack)", "", 0),
    ],
)
def test_out_names_a_controller_and_a_channel(out, controller, channel):
    (axis,) = load(site(out=out, controller=controller)).axes
    assert (axis.name, axis.controller, axis.channel) == ("P:m", "rack", channel)


@pytest.mark.parametrize(
    ("out", "controller", "message"),
    [
        ("@asyn(rack,4)", "", "first_channel = 1"),
        ("@asyn(rack,0)", "first_channel = 1", "ADDR 0 is not in 1..4"),
        ("@asyn(rak,0)", "", "did you mean rack?"),
        ("@asyn(rack,one)", "", "is not @asyn(PORT,ADDR)"),
        ("#C0 S0 @", "", 'give [axes."P:m"] a controller and a channel'),
    ],
)
def test_an_out_that_binds_to_nothing(out, controller, message):
    problem = str(problem_of(site(out=out, controller=controller)))
    assert problem.startswith("m.db:2: P:m.OUT: ")
    assert message in problem


@pytest.mark.parametrize("name", ["m", "P:m", "other", "P:other"])
def test_a_table_overrides_the_record_of_its_name(name):
    toml = f'[axes."{name}"]\nEGU = "deg"\nmicrosteps = 2\nstrict = true'
    (axis,) = load(site(toml, EGU="mm", PREC=3)).axes
    assert (axis.name, axis.aliases, axis.channel) == ("P:m", ("P:other",), 1)
    assert axis.fields == {"OUT": "@asyn(rack,1)", "EGU": "deg", "PREC": 3}
    assert axis.parameters == {"microsteps": 2}
    assert axis.options.strict


@pytest.mark.parametrize(
    ("out", "keys", "channel"),
    [
        ("#C0 S7 @", 'controller = "rack"\nchannel = 2', 2),
        ("@asyn(pmac,3)", 'controller = "rack"', 2),
        ("@asyn(rack,9)", "channel = 0", 0),
    ],
)
def test_rebinding(out, keys, channel):
    (axis,) = load(site(f"[axes.m]\n{keys}", out, "first_channel = 1")).axes
    assert (axis.controller, axis.channel) == ("rack", channel)


@pytest.mark.parametrize(
    ("record", "toml", "result"),
    [
        ({"UREV": 2, "SREV": 400}, "MRES = 0.5", {"SREV": 400, "MRES": 0.5}),
        ({"MRES": 0}, "UREV = 2", {"UREV": 2}),
        ({"S": 1, "SBAK": 1}, "VELO = 20", {"SBAK": 1, "VELO": 20}),
        ({"SBAS": 1, "SMAX": 2}, "VBAS = 0\nVMAX = 0", {"VBAS": 0, "VMAX": 0}),
        ({"VELO": 20}, "S = 0", {"S": 0}),
        ({"ACCS": 5}, "ACCL = 1", {"ACCL": 1}),
        ({"DHLM": 5, "DLLM": -5}, "HLM = 1", {"DLLM": -5, "HLM": 1}),
        ({"DHLM": 5, "DLLM": -5, "DIR": 1}, "HLM = 1", {"DHLM": 5, "DIR": 1, "HLM": 1}),
    ],
)
def test_an_override_drops_its_partner(record, toml, result):
    axis = axes_of(site(f"[axes.m]\n{toml}", **record))["P:m"]
    assert axis.fields == {"OUT": "@asyn(rack,1)", **result}


def test_urev_wins_at_one_level():
    assert resolution(axes_of(site(MRES=1, UREV=2, SREV=400))["P:m"].fields) == 0.005
    assert resolution(axes_of(site("[axes.m]\nMRES = 1\nUREV = 2"))["P:m"].fields) == 0.01


def test_a_speed_is_blamed_on_the_file_that_gave_it():
    assert str(problem_of(site(VELO=6, MRES=0.001))).startswith("m.db:3: P:m.VELO: 6 units/s")
    assert axes_of(site("[axes.m]\nVELO = 5", VELO=6, MRES=0.001))["P:m"].fields["VELO"] == 5


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ('[axes.n]\ncontroller = "rack"\nchannel = 1', "already used by P:m at m.db:2"),
        ("[axes.m]\n[axes.other]", "ioc.toml:10: axes.other: P:m is already overridden at line 9"),
        ("[axes.othr]\nVELO = 1", "no loaded record has this axis's name; did you mean P:other?"),
        ('[[load]]\nfile = "no.db"\n[axes.lost]', "ioc.toml:10: cannot find 'no.db'"),
        ('[[load]]\nfile = "m.db"\nmacros = "P=0,5"', "ioc.toml:11: load.macros: '5' is not"),
        ('[[load]]\nfile = "m.db"\nmacros = { P = true }', "neither text nor a number"),
        ("[[load]]", "ioc.toml:9: load.file: missing"),
    ],
)
def test_errors(toml, message):
    assert message in str(problem_of(site(toml)))


def test_an_empty_file_is_refused():
    write("empty.db", "")
    assert "empty.db: the file is empty" in problem_of(site('[[load]]\nfile = "empty.db"')).cause


def test_a_name_that_fits_two_records():
    write("n.db", 'record(motor, "m") { field(OUT, "@asyn(rack,0)") }')
    assert "could mean" in problem_of(site('[[load]]\nfile = "n.db"\n[axes.m]')).cause


def test_errors_of_all_files_come_together():
    problems = problems_of(site("[axes.m]\nVLEO = 1", DIR="Up"))
    assert {(problem.file.name, problem.line) for problem in problems} == {
        ("ioc.toml", 10),
        ("m.db", 3),
    }


def test_a_soft_motor_needs_no_controller_unless_it_is_rebound():
    soft = {"out": "calc.A PP", "DTYP": "Soft Channel"}
    beamline = load(site(**soft))
    assert beamline.axes == ()
    assert [axis.name for axis in beamline.soft_axes] == ["P:m"]
    assert list(axes_of(site('[axes.m]\ncontroller = "rack"\nchannel = 0', **soft))) == ["P:m"]


def test_loads_have_their_own_macros_and_paths_from_the_toml_file():
    write("site/lib/m.db", 'record(motor, "$(P)m$(N)") { field(OUT, "@asyn(rack,$(N))") }')
    write("site/boot/s", "file m.db { {} }")
    write("site/more.db", 'record(motor, "A:m0") { field(EGU, "mm") }')
    text = """
[[load]]
file = "$(BOOT)/s"
macros = { N = 0, BOOT = "boot" }
include_path = ["lib"]
[[load]]
file = "lib/m.db"
macros = "P=B:,N=1"
[[load]]
file = "more.db"
"""
    write("site/ioc.toml", RACK + text)
    axes = axes_of(Path("site/ioc.toml"), {"P": "A:"})
    assert {name: axis.channel for name, axis in axes.items()} == {"A:m0": 0, "B:m1": 1}
    assert axes["A:m0"].fields["EGU"] == "mm"
