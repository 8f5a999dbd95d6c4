import re

import pytest
from pytest import approx

from ioc.config import load
from ioc.config.instrument_model import MotorRef
from ioc.config.model import BrakeConfig, PowerConfig
from tests.ioc.config.support import RACK, problem_of, problems_of, write
from tests.server import ROOT

pytestmark = pytest.mark.usefixtures("fake_drivers")

SLIT = '[instruments.s]\ntype = "slit"\nx_plus = "a"\nx_minus = "b"\n'
HEAD = '[instruments.i]\ntype = "{}"\n'
MONO, TABLE = HEAD.format("monochromator") + 'bragg = "a"\n', HEAD.format("table")
WHEEL = HEAD.format("positioner") + 'motors = ["a"]\n'
RULE = '[rules.r]\nmotors = { x = "a", y = "b" }\n'


def ioc(text, **keys):
    """The text from line 1, and then the axes a to d, each with any keys given for it."""
    axes = "".join(
        f'[axes.{name}]\ncontroller = "rack"\nchannel = {channel}\n{keys.get(name, "")}\n'
        for channel, name in enumerate("abcd")
    )
    return write("ioc.toml", f'prefix = "P:"\n{text}\n{RACK}{axes}')


def formula(readbacks, targets, motors='a = "a", b = "b"'):
    keys = {"motors": motors, "readbacks": readbacks, "targets": targets}
    return HEAD.format("formula") + "".join(f"{k} = {{ {v} }}\n" for k, v in keys.items())


def only(text, **keys):
    (instrument,) = load(ioc(text, **keys)).instruments
    return instrument


def test_a_slit_is_two_pairs_whose_blades_answer_to_its_names():
    text = SLIT + 'y_plus = "P:c"\ny_minus = "ca://X:m"\noutward = true\nDESC = "S1"\nsection = "A"'
    beamline = load(ioc(text))
    (slit,) = beamline.instruments
    assert (slit.name, slit.kind, slit.description, slit.section) == ("s", "slit", "S1", "A")
    x, y = slit.parts
    assert [axis.name for axis in y.axes] == ["P:s:Y:SIZE", "P:s:Y:CENTRE"]
    assert y.motors == (MotorRef("P:c"), MotorRef("X:m", remote=True))
    assert x.kinematics.to_real((2, 0)) == (1, 1)
    assert all(axis.options.strict and axis.section == "A" for axis in slit.axes)
    assert slit.motor_names["P:s:Y:MINUS"] == y.motors[1]
    assert {axis.name: axis.aliases for axis in beamline.axes} == {
        "P:a": ("P:s:X:PLUS",),
        "P:b": ("P:s:X:MINUS",),
        "P:c": ("P:s:Y:PLUS",),
        "P:d": (),
    }
    assert beamline.notices == ()


def test_a_virtual_axis_takes_fields_options_and_aliases():
    text = SLIT + '[defaults.v]\nVELO = 2\n[axes."s:X:SIZE"]\ndefaults = "v"\naliases = ["gap"]\n'
    size, centre = only(text + '[axes."P:s:X:CENTRE"]\nstrict = false\nsection = "B"').axes
    assert (size.fields, size.aliases, size.options.strict) == ({"VELO": 2}, ("gap",), True)
    assert (centre.fields, centre.section, centre.options.strict) == ({}, "B", False)


def test_a_table_and_a_monochromator():
    jacks = 'jacks = [{ motor = "a", z = -400 }, { motor = "b", z = 400 }]'
    (mirror,) = only(TABLE + jacks).parts
    assert [axis.name for axis in mirror.axes] == ["P:i:HEIGHT", "P:i:PITCH"]
    assert mirror.kinematics.to_real((0, 3)) == approx((-1.200004, 1.200004), abs=1e-6)
    mono = only(MONO + 'crystal = "Si111"\ngap = "b"\nbeam_offset = 25')
    assert mono.parts[0].kinematics.to_real((10, 0)) == approx((11.402731, 12.751696))
    assert mono.motor_names == {"P:i:BRAGG": MotorRef("P:a"), "P:i:OFFSET": MotorRef("P:b")}
    assert only(MONO + "d_spacing = 3").parts[0].kinematics.d_spacing == 3


def test_a_formula_binds_by_name_whatever_the_order():
    text = formula('S = "a + b", D = "a - b"', 'b = "(S - D) / 2", a = "(S + D) / 2"')
    beamline = load(ioc(text))
    (part,) = beamline.instruments[0].parts
    assert dict(zip(map(str, part.motors), part.kinematics.to_real((4, 2)), strict=True)) == {
        "P:a": 3,
        "P:b": 1,
    }
    assert beamline.notices == ()


def test_a_motor_may_only_follow():
    assert load(ioc(formula('T = "a"', 'a = "T", b = "2 * T"'))).notices == ()


@pytest.mark.parametrize(
    ("limits", "verdict"),
    [
        ("DLLM = -80\nDHLM = 80", None),
        ("DLLM = 100\nDHLM = 260\nOFF = 180\nDIR = 'Neg'", None),
        ("LLM = 0\nHLM = 170", "error"),
        ("", "note"),
    ],
)
def test_a_round_trip_is_judged_within_the_limits(limits, verdict):
    text = formula('H = "100 * sin(radians(a))"', 'a = "57.2958 * asin(H / 100)"', 'a = "a"')
    if verdict == "error":
        assert "within the motors' limits: a = 1" in problem_of(ioc(text, a=limits)).cause
    else:
        notices = load(ioc(text, a=limits)).notices
        assert ["do not undo" in notice for notice in notices] == [True] * bool(verdict)


def test_a_positioner():
    text = WHEEL + 'positions = { Out = 0, "Al 1 mm" = 1.5 }'
    wheel = only(text, a="MRES = -0.01\nVELO = 1").positioner
    assert (wheel.places, wheel.tolerances) == ({"Out": (0,), "Al 1 mm": (1.5,)}, (0.02,))
    text = HEAD.format("positioner") + 'motors = ["a", "b"]\npositions = { In = [1, 2] }\n'
    assert only(text + "tolerance = 0.1").positioner.tolerances == (0.1, 0.1)
    assert only(text + "tolerance = [1, 2]").positioner.tolerances == (1, 2)


def test_doubtful_places_are_noted():
    text = WHEEL + "tolerance = 0.5\npositions = { A = 0, B = 0.2, C = 9 }"
    (notice,) = load(ioc(text, a="DHLM = 5")).notices
    assert "positions.C is outside the limits of P:a, 0 to 5 (and 1 more" in notice


def test_inner_instruments_come_first_and_keep_their_place_in_the_file():
    outer = formula('G = "g", C = "c"', 'g = "G", c = "C"', 'g = "gap", c = "s:X:CENTRE"')
    text = outer + SLIT + '[axes."s:X:SIZE"]\naliases = ["gap"]'
    inner, outer = load(ioc(text)).instruments
    assert [(it.name, it.order) for it in (inner, outer)] == [("s", 1), ("i", 0)]
    assert outer.motors == (MotorRef("P:s:X:SIZE"), MotorRef("P:s:X:CENTRE"))


def test_an_ioc_needs_no_controller():
    text = SLIT.replace('"a"', '"ca://A"').replace('"b"', '"ca://B"')
    beamline = load(write("ioc.toml", text))
    assert (beamline.axes, beamline.notices, len(beamline.instruments[0].axes)) == ((), (), 2)


def test_a_rule_names_real_virtual_and_remote_motors():
    text = '[rules.r]\nmotors = { g = "s:X:SIZE", p = "s:X:PLUS", z = "ca://Z" }\n'
    (rule,) = load(ioc(f'{text}require = "z - p >= 20 or g < 0"\n{SLIT}')).rules
    assert list(map(str, rule.motors)) == ["P:s:X:SIZE", "P:a", "ca://Z"]
    assert (rule.condition.holds((1, 0, 20)), rule.condition.holds((1, 1, 20))) == (True, False)
    assert rule.message == "z - p >= 20 or g < 0 must hold"


PAIR = 'S = "a + b", D = "a - b"'
SEVENTEEN = ", ".join(f"p{n} = {9 * n}" for n in range(17))
THREE = "jacks = [\n" + "".join(
    f'{{ motor = "{m}", x = {n}, z = {n} }},\n' for n, m in enumerate("abc")
)
OVER_SLIT = SLIT + HEAD.format("positioner") + "tolerance = 1\npositions = { A = [0, 0] }\n"


@pytest.mark.parametrize(
    ("text", "line", "told"),
    [
        (SLIT.replace("slit", "slot") + '[axes."s:X:SIZE"]\nVELO = 1', 2, "did you mean slit"),
        (SLIT + "outwards = true", 5, "did you mean outward"),
        (SLIT + 'y_plus = "c"', 1, "y_minus: missing"),
        (HEAD.format("slit"), 1, "a slit needs"),
        (SLIT.replace('"b"', '"nothing"'), 4, "there is no motor 'nothing'; write one of another"),
        (SLIT.replace('"b"', "3"), 4, "3 is not text"),
        (SLIT.replace('"b"', '"P:a"'), 4, "P:a cannot have two roles"),
        (SLIT.replace('"b"', '"ca://P:b"'), 4, "leave out ca://"),
        (SLIT.replace('"b"', '"ca://X.VAL"'), 4, "cannot hold '.'"),
        (SLIT.replace('"b"', '"ca://"'), 4, "give a record's name"),
        (SLIT.replace('"b"', '"s:X:MINUS"'), 4, "there is no motor"),
        (SLIT.replace('"b"', '"s:X:SIZE"'), 4, "cycle: s -> s"),
        (
            SLIT.replace('"a"', '"i:ENERGY"') + MONO.replace('"a"', '"s:X:SIZE"') + "d_spacing = 3",
            3,
            "cycle: s -> i -> s",
        ),
        (OVER_SLIT + 'motors = ["s:X:SIZE", "b"]', 9, "P:b and P:s:X:SIZE both move P:b"),
        (SLIT + '[axes."s:X:SIZE"]\ncontroller = "rack"', 6, "no meaning on a virtual axis"),
        (SLIT + '[axes."s:X:SIZE"]\nhoming = "switch"', 6, "cannot be homed"),
        (SLIT + '[axes."s:X:SIZE"]\nUEIP = true', 6, "its motors give its position"),
        (SLIT + '[axes."s:X:SIZE"]\nauto_power = true', 6, "no controller of its own"),
        (SLIT + '[axes."s:X:SIZE"]\nmicrosteps = 2', 6, "unknown key"),
        (SLIT + '[axes."s:X:CENTER"]\nVELO = 1', 5, "did you mean P:s:X:CENTRE"),
        (SLIT + '[axes."s:X:SIZE"]\naliases = ["P:s:STOP"]', 6, "belongs to instruments.s"),
        (TABLE, 1, "jacks: missing"),
        (TABLE + THREE + "]", 3, "collinear"),
        (TABLE + THREE.replace("z = 1", "y = 1") + "]", 5, "jacks.y: unknown key"),
        (TABLE + THREE.replace("z = 1", "z = 5").replace('"c"', '"e"') + "]", 6, "no motor 'e'"),
        (MONO, 1, "crystal: missing"),
        (MONO + 'crystal = "Si200"', 4, "does not reflect"),
        (MONO + 'crystal = "Si111"\nd_spacing = 3', 5, "not both"),
        (MONO + "d_spacing = 0", 4, "below the minimum"),
        (MONO + 'd_spacing = 3\ngap = "b"', 1, "beam_offset: missing"),
        (MONO + "d_spacing = 3\nbeam_offset = 25", 1, "gap: missing"),
        (formula('S = "a +"', 'a = "S", b = "S"'), 4, "readbacks.S: 'a +' does not parse"),
        (formula('S = "a"', 'a = "S", b = "T"'), 5, "targets.b: unknown name 'T'"),
        (formula('S = "a"', 'a = "S"'), 5, "targets.b: missing"),
        (formula('"S:1" = "a"', 'a = "S"'), 4, "cannot be a name"),
        (formula(PAIR, 'a = "S / 2", b = "S / 2"'), 4, "no target uses D"),
        (formula('S = "a", D = "a"', 'a = "S + D"', 'a = "a"'), 4, "2 axes need as many motors"),
        (formula(PAIR, 'a = "(S - D) / 2", b = "(S + D) / 2"'), 5, "do not undo the readbacks"),
        (formula('STOP = "a"', 'a = "STOP"', 'a = "a"'), 4, "P:i:STOP already belongs"),
        (WHEEL, 1, "positions: missing"),
        (WHEEL + "positions = [1]", 4, "is not a table"),
        (WHEEL + f"positions = {{ {SEVENTEEN} }}", 4, "16 places, not 17"),
        (WHEEL + f"positions = {{ {'x' * 26} = 1 }}", 4, "longer than 25 bytes"),
        (WHEEL + "positions = { Between = 1 }", 4, "choose another name"),
        (WHEEL + "positions = { A = [1, 2] }", 4, "one number for each motor: 1, not 2"),
        (WHEEL + "positions = { A = nan }", 4, "not a finite number"),
        (WHEEL + "positions = { A = 1 }\ntolerance = 0", 5, "above 0"),
        (WHEEL.replace('"a"', '"ca://A"') + "positions = { A = 1 }", 1, "tolerance: missing"),
        (RULE, 1, "require: missing"),
        (RULE + 'require = "x - y"', 3, "is not a condition"),
        (RULE + 'require = "x < z"', 3, "unknown name 'z'"),
        (RULE + 'require = "x < 1"', 2, "does not use y"),
        (RULE.replace('"b"', '"e"') + 'require = "x < y"', 2, "no motor 'e'"),
        ('[rules.r]\nmotors = ["a"]\nrequire = "a < 1"', 2, "is not a table"),
        (RULE.replace(".r]", '."r r"]') + 'require = "x < y"', 1, "cannot hold ' '"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_mistake_is_told_once_with_its_line(text, line, told):
    problem = problem_of(ioc(text))
    assert told in str(problem)
    assert (problem.file.name, problem.line) == ("ioc.toml", line + 1)


def test_energy_and_wavelength_are_not_two_motors():
    text = '[instruments.p]\ntype = "positioner"\ntolerance = 1\npositions = { A = [1, 1] }\n'
    text += f'motors = ["i:ENERGY", "i:WAVELENGTH"]\n{MONO}d_spacing = 3'
    assert "both move P:a" in problem_of(ioc(text)).cause


def test_a_brake_and_its_delays():
    brake = 'brake = { release = "PLC:Air", released = "ca://PLC:Ok" }\npower_off_delay_s = 2'
    a, b, c, _ = load(ioc("", a=brake, b='brake = { release = "B", timeout_s = 1 }')).axes
    assert a.power == PowerConfig(False, 0, 2, BrakeConfig("PLC:Air", "PLC:Ok", 5))
    assert (b.power.brake, c.power) == (BrakeConfig("B", None, 1), None)
    assert "no effect without" in load(ioc("", a="power_on_delay_s = 1")).notices[0]


@pytest.mark.parametrize(
    ("keys", "told"),
    [
        ("auto_power = true", "axes.b.auto_power: rack cannot switch its power"),
        ("auto_power = false\npower_on_delay_s = -1", "below the minimum"),
        ('brake = "X"', "is not a table"),
        ('brake = { released = "X" }', "brake.release: missing"),
        ('brake = { release = "X PP" }', "not the name of a PV"),
        ('brake = { release = "X", timeout = 1 }', "did you mean timeout_s"),
        ('brake = { release = "A" }', "already the brake of P:a"),
    ],
)
def test_mistakes_in_power_and_brakes(keys, told):
    assert told in str(problem_of(ioc("", a='brake = { release = "A" }', b=keys)))


def soft(fields="", keys=""):
    write("m.db", f'record(motor, "P:m") {{\n{fields}\nfield(DTYP, "Soft Channel") }}')
    return write("ioc.toml", f'prefix = "P:"\n[[load]]\nfile = "m.db"\n{keys}')


def test_a_soft_motor_keeps_its_links_and_can_be_overridden_and_used():
    fields = 'field(OUT, "t.A PP") field(STOO, "stop") field(DINP, "done") field(LOCK, "YES")'
    keys = '[axes.m]\nDINP = "other"\n' + MONO.replace('"a"', '"m"') + "d_spacing = 3"
    beamline = load(soft(fields, keys))
    (axis,) = beamline.soft_axes
    assert axis.fields == {"OUT": "t.A PP", "STOO": "stop", "DINP": "other", "LOCK": 1}
    assert beamline.instruments[0].motors == (MotorRef("P:m"),)
    assert (beamline.axes, beamline.others, beamline.notices) == ((), (), ())


def test_a_rebound_soft_motor_drops_its_links():
    path = soft('field(STOO, "stop")', f'{RACK}[axes.m]\ncontroller = "rack"\nchannel = 0')
    beamline = load(path)
    assert (beamline.axes[0].fields, beamline.soft_axes) == ({}, ())


def test_mistakes_in_a_soft_motor():
    path = soft('field(STOO, "$(NO)")\nfield(LOCK, "Maybe")', '[axes.m]\nhoming = "off"')
    told = {(it.file.name, it.line, it.key) for it in problems_of(path)}
    assert told == {("m.db", 2, "$(NO)"), ("m.db", 3, "P:m.LOCK"), ("ioc.toml", 5, "axes.m.homing")}


def documented():
    """Every example of the manual in one file, with each motor in another IOC."""
    page = "".join((ROOT / "docs" / name).read_text() for name in ("instruments.md", "rules.md"))
    blocks = re.findall(r"```toml\n(\[(?:instruments|rules|axes\.\").*?)```", page, re.S)
    motors = "outboard|inboard|j1|j2|j3|left|right|wheel|detector_z|beam_stop"
    return re.sub(f'"({motors})"', r'"ca://\1"', "".join(blocks))


def test_the_examples_of_the_manual_load():
    beamline = load(write("ioc.toml", documented()))
    assert {it.name for it in beamline.instruments} >= {"slit", "table", "gantry", "filter"}
    assert beamline.rules[0].name == "detector_clear"


@pytest.mark.parametrize(
    "wrong",
    ["true", "[]", "[[1]]", "{}", "{ a = {} }", "[{}]", "1 1", "9" * 400],
    ids=lambda text: text[:10],
)
def test_a_value_of_the_wrong_kind_is_an_error_on_any_key(wrong):
    brake = 'brake = { release = "A", timeout_s = 1 }\npower_on_delay_s = 1'
    text = ioc(
        documented() + MONO + 'd_spacing = 3\ngap = "b"\nbeam_offset = 9', a=brake
    ).read_text()
    for value in re.finditer(r'(?<== )(?:"[^"]*"|[-\d.]+|\{.*\}|\[.*\])(?=,| }| *(#.*)?\n)', text):
        line = text[text.rfind("\n", 0, value.start()) + 1 : value.start()]
        if not line.startswith(("aliases", "channel", "controller", "LLM", "HLM", "url")):
            changed = text[: value.start()] + wrong + text[value.end() :]
            assert problems_of(write("ioc.toml", changed)), line
