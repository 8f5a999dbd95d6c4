"""One axis in one row, to embed: a wide one, and a shorter one for the instruments' screens."""

from ioc.config.model import Beamline
from ioc.screens import parts, style, widgets
from ioc.screens.bob import Display, Widget
from ioc.screens.layout import across
from ioc.screens.parts import AXIS
from ioc.screens.style import CONTROL, GAP, TIGHT
from ioc.screens.widgets import Align

HEIGHT = 48
_NAME, _SWITCH, _READBACK, _UNITS = 192, 12, 108, 60
_TARGET, _NUDGE, _STEP = 96, 28, parts.STEP_WIDTH
_LINE_NAME = 180
_BUTTON, _MESSAGE = 60, 460
_POSITION = _READBACK + TIGHT + _UNITS
_TWEAK = 2 * (_NUDGE + TIGHT) + _STEP


def name_width(beamline: Beamline) -> int:
    """The width of a column that holds any of the beamline's names and descriptions."""
    axes = beamline.axes
    names = [style.text_width(axis.name, style.STRONG) for axis in axes]
    names += [style.text_width(name, style.HEADING) for name in beamline.controllers]
    texts = [style.text_width(str(axis.fields.get("DESC", "")), style.SMALL) for axis in axes]
    return max([_NAME, *names, *texts])


def motor_row(names_width: int, detail: Display) -> Display:
    x = _columns(names_width)
    middle = (HEIGHT - CONTROL) // 2
    more = widgets.link("More", "Open all of this axis's controls", detail)
    content = [
        widgets.label(AXIS, style.STRONG).at(x["Axis"], TIGHT, names_width, 20),
        parts.description().at(x["Axis"], CONTROL, names_width, 16),
        parts.axis_state().at(x["State"], middle, parts.LAMP_WIDTH, CONTROL),
        *position(x["Position and limits"]),
        parts.target().at(x["Target"], middle, _TARGET, CONTROL),
        *across(x["Step"], middle, zip(parts.tweak(), (_NUDGE, _STEP, _NUDGE), strict=True)),
        *across(x[""], middle, [(parts.stop(), _BUTTON), (more, _BUTTON)]),
        parts.message(style.SMALL).at(x["Message"], 0, _MESSAGE, HEIGHT),
    ]
    width = content[-1].right + GAP
    return Display("motor_row.bob", AXIS, width, HEIGHT, style.CARD, content)


def motor_line(detail: Display | None) -> Display:
    """With no STOP: its instrument has that. A motor of another IOC has no `detail`."""
    x, middle = _columns(_LINE_NAME), (HEIGHT - CONTROL) // 2
    name = widgets.label(AXIS, style.TINY, style.MUTED).having(tooltip=AXIS)
    lamp = parts.axis_state() if detail else parts.remote_state()
    content = [
        parts.title().at(x["Axis"], TIGHT, _LINE_NAME, 20),
        name.at(x["Axis"], CONTROL, _LINE_NAME, 16),
        lamp.at(x["State"], middle, parts.LAMP_WIDTH, CONTROL),
        *position(x["Position and limits"]),
        parts.target().at(x["Target"], middle, _TARGET, CONTROL),
        *across(x["Step"], middle, zip(parts.tweak(), (_NUDGE, _STEP, _NUDGE), strict=True)),
    ]
    if detail:
        more = widgets.link("More", "Open all of this axis's controls", detail)
        content.append(more.at(x[""], middle, _BUTTON, CONTROL))
    file = "motor_line.bob" if detail else "remote_line.bob"
    return Display(file, AXIS, x[""] + _BUTTON + GAP, HEIGHT, style.CARD, content)


def headings(names_width: int) -> list[Widget]:
    """The captions of the columns, for above a stack of rows."""
    return [
        widgets.label(text, style.SMALL, style.MUTED).at(
            x, 0, style.text_width(text, style.SMALL), 16
        )
        for text, x in _columns(names_width).items()
        if text
    ]


def _columns(names_width: int) -> dict[str, int]:
    widths = {
        "Axis": names_width,
        "State": parts.LAMP_WIDTH,
        "Position and limits": _POSITION + 2 * (_SWITCH + TIGHT),
        "Target": _TARGET,
        "Step": _TWEAK,
        "": 2 * _BUTTON + TIGHT,
        "Message": _MESSAGE,
    }
    lefts, x = {}, GAP
    for heading, width in widths.items():
        lefts[heading], x = x, x + width + GAP + TIGHT
    return lefts


def position(x: int) -> list[Widget]:
    """The readback over a bar of the travel and the soft limits, between the two switches."""
    inner, half, middle = x + _SWITCH + TIGHT, (_POSITION - TIGHT) // 2, (HEIGHT - CONTROL) // 2
    low = parts.soft_limit("LLM", "No soft limits", Align.LEFT)
    high = parts.soft_limit("HLM", "", Align.RIGHT)
    switches = [(parts.switch("LLS"), _SWITCH), (None, _POSITION), (parts.switch("HLS"), _SWITCH)]
    return [
        *across(x, middle, switches),
        # An alarm's border is drawn outside the readback, so that needs a margin.
        parts.readback(style.READBACK).at(inner + TIGHT, TIGHT, _READBACK - 2 * TIGHT, 18),
        parts.units().at(inner + _READBACK + TIGHT, TIGHT, _UNITS, 20),
        parts.travel("RBV", "readback", style.PRESSED).at(inner, 26, _POSITION, 6),
        *across(inner, 32, [(low, half), (high, half)], 14),
    ]
