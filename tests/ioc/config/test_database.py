import contextlib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ioc.config import ConfigError, expansion
from tests.ioc.config.support import axes_of, load, problem_of, problems_of, write

EVERY_FORM = r"""
    # A comment, with a "quote and $(UNDEFINED)
    record(motor, "$(P){Ax:X}Mtr") {
        field(DESC, "a # b \"c\" \x41")  # $(UNDEFINED)
        field(DIR, Neg) field("FOFF", '1')
        field(
            VELO,  # across lines
            1.5
        )
        field(RTRY, 0x10)
        field(FLNK, {ca: "other"})
        info(Q:group, {"a": {+id: "b}", c: [1, 2]}})
        info(autosaveFields, "VELO")
        alias("$(P)x")
    }
    grecord(motor, bare:name)
    alias("$(P)x", "$(P)y")
    $(OFF=#)record(motor, "commented")
    record("*", "$(P)y") { field(VELO, "2") field(EGU, "µm") }
    record(motor, "bare:name") { field(SREV, "400") field(UREV, "-2") }
    record(motor, "deleted") { alias("gone") }
    record("#", "deleted")
    record(waveform, "w") { field(INP, [1, 2]) alias("w2") }
    breaktable(table) { 0 0, 1 1 }
"""


def motor(*lines):
    """The first of `lines` is line 2."""
    return write("m.db", "\n".join(['record(motor, "m") {', *lines, "}"]))


def test_every_form():
    first, second = load(write("m.db", EVERY_FORM), {"P": "XF:"}).axes
    assert (first.name, first.aliases, first.controller) == ("XF:{Ax:X}Mtr", ("XF:x", "XF:y"), None)
    assert first.fields == {
        "DESC": 'a # b "c" A',
        "DIR": 1,
        "FOFF": 1,
        "VELO": 2.0,
        "RTRY": 16,
        "FLNK": '{ca: "other"}',
        "EGU": "µm",
    }
    assert (second.name, second.fields) == ("bare:name", {"SREV": 400, "UREV": -2.0})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_a_file_saved_on_windows(encoding):
    clean = load(write("m.db", EVERY_FORM), {"P": ""})
    text = Path("m.db").read_text(encoding="utf-8").replace("\n", "\r\n").replace("    ", "\t")
    Path("m.db").write_bytes(text.encode(encoding))
    assert load(Path("m.db"), {"P": ""}) == clean


@pytest.mark.parametrize("escaped", [r"\xb5m", r"\265m", r"\xc2\xb5m", r"\u00b5m"])
def test_escaped_characters(escaped):
    assert axes_of(motor(f'field(EGU, "{escaped}")'))["m"].fields == {"EGU": "µm"}


def test_an_empty_value_is_zero_as_in_epics():
    names = "DHLM MRES ERES SREV DIR RTRY NTM EGU".split()
    path = motor('field(DHLM, "5")', "field(PREC,)", *(f'field({name}, "")' for name in names))
    assert axes_of(path)["m"].fields == {"RTRY": 0, "NTM": 0, "EGU": ""}


def test_what_is_skipped_makes_one_summary():
    text = f"""
        record(motor, "m") {{
            field(DTYP, "OMS VME58") field(OUT, "#C0 S1 @")
            field(WHAT, "1") field(CARD, "1") field(DVAL, "5") field(INIT, "go") field(PREM, "")
            field(DESC, "{"x" * 50}")
        }}
        record(bo, "a") record(bo, "b") record(ai, "c") record(bo, "a")
    """
    beamline = load(write("m.db", text))
    assert beamline.axes[0].fields == {"OUT": "#C0 S1 @", "PREM": "", "DESC": "x" * 40}
    assert beamline.axes[0].device_type == "OMS VME58"
    assert beamline.notices == (
        "m.db: note: skipped records of other types: 2 bo, 1 ai; skipped unknown fields: WHAT;"
        " skipped read-only fields: CARD; skipped command fields: DVAL;"
        " skipped fields that have no effect here: INIT; shortened the text of: DESC",
    )


def test_an_undefined_macro_in_a_skipped_record_is_only_noted():
    text = 'record(motor, "m")\nrecord(ai, "$(NO)") {\nfield(PREC, $(NOR))\n}\nalias("$(NO)", "b")'
    assert load(write("m.db", text)).notices[1:] == (
        "m.db:2: note: $(NO) is undefined, but only in what is skipped",
        "m.db:3: note: $(NOR) is undefined, but only in what is skipped",
    )


def test_doubtful_things_are_noted():
    text = """
        record(motor, "a") { field(OUT, "@asyn(p,0)") field(SDIS, "a_able.VAL") }
        record(motor, "b") { field(OUT, "@asyn(p,1)") field(SDIS, "lock.VAL CP") }
        record(motor, "b") { field(OUT, "@asyn(p,0)") }
        record(bo, "a_able") record(calc, "lock")
    """
    notices = "\n".join(load(write("m.db", text)).notices)
    assert "m.db:3: note: b.OUT replaces @asyn(p,1), from m.db:2" in notices
    assert "m.db:3: note: b is on the same channel as a" in notices
    assert "m.db:2: note: b.SDIS links to the skipped record lock:" in notices
    assert "a.SDIS" not in notices


@pytest.mark.parametrize(
    ("line", "key", "cause"),
    [
        ('field(VELO, "0,5")', "m.VELO", "decimal mark"),
        ("field(VELO, 0,5)", "", "decimal mark"),
        ('field(VELO, "1 mm/s")', "m.VELO", "not a number"),
        ('field(MRES, "0")', "m.MRES", "cannot be 0"),
        ('field(SREV, "0400")', "m.SREV", "octal"),
        ('field(DIR, "2")', "m.DIR", "not one of Pos, Neg"),
        ('field(VELO, "$(SPEED)")', "$(SPEED)", "undefined macro"),
        ('alias("$(OTHER)")', "$(OTHER)", "undefined macro"),
        ('$(IF) field(VELO, "1")', "$(IF)", "undefined macro"),
        ('field(VELO, "$(SPEED")', "", "is not field(NAME"),
        ('field(DESC, "open)', "", "quote is not closed"),
        ('field(DESC "x")', "", "is not field(NAME"),
        ("field(DESC, \u201cx y\u201d)", "", "straight quotes"),
        ('feild(DESC, "x")', "", "no place in a record"),
        ('record(motor, "n") {', "", "expected '}' or alias or field at `record"),
        ('alias("a b")', "a b", "cannot hold ' '"),
        (f'field(SDIS, "{"x" * 300}")', "m.SDIS", "longer than"),
        ('include "no.db"', "", "cannot find 'no.db'"),
        ('include "m.db"', "", "include loop: m.db -> m.db"),
        ('substitute "A"', "substitute", "not NAME=VALUE"),
    ],
)
def test_an_error_names_file_line_and_cause(line, key, cause):
    problem = problem_of(motor("", "# comment", 'field(EGU, "mm")', line))
    assert (problem.file, problem.line, problem.key) == (Path("m.db"), 5, key)
    assert cause in problem.cause


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('record(ai, "m")', "already a record of type motor"),
        ('record("*", "n")', "no such record"),
        ('alias("n", "o")', "no such record"),
        ('record(motor, "n") { alias("m") }', "already a name of m"),
        ('record(motor, "n.VAL")', "cannot hold '.'"),
        ('record(motor, "n") { field(VELO, "1")', "ends too soon"),
        ('record(motor, "n") { field(DESC, "open) }', "quote is not closed"),
        ("dbLoadRecords(x)", "or record at `dbLoadRecords(x)`"),
    ],
)
def test_errors_between_records(text, cause):
    problem = problem_of(write("m.db", f'record(motor, "m")\n{text}\n'))
    assert problem.line == 2
    assert cause in problem.cause


def test_all_errors_come_at_once():
    path = motor("field(VELO, 0,5)", 'field(DIR, "Ngeative")', 'field(EGU, "$(A)$(B)")')
    found = [(problem.line, problem.key) for problem in problems_of(path)]
    assert found == [(2, ""), (3, "m.DIR"), (4, "$(A)"), (4, "$(B)")]


def test_include_and_substitute():
    write("site/parts/axis.db", 'record(motor, "$(P)$(M)") { include "speed.db" }')
    write("site/parts/speed.db", 'field(VELO, "$(VELO=1)")\nfield(DESC, "$(DESC=include x)")')
    text = r"""
        substitute "M=a, DESC=\"one, two\""
        include "parts/axis.db"
        substitute "M=b,VELO=2,P=$(P)sub:"  # DESC stays
        addpath "parts"
        include "$(PART=axis).db"
    """
    axes = axes_of(write("site/top.db", text), {"P": "P:"})
    assert axes["P:a"].fields == {"VELO": 1, "DESC": "one, two"}
    assert axes["P:sub:b"].fields == {"VELO": 2, "DESC": "one, two"}
    problem = problem_of(Path("site/top.db"), {"P": "P:", "VELO": "x"})
    assert (problem.file, problem.line) == (Path("site/parts/speed.db"), 1)


def test_a_loop_is_found_under_any_name():
    write("d/b.db", 'include "../d/../a.db"')
    assert "include loop" in problem_of(write("a.db", 'include "d/b.db"')).cause


@pytest.mark.parametrize(
    ("files", "includes", "limit", "cause"),
    [
        (40, 1, "MAX_LINES", "nested past"),
        (30, 2, "MAX_INCLUDES", "more includes"),
        (30, 2, "MAX_INCLUDED_LINES", "includes add more"),
        (30, 2, "MAX_LINES", "1,000 lines"),
        (30, 2, "MAX_CHARACTERS", "1,000 characters"),
    ],
)
def test_limits(monkeypatch, files, includes, limit, cause):
    monkeypatch.setattr(expansion, limit, 1000)
    for number in range(files):
        write(f"{number}.db", f'include "{number + 1}.db"\n' * includes)
    write(f"{files}.db", "")
    problem = problem_of(Path("0.db"))
    assert problem.line
    assert cause in problem.cause


def test_a_record_may_have_any_number_of_items():
    path = motor(*(f'field(RTRY, "{count}")' for count in range(1200)), 'field(DIR, "x")')
    assert problem_of(path).line == 1202


@pytest.mark.parametrize("name", ["m.toml", "m.substitutions", "m"])
def test_the_suffix_does_not_matter(name):
    assert list(axes_of(write(name, 'record(motor, "m")'))) == ["m"]


@settings(max_examples=300)
@given(
    st.integers(0, len(EVERY_FORM)), st.integers(0, 9), st.text("\"'\\$(){}[],#=\n x", max_size=3)
)
def test_any_damage_gives_axes_or_a_clean_error(at, cut, inserted):
    path = write("m.db", EVERY_FORM[:at] + inserted + EVERY_FORM[at + cut :])
    with contextlib.suppress(ConfigError):
        assert all(axis.name for axis in load(path, {"P": "XF:"}).axes)
