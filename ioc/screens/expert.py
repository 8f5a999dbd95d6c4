"""The expert screens, made from the drivers' declarations of their parameters."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from drivers.contract import Access, Configurable, Parameter
from drivers.links.link import Links
from ioc.config.model import Beamline, ControllerConfig
from ioc.motor.fields import Kind
from ioc.pvs.parameters import kind_of
from ioc.screens import locks, names, parts, style, widgets
from ioc.screens.bob import Display, Widget, literal
from ioc.screens.layout import (
    CARD_TOP,
    Columns,
    Line,
    across,
    bottom,
    card,
    down,
    form,
    screen,
    unit_label,
)
from ioc.screens.style import CONTROL, GAP, PITCH, TIGHT
from ioc.screens.widgets import Format

CONTROLLER = "$(P)$(C)"

_SECTIONS = {
    Access.READING: "Readings",
    Access.SETTING: "Settings",
    Access.EXPLICIT: "Settings that the IOC does not save",
    Access.ACTION: "Actions",
    Access.CONFIG: "Fixed by the configuration",
}
_SPELLINGS = {word.lower(): word for word in "A B D I P CAN EEPROM ID IDs LCD PCI PWM URL".split()}
_PER_LINE = 3
_GUTTER = 3 * GAP
_NARROWEST = Columns(caption=128, control=128, unit=44)
_TEXT_LINE = 16


class Expert(NamedTuple):
    whole: Display  # with tabs for the controller and for each axis
    axis_pages: Mapping[str, Display]  # by the axis's name


def expert(beamline: Beamline, config: ControllerConfig) -> Expert:
    # Only an instance knows which of its type's parameters it has. Making one does no I/O.
    controller = config.driver(config.settings, Links())
    columns = _columns([*config.driver.parameters, *config.driver.axis_type.parameters])

    def page(role: str, stem: str, top: Widget, owner: Configurable) -> Display:
        usual = owner.parameters == type(owner).parameters
        variant = "" if usual else " ".join(parameter.name for parameter in owner.parameters)
        risky = any(map(_is_locked, owner.parameters))
        bar = [locks.bar("the dangerous parameters", top.width)] if risky else []
        cards = down(GAP, GAP, [top, *bar, *_cards(stem, owner.parameters, columns)])
        return screen(names.file_name(role, config.kind, variant), f"{stem} expert", cards)

    own = page("controller", CONTROLLER, _link_health(columns), controller)
    listed = [("Controller", own, names.controller_macros(beamline, config.name))]
    top = parts.axis_banner(_inner_width(columns) + 2 * GAP)
    axis_pages = {}
    for n, axis in enumerate(names.axes_of(beamline, config.name), 1):
        macros = {**names.axis_macros(beamline, axis.name), locks.TAB: str(n)}
        owner = controller.add_axis(axis.channel, axis.parameters)
        axis_pages[axis.name] = page("axis", parts.AXIS, top, owner)
        listed.append((macros["M"], axis_pages[axis.name], macros))
    tabs = widgets.tabs(listed).at(GAP, parts.BANNER_HEIGHT + 2 * GAP)
    title = f"{config.name}: {literal(config.driver.title)}"
    banner = parts.ioc_banner(title, beamline.prefix, tabs.width, [])
    whole = screen(names.file_name("expert", config.name), title, [*banner, tabs])
    return Expert(whole, axis_pages)


def _link_health(columns: Columns) -> Widget:
    def figure(caption: str, name: str, tip: str, unit: str = "") -> Line:
        return Line(caption, widgets.figure(f"{CONTROLLER}:{name}", tip), unit_label(unit))

    width = _inner_width(columns)
    rest = width - columns.caption - TIGHT
    identity = widgets.long_text(f"{CONTROLLER}:Identity", "What answered at this address")
    figures = [
        figure("Round trip", "RoundTrip", "From a request to its reply", "ms"),
        figure("Errors", "Errors", "Exchanges that failed on this link, which may be shared"),
        figure("Retries", "Retries", "Exchanges that were repeated on this link"),
    ]
    content = [
        parts.link_state(CONTROLLER).at(GAP, CARD_TOP + TIGHT, parts.LAMP_WIDTH, CONTROL),
        parts.link_message(CONTROLLER).at(width + GAP - rest, CARD_TOP, rest, 2 * _TEXT_LINE),
    ]
    line = [(widgets.label("Identity"), columns.caption), (identity, rest)]
    content += across(GAP, bottom(content), line, 2 * _TEXT_LINE + TIGHT)
    content += _grid(figures, columns, bottom(content))
    return card("Link", content, width + 2 * GAP)


def _cards(stem: str, parameters: Sequence[Parameter], columns: Columns) -> list[Widget]:
    cards, width = [], _inner_width(columns)
    for access, title in _SECTIONS.items():
        section = [parameter for parameter in parameters if parameter.access is access]
        texts = [each for each in section if kind_of(each) in (Kind.STRING, Kind.CHAR)]
        lines = [_line(stem, each) for each in section if each not in texts]
        content = _grid(lines, columns, CARD_TOP)
        for parameter in texts:
            y = bottom(content) + TIGHT if content else CARD_TOP
            content += _text_line(stem, parameter, columns, y)
        for parameter in (each for each in section if each.bits):
            content += _bit_lamps(stem, parameter, columns, bottom(content) + TIGHT)
        if content:
            cards.append(card(title, content, width + 2 * GAP))
    return cards


def _grid(lines: Sequence[Line], columns: Columns, y: int) -> list[Widget]:
    """Fill each column before the next, so that what was declared together stays together."""
    depth = math.ceil(len(lines) / _PER_LINE)
    return [
        widget
        for n in range(_PER_LINE)
        for widget in form(
            lines[n * depth : (n + 1) * depth], columns, GAP + n * (columns.width + _GUTTER), y
        )
    ]


def _bit_lamps(stem: str, parameter: Parameter, columns: Columns, y: int) -> list[Widget]:
    pv, left = f"{stem}:{parameter.pv_name}", GAP + columns.caption + TIGHT
    width = max(style.text_width(name, style.SMALL) for _, name in parameter.bits) + 2 * GAP
    per_line = max(1, (_inner_width(columns) - columns.caption) // (width + TIGHT))
    placed = [widgets.label(_caption(parameter)).at(GAP, y, columns.caption, CONTROL)]
    for n, (mask, name) in enumerate(parameter.bits):
        bit = mask.bit_length() - 1
        lamp = widgets.lamp(pv, f"Bit {bit}", style.MUTED, literal(name), bit)
        x, top = left + n % per_line * (width + TIGHT), y + n // per_line * PITCH
        placed.append(lamp.having(border_alarm_sensitive=True).at(x, top, width, CONTROL))
    return placed


def _text_line(stem: str, parameter: Parameter, columns: Columns, y: int) -> list[Widget]:
    """Text gets a line of its own, with room for the longest that it can be."""
    needed = style.text_width("n" * parameter.length, style.TEXT)
    width = min(needed + 4 * GAP, _inner_width(columns) - columns.caption - TIGHT)
    lines = 1 if parameter.writable else math.ceil(needed / width)
    if parameter.access is Access.CONFIG:
        lines = min(lines, 2)  # a path or a url is allowed far more length than it ever has
    height = max(CONTROL, lines * _TEXT_LINE + TIGHT)
    caption, control, _ = _line(stem, parameter)
    return across(GAP, y, [(widgets.label(caption), columns.caption), (control, width)], height)


def _is_locked(parameter: Parameter) -> bool:
    """A switch of the power is, as CNEN is. An action that cuts it may be a way to stop."""
    switches_power = parameter.cuts_power and parameter.access is not Access.ACTION
    return parameter.writable and (parameter.dangerous or switches_power)


def _line(stem: str, parameter: Parameter) -> Line:
    caption = _caption(parameter)
    control = _control(f"{stem}:{parameter.pv_name}", parameter)
    # A border shows that the controller did not answer, so that the value is stale.
    control = control.having(border_alarm_sensitive=True)
    if _is_locked(parameter):
        control = locks.locked(control)
    if control.kind == "action_button":
        return Line("", control)
    return Line(caption, control, unit_label(literal(parameter.unit)))


def _control(pv: str, parameter: Parameter) -> Widget:
    kind, tip = kind_of(parameter), _tip(parameter)
    is_text = kind in (Kind.STRING, Kind.CHAR)
    if not parameter.writable:
        return widgets.long_text(pv, tip) if is_text else widgets.figure(pv, tip)
    if parameter.type is bool:
        if parameter.access is Access.ACTION:
            return widgets.button(_caption(parameter), pv, tip)
        return widgets.choice(pv, tip)
    if kind is Kind.ENUM:
        return widgets.menu(pv, tip)
    if parameter.choices:
        return widgets.menu(pv, tip, [str(choice) for choice in parameter.choices])
    if is_text:
        return widgets.entry(pv, tip).having(format=Format.STRING)
    return widgets.entry(pv, tip)


def _caption(parameter: Parameter) -> str:
    words = parameter.name.removesuffix(f"_{parameter.unit.lower()}")
    text = " ".join(_SPELLINGS.get(word, word) for word in words.split("_"))
    return text[0].upper() + text[1:]


def _tip(parameter: Parameter) -> str:
    lines = [literal(parameter.help)]
    if parameter.writable and parameter.low is not None and parameter.high is not None:
        lines.append(f"From {parameter.low:.10g} to {parameter.high:.10g}")
    if parameter.at_rest:
        lines.append("Only at rest")
    return "\n".join(lines)


def _columns(parameters: Sequence[Parameter]) -> Columns:
    def widest(texts: list[str], least: int, padding: int = 0) -> int:
        return max([least, *(style.text_width(text, style.TEXT) + padding for text in texts)])

    choices = [str(choice) for parameter in parameters for choice in parameter.choices]
    return Columns(
        widest([_caption(parameter) for parameter in parameters], _NARROWEST.caption),
        widest(choices, _NARROWEST.control, PITCH + 2 * GAP),
        widest([parameter.unit for parameter in parameters], _NARROWEST.unit),
    )


def _inner_width(columns: Columns) -> int:
    return _PER_LINE * (columns.width + _GUTTER) - _GUTTER
