"""The beamline on one page: a tile for each instrument and for each loose axis."""

import math
from collections import defaultdict
from collections.abc import Sequence

from ioc.config.instrument_model import MotorRef
from ioc.config.model import Beamline
from ioc.screens import names, parts, style, tiles, widgets
from ioc.screens.bob import Display, Widget, literal
from ioc.screens.instruments import instrument_page
from ioc.screens.kit import Kit
from ioc.screens.layout import bottom
from ioc.screens.packing import Block, pack
from ioc.screens.paging import PAGE_HEIGHT, scrolled
from ioc.screens.style import CONTROL, GAP, TIGHT

_COLUMNS = (4, 5, 6)  # six fill an HD monitor


def overview(kit: Kit, links: Sequence[Widget], faults: Display | None) -> Display:
    """`links` lead to the beamline's other pages."""
    beamline = kit.beamline
    title = f"{beamline.prefix} Motors".strip()
    sized = {slim: _blocks(kit, slim) for slim in (False, True)}
    for slim, columns in ((slim, columns) for slim in (False, True) for columns in _COLUMNS):
        width = columns * (tiles.WIDTH + GAP) - GAP
        body = _link_bar(beamline, links, faults, width)
        blocks, top = sized[slim], bottom(body) + GAP
        packed = pack(blocks, columns, PAGE_HEIGHT - top) if blocks else []
        body += [each.at(each.x, top + each.y) for each in packed]
        if bottom(body) <= PAGE_HEIGHT:
            break
    banner = parts.ioc_banner(title, beamline.prefix, width, parts.counts(beamline))
    return scrolled("overview.bob", title, banner, body)


def _link_bar(
    beamline: Beamline, links: Sequence[Widget], faults: Display | None, width: int
) -> list[Widget]:
    def pv(name: str) -> str:
        return names.channel(beamline.prefix + name)

    if faults:
        simulated = widgets.link("Simulation: faults", "Break the simulated hardware", faults)
        simulated = simulated.having(background_color=style.WARNING)
        links = [*links, widgets.shown_if(simulated, pv("Simulated"))]
    tip = "Why the state cannot be saved"
    problem = widgets.long_text(pv("StateMessage"), tip, style.SMALL, style.ALARM)
    placed, x, y = [], 0, 0
    for link in links:
        room = style.text_width(str(link.properties["text"]), style.TEXT) + 3 * GAP
        if x + room > width * 2 // 3:
            x, y = 0, y + CONTROL + TIGHT
        placed.append(link.at(x, y, room, CONTROL))
        x += room + TIGHT
    return [*placed, problem.at(x + GAP, y, width - x - GAP, CONTROL)]


def _blocks(kit: Kit, slim: bool) -> list[Block]:
    """The named sections in the file's order; then the other instruments, and the other axes."""
    beamline = kit.beamline
    sections: dict[str, list[Widget]] = defaultdict(list)
    first_line: dict[str, float] = defaultdict(lambda: math.inf)
    others: dict[str, list[Widget]] = {"Instruments": [], "Axes": []}

    def add(tile: Widget, section: str, origin: str, otherwise: str) -> None:
        (sections[section] if section else others[otherwise]).append(tile)
        places = (place for _, place in beamline.origins.get(origin, ()))
        lines = [place.line or 0 for place in places if place.file == beamline.source]
        first_line[section] = min(first_line[section], *lines, math.inf)

    shown_with: dict[str, set[str]] = defaultdict(set)  # the sections of an axis's instruments
    for each in sorted(beamline.instruments, key=lambda each: each.order):
        tile = tiles.instrument_tile(beamline, each, instrument_page(kit, each))
        add(tile, each.section, f"{beamline.prefix}{each.name}:", "Instruments")
        for name in (*(m.name for m in each.motors), *(axis.name for axis in each.axes)):
            shown_with[name] |= {"", each.section}
    virtual = [axis for each in beamline.instruments for axis in each.axes]
    for axis in (*beamline.axes, *beamline.soft_axes, *virtual):
        if axis.section not in shown_with[axis.name]:
            add(kit.tile(MotorRef(axis.name), slim), axis.section, axis.name, "Axes")
    named = [
        (literal(name), sections[name]) for name in sorted(sections, key=first_line.__getitem__)
    ]
    return [Block(heading, own) for heading, own in (*named, *others.items()) if own]
