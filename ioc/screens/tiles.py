"""An axis or an instrument in a small space."""

from collections.abc import Sequence

from ioc.config.instrument_model import InstrumentConfig
from ioc.config.model import Beamline
from ioc.instruments.positioner import BETWEEN, UNKNOWN
from ioc.screens import names, parts, style, widgets
from ioc.screens.bob import Display, Widget, literal
from ioc.screens.layout import across
from ioc.screens.parts import AXIS, LAMP_WIDTH
from ioc.screens.style import CONTROL, TIGHT

WIDTH, HEIGHT, SEAM = 304, 76, 2
_EDGE = 6
_INNER = WIDTH - 2 * _EDGE
_LINE, _NUMBER, _UNITS, _STOP = 20, 88, 60, 52
_MOST_READBACKS = 4


def motor_tile(detail: Display | None) -> Display:
    """A motor of another IOC has no `detail`."""
    name = widgets.label("$(M)", style.TINY, style.MUTED).having(tooltip=AXIS)
    controls = [parts.target(), *parts.tweak(), parts.stop(), _more(detail) if detail else None]
    widths = (72, 24, parts.STEP_WIDTH - 4, 24, _STOP, 24)
    content = [
        *_heading(parts.title(), parts.axis_state() if detail else parts.remote_state()),
        *_reading(name, AXIS, 26),
        *across(_EDGE, 49, zip(controls, widths, strict=True)),
    ]
    file = "motor_tile.bob" if detail else "remote_tile.bob"
    return Display(file, AXIS, WIDTH, HEIGHT, style.CARD, content)


def slim_tile(detail: Display) -> Display:
    """For a beamline whose tiles would not otherwise fit on a monitor."""
    position = [(parts.readback(style.STRONG), _NUMBER), (parts.units(), 36)]
    controls = [(parts.target(), 76), (parts.stop(), _STOP), (_more(detail), 24)]
    content = [
        *_heading(parts.title(), parts.axis_state(), y=2),
        *across(_EDGE, 27, position, 18),
        *across(WIDTH - _EDGE - 160, 24, controls),
    ]
    return Display("motor_slim.bob", AXIS, WIDTH, 50, style.CARD, content)


def instrument_tile(beamline: Beamline, config: InstrumentConfig, page: Display) -> Widget:
    stem, height = names.stem(beamline, config.name), 2 * HEIGHT + SEAM
    words = literal(config.description) or config.name
    title = widgets.label(words, style.STRONG).having(tooltip=f"{stem}\n{words}")
    content, y = _heading(title, parts.state(f"{stem}:State")), 30
    if config.positioner:
        content += across(_EDGE, y, [(place_lamp(stem, config), _INNER)], _LINE)
        y += _LINE + TIGHT
        if places := _place_buttons(stem, list(config.positioner.places)):
            content += across(_EDGE, y, places)
            y += CONTROL + TIGHT
    for caption, axis in _readings(beamline, config)[: 2 if config.positioner else _MOST_READBACKS]:
        content += _reading(widgets.label(caption, style.SMALL), names.channel(axis), y)
        y += _LINE + 3
    buttons = [
        (instrument_stop(stem), _STOP),
        (widgets.link("Open", "Open this instrument's screen", page), _STOP),
    ]
    content += across(WIDTH - _EDGE - 2 * _STOP - TIGHT, height - CONTROL - 3, buttons)
    return widgets.panel(config.name, content, WIDTH, height)


def instrument_stop(stem: str) -> Widget:
    return widgets.stop_button("STOP", f"{stem}:STOP", "Stop every motor of this instrument")


def place_button(stem: str, place: str) -> Widget:
    return widgets.button(literal(place), f"{stem}:SELECT", "Go to this place", literal(place))


def _place_buttons(stem: str, places: Sequence[str]) -> list[tuple[Widget, int]]:
    """None if they do not fit. A menu would, but an arrow key would then move the motors."""
    widths = [style.text_width(place, style.TEXT) + 2 * style.GAP for place in places]
    spare = (_INNER + TIGHT - sum(widths)) // len(places) - TIGHT
    cells = zip(places, widths, strict=True)
    return [(place_button(stem, place), w + spare) for place, w in cells] if spare >= 0 else []


def place_lamp(stem: str, config: InstrumentConfig) -> Widget:
    assert config.positioner
    colours = dict.fromkeys(config.positioner.places, style.MUTED)
    colours |= {BETWEEN: style.WARNING, UNKNOWN: style.INVALID}
    lamp = widgets.word_lamp(f"{stem}:POSITION", "Where its readbacks say that it is", colours)
    return lamp.having(font=style.STRONG)


def _readings(beamline: Beamline, config: InstrumentConfig) -> list[tuple[str, str]]:
    """A caption and a name for each virtual axis, or for each motor of a positioner."""
    readings = [
        (literal(coordinate.description) or coordinate.name, axis.name)
        for part in config.parts
        for coordinate, axis in zip(part.kinematics.coordinates, part.axes, strict=True)
    ]
    if config.kind == "monochromator":
        readings.append(("Bragg angle", config.motors[0].name))
    motors = [(names.axis_macros(beamline, m.name)["M"], m.name) for m in config.motors]
    return readings or motors


def _heading(title: Widget, lamp: Widget, y: int = TIGHT) -> list[Widget]:
    return across(_EDGE, y, [(title, _INNER - LAMP_WIDTH - TIGHT), (lamp, LAMP_WIDTH)], _LINE)


def _reading(caption: Widget, axis: str, y: int) -> Sequence[Widget]:
    # An alarm's border is drawn outside the readback, so that needs a margin.
    left = _INNER - _NUMBER - _UNITS - 2 * TIGHT
    number = parts.readback(style.READBACK, axis).at(_EDGE + left + TIGHT, y + 2, _NUMBER, 17)
    cells = [(caption, left), (None, _NUMBER), (parts.units(axis=axis), _UNITS)]
    return [number, *across(_EDGE, y, cells, _LINE)]


def _more(detail: Display) -> Widget:
    return widgets.link("\N{HORIZONTAL ELLIPSIS}", "Open all of this axis's controls", detail)
