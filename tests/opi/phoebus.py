"""What Phoebus 5.0.5 accepts in a .bob file, and how it finds a screen's PVs."""

import re
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ioc.config import load
from tests.opi.formulas import evaluate, names_in

ROOT = Path(__file__).parents[2]
DEMO = ROOT / "db" / "demo.toml"
OPI = ROOT / "opi"

_COMMON = "name x y width height visible actions rules tooltip"
_PV = "pv_name border_alarm_sensitive"
_INK = "font foreground_color"
_FACE = f"{_INK} background_color"
_ALIGN = "horizontal_alignment vertical_alignment"
_NUMBER = "format precision show_units wrap_words border_width border_color"
_LAMP = f"{_PV} {_INK} line_color square"

# Phoebus ignores any other property without a word. Left out on purpose are `scripts`, and
# `show_confirm_dialog` and `password`, whose dialogs block STOP in every window.
WIDGETS = {
    kind: (version, {*_COMMON.split(), *properties.split()})
    for kind, version, properties in (
        ("label", "2.0.0", f"text {_FACE} {_ALIGN} transparent auto_size wrap_words"),
        ("textupdate", "2.0.0", f"{_PV} {_FACE} {_ALIGN} {_NUMBER} transparent interactive"),
        ("textentry", "3.0.0", f"{_PV} {_FACE} {_ALIGN} {_NUMBER} multi_line enabled"),
        ("action_button", "3.0.0", f"{_PV} {_FACE} {_ALIGN} enabled text transparent"),
        (
            "bool_button",
            "2.0.0",
            f"{_PV} {_FACE} enabled bit mode show_led off_label off_color on_label on_color",
        ),
        ("choice", "2.0.0", f"{_PV} {_FACE} enabled selected_color items items_from_pv"),
        ("combo", "2.0.0", f"{_PV} {_FACE} enabled items items_from_pv editable"),
        ("led", "2.0.0", f"{_LAMP} bit off_label off_color on_label on_color"),
        ("multi_state_led", "2.0.0", f"{_LAMP} states fallback_label fallback_color"),
        (
            "progressbar",
            "2.0.0",
            f"{_PV} fill_color background_color limits_from_pv minimum maximum",
        ),
        (
            "stripchart",
            "2.1.0",
            "foreground_color background_color label_font scale_font show_toolbar show_legend"
            " start end y_axes traces",
        ),
        ("rectangle", "2.0.0", "line_width background_color"),
        ("polyline", "2.0.0", "points line_width line_color"),
        ("group", "3.0.0", f"macros style {_FACE} line_color transparent"),
        ("embedded", "2.0.0", "macros file resize group_name transparent"),
        (
            "navtabs",
            "2.0.0",
            "tabs direction tab_width tab_height tab_spacing selected_color deselected_color font",
        ),
    )
}
PUSH = "1"  # the mode of a button that writes 1 when pressed and 0 when let go
_INPUTS = ("textentry", "bool_button", "choice", "combo")


@dataclass(frozen=True)
class Shown:
    """A widget as it appears on a screen, with the macros that reach it."""

    element: ET.Element
    macros: dict
    file: str

    @property
    def kind(self):
        return self.element.get("type")

    def __getitem__(self, path):
        return self.expand(self.element.findtext(path, ""))

    def expand(self, text):
        macros = self.macros | {"pv_name": self.element.findtext("pv_name"), "DID": "window"}
        macros["pv_value"] = ""

        def value(found):
            return self.expand(
                macros[found[1]] if found[2] is None else macros.get(*found.groups())
            )

        return re.sub(r"(?<!\\)\$\((\w+)(?:=([^)]*))?\)", value, text)

    @property
    def sources(self):
        """Its PVs, formulas and local PVs, as they are written."""
        tags = ("pv_name", "y_pv")
        return {self.expand(each.text) for tag in tags for each in self.element.iter(tag)}

    @property
    def pvs(self):
        served = (text for text in self.sources if not text.startswith("loc://"))
        found = (name for text in served for name in (names_in(text) if text[0] == "=" else [text]))
        return {name.removeprefix("ca://") for name in found}

    @property
    def written(self):
        """The PV of the IOC that it writes, if any."""
        path = "pv_name" if self.kind in _INPUTS else "actions/action[@type='write_pv']/pv_name"
        return "" if self[path].startswith("loc://") else self[path]

    @property
    def caption(self):
        return self["text"] or self["off_label"]

    @property
    def click(self):
        """The values that one click on a button writes, in turn."""
        return [1, 0] if self["mode"] == PUSH else [self["actions/action/value"]]

    @property
    def guard(self):
        """The local PV that must be 1 before it can be used, if any."""
        prop = "enabled" if self.kind == "action_button" else "visible"
        pv = self[f"rules/rule[@prop_id='{prop}']/pv_name"]
        return pv if self[prop] == "false" and pv.startswith("loc://") else ""

    def reading(self, find):
        """What a lamp or a readout of a formula shows. `find` gives the channel of a name."""
        value = evaluate(self["pv_name"], find)
        if self.kind != "multi_state_led":
            return value
        state = self.element.find(f"states/state[value='{int(value)}']")
        return self["fallback_label"] if state is None else state.findtext("label")


def walk(files, file="overview.bob", macros=None, seen=None):
    """Yield every widget but the groups on a screen, and on all that it embeds or opens."""
    macros, seen = macros or {}, set() if seen is None else seen
    text = files[file]
    used = frozenset((name, value) for name, value in macros.items() if f"$({name}" in text)
    if (file, used) in seen:
        return
    seen.add((file, used))
    for element, holders in _widgets(text):
        shown = Shown(element, macros, file)
        yield shown
        for holder in holders:
            more = {m.tag: shown.expand(m.text or "") for m in holder.iterfind("macros/*")}
            yield from walk(files, shown.expand(holder.findtext("file")), macros | more, seen)


@cache
def _widgets(text):
    return [
        (element, [each for each in element.iter() if each.find("file") is not None])
        for element in ET.fromstring(text).iter("widget")
        if element.get("type") != "group"
    ]


def read_folder(folder):
    return {path.name: path.read_text(encoding="utf-8") for path in folder.glob("*.bob")}


@cache
def demo():
    return load(DEMO)


@cache
def demo_widgets():
    return list(walk(read_folder(OPI)))
