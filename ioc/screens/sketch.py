"""Live drawings of instruments. Phoebus's rules move the shapes, from formula PVs."""

import math
from collections.abc import Sequence

from ioc.config.instrument_model import PartConfig
from ioc.instruments.slit import Slit
from ioc.instruments.table import PITCH, Table
from ioc.screens import names, style, widgets
from ioc.screens.bob import Colour, Item, Widget
from ioc.screens.style import GAP, TIGHT
from ioc.screens.widgets import Align

SLIT_SIDE = 240
WIDTH = 304

_BLADE = Colour(92, 99, 108, alpha=170)  # so that an overlap shows darker
_HALF_TILT_MRAD = 3  # is drawn at half the steepest slope
Point = tuple[float, float]


def slit(parts: Sequence[PartConfig]) -> Widget:
    """The aperture between the blades, whose frame spans their travel."""
    side = SLIT_SIDE
    motors = [names.channel(motor.name) for part in parts for motor in part.motors]
    limits, readbacks = (
        ", ".join(f"abs('{motor}.{name}')" for motor in motors for name in fields)
        for fields in (("HLM", "LLM"), ("RBV",))
    )
    unlimited = f"pow(10, ceil(log10(max({readbacks}, 1))))"
    reach = f"(max({limits}) > 0 ? max({limits}, {readbacks}) : {unlimited})"
    shapes = [_box("Beam", style.PALE_MOTION).at(0, 0, side, side)]
    for part in parts:
        pair = part.kinematics
        assert isinstance(pair, Slit)
        plus, minus = (f"'{names.channel(motor.name)}.RBV'" for motor in part.motors)
        start, length = ("x", "width") if pair.direction == "X" else ("y", "height")
        edges = [f"{'-1' if pair.outward else '1'} * {minus}", plus]
        if pair.direction == "Y":  # the screen's y runs down
            edges = [f"-1 * {edge}" for edge in reversed(edges)]
        first, second = (f"=round({side // 2} * (1 + 0.95 * ({edge}) / {reach}))" for edge in edges)
        blade = _box("Blade", _BLADE).at(0, 0, side, side)
        shapes += [
            _follows(blade, length, "pv0", first),
            _follows(_follows(blade, start, "pv0", second), length, f"{side} - pv0", second),
        ]
    middle = side // 2
    cross = [
        [(middle - 6, middle), (middle + 6, middle)],
        [(middle, middle - 6), (middle, middle + 6)],
    ]
    shapes += [_line("Centre", each, style.INK, 1, side, side) for each in cross]
    return widgets.panel("Sketch", shapes, side, side)


def table(part: PartConfig) -> list[Widget]:
    """The jacks from above, and a side view of each tilt."""
    geometry = part.kinematics
    assert isinstance(geometry, Table)
    views = [_plan(geometry)]
    for coordinate, axis in list(zip(geometry.coordinates, part.axes, strict=True))[1:]:
        ends = ("upstream", "downstream") if coordinate is PITCH else ("\N{MINUS SIGN}x", "+x")
        views.append(_tilt(coordinate.description, names.channel(axis.name), *ends))
    return views


def monochromator(bragg: str) -> Widget:
    """Two crystals at the Bragg angle, as far as there is room to draw it."""
    height, x, y, rise, half = 150, 90, 110, 44, 26
    angle = f"toRadians(min(max('{bragg}.RBV', 7), 60))"
    pvs = (
        f"={half} * cos({angle})",
        f"={half} * sin({angle})",
        f"={x} + {rise} / tan(2 * {angle})",
    )
    second = "pv2"

    def crystal(at: str, level: int) -> Widget:
        ends = [f"{at} - pv0, {level} + pv1", f"{at} + pv0, {level} - pv1"]
        return _bends(_line("Crystal", [], style.MUTED, 7, WIDTH, height), ends, *pvs)

    path = [f"{GAP}, {y}", f"{x}, {y}", f"{second}, {y - rise}", f"{WIDTH - GAP}, {y - rise}"]
    shapes = [
        crystal(str(x), y + TIGHT),
        crystal(second, y - rise - TIGHT),
        _bends(_line("Beam", [], style.MOTION, 2, WIDTH, height), path, *pvs),
        _note("From the side; the beam runs to the right").at(GAP, TIGHT, WIDTH - 2 * GAP, 16),
    ]
    return widgets.panel("Sketch", shapes, WIDTH, height)


def _plan(geometry: Table) -> Widget:
    height, margin = 150, 40
    reach_x, reach_z = (max(abs(jack[n]) for jack in geometry.jacks) or math.inf for n in (0, 1))
    cx, cy = WIDTH // 2, height // 2 + GAP
    shapes = [
        _note("From above: +z, downstream, is right; +x is up").at(GAP, TIGHT, WIDTH - 2 * GAP, 16),
        _box("Top", style.UNLIT).at(margin // 2, 24, WIDTH - margin, height - 32),
        _line("Axis", [(GAP, cy), (WIDTH - GAP, cy)], style.PRESSED, 1, WIDTH, height),
        _line("Pivot", [(cx, cy - 6), (cx, cy + 6)], style.INK, 1, WIDTH, height),
    ]
    for n, (x, z) in enumerate(geometry.jacks, 1):
        left = cx + round(z / reach_z * (WIDTH / 2 - margin - GAP)) - 22
        top = cy - round(x / reach_x * (height / 2 - margin + TIGHT)) - 10
        jack = widgets.label(f"Jack {n}", style.SMALL, style.FIELD, Align.CENTRE)
        shapes.append(
            jack.having(transparent=False, background_color=style.MUTED).at(left, top, 44, 20)
        )
    return widgets.panel("Sketch", shapes, WIDTH, height)


def _tilt(title: str, axis: str, left: str, right: str) -> Widget:
    height, level, most, inner = 92, 48, 22, WIDTH - 2 * GAP
    angle = f"'{axis}.RBV'"
    rise = f"={most} * {angle} / (abs({angle}) + {_HALF_TILT_MRAD})"
    ends = [f"{3 * GAP}, {level} + pv0", f"{WIDTH - 3 * GAP}, {level} - pv0"]
    shapes = [
        _note(f"{title}, exaggerated: positive lifts {right}").at(GAP, TIGHT, inner, 16),
        _line("Level", [(GAP, level), (WIDTH - GAP, level)], style.PRESSED, 1, WIDTH, height),
        _bends(_line("Top", [], style.MUTED, 5, WIDTH, height), ends, rise),
        _note(left).at(GAP, height - 18, inner // 2, 16),
        _note(right, Align.RIGHT).at(WIDTH // 2, height - 18, inner // 2, 16),
    ]
    return widgets.panel("Sketch", shapes, WIDTH, height)


def _note(text: str, align: Align = Align.LEFT) -> Widget:
    return widgets.label(text, style.SMALL, style.MUTED, align)


def _box(name: str, colour: Colour) -> Widget:
    return Widget("rectangle", name, {"line_width": 0, "background_color": colour, "tooltip": ""})


def _line(
    name: str, points: Sequence[Point], colour: Colour, thickness: int, width: int, height: int
) -> Widget:
    listed = [Item("point", "", {"x": str(x), "y": str(y)}) for x, y in points]
    properties = {"points": listed, "line_width": thickness, "line_color": colour, "tooltip": ""}
    return Widget("polyline", name, properties, width=width, height=height)


def _bends(line: Widget, points: Sequence[str], *pvs: str) -> Widget:
    return _follows(line, "points", f"Points([{', '.join(points)}])", *pvs)


def _follows(shape: Widget, prop: str, expression: str, *pvs: str) -> Widget:
    """With no reading, the shape is as it was drawn."""
    test = Item("exp", {"expression": expression}, {"bool_exp": "pv0 == pv0"})
    attributes = {"name": prop.title(), "prop_id": prop, "out_exp": "true"}
    return shape.ruled(Item("rule", [test, *(Item("pv_name", pv) for pv in pvs)], attributes))
