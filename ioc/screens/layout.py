"""Puts widgets on the grid."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ioc.screens import style
from ioc.screens.bob import Display, Widget
from ioc.screens.style import CONTROL, GAP, PITCH, TIGHT
from ioc.screens.widgets import label, panel

CARD_TOP = TIGHT + PITCH  # where a card's content starts, under its heading


class Line(NamedTuple):
    """A line of a form. The control takes the room of a missing caption or unit."""

    caption: str
    control: Widget
    unit: Widget | None = None


class Columns(NamedTuple):
    """The widths of a form."""

    caption: int
    control: int
    unit: int

    @property
    def width(self) -> int:
        return sum(self) + 2 * TIGHT


def across(
    x: int, y: int, cells: Iterable[tuple[Widget | None, int]], height: int = CONTROL
) -> list[Widget]:
    """Place (widget, width) pairs side by side. None leaves its width empty."""
    placed = []
    for widget, width in cells:
        if widget:
            placed.append(widget.at(x, y, width, height))
        x += width + TIGHT
    return placed


def down(x: int, y: int, widgets: Iterable[Widget], gap: int = GAP) -> list[Widget]:
    """Stack widgets that have their sizes."""
    placed = []
    for widget in widgets:
        placed.append(widget.at(x, y))
        y += widget.height + gap
    return placed


def form(lines: Iterable[Line], columns: Columns, x: int = GAP, y: int = CARD_TOP) -> list[Widget]:
    placed = []
    for row, (caption, control, unit) in enumerate(lines):
        cells = [(control, columns.control + TIGHT + columns.unit)]
        if unit:
            cells = [(control, columns.control), (unit, columns.unit)]
        cells = (
            [(label(caption), columns.caption), *cells] if caption else [(control, columns.width)]
        )
        placed += across(x, y + row * PITCH, cells)
    return [widget for widget in placed if widget.properties.get("text") != ""]


def unit_label(text: str) -> Widget:
    return label(text, style.SMALL, style.MUTED)


def card(title: str, content: Sequence[Widget], width: int) -> Widget:
    heading = label(title, style.HEADING, style.MUTED).at(GAP, TIGHT, width - 2 * GAP, CONTROL)
    return panel(title, [heading, *content], width, bottom(content) + GAP)


def bottom(widgets: Iterable[Widget]) -> int:
    return max(widget.bottom for widget in widgets)


def screen(file: str, title: str, widgets: Sequence[Widget], margin: int = GAP) -> Display:
    """A display just large enough for its widgets."""
    width = max(widget.right for widget in widgets) + margin
    return Display(file, title, width, bottom(widgets) + margin, style.PAGE, widgets)
