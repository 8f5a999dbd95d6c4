import pytest

from ioc.config import load
from tests.ioc.config.support import RACK, axes_of, problem_of, write

pytestmark = pytest.mark.usefixtures("fake_drivers")


def toml(text):
    """`text` starts at line 5."""
    return write("s.toml", f'prefix = "A:"{RACK}{text}')


def two_axes(shared, own=""):
    return toml(
        f'[defaults.d]\n{shared}\ncontroller = "rack"\n'
        f'[axes.a]\ndefaults = "d"\nchannel = 0\n{own}\n[axes.b]\ndefaults = "d"\nchannel = 1'
    )


def test_an_axis_takes_keys_of_every_kind_and_its_own_win():
    shared = 'EGU = "mm"\nPREC = 2\nstrict = true\nhoming = "off"\nmicrosteps = 2\ncurrent = 0.5'
    a, b = load(two_axes(shared, "PREC = 4\nstrict = false\nmicrosteps = 4")).axes
    assert (a.fields, b.fields) == ({"EGU": "mm", "PREC": 4}, {"EGU": "mm", "PREC": 2})
    assert [(it.options.strict, it.options.homing) for it in (a, b)] == [(0, "off"), (1, "off")]
    assert (a.parameters, b.parameters["microsteps"]) == ({"microsteps": 4, "current": 0.5}, 2)


@pytest.mark.parametrize(
    ("shared", "own", "fields"),
    [
        ("UREV = 2", "MRES = 0.5", {"MRES": 0.5}),
        ("S = 1\nVELO = 30", "VELO = 20", {"VELO": 20}),
        ("ACCS = 5", "ACCL = 1", {"ACCL": 1}),
        ("DHLM = 5\nDLLM = -5", "HLM = 1", {"HLM": 1, "DLLM": -5}),
        ("DHLM = 5\nDLLM = -5\nDIR = 1", "HLM = 1", {"HLM": 1, "DHLM": 5, "DIR": 1}),
        ("DHLM = 5\nDLLM = -5\nDIR = 1", "HLM = 1\nDIR = 0", {"HLM": 1, "DLLM": -5, "DIR": 0}),
    ],
)
def test_an_axis_wins_over_another_way_of_saying_the_same(shared, own, fields):
    assert axes_of(two_axes(shared, own))["A:a"].fields == fields


def test_defaults_build_on_defaults_and_come_before_a_loaded_record():
    write("s.db", 'record(motor, "m") { field(OUT, "@asyn(rack,2)") field(UREV, 4) alias("old") }')
    text = '[defaults.mm]\nEGU = "mm"\nMRES = 0.5\nPREC = 1\n[defaults.fine]\ndefaults = "mm"\n'
    text += 'PREC = 5\n[axes.m]\ndefaults = "fine"\naliases = ["new"]\n[[load]]\nfile = "s.db"'
    (axis,) = load(toml(text)).axes
    assert axis.fields == {"OUT": "@asyn(rack,2)", "EGU": "mm", "MRES": 0.5, "PREC": 5}
    assert (axis.channel, axis.aliases) == (2, ("old", "new"))


@pytest.mark.parametrize(
    ("shared", "cause"),
    [
        ("VLEO = 1", "VLEO: unknown key; did you mean VELO?"),
        ("microsteps = 3", "microsteps: "),
        ("VELO = 9000", "VELO: 9000 units/s is 9000 steps/s"),
        ('defaults = "d"', "defaults: these lead back to themselves: d -> d"),
        ('defaults = "none"', "defaults: there is no [defaults.none]"),
    ],
)
def test_a_fault_in_defaults_is_told_once_at_its_own_line(shared, cause):
    assert str(problem_of(two_axes(shared))).startswith(f"s.toml:6: defaults.d.{cause}")


def test_a_fault_that_one_heir_has_names_it():
    problem = problem_of(two_axes("VELO = 9000", "microsteps = 2"))
    assert str(problem).endswith("(for the axis at s.toml:12)")


def test_misspelt_defaults_are_the_only_error():
    problem = problem_of(toml('[defaults.blade]\ncontroller = "rack"\n[axes.a]\ndefaults = "blad"'))
    assert (problem.line, problem.nearest) == (8, "blade")


def test_defaults_that_no_axis_uses_are_noted():
    assert "s.toml:5: note: no axis uses [defaults.d]" in load(toml("[defaults.d]")).notices


def test_an_alias_is_a_whole_name():
    axis = axes_of(two_axes("", 'aliases = ["XF:31ID{Slt:1-Ax:T}Mtr", "x"]'))["A:a"]
    assert axis.aliases == ("XF:31ID{Slt:1-Ax:T}Mtr", "x")


@pytest.mark.parametrize(
    ("aliases", "cause"),
    [
        ('"x"', "is not a list of text"),
        ('["a b"]', "cannot hold ' '"),
        ('[""]', "cannot be empty"),
        ('["A:b"]', "the PV A:b already belongs to A:b at s.toml:11"),
        ('["A:a"]', "the PV A:a already belongs to axes.a"),
        ('["A:Uptime"]', "already belongs to the IOC itself"),
    ],
)
def test_a_bad_alias(aliases, cause):
    assert cause in problem_of(two_axes("", f"aliases = {aliases}")).cause
