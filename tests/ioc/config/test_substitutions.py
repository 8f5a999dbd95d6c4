import contextlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ioc.config import ConfigError, load
from tests.ioc.config.support import axes_of, problem_of, problems_of, write

TEMPLATE = """
    record(motor, "$(P=)$(M)") {
        field(DESC, "$(DESC=none)")
        field(VELO, "$(VELO=1)")
    }
"""
EVERY_FORM = r"""
    # file "commented.db" {
    global { P=G:, DIR=. }
    file "$(DIR)/m.template"
    {
        pattern { M, DESC VELO }
        { a, "two, words", 2 }  # a comment
        { "{Ax:b}" 'single' .5, }
        { pattern, file }
        { c, x=y }
        global { VELO=7 }
        { d, "" }
        old { e, "$(M) \$(USER_P)" }
    }
    file ${DIR}/m.template {
        { M=f, DESC="x = y" VELO = 3 }
        { DESC= M=g }
        { M=h, P=$(P)sub:, DESC=a=b }
    file m.template { {M=i,DESC=} }
    file unused.template { }
"""


@pytest.fixture(autouse=True)
def _template(_in_an_empty_folder):
    write("m.template", TEMPLATE)


def rows(*lines):
    """The first of `lines` is line 2."""
    return write("s", "\n".join(["file m.template {", *lines, "}"]))


def test_every_form():
    axes = load(write("motors.template", EVERY_FORM), {"USER_P": "U", "P": "hidden"}).axes
    assert [(axis.name, axis.fields["DESC"], axis.fields["VELO"]) for axis in axes] == [
        ("G:a", "two, words", 2),
        ("G:{Ax:b}", "single", 0.5),
        ("G:pattern", "file", 1),
        ("G:c", "x=y", 1),
        ("G:d", "", 7),
        ("G:e", "e U", 7),
        ("G:f", "x = y", 3),
        ("G:g", "", 7),
        ("G:sub:h", "a=b", 7),
        ("G:i", "", 7),
    ]


def test_one_set_of_macros_serves_both_expansions():
    path = rows("pattern {P, M, DESC}", r'{"\$(P)", "\$(M)", "\$(M) (stage)"}')
    assert axes_of(path, {"P": "IN:", "M": "m1"})["IN:m1"].fields["DESC"] == "m1 (stage)"


def test_a_substitute_in_a_template_ends_with_its_row():
    write("m.template", TEMPLATE + 'substitute "DESC=leaked"')
    assert axes_of(rows("{M=a}", "{M=b}"))["b"].fields["DESC"] == "none"


def test_an_error_in_a_template_names_the_row_too():
    assert [
        str(problem) for problem in problems_of(rows("{M=a}", "{M=b, VELO=x}", "{}", "{}"))
    ] == [
        "m.template:1: $(M): undefined macro (for the row at s:4)",
        "m.template:3: b.VELO: 'x' is not a number (for the row at s:3)",
    ]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (("pattern {M, VELO}", "{a, 0,5}"), "3 values and its pattern has 2 names; the decimal"),
        (("pattern {M, DESC}", "{a, two words}"), "quote a value"),
        (("pattern {M, DESC, VELO}", "{a, , 5}"), 'write an empty value as ""'),
        (("", "{M=a, VELO=0,5}"), "decimal mark"),
        (("", "{M=a, DESC=two words}"), "`words` is not NAME=VALUE"),
        (("", '{M=a, DESC="open}'), "quote is not closed"),
        (("", "{M=a"), "ends too soon"),
    ],
)
def test_an_ambiguous_row(lines, cause):
    problem = problem_of(rows(*lines))
    assert (problem.file, problem.line) == (Path("s"), 4 if "soon" in cause else 3)
    assert cause in problem.cause


def test_a_long_row_that_makes_no_motor_does_not_matter():
    write("m.template", 'record(ai, "$(M)")')
    assert load(rows("pattern {M}", "{a, b}")).axes == ()


def test_a_template_is_found_by_its_whole_name():
    write("site/m.template", TEMPLATE)
    path = write("site/s", 'file "db/m.template" { {M=a} {M=b} }\nfile "$(NO)/x" { {} }')
    assert [str(problem) for problem in problems_of(path)] == [
        "site/s:1: cannot find 'db/m.template' in site, .",
        "site/s:2: $(NO): undefined macro",
    ]


def test_the_order_of_the_search(monkeypatch):
    for folder in ("site", "lib"):
        write(f"{folder}/m.template", f'record(motor, "{folder}")')
    path = write("site/s", "file m.template { {} }")
    beamline = load(path)
    assert beamline.axes[0].name == "site"
    assert beamline.notices == (
        "site/s:1: note: using site/m.template, although m.template is there too",
    )
    assert list(axes_of(path, {}, [Path("none"), Path("lib")])) == ["lib"]
    monkeypatch.setenv("LIB", str(Path("lib").absolute()))
    assert list(axes_of(write("site/s", 'file "$(LIB)/m.template" { {} }'))) == ["lib"]


@settings(max_examples=300)
@given(st.integers(0, len(EVERY_FORM)), st.integers(0, 9), st.text("\"'\\$(){},#=\n x", max_size=3))
def test_any_damage_gives_axes_or_a_clean_error(at, cut, inserted):
    path = write("s", EVERY_FORM[:at] + inserted + EVERY_FORM[at + cut :])
    with contextlib.suppress(ConfigError):
        assert all(axis.name for axis in load(path, {"USER_P": "U"}).axes)
