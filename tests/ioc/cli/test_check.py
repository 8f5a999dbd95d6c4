import json
import subprocess
import sys
from pathlib import Path

import pytest

from ioc.cli import main
from tests.bench.databases import load_seconds
from tests.ioc.config.support import RACK, install_fake_drivers, write

DB = Path(__file__).parents[3] / "db"


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["motorioc", "check", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_json_of_a_bare_database(check):
    template = """
        record(motor, "$(P)$(M)") {
            field(DTYP, "Motor Simulation") field(OUT, "#C0 S1 @sim") field(DESC, "$(DESC)")
            field(DIR, "1") field(SREV, "400") field(UREV, "2") field(MRES, "7") alias("other")
        }
        record(ai, "skipped")
    """
    write("lib/m.db", template)
    write("s", "file m.db { {M=m1} }")
    status, out, err = check("s", "-m", "P=A:", "-m", 'DESC="x, y"', "-I", "lib", "--json")
    assert (status, err) == (0, "s: note: skipped records of other types: 1 ai\n")
    fields = {"DTYP": "Motor Simulation", "OUT": "#C0 S1 @sim", "DESC": "x, y", "DIR": "Neg"}
    fields |= {"SREV": 400, "UREV": 2, "MRES": 0.005}
    axis = {"name": "A:m1", "controller": None, "channel": None, "aliases": ["other"]}
    assert json.loads(out) == {"axes": [{**axis, "fields": fields}]}


def test_the_table(check, monkeypatch):
    install_fake_drivers(monkeypatch)
    write("ioc.toml", RACK + '[axes."x[1]"]\ncontroller = "rack"\nchannel = 2\nEGU = "µm"')
    assert check("ioc.toml") == (
        0,
        "AXIS  CONTROLLER  CHANNEL  DESC  EGU  MRES  VELO  DLLM  DHLM\n"
        "x[1]  rack        2        -     µm   1     -     -     -\n"
        "ioc.toml: 1 axis, no errors\n",
        "",
    )


@pytest.mark.parametrize("velo", ["", "field(VELO, 7)"])
def test_the_table_has_the_speed_that_wins(check, velo):
    write("m.db", f"record(motor, m) {{ field(UREV, -2) field(S, 1.5) {velo} }}")
    head, row, _ = check("m.db")[1].splitlines()
    assert dict(zip(head.split(), row.split(), strict=True))["VELO"] == "3"


@pytest.mark.parametrize(
    ("record", "note"),
    [
        ("record(ao, x) { field(OUT, m) }", "x.OUT writes m without PP"),
        ('record(dfanout, x) { field(OUTB, "n.TWF NPP MS") }', "x.OUTB writes n.TWF without PP"),
        ('record(seq, x) { field(LNK1, "m.HOMF") }', "x.LNK1 writes m.HOMF without PP"),
        ('record(ao, x) { field(OUT, "m.VAL PP") }', None),
        ('record(ao, x) { field(OUT, "m.VAL CA") }', None),
        ('record(ao, x) { field(OUT, "m.VELO") field(DOL, m) }', None),
        ("record(ao, x) { field(OUT, m) field(FLNK, n) }", None),
        ("record(fanout, x) { field(LNK1, m) }", None),
        ('record(calcout, door) { field(OUT, "m PP") }', "its OUT m may act ten times a second"),
        ("record(calc, door) { field(INPA, m) }", None),
    ],
)
def test_others_names_the_links_that_would_move_an_axis_anew(check, record, note):
    write("m.db", f'record(motor, m) {{ alias(n) field(SDIS, "door PP") }}\n{record}')
    status, _, err = check("m.db", "--others", "rest.db")
    notes = [line for line in err.splitlines() if line.startswith("rest.db")][1:]
    assert status == 0
    assert [note in line for line in notes] == [True] if note else notes == []


@pytest.mark.parametrize("axis", ["soft", "slit:X:SIZE", "old_gap"])
def test_others_treats_a_soft_or_virtual_axis_as_any_other(check, axis):
    records = f"""
        record(motor, a) {{ field(OUT, "@asyn(rack,0)") }}
        record(motor, b) {{ field(OUT, "@asyn(rack,1)") }}
        record(motor, soft) {{
            field(DTYP, "Soft Channel") field(OUT, "a PP") field(SDIS, "door PP")
            field(URIP, 1) field(RRES, 1) field(RDBL, "sum PP")
        }}
        record(calc, door) record(calc, sum)
        record(ao, sync) {{ field(OUT, "{axis}.VAL NPP") }}
        record(bo, poke) {{ field(FLNK, "{axis}") }}
    """
    write("m.db", records)
    toml = """
        controllers.rack = { type = "smsipc", url = "/dev/ttyS9" }
        instruments.slit = { type = "slit", x_plus = "a", x_minus = "b" }
        axes."slit:X:SIZE".aliases = ["old_gap"]
        load = [{ file = "m.db" }]
    """
    status, _, err = check(write("m.toml", toml), "--others", "rest.db")
    assert (status, f"sync.OUT writes {axis}.VAL without PP" in err) == (0, True), err
    rest = " ".join(Path("rest.db").read_text().split())
    assert f'field(FLNK, "{axis}.PROC")' in rest
    assert 'record(calc, "door") { field(SCAN, ".1 second") }' in rest
    assert 'record(calc, "sum") { }' in rest  # a soft motor only monitors its readback


def test_errors_go_to_stderr_with_status_1(check):
    write("m.db", 'record(motor, "$(P)") {\nfield(VELO, "$(V)") }')
    errors = "m.db:1: $(P): undefined macro\nm.db:2: $(V): undefined macro\n"
    assert check("m.db", "--json") == (1, "", errors)
    assert check("m.db", "-m", "P") == (1, "", "--macros: 'P' is not NAME=VALUE\n")


def test_the_example_beamline(check):
    status, out, err = check(DB / "beamline.toml", "--json")
    assert (status, err) == (0, "")
    axes = {axis["name"]: axis for axis in json.loads(out)["axes"]}
    assert len(axes) == 7
    phi = axes["BL1:sample:phi"]
    assert (phi["controller"], phi["channel"], phi["fields"]["VELO"]) == ("rack2", 1, 20)


def test_toml_does_not_import_lark(tmp_path):
    (tmp_path / "toml").write_text('prefix = "A:"')
    code = "import sys, pathlib, ioc.config as c; c.load(pathlib.Path('toml')); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert "ioc.config.loader" in modules
    assert "lark" not in modules


def test_serving_imports_nothing_that_only_some_beamlines_need():
    code = "import sys, ioc.cli.run; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "ioc.cli.serve" in modules
    assert not modules & {"lark", "rich", "can", "p4p", "caproto.asyncio", "decimal"}


@pytest.mark.parametrize("substitutions", [False, True])
def test_the_benchmark_runs(substitutions):
    assert load_seconds(20, substitutions=substitutions) > 0


def test_instruments_and_rules_are_listed(check):
    text = """
        prefix = "P:"
        [instruments.pick]
        type = "positioner"
        motors = ["s:X:SIZE"]
        tolerance = 0.1
        positions = { Shut = 0, Open = 5 }
        [instruments.s]
        type = "slit"
        x_plus = "ca://A"
        x_minus = "ca://B"
        [rules.apart]
        motors = { gap = "s:X:SIZE" }
        require = "gap >= 0"
        message = "The blades would touch"
    """
    assert check(write("ioc.toml", text))[1].splitlines() == [
        "INSTRUMENT  TYPE        MOTORS          AXES OR PLACES",
        "P:pick      positioner  P:s:X:SIZE      Shut, Open",
        "P:s         slit        ca://A, ca://B  X:SIZE, X:CENTRE",
        "",
        "RULE     MOTORS          REQUIRE",
        "P:apart  gap=P:s:X:SIZE  gap >= 0",
        "ioc.toml: 0 axes, 2 instruments, 1 rule, no errors",
    ]
    listed = json.loads(check("ioc.toml", "--json")[1])
    pick, slit = listed["instruments"]
    assert (listed["axes"], pick["positions"]) == ([], {"Shut": [0], "Open": [5]})
    assert slit["motors"] == ["ca://A", "ca://B"]
    assert slit["axes"][0] == {"name": "P:s:X:SIZE", "aliases": [], "fields": {}}
    assert listed["rules"][0]["motors"] == {"gap": "P:s:X:SIZE"}


def test_no_text_of_a_file_reaches_the_terminal_raw(check):
    _, table, _ = check(write("a.db", r'record(motor, "m") { field(EGU, "\033[2J") }'))
    _, _, errors = check(write("a.toml", r'"\u001b[2J" = 1'))
    assert r"\x1b[2J" in table
    assert r"a.toml:1: \x1b[2J: unknown key" in errors
