"""A screen for each instrument: one STOP, its own axes, a sketch, and its motors."""

from collections.abc import Callable, Sequence

from ioc.config.instrument_model import InstrumentConfig, MotorRef
from ioc.instruments.slit import Slit
from ioc.screens import locks, names, parts, sketch, style, tiles, widgets
from ioc.screens.bob import Display, Widget, literal
from ioc.screens.kit import Kit
from ioc.screens.layout import CARD_TOP, Columns, Line, across, bottom, card, down, form, unit_label
from ioc.screens.paging import scrolled
from ioc.screens.style import CONTROL, GAP, PITCH, TIGHT
from ioc.screens.widgets import Align

_SIDE_FORM = Columns(caption=120, control=96, unit=64)


def instrument_page(kit: Kit, config: InstrumentConfig) -> Display:
    stem = names.stem(kit.beamline, config.name)
    body = _BODIES.get(config.kind, _plain)(kit, config)
    width = max(widget.right for widget in body)
    title = literal(config.description) or config.name
    under = widgets.label(f"{stem}, a {config.kind}", style.SMALL, style.MUTED)
    message = widgets.long_text(f"{stem}:Message", "Why it stopped, refused or is in alarm")
    lamp = parts.state(f"{stem}:State")
    top = parts.banner(tiles.instrument_stop(stem), title, under, lamp, message, width)
    banner = widgets.panel("Instrument", top, width, bottom(top) + TIGHT).at(GAP, GAP)
    return scrolled(names.file_name("instrument", config.name), title, [banner], body)


def _lines(kit: Kit, title: str, motors: Sequence[MotorRef]) -> Widget:
    lines = down(0, CARD_TOP - TIGHT, [kit.line(motor) for motor in motors], gap=0)
    return card(title, lines, lines[0].width)


def _own_axes(kit: Kit, config: InstrumentConfig) -> Widget:
    return _lines(kit, "Axes", [MotorRef(axis.name) for axis in config.axes])


def _plain(kit: Kit, config: InstrumentConfig, motors: str = "Motors") -> list[Widget]:
    return down(0, 0, [_own_axes(kit, config), _lines(kit, motors, config.motors)])


def _beside(left: list[Widget], right: Sequence[Widget]) -> list[Widget]:
    return [*left, *down(max(widget.right for widget in left) + GAP, 0, right)]


def _slit(kit: Kit, config: InstrumentConfig) -> list[Widget]:
    """The blades stand in a cross round the aperture."""
    axes = _own_axes(kit, config)
    drawing = sketch.slit(config.parts)
    left = (axes.width - drawing.width) // 2
    pairs = {p.kinematics.direction: p for p in config.parts if isinstance(p.kinematics, Slit)}
    top = CARD_TOP + (tiles.HEIGHT + TIGHT if "Y" in pairs else 0)
    drawing = drawing.at(left, top)
    level, centred = top + (drawing.height - tiles.HEIGHT) // 2, (axes.width - tiles.WIDTH) // 2
    spots = {
        "X": ((drawing.right + TIGHT, level), (left - TIGHT - tiles.WIDTH, level)),
        "Y": ((centred, CARD_TOP), (centred, drawing.bottom + TIGHT)),
    }
    view = widgets.label("Along the beam: +X is right, +Y is up", style.SMALL, style.MUTED)
    content = [drawing, view.at(GAP, CARD_TOP, centred - 2 * GAP, 16)]
    for n, (direction, part) in enumerate(pairs.items()):
        places = zip(part.motors, spots[direction], strict=True)
        content += [kit.tile(motor).at(*spot) for motor, spot in places]
        size = f"{names.channel(part.axes[0].name)}.RBV"
        crossed = [(f"'{size}' < 0", f"{direction} blades crossed", style.WARNING)]
        tip = f"{size}\nLit while the blades overlap"
        lamp = widgets.state_lamp("Crossed", tip, size, crossed, f"{direction} not crossed")
        content.append(lamp.at(axes.width - GAP - 120, CARD_TOP + n * PITCH, 120, CONTROL))
    return down(0, 0, [axes, card("Blades", content, axes.width)])


def _table(kit: Kit, config: InstrumentConfig) -> list[Widget]:
    jacks = [names.channel(motor.name) for motor in config.motors]
    lines = [
        Line("Going up", _first_at_limit(jacks, "'{0}.HLM' - '{0}.RBV'", "high")),
        Line("Going down", _first_at_limit(jacks, "'{0}.RBV' - '{0}.LLM'", "low")),
    ]
    nearest = card("First at its limit", form(lines, _SIDE_FORM), sketch.WIDTH)
    left = _plain(kit, config, f"Jacks 1 to {len(jacks)}")
    return _beside(left, [*sketch.table(config.parts[0]), nearest])


def _first_at_limit(jacks: Sequence[str], room: str, side: str) -> Widget:
    rooms = [f"('{jack}.DHLM' || '{jack}.DLLM' ? {room.format(jack)} : 1e99)" for jack in jacks]
    least = f"min({', '.join(rooms)})"
    tests = "".join(f'{each} == {least} ? "Jack {n}" : ' for n, each in enumerate(rooms, 1))
    tip = f"The jack that is nearest to its {side} soft limit"
    return widgets.figure(f'={least} == 1e99 ? "No limits" : {tests}"Unknown"', tip)


def _monochromator(kit: Kit, config: InstrumentConfig) -> list[Widget]:
    stem = names.stem(kit.beamline, config.name)
    spacing = widgets.figure(f"{stem}:DSPACING:RBV", "The distance between the crystal's planes")
    line = Line("d spacing", spacing, unit_label("\N{LATIN CAPITAL LETTER A WITH RING ABOVE}"))
    drawing = sketch.monochromator(names.channel(config.motors[0].name))
    crystal = card("Crystal", form([line], _SIDE_FORM), sketch.WIDTH)
    return _beside(_plain(kit, config), [drawing, crystal])


def _positioner(kit: Kit, config: InstrumentConfig) -> list[Widget]:
    """A line for each place, lit from the readbacks."""
    assert config.positioner
    stem, places = names.stem(kit.beamline, config.name), config.positioner.places
    motors = _lines(kit, "Motors", config.motors)
    wide = max(120, *(style.text_width(place, style.TEXT) + 3 * GAP for place in places))
    right, count = motors.width - GAP - 88, len(config.motors)
    shown = min(count, (right - wide - 6 * GAP) // (96 + TIGHT))
    heads = [
        (widgets.label(kit.short(motor.name), style.TINY, style.MUTED, Align.CENTRE), 96)
        for motor in config.motors[:shown]
    ]
    now = tiles.place_lamp(stem, config).at(GAP, CARD_TOP, wide + CONTROL + TIGHT, CONTROL)
    switch = locks.switch("the places").at(right, CARD_TOP, 88, CONTROL)
    content = [now, *across(now.right + TIGHT, CARD_TOP + GAP, heads, 16), switch]
    for n, place in enumerate(places):
        y, name = CARD_TOP + TIGHT + (n + 1) * PITCH, literal(place)
        there = f"={widgets.says(f'{stem}:POSITION', place)} ? 1 : 0"
        stored = [f"=elementAt('{stem}:PLACES', {n * count + each})" for each in range(shown)]
        if len(places) * count == 1:
            stored = [f"='{stem}:PLACES'"]
        cells = [
            (widgets.lamp(there, f"{stem}:POSITION\nLit while it is here", style.MUTED), CONTROL),
            (tiles.place_button(stem, place), wide),
            *((widgets.figure(pv, f"{stem}:PLACES\nThe motor's place"), 96) for pv in stored),
        ]
        tip = "Make the present readbacks this place. Nothing moves"
        teach = locks.locked(widgets.button("Teach", f"{stem}:TEACH", tip, name))
        content += [*across(GAP, y, cells), teach.at(right, y, 88, CONTROL)]
    return down(0, 0, [card("Places", content, motors.width), motors])


_BODIES: dict[str, Callable[[Kit, InstrumentConfig], list[Widget]]] = {
    "slit": _slit,
    "table": _table,
    "monochromator": _monochromator,
    "positioner": _positioner,
}
