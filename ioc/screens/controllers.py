"""The engineer's page: every real axis, by controller."""

from ioc.config.model import ControllerConfig
from ioc.screens import names, parts, row, style, widgets
from ioc.screens.bob import Display, Widget, literal
from ioc.screens.kit import Kit
from ioc.screens.layout import across, down
from ioc.screens.paging import Section, paged
from ioc.screens.style import CONTROL, GAP, PITCH, TIGHT

_HEADER = PITCH + TIGHT


def controllers(kit: Kit) -> Display:
    beamline, headings = kit.beamline, row.headings(kit.names_width)
    title = f"{beamline.prefix} Controllers".strip()
    sections = [
        Section(name, _section(kit, controller, headings))
        for name, controller in beamline.controllers.items()
    ]

    def banner(width: int) -> list[Widget]:
        return parts.ioc_banner(title, beamline.prefix, width, parts.counts(beamline))

    return paged(beamline, "controllers", title, banner, headings, sections)


def _section(kit: Kit, controller: ControllerConfig, headings: list[Widget]) -> Widget:
    beamline, width, expert = kit.beamline, kit.row.width, kit.experts[controller.name].whole
    stem = names.stem(beamline, controller.name)
    _, state, position, *_, message = (heading.x for heading in headings)
    kind = widgets.label(literal(controller.driver.title), style.SMALL, style.MUTED)
    button = widgets.link("Expert", "Open this controller's parameters and link health", expert)
    header = [
        widgets.label(controller.name, style.HEADING).at(GAP, TIGHT, state - 2 * GAP, CONTROL),
        parts.link_state(stem).at(state, TIGHT, parts.LAMP_WIDTH, CONTROL),
        *across(position, TIGHT, [(kind, message - position - 76), (button, 60)]),
        parts.link_message(stem).at(message, 0, width - message - GAP, _HEADER),
    ]
    rows = [
        widgets.embed(axis.name, kit.row, kit.macros(axis.name))
        for axis in names.axes_of(beamline, controller.name)
    ]
    heading = widgets.panel("Controller", header, width, _HEADER)
    content = down(0, 0, [heading.having(background_color=style.BAND), *rows], gap=1)
    section = widgets.panel(controller.name, content, width, content[-1].bottom)
    return section.having(background_color=style.PAGE)
