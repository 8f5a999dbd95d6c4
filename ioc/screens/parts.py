"""What several screens show of an axis, a controller or the IOC."""

from ioc.motor.fields import Condition, Severity, Spmg
from ioc.screens import style, widgets
from ioc.screens.bob import Colour, Font, Widget
from ioc.screens.layout import across
from ioc.screens.names import channel
from ioc.screens.style import CONTROL, GAP, PITCH, TIGHT
from ioc.screens.widgets import Align

AXIS = "$(P)$(M)"
LAMP_WIDTH = 88
STOP_WIDTH = 128
BANNER_HEIGHT = 48


def field(name: str) -> str:
    return f"{AXIS}.{name}"


def axis_state(axis: str = AXIS) -> Widget:
    """One word for an axis: the most urgent thing that is true of it."""
    severity, go_mode = f"'{axis}.SEVR'", f"'{axis}.SPMG'"
    states = (
        (f"'{axis}.STAT' == {Condition.COMM}", "Offline", style.INVALID),
        (f"!'{axis}.DMOV' && ('{axis}.MOVN' || {go_mode} != {Spmg.PAUSE})", "Moving", style.MOTION),
        (f"{severity} == {Severity.INVALID}", "Unknown", style.INVALID),
        (f"{severity} == {Severity.MAJOR}", "Alarm", style.ALARM),
        (f"'{axis}_able'", "Disabled", style.WARNING),
        (f"'{axis}.SET'", "Set mode", style.WARNING),
        (f"!'{axis}.CNEN'", "Power off", style.WARNING),
        (f"{go_mode} == {Spmg.STOP}", "Stopped", style.WARNING),
        (f"{go_mode} == {Spmg.PAUSE}", "Paused", style.WARNING),
        (f"'{axis}.LVIO'", "Soft limit", style.WARNING),
        (f"{severity} == {Severity.MINOR}", "Warning", style.WARNING),
    )
    tip = "The axis's state, from STAT, DMOV, MOVN, SEVR, _able, SET, CNEN, SPMG and LVIO"
    return widgets.state_lamp("State", tip, f"{axis}.DMOV", states, "At rest")


def link_state(controller: str) -> Widget:
    pv = f"{controller}:Connected"
    down = (f"!'{pv}'", "Link down", style.ALARM)
    return widgets.state_lamp(
        "Link", f"{pv}\nWhether the controller answers", pv, [down], "Connected"
    )


def link_message(controller: str) -> Widget:
    tip = "Why the controller does not answer"
    return widgets.long_text(f"{controller}:Message", tip, style.SMALL, style.ALARM)


def readback(font: Font) -> Widget:
    return widgets.readout(field("RBV"), "Where the axis is", font).having(
        border_alarm_sensitive=True
    )


def units(per: str = "", font: Font = style.SMALL) -> Widget:
    pv = f"""=concat('{field("EGU")}', "{per}")""" if per else field("EGU")
    tip = f"{field('EGU')}\nUnits" if per else "Units"
    return widgets.readout(pv, tip, font, style.MUTED, Align.LEFT)


def description() -> Widget:
    return widgets.readout(field("DESC"), "Description", style.SMALL, style.MUTED, Align.LEFT)


def message(font: Font) -> Widget:
    return widgets.long_text(f"{AXIS}-MsgTxt", "Why the axis stopped, refused or is in alarm", font)


def target() -> Widget:
    return widgets.entry(field("VAL"), "The target: type a position and press Enter")


def tweak() -> tuple[Widget, Widget, Widget]:
    return (
        widgets.button("\N{MINUS SIGN}", field("TWR"), "Move one step down"),
        widgets.entry(field("TWV"), "The size of a step"),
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
    colours = {"foreground_color": style.FIELD, "background_color": style.ALARM}
    return stop_button.having(font=style.READBACK, **colours)


def axis_banner(width: int) -> Widget:
    """An axis's name, position and STOP, over its state and the whole of its message."""
    inner, number, unit = width - 2 * GAP, 160, 60
    name_width = inner - number - unit - STOP_WIDTH - 3 * TIGHT
    position = [(readback(style.TITLE), number - TIGHT), (None, 0), (units(font=style.TEXT), unit)]
    below = CONTROL + PITCH
    content = [
        widgets.label(AXIS, style.READBACK).at(GAP, GAP, name_width, CONTROL),
        description().at(GAP, GAP + CONTROL, name_width, 16),
        *across(GAP + name_width + TIGHT, GAP + TIGHT, position, 32),
        prominent(stop()).at(width - GAP - STOP_WIDTH, GAP, STOP_WIDTH, 40),
        axis_state().at(GAP, below + TIGHT, LAMP_WIDTH, CONTROL),
        message(style.TEXT).at(LAMP_WIDTH + 2 * GAP, below, inner - LAMP_WIDTH - GAP, 32),
    ]
    return widgets.panel("Axis", content, width, content[-1].bottom + TIGHT)


def ioc_banner(
    title: str, prefix: str, width: int, extras: list[tuple[Widget, int]]
) -> list[Widget]:
    """A title and stop-all, with (widget, width) pairs between them."""
    stop_all = widgets.stop_button(
        "STOP ALL", channel(f"{prefix}allstop"), "Stop every axis of this IOC"
    )
    room = width - STOP_WIDTH - GAP - sum(each + TIGHT for _, each in extras) - TIGHT
    font = style.TITLE if style.text_width(title, style.TITLE) <= room else style.STRONG
    height = BANNER_HEIGHT - 2 * GAP
    return [
        widgets.label(title, font)
        .having(wrap_words=True)
        .at(2 * GAP, GAP, room - GAP, BANNER_HEIGHT),
        *across(GAP + room + TIGHT, 2 * GAP, extras, height),
        prominent(stop_all).at(GAP + width - STOP_WIDTH, GAP, STOP_WIDTH, BANNER_HEIGHT),
    ]
