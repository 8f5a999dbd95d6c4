"""What Phoebus 5.0.5 accepts in a .bob file, and how it finds a screen's PVs."""

import re
import xml.etree.ElementTree as ET
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from ioc.config import load

ROOT = Path(__file__).parents[2]
DEMO = ROOT / "db" / "demo.toml"
OPI = ROOT / "opi"

_COMMON = "name x y width height visible actions rules tooltip"
_PV = "pv_name border_alarm_sensitive"
_INK = "font foreground_color"
_FACE = f"{_INK} background_color"
_ALIGN = "horizontal_alignment vertical_alignment"
_CONFIRM = "enabled show_confirm_dialog confirm_message password"
_NUMBER = "format precision show_units wrap_words border_width border_color"
_LAMP = f"{_PV} {_INK} line_color square"

# Phoebus ignores any other property without a word. `scripts` is left out on purpose.
WIDGETS = {
    kind: (version, {*_COMMON.split(), *properties.split()})
    for kind, version, properties in (
        ("label", "2.0.0", f"text {_FACE} {_ALIGN} transparent auto_size wrap_words"),
        ("textupdate", "2.0.0", f"{_PV} {_FACE} {_ALIGN} {_NUMBER} transparent interactive"),
        ("textentry", "3.0.0", f"{_PV} {_FACE} {_ALIGN} {_NUMBER} multi_line enabled"),
        ("action_button", "3.0.0", f"{_PV} {_FACE} {_ALIGN} {_CONFIRM} text transparent"),
        (
            "bool_button",
            "2.0.0",
            f"{_PV} {_FACE} {_CONFIRM} bit mode show_led off_label off_color on_label on_color",
        ),
        ("choice", "2.0.0", f"{_PV} {_FACE} {_CONFIRM} selected_color items items_from_pv"),
        ("combo", "2.0.0", f"{_PV} {_FACE} {_CONFIRM} items items_from_pv editable"),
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
        ("group", "3.0.0", f"macros style {_FACE} line_color transparent"),
        ("embedded", "2.0.0", "macros file resize group_name transparent"),
        (
            "navtabs",
            "2.0.0",
            "tabs direction tab_width tab_height tab_spacing selected_color deselected_color font",
        ),
    )
}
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
        macros = self.macros | {"pv_name": self.element.findtext("pv_name")}
        return re.sub(r"(?<!\\)\$\((\w+)\)", lambda found: self.expand(macros[found[1]]), text)

    @property
    def pvs(self):
        found = set()
        for tag in ("pv_name", "y_pv"):
            for text in (self.expand(each.text) for each in self.element.iterfind(f".//{tag}")):
                found.update(re.findall("'(.*?)'", text) if text.startswith("=") else [text])
        return {name.removeprefix("ca://") for name in found}

    @property
    def written(self):
        """The PV that it writes, if any."""
        if self.kind in _INPUTS:
            return self["pv_name"]
        return self["actions/action[@type='write_pv']/pv_name"]

    @property
    def asks(self):
        return self["show_confirm_dialog"] == "true"


def walk(files, file="overview.bob", macros=None):
    """Yield every widget but the groups on a screen, and on all that it embeds or opens."""
    macros = macros or {}
    for element in _parse(files[file]).iter("widget"):
        if element.get("type") == "group":
            continue
        shown = Shown(element, macros, file)
        yield shown
        for holder in (each for each in element.iter() if each.find("file") is not None):
            more = {m.tag: shown.expand(m.text or "") for m in holder.iterfind("macros/*")}
            yield from walk(files, holder.findtext("file"), macros | more)


@cache
def _parse(text):
    return ET.fromstring(text)


def read_folder(folder):
    return {path.name: path.read_text(encoding="utf-8") for path in folder.glob("*.bob")}


@cache
def demo():
    return load(DEMO)


@cache
def demo_widgets():
    return list(walk(read_folder(OPI)))
