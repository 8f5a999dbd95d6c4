"""The screens as files: valid, tidy and complete, for the demo and for awkward beamlines."""

import re
import xml.etree.ElementTree as ET
from dataclasses import replace
from functools import cache
from itertools import combinations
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
from tests.opi.phoebus import DEMO, OPI, WIDGETS, demo, demo_widgets, read_folder, walk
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


BEAMLINES = {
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
            boxes = [(box(w), w.findtext("name")) for w in parent.iterfind("widget")]
            for (left, top, right, bottom), what in boxes:
                assert 0 <= left < right <= width and 0 <= top < bottom <= height, (file, what)
            for (a, first), (b, second) in combinations(boxes, 2):
                apart = a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1]
                assert apart, (file, first, second)


def test_no_caption_is_cut(name):
    for shown in generated(name)[1]:
        captions = [shown["text"], shown["off_label"], shown["on_label"]]
        captions += [label.text or "" for label in shown.element.iterfind("states/state/label")]
        for caption in filter(None, captions):
            font = shown.element.find("font/font")
            needed = text_width(caption, Font(int(font.get("size")), font.get("style") == "BOLD"))
            assert needed <= int(shown["width"]), (shown.file, caption)


def test_every_file_is_reached_from_the_overview_and_has_a_safe_name(name):
    files, shown = generated(name)
    assert {widget.file for widget in shown} == set(files)
    assert all(re.fullmatch(r"[a-z0-9_-]{1,60}\.bob", file) for file in files)


def test_every_axis_and_controller_has_its_own_controls(name):
    config, shown = BEAMLINES[name](), generated(name)[1]
    rows = [pv for w in shown if w.file == "motor_row.bob" and w["text"] == "STOP" for pv in w.pvs]
    assert sorted(rows) == sorted(f"{axis.name}.STOP" for axis in config.axes)
    identities = [pv for widget in shown for pv in widget.pvs if pv.endswith(":Identity")]
    assert identities == [f"{config.prefix}{each}:Identity" for each in config.controllers]


def test_a_name_is_never_taken_for_a_formula_or_a_protocol():
    written = {widget.written for widget in generated("odd")[1]}
    assert {"ca://=1+1.STOP", "ca://pva://m.STOP", "ca://BL:x://y:Reset"} <= written
    assert not any(pv.startswith(("=", "pva:", "BL:x:")) for pv in written)


@pytest.mark.parametrize("name", ["demo", "large"])
def test_stop_all_stays_in_view_on_an_hd_monitor(name):
    files, shown = generated(name)
    assert any(w.file == "overview.bob" and w.written.endswith(":allstop") for w in shown)
    for file, text in files.items():
        _, _, width, height = box(ET.fromstring(text))
        assert width <= 1900 and height <= 980, file


def test_every_control_has_a_tooltip_that_names_its_pv_and_fits():
    for shown in demo_widgets():
        assert len(shown["tooltip"]) <= 200, shown["tooltip"]
        assert shown.written in shown["tooltip"]


def test_every_parameter_is_shown_as_declared():
    config = demo()
    made = {name: each.driver(each.settings, Links()) for name, each in config.controllers.items()}
    owners = [(config.prefix + name, controller) for name, controller in made.items()]
    owners += [(a.name, made[a.controller].add_axis(a.channel, a.parameters)) for a in config.axes]
    by_pv = {shown["pv_name"]: shown for shown in demo_widgets()}
    for stem, owner in owners:
        for parameter in owner.parameters:
            shown = by_pv[f"{stem}:{parameter.pv_name}"]
            assert bool(shown.written) == parameter.writable
            assert shown.asks == (parameter.dangerous and parameter.writable)
            assert parameter.help in shown["tooltip"]
            if parameter.writable and parameter.type is int and parameter.choices:
                items = [int(item.text) for item in shown.element.iterfind("items/item")]
                assert items == list(parameter.choices)


def test_homing_power_and_direction_ask_first_and_a_stop_never_does():
    detail = [shown for shown in demo_widgets() if shown.file == "motor_detail.bob"]
    asking = {shown.written.rpartition(".")[2] for shown in detail if shown.asks}
    assert asking == {"HOMF", "HOMR", "CNEN", "DIR"}
    stops = [shown for shown in demo_widgets() if shown["text"].startswith("STOP")]
    assert stops and not any(shown.asks for shown in stops)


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
        command(config, folder)
    return capsys.readouterr().err


def test_the_command_writes_a_folder_and_spares_what_it_did_not_write(tmp_path, capsys):
    folder = tmp_path / "new" / "opi"
    assert motorioc("screens", DEMO, "-o", folder).returncode == 0
    command(DEMO, folder)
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
