"""What several screens show of an axis, a controller or the IOC."""

from ioc.config.model import Beamline
from ioc.motor.fields import Severity
from ioc.runtime.summary import State
from ioc.screens import style, widgets
from ioc.screens.bob import Colour, Font, Widget
from ioc.screens.layout import across, bottom
from ioc.screens.names import channel
from ioc.screens.style import CONTROL, GAP, PITCH, TIGHT
from ioc.screens.widgets import Align

AXIS = "$(P)$(M)"
LAMP_WIDTH = 100
STOP_WIDTH = 128
BANNER_HEIGHT = 48
STEP_WIDTH = 80
POSITION_WIDTH = 224

_STEPS = ("0.001", "0.01", "0.1", "1", "10")
_BY_SEVERITY = (style.UNLIT, style.WARNING, style.ALARM, style.INVALID)
_STATE_COLOURS = {state.words: _BY_SEVERITY[state.severity] for state in State} | {
    State.MAY_BE_MOVING.words: style.ALARM,
    State.HOMING.words: style.MOTION,
    State.MOVING.words: style.MOTION,
    State.HELD_BY_BRAKE.words: style.PALE_MOTION,
    State.POWERING_UP.words: style.PALE_MOTION,
    State.NOT_HOMED.words: style.PALE_WARNING,
}


def field(name: str) -> str:
    return f"{AXIS}.{name}"


def state(pv: str) -> Widget:
    return widgets.word_lamp(pv, "The most urgent thing that is true of it", _STATE_COLOURS)


def axis_state(axis: str = AXIS) -> Widget:
    return state(f"{axis}-State")


def remote_state() -> Widget:
    """From the fields that every motor record has."""
    dmov, severity, high, low, violated, mode = (
        f"'{field(name)}'" for name in ("DMOV", "SEVR", "HLS", "LLS", "LVIO", "SET")
    )
    tests = {
        State.MOVING_IN_ALARM: f"!{dmov} && {severity} >= {Severity.MAJOR}",
        State.MOVING: f"!{dmov}",
        State.UNKNOWN: f"{severity} == {Severity.INVALID}",
        State.ON_SWITCH: f"{high} || {low}",
        State.ALARM: f"{severity} == {Severity.MAJOR}",
        State.SET_MODE: mode,
        State.SOFT_LIMIT: violated,
        State.WARNING: severity,
    }
    states = [(test, each.words, _STATE_COLOURS[each.words]) for each, test in tests.items()]
    tip = "The motor's state, from DMOV, SEVR, HLS, LLS, SET and LVIO"
    return widgets.state_lamp("State", tip, field("DMOV"), states, State.AT_REST.words)


def link_state(controller: str) -> Widget:
    pv = f"{controller}:Connected"
    down = (f"!'{pv}'", "Link down", style.ALARM)
    return widgets.state_lamp(
        "Link", f"{pv}\nWhether the controller answers", pv, [down], "Connected"
    )


def link_message(controller: str) -> Widget:
    tip = "Why the controller does not answer"
    return widgets.long_text(f"{controller}:Message", tip, style.SMALL, style.ALARM)


def readback(font: Font, axis: str = AXIS) -> Widget:
    return widgets.readout(f"{axis}.RBV", "Where the axis is", font).having(
        border_alarm_sensitive=True
    )


def units(per: str = "", font: Font = style.SMALL, axis: str = AXIS) -> Widget:
    pv = f"""=concat('{axis}.EGU', "{per}")""" if per else f"{axis}.EGU"
    tip = f"{axis}.EGU\nUnits" if per else "Units"
    return widgets.readout(pv, tip, font, style.MUTED, Align.LEFT)


def description() -> Widget:
    return widgets.readout(field("DESC"), "Description", style.SMALL, style.MUTED, Align.LEFT)


def title() -> Widget:
    """The description, or the name of an axis that has none."""
    formula = f"""={widgets.says(field("DESC"), "")} ? "$(M)" : '{field("DESC")}'"""
    return widgets.readout(formula, f"{AXIS}\n$(pv_value)", style.STRONG, align=Align.LEFT)


def soft_limit(name: str, if_none: str, align: Align) -> Widget:
    has_limits = f"'{field('DLLM')}' || '{field('DHLM')}'"
    formula = f"={has_limits} ? '{field(name)}' : \"{if_none}\""
    tip = f"{field(name)}\n{'High' if name == 'HLM' else 'Low'} soft limit"
    return widgets.readout(formula, tip, style.TINY, style.MUTED, align)


def message(font: Font) -> Widget:
    return widgets.long_text(f"{AXIS}-MsgTxt", "Why the axis stopped, refused or is in alarm", font)


def target() -> Widget:
    return widgets.entry(field("VAL"), "The target: type a position and press Enter")


def tweak() -> tuple[Widget, Widget, Widget]:
    # Unlike an entry, a menu writes what was typed into it when the pointer goes on to a button.
    step = widgets.menu(field("TWV"), "The size of a step: choose one, or type it", _STEPS)
    return (
        widgets.button("\N{MINUS SIGN}", field("TWR"), "Move one step down"),
        step.having(editable=True, font=style.SMALL),
        widgets.button("+", field("TWF"), "Move one step up"),
    )


def stop() -> Widget:
    return widgets.stop_button("STOP", field("STOP"), "Stop this axis")


def switch(name: str, text: str = "") -> Widget:
    side = {"LLS": "low", "HLS": "high"}[name]
    return widgets.lamp(field(name), f"Lit on the {side} limit switch", style.ALARM, text)


def travel(name: str, meaning: str, colour: Colour) -> Widget:
    """Works from the limits' own fields, since Phoebus does not notice a PV's limits change."""
    position, low, high = (f"'{field(each)}'" for each in (name, "LLM", "HLM"))
    formula = f"={high} > {low} ? ({position} - {low}) / ({high} - {low}) : 0"
    tip = f"{field(name)}\nThe {meaning} between the soft limits; empty if there are none"
    return widgets.bar(meaning, formula, tip, colour)


def prominent(stop_button: Widget) -> Widget:
    colours = {"foreground_color": style.FIELD, "off_color": style.ALARM, "on_color": style.INK}
    return stop_button.having(font=style.READBACK, **colours)


def banner(
    stop_button: Widget, heading: str, under: Widget, lamp: Widget, words: Widget, width: int
) -> list[Widget]:
    """STOP is at the top left, which a small window shows too. The top right is left free."""
    left, below = STOP_WIDTH + 3 * GAP, CONTROL + PITCH
    room = width - left - GAP - POSITION_WIDTH
    return [
        prominent(stop_button).at(GAP, GAP, STOP_WIDTH, 40),
        widgets.label(heading, style.READBACK).at(left, GAP, room, CONTROL),
        under.at(left, GAP + CONTROL, room, 16),
        lamp.at(GAP, below + TIGHT, STOP_WIDTH, CONTROL),
        words.at(left, below, width - left - GAP, 32),
    ]


def axis_banner(width: int) -> Widget:
    """An axis's STOP, name and position, over its state and the whole of its message."""
    content = banner(stop(), AXIS, description(), axis_state(), message(style.TEXT), width)
    position = [(readback(style.TITLE), 148), (None, 0), (units(font=style.TEXT), 64)]
    content += across(width - GAP - POSITION_WIDTH + TIGHT, GAP + TIGHT, position, 32)
    return widgets.panel("Axis", content, width, bottom(content) + TIGHT)


def ioc_banner(
    title: str, prefix: str, width: int, extras: list[tuple[Widget, int]]
) -> list[Widget]:
    """Stop-all and a title, with (widget, width) pairs to their right."""
    stop_all = widgets.stop_button(
        "STOP ALL", channel(f"{prefix}allstop"), "Stop every axis of this IOC"
    )
    left = STOP_WIDTH + 3 * GAP
    room = GAP + width - left - sum(each + TIGHT for _, each in extras)
    font = style.TITLE if style.text_width(title, style.TITLE) <= room else style.STRONG
    return [
        prominent(stop_all).at(GAP, GAP, STOP_WIDTH, BANNER_HEIGHT),
        widgets.label(title, font).having(wrap_words=True).at(left, GAP, room, BANNER_HEIGHT),
        *across(left + room + TIGHT, 2 * GAP, extras, BANNER_HEIGHT - 2 * GAP),
    ]


def counts(beamline: Beamline) -> list[tuple[Widget, int]]:
    """How many axes move, are in alarm and so on: lit unless there are none."""
    counted = [
        ("moving", "moving", style.MOTION),
        ("uncertain", "may be moving", style.ALARM),
        ("InAlarm", "in alarm", style.ALARM),
        ("NotHomed", "not homed", style.PALE_WARNING),
        *([("RulesOff", "rules off", style.ALARM)] if beamline.rules else []),
    ]
    cells = []
    for suffix, words, colour in counted:
        pv, tip = channel(beamline.prefix + suffix), f"How many: {words}"
        number = widgets.readout(pv, tip, style.READBACK)
        width = style.text_width(words, style.SMALL) + GAP
        cells += [(number, 32), (widgets.lamp(pv, tip, colour, words), width)]
    return cells
