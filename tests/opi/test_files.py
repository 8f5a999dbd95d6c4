"""The screens as files: valid, tidy and complete, for the demo and for awkward beamlines."""

import re
import xml.etree.ElementTree as ET
from dataclasses import replace
from functools import cache
from itertools import combinations, pairwise
from pathlib import Path

import pytest

from drivers.contract import Access, Parameter
from drivers.links.link import Links
from drivers.registry import driver_names, find_driver
from ioc.cli.screens import command
from ioc.config.model import AxisConfig, Beamline, ControllerConfig
from ioc.screens import screens
from ioc.screens.bob import Font
from ioc.screens.style import text_width
from tests.ioc.instruments.hutch import described
from tests.opi.phoebus import DEMO, OPI, PUSH, WIDGETS, demo, demo_widgets, read_folder, walk
from tests.server import motorioc

LONGEST = "XF:31IDA-OP{Monochromator:DCM-Crystal:2-Ax:FinePitch}Mtr:Set"
DESCRIPTION = "Second crystal of the mono, fine pitch."
ODD_CONTROLLERS = ("../../up", "/etc/x", "a/b", "a_b", "Rack", "rack", "<&>", "x://y", "r" * 55)
ODD_AXES = ("XF:31IDA-OP{Tbl-Ax:X1}Mtr", "BL:", "BL:<a&b>", "=1+1", "pva://m", "a,b=(c`", LONGEST)


def beamline(controllers, axes, driver=None):
    """`axes` are (name, controller) pairs."""
    driver = driver or find_driver("smsipc")
    settings = {"url": "/dev/ttyS0", "address": 0x40}
    configs = {name: ControllerConfig(name, "smsipc", driver, settings) for name in controllers}
    described = tuple(
        AxisConfig(name, owner, n % 6, {"DESC": DESCRIPTION})
        for n, (name, owner) in enumerate(axes)
    )
    return Beamline(Path("test.toml"), "BL:", configs, described)


def in_sections(sizes):
    """Loose axes only, which take more room than instruments do."""
    sections = [f"Device {n}" for n, size in enumerate(sizes) for _ in range(size)]
    plain = beamline(
        [f"rack{n}" for n in range(10)], [(f"BL:m{n}", f"rack{n // 6}") for n in range(60)]
    )
    axes = (replace(a, section=s) for a, s in zip(plain.axes, sections, strict=True))
    return replace(plain, axes=tuple(axes))


# The kinds and shapes of instrument that the demo lacks.
OTHERS = """
[instruments.half]
type = "slit"
y_plus = "a"
y_minus = "ca://FAR:m1"
outward = true
[instruments.mirror]
type = "table"
jacks = [{ motor = "c", x = -100 }, { motor = "d", x = 100 }]
[instruments.cut]
type = "monochromator"
d_spacing = 3
bragg = "ca://FAR:m2"
[instruments.sum]
type = "formula"
motors = { a = "c", b = "d" }
readbacks = { SUM = "a + b", DIFF = "a - b" }
targets = { a = "(SUM + DIFF) / 2", b = "(SUM - DIFF) / 2" }
[instruments.wheel]
type = "positioner"
motors = ["e", "ca://FAR:m3"]
tolerance = 0.1
[instruments.wheel.positions]
"1" = [0, 0]
'Cu 1/8" $(x)' = [1, 1]
"Bob's" = [2, 2]
"""

BEAMLINES = {
    "others": lambda: described(OTHERS, **dict.fromkeys("abcde", "")),
    "demo": demo,
    "odd": lambda: beamline(ODD_CONTROLLERS, zip(ODD_AXES, ODD_CONTROLLERS, strict=False)),
    "large": lambda: beamline(
        [f"rack{n}" for n in range(43)], [(f"BL:m{n}", f"rack{n // 6}") for n in range(256)]
    ),
}


@cache
def generated(name):
    files = screens(BEAMLINES[name]())
    return files, list(walk(files))


@pytest.fixture(params=BEAMLINES)
def name(request):
    return request.param


def box(element):
    x, y, width, height = (int(element.findtext(tag, "0")) for tag in ("x", "y", "width", "height"))
    return x, y, x + width, y + height


def test_the_shipped_screens_are_not_stale():
    fresh, shipped = generated("demo")[0], read_folder(OPI)
    stale = sorted(file for file in fresh | shipped if fresh.get(file) != shipped.get(file))
    assert not stale, "run: motorioc screens db/demo.toml -o opi"


def test_every_released_file_keeps_its_name():
    kinds = ("slcan", "sm32", "smc30", "smsipc")
    released = {f"{role}_{kind}" for role in ("axis", "controller", "expert") for kind in kinds}
    released |= {"axis_slcan-fb676444", "controller_slcan-13b491db", "expert_can"}
    released |= {"faults", "motor_detail", "motor_row", "overview"}
    assert released <= {path.stem for path in OPI.glob("*.bob")}


def test_the_demo_shows_every_driver():
    assert {each.kind for each in demo().controllers.values()} == set(driver_names())


def test_phoebus_knows_every_type_version_and_property(name):
    for file, text in generated(name)[0].items():
        for widget in ET.fromstring(text).iter("widget"):
            version, known = WIDGETS[widget.get("type")]
            assert widget.get("version") == version
            assert {child.tag for child in widget} - {"widget"} <= known, file


def test_widgets_stay_inside_their_parents_and_clear_of_each_other(name):
    for file, text in generated(name)[0].items():
        root = ET.fromstring(text)
        for parent in (root, *root.iter("widget")):
            width, height = int(parent.findtext("width")), int(parent.findtext("height"))
            own = parent.findall("widget")
            # A locked control lies exactly over its stand-in.
            covered = {a for a, b in pairwise(own) if box(a) == box(b) and b.findtext("visible")}
            boxes = [(box(w), w.findtext("name")) for w in own if w not in covered]
            for (left, top, right, bottom), what in boxes:
                assert 0 <= left < right <= width and 0 <= top < bottom <= height, (file, what)
            if parent.findtext("name") == "Sketch":
                continue
            for (a, first), (b, second) in combinations(boxes, 2):
                apart = a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1]
                assert apart, (file, first, second)


def test_no_caption_is_cut(name):
    """Or else its tooltip has the whole of it."""
    for shown in {shown.element: shown for shown in reversed(generated(name)[1])}.values():
        captions = [shown["text"], shown["off_label"], shown["on_label"]]
        captions += [label.text or "" for label in shown.element.iterfind("states/state/label")]
        if shown["tooltip"] and shown.kind == "label" and shown["text"] in shown["tooltip"]:
            continue
        for caption in filter(None, captions):
            font = shown.element.find("font/font")
            needed = text_width(caption, Font(int(font.get("size")), font.get("style") == "BOLD"))
            assert needed <= int(shown["width"]), (shown.file, caption)


def test_every_file_is_reached_from_the_overview_and_has_a_safe_name(name):
    files, shown = generated(name)
    assert {widget.file for widget in shown} | {"motor_tile.bob"} == set(files)
    assert all(re.fullmatch(r"[a-z0-9_-]{1,60}\.bob", file) for file in files)


def test_every_axis_and_controller_has_its_own_controls(name):
    config, shown = BEAMLINES[name](), generated(name)[1]
    rows = [pv for w in shown if w.file == "motor_row.bob" and w.caption == "STOP" for pv in w.pvs]
    shown = [widget for widget in shown if widget.file.startswith("controller_")]
    assert sorted(rows) == sorted(f"{axis.name}.STOP" for axis in config.axes)
    identities = [pv for widget in shown for pv in widget.pvs if pv.endswith(":Identity")]
    assert identities == [f"{config.prefix}{each}:Identity" for each in config.controllers]


def test_a_name_is_never_taken_for_a_formula_or_a_protocol():
    written = {widget.written for widget in generated("odd")[1]}
    assert {"ca://=1+1.STOP", "ca://pva://m.STOP", "ca://BL:x://y:Reset"} <= written
    assert not any(pv.startswith(("=", "pva:", "BL:x:")) for pv in written)


@pytest.mark.parametrize("name", ["demo", "others", "large"])
def test_stop_all_stays_in_view_on_an_hd_monitor(name):
    files, shown = generated(name)
    assert any(w.file == "overview.bob" and w.written.endswith("allstop") for w in shown)
    for file, text in files.items():
        _, _, width, height = box(ET.fromstring(text))
        assert width <= 1910 and (height <= 980 or file.startswith("scrolled_")), file


@pytest.mark.parametrize(
    "sizes", [[5] * 12, [2, 8, 3, 7, 4, 6, 5, 5, 1, 9, 6, 4], [1] * 11 + [49], [11, 1] * 5]
)
def test_sixty_axes_in_a_dozen_devices_fit_one_monitor(sizes):
    root = ET.fromstring(screens(in_sections(sizes))["overview.bob"])
    assert len(root.findall("widget[@type='embedded']/macros/M")) == 60
    headings = [w.findtext("text").strip() for w in root.iterfind("widget[@type='label']")][1:]
    assert headings == [f"Device {n}" for n in range(len(sizes))]
    _, _, width, height = box(root)
    assert width <= 1900 and height <= 880  # what Phoebus's own bars leave


def tile_names(files):
    root = ET.fromstring(files["overview.bob"])
    tiles = (w for w in root.iterfind("widget") if w.get("type") in ("group", "embedded"))
    return [tile.findtext("name").removeprefix("DEMO:") for tile in tiles]


def test_the_overview_has_instruments_first_unless_sections_give_the_order():
    assert tile_names(generated("others")[0]) == ["half", "mirror", "cut", "sum", "wheel", "b"]
    assert tile_names(generated("demo")[0])[:6] == [
        *("slit", "filter", "mono", "smc30:m1", "table", "sm32:m1")
    ]


def test_a_motor_of_another_ioc_is_asked_only_for_the_fields_of_its_record():
    far = {pv for shown in generated("others")[1] for pv in shown.pvs if pv.startswith("FAR:")}
    assert {"FAR:m1.VAL", "FAR:m2.VAL", "FAR:m3.VAL"} <= far
    assert all(re.fullmatch(r"FAR:m\d\.[A-Z]+", pv) for pv in far)


def test_the_row_and_the_detail_need_only_their_released_macros():
    files = generated("demo")[0]
    assert box(ET.fromstring(files["motor_row.bob"]))[2:] == (1408, 48)
    for file in ("motor_row.bob", "motor_tile.bob", "motor_detail.bob"):
        shown = walk(files, file, {"P": "DEMO:", "M": "x"})
        own = {pv for w in shown if w.file == file and "PAGE" not in w.macros for pv in w.pvs}
        assert "DEMO:x.STOP" in own and all(pv.startswith("DEMO:x") for pv in own)


def test_every_window_has_a_stop_at_its_top_left():
    shown = generated("demo")[1]
    opened = {w["actions/action[@type='open_display']/file"] for w in shown} - {""}
    for file in {"overview.bob", *opened}:
        stop = next(w for w in shown if w.file == file and w.caption.startswith("STOP"))
        assert max(box(stop.element)[:2]) <= 8 and stop.written, file


def test_every_control_has_a_tooltip_that_names_its_pv_and_fits():
    for shown in demo_widgets():
        assert len(shown["tooltip"]) <= 200, shown["tooltip"]
        assert shown.written in shown["tooltip"]


def test_a_time_or_a_resolution_is_not_rounded_like_a_position():
    fields = (".MRES", ".RRES", ".ACCL", ".BACC", ".DLY", ".FRAC")
    shown = [w for w in demo_widgets() if w["pv_name"].endswith(fields)]
    assert shown and all(int(w["precision"] or 0) >= 3 for w in shown)


def test_every_parameter_is_shown_as_declared():
    config = demo()
    made = {name: each.driver(each.settings, Links()) for name, each in config.controllers.items()}
    owners = [(config.prefix + name, controller) for name, controller in made.items()]
    owners += [(a.name, made[a.controller].add_axis(a.channel, a.parameters)) for a in config.axes]
    by_pv = {shown["pv_name"]: shown for shown in demo_widgets() if shown.kind != "led"}
    lamps = {(w["pv_name"], w["bit"], w["on_label"]) for w in demo_widgets() if w.kind == "led"}
    assert ("DEMO:smsipc:m1:StatusWord", "10", "Overheated") in lamps
    assert ("DEMO:can:m1:StatusFlags", "1", "High switch") in lamps
    for stem, owner in owners:
        for parameter in owner.parameters:
            shown = by_pv[f"{stem}:{parameter.pv_name}"]
            assert bool(shown.written) == parameter.writable
            is_power = parameter.pv_name in ("Power", "HoldPercent")
            assert bool(shown.guard) == ((parameter.dangerous and parameter.writable) or is_power)
            assert parameter.help in shown["tooltip"]
            if parameter.writable and parameter.type is int and parameter.choices:
                items = [int(item.text) for item in shown.element.iterfind("items/item")]
                assert items == list(parameter.choices)


def test_what_is_dangerous_is_locked_or_armed_and_a_stop_never_is():
    free = {re.split("[.:-]", w.written)[-1] for w in demo_widgets() if not w.guard}
    risky = "HOMF HOMR CNEN DIR MRES OFF FOFF SET HLM LLM DHLM DLLM URIP SetPosition TEACH Valve"
    assert free.isdisjoint(risky.split()) and {"VAL", "STOP", "allstop"} <= free
    assert not [
        w for w in demo_widgets() if w.caption.startswith("STOP") and w["rules/rule/pv_name"]
    ]
    overrides = [w for w in demo_widgets() if w.written.endswith(":Override")]
    assert {(w["actions/action/value"], bool(w.guard)) for w in overrides} == {
        ("1", True),
        ("0", False),
    }


def test_a_guard_starts_shut_and_has_its_switch_on_the_same_page():
    switches = {(w.file, w["pv_name"]) for w in demo_widgets() if w.kind == "bool_button"}
    for shown in (shown for shown in demo_widgets() if shown.guard):
        assert (shown.file, shown.guard) in switches and shown.guard.endswith("(0)")
        if "armed" in shown.guard:
            disarm = (shown["actions/action[2]/pv_name"], shown["actions/action[2]/value"])
            assert disarm == (shown.guard, "0")
            assert shown.element.find("actions").get("execute_as_one") == "true"


def test_no_button_can_fail_to_write_and_so_open_a_dialog(name):
    """Phoebus opens one when an action's PV is disconnected or read-only, and it blocks STOP."""
    shown = generated(name)[1]
    for button in (w for w in shown if w.kind == "action_button" and w.written):
        rule = button.element.find("rules/rule[@prop_id='enabled']")
        needed = [button.expand(pv.text) for pv in rule.iterfind("pv_name")]
        assert button["enabled"] == "false" and button.written in needed
        n, test = needed.index(button.written), rule.find("exp").get("bool_exp")
        assert f"pv{n}" in test
        if len(button.element.find("actions")) > 1:  # Phoebus then ignores the access rights
            assert f"not pvs[{n}].isReadonly()" in test


def test_a_stop_acts_when_pressed_and_waits_for_no_rule(name):
    stops = [w for w in generated(name)[1] if w.written.endswith(("STOP", "allstop"))]
    assert {(w.kind, w["mode"], w["rules/rule/pv_name"]) for w in stops} == {
        ("bool_button", PUSH, "")
    }


def test_no_arrow_key_starts_a_motor(name):
    worked = {w.written for w in generated(name)[1] if w.kind in ("choice", "combo")}
    assert not [pv for pv in worked if pv.endswith((":SELECT", ".SPMG", "_able"))]


def test_another_driver_gets_a_screen_whatever_it_declares():
    class Odd(find_driver("smsipc")):
        title = "Costs $(5) & <more>"
        parameters = (
            *find_driver("smsipc").parameters,
            Parameter("very_long_name_for_one_setting_s", float, Access.SETTING, "$(P)", unit="s"),
            Parameter("script", str, Access.EXPLICIT, "Text", length=500),
        )

    config = beamline(["c"], [], Odd)
    odd = replace(config.controllers["c"], kind="../Odd")
    files = screens(replace(config, controllers={"c": odd}))
    shown = list(walk(files))
    assert not any("/" in file for file in files)
    assert {r"Costs \$(5) & <more>", "Very long name for one setting"} <= {w["text"] for w in shown}
    (script,) = (widget for widget in shown if widget.written == "BL:c:Script")
    assert script["format"] == "6"


def refusal(capsys, config, folder):
    with pytest.raises(SystemExit, match="1"):
        command.callback(config, folder)
    return capsys.readouterr().err


def test_the_command_writes_a_folder_and_spares_what_it_did_not_write(tmp_path, capsys):
    folder = tmp_path / "new" / "opi"
    assert motorioc("screens", DEMO, "-o", folder).returncode == 0
    command.callback(DEMO, folder)
    assert read_folder(folder) == generated("demo")[0]
    (folder / "motor_row.bob").write_text("<display/>")
    (folder / "overview.bob").unlink()
    before = read_folder(folder)
    assert "motor_row.bob" in refusal(capsys, DEMO, folder)
    assert read_folder(folder) == before


def test_the_command_says_what_is_wrong(tmp_path, capsys):
    bare = tmp_path / "bare.db"
    bare.write_text('record(motor, "m") {}')
    assert "bare.db: File exists" in refusal(capsys, DEMO, bare)
    assert "names no controllers" in refusal(capsys, bare, tmp_path)
