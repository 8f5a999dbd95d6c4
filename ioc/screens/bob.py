"""Phoebus's .bob file format."""

import xml.etree.ElementTree as ET
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

# Phoebus's editor drops comments, so a screen that was edited there no longer has this one.
SIGNATURE = "<!-- Written by `motorioc screens`, which will overwrite any change. -->"

# Phoebus converts a widget that claims a lower version as if an old editor had saved it.
_VERSIONS = dict.fromkeys(("action_button", "group", "textentry"), "3.0.0") | {
    "stripchart": "2.1.0"
}
_VERSION = "2.0.0"


class Colour(NamedTuple):
    red: int
    green: int
    blue: int
    alpha: int = 255


class Font(NamedTuple):
    size: int
    bold: bool = False


@dataclass(frozen=True)
class Item:
    """One entry of a list property, such as an action or a trace."""

    tag: str
    content: object
    attributes: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Widget:
    kind: str
    name: str
    properties: Mapping[str, object]
    children: Sequence["Widget"] = ()
    x: int = 0
    y: int = 0
    width: int = 0
    height: int = 0
    opens: Sequence["Display"] = ()  # the screens that it embeds or links to
    stand_in: "Widget | None" = None  # lies beneath it, and shows while it is hidden

    def at(self, x: int, y: int, width: int | None = None, height: int | None = None) -> Self:
        return replace(self, x=x, y=y, width=width or self.width, height=height or self.height)

    def having(self, **properties: object) -> Self:
        return replace(self, properties={**self.properties, **properties})

    def ruled(self, rule: Item) -> Self:
        rules = self.properties.get("rules", [])
        assert isinstance(rules, list)
        return self.having(rules=[*rules, rule])

    @property
    def right(self) -> int:
        return self.x + self.width

    @property
    def bottom(self) -> int:
        return self.y + self.height


@dataclass(frozen=True)
class Display:
    file: str
    title: str
    width: int
    height: int
    background: Colour
    widgets: Sequence[Widget]

    def to_xml(self) -> str:
        root = ET.Element("display", version=_VERSION)
        size = {"width": self.width, "height": self.height}
        _fill(root, {"name": self.title, **size, "background_color": self.background})
        _add_widgets(root, self.widgets)
        ET.indent(root)
        body = ET.tostring(root, encoding="unicode")
        return f'<?xml version="1.0" encoding="UTF-8"?>\n{SIGNATURE}\n{body}\n'


def reached(widgets: Sequence[Widget]) -> Iterator[Display]:
    """The screens that these widgets lead to in one step."""
    for widget in widgets:
        yield from widget.opens
        yield from reached(widget.children)


def literal(text: str) -> str:
    """Text in which Phoebus must not look for macros."""
    return text.replace("$", "\\$")


def _add_widgets(parent: ET.Element, widgets: Sequence[Widget]) -> None:
    for widget in widgets:
        if widget.stand_in:
            _add_widgets(
                parent, [widget.stand_in.at(widget.x, widget.y, widget.width, widget.height)]
            )
        version = _VERSIONS.get(widget.kind, _VERSION)
        element = ET.SubElement(parent, "widget", type=widget.kind, version=version)
        place = {"x": widget.x, "y": widget.y, "width": widget.width, "height": widget.height}
        _fill(element, {"name": widget.name, **place, **widget.properties})
        _add_widgets(element, widget.children)


def _fill(element: ET.Element, value: object) -> None:
    match value:
        case Colour():
            ET.SubElement(element, "color", {k: str(v) for k, v in value._asdict().items()})
        case Font(size, bold):
            style = "BOLD" if bold else "REGULAR"
            ET.SubElement(element, "font", family="Liberation Sans", style=style, size=str(size))
        case Item(_, content, attributes):  # a property that has attributes of its own
            element.attrib.update(attributes)
            _fill(element, content)
        case Mapping():
            for tag, content in value.items():
                _fill(ET.SubElement(element, tag), content)
        case list():
            for item in value:
                _fill(ET.SubElement(element, item.tag, dict(item.attributes)), item.content)
        case bool():
            element.text = str(value).lower()
        case _:
            element.text = str(value)
