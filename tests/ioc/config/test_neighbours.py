"""The site's records that are not axes, and what loads with a note."""

import pytest

from ioc.config import ConfigError
from ioc.config.others import GUARD, others_database
from tests.ioc.config.support import RACK, load, problem_of, write

pytestmark = pytest.mark.usefixtures("fake_drivers")

MOTOR = 'record(motor, "A:m") { field(OUT, "@asyn(rack,0)") field(SDIS, "A:m_able.VAL") }\n'


def site(records, toml=""):
    write("s.db", MOTOR + records)
    return write("s.toml", f'prefix = "A:"\n{RACK}[[load]]\nfile = "s.db"\n{toml}')


def names(beamline):
    return [record.name for record in beamline.others]


def notes(beamline):
    return "\n".join(beamline.notices)


def test_the_usual_helpers_are_served_here_and_the_rest_are_left_over():
    records = """
        record(bo, "A:m_able") { field(OUT, "A:m_ableput.A PP MS") field(ZNAM, "Enable") }
        record(transform, "A:m_ableput") { field(OUTA, "A:m.DISA NPP") field(OUTB, "A:m.DISP") }
        record(waveform, "A:m-MsgTxt") { field(DTYP, "asynOctetRead") field(INP, "@asyn(rack,0)") }
        record(bo, "A:allstop") record(bi, "A:alldone") { field(INP, "1") }
        record(calcout, "A:m_vCh") { field(OUT, "A:m.S") }
    """
    beamline = load(site(records))
    assert names(beamline) == ["A:m_vCh"]
    assert "s.db:3: note: this IOC stands in for A:m_able (and 4 more" in notes(beamline)
    assert "links to" not in notes(beamline)


@pytest.mark.parametrize(
    "record",
    [
        'record(calc, "A:m_able") { field(INPA, "door CP") }',
        'record(bo, "A:m_able") { field(DOL, "door CP") }',
        'record(bo, "A:m_able") { field(OUT, "brake") }',
        'record(bi, "A:m_able") { field(DTYP, "plc") }',
        'record(bo, "A:m_able") { field(ZNAM, "Disable") }',
        'record(bo, "A:m_able") record(motor, "A:m") { field(DISV, "0") }',
    ],
)
def test_an_able_that_is_not_like_ours_stays_the_sites(record):
    beamline = load(site(record))
    assert (names(beamline), beamline.axes[0].serves_able) == (["A:m_able"], False)
    assert "so it is left to another IOC" in notes(beamline)
    assert "A:m.SDIS links to the skipped record A:m_able" in notes(beamline)


def test_an_able_that_starts_as_disable_does_so_here():
    (axis,) = load(site('record(bo, "A:m_able") { field(VAL, "1") }')).axes
    assert (axis.fields["DISA"], axis.fields["DISP"]) == (1, 1)


@pytest.mark.parametrize(
    ("record", "note"),
    [
        (
            'record(calc, "A:Heartbeat")',
            "serves A:Heartbeat itself, and this calc record is dropped",
        ),
        ('record(ao, "A:m:Current")', "serves A:m:Current itself"),
        ('record(bo, "A:allstop") { field(FLNK, "horn") }', "drops its FLNK horn"),
        ('record(bo, "A:m_able") { alias("on") }', "drops its alias on"),
        ('record(ai, "t") { alias("A:Uptime") }', "serves A:Uptime itself, not as a name of t"),
        ('record(motor, "A:m") { field(FLNK, "A:m.PORC") }', "no field PORC; did you mean PROC?"),
        ('record(motor, "A:m") { field(URIP, "1") }', "with no RDBL the axis cannot move"),
        ('record(motor, "A:m") { field(URIP, "1") field(RDBL, "e") }', "with no RRES"),
        ('record(motor, "A:m") { field(DLLM, 5) field(DHLM, -5) }', "DLLM is above DHLM, so"),
        ('record(motor, "A:m") { field(LLM, 5) field(HLM, -5) }', "LLM is above HLM, so"),
        ('record(motor, "A:m") { field(INIT, "$(INIT)") }', "$(INIT) is undefined, but only"),
        ('record(motor, "A:m") { field(VELO, 90) field(VMAX, 30) }', "VMAX makes it 30 units/s"),
        ('record(motor, "A:m") { field(VMAX, 3) }', "VMAX: it is below the slowest, 10 units/s"),
    ],
)
def test_what_is_lost_or_cannot_work_is_noted(record, note):
    beamline = load(site(record))
    assert any(it.startswith("s.db:2: note: ") and note in it for it in beamline.notices)
    assert '"A:' not in others_database(beamline)[0]


def test_motor_util_is_served_under_the_prefix_that_the_files_give_it():
    beamline = load(
        site('record(bo, "B:allstop") record(longout, "B:moving") record(ai, "B:Uptime")')
    )
    assert (beamline.util_prefixes, names(beamline)) == (("B:",), ["B:Uptime"])


@pytest.mark.parametrize(
    ("keys", "field"),
    [("BDST = 0\nBVEL = 1", "BVEL"), ("SBAK = 900", "SBAK"), ('homing = "off"\nHVEL = 1', "HVEL")],
)
def test_an_impossible_speed_that_is_never_used_is_a_note(keys, field):
    beamline = load(site("", f"[axes.m]\nMRES = 1\nVELO = 1000\n{keys}"))
    assert field not in beamline.axes[0].fields
    assert f"note: axes.m.{field}: " in notes(beamline)
    assert "It follows VELO instead" in notes(beamline)


@pytest.mark.parametrize(
    ("key", "nearest"),
    [("clutch", None), ("alias_of", None), ("speed", None), ("VELOCITY", "VELO"), ("MERS", "MRES")],
)
def test_a_key_is_suggested_only_where_one_is_close(key, nearest):
    assert problem_of(site("", f"[axes.m]\n{key} = 1")).nearest == nearest


def test_a_choice_that_cannot_be_set_is_not_suggested_in_its_own_place():
    problem = problem_of(site("", '[axes.m]\nSCAN = "1 second"'))
    assert ("cannot be set" in str(problem), problem.nearest) == (True, None)


def test_what_base_lacks_is_guarded_and_nothing_is_left_out():
    records = """
        record(busy, "b") { field(DESC, "Busy") }
        record(scalcout, "s") { field(CALC, "a") }
        record(ai, "t") { field(DTYP, "asynFloat64") field(PREC, "$(NO)") }
        record(ai, "gone") record("#", "gone")
    """
    text, remarks = others_database(load(site(records)))
    lines = [line for line in text.splitlines() if line and line[0] != "#"]
    assert (len(lines), all(line.startswith(GUARD) for line in lines)) == (10, True)
    assert remarks[1].endswith("1 busy, 1 scalcout, 1 asynFloat64")


def test_an_undefined_macro_in_a_record_for_base_is_an_error():
    with pytest.raises(ConfigError, match=r"s\.db:2: \$\(NO\): undefined macro"):
        others_database(load(site('record(ai, "t") { field(PREC, "$(NO)") }')))


@pytest.mark.parametrize("line", ['prefix =\xa0"A:"', 'prefix = "A B"', "prefix = 1"])
def test_a_bad_prefix_is_not_also_blamed_on_the_tables_that_need_it(line):
    path = site("", "[axes.m]\nPREC = 1")
    write(path, path.read_text().replace('prefix = "A:"', line))
    assert problem_of(path).line == 1
