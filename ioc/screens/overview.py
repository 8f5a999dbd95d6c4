"""The IOC's overview: every axis, by controller."""

from collections.abc import Mapping

from ioc.config.model import Beamline, ControllerConfig
from ioc.screens import names, parts, style, widgets
from ioc.screens.bob import Display, Widget, literal
from ioc.screens.layout import across, down
from ioc.screens.paging import Section, paged
from ioc.screens.style import CONTROL, GAP, PITCH, TIGHT

_HEADER = PITCH + TIGHT


def overview(
    beamline: Beamline,
    row: Display,
    headings: list[Widget],
    experts: Mapping[str, Display],
    faults: Display,
) -> list[Display]:
    title = f"{beamline.prefix} Motors".strip()
    sections = [
        Section(name, _section(beamline, controller, row, headings, experts[name]))
        for name, controller in beamline.controllers.items()
    ]

    def banner(width: int) -> list[Widget]:
        return parts.ioc_banner(title, beamline.prefix, width, _ioc_state(beamline.prefix, faults))

    return paged(beamline, "overview", title, banner, headings, sections)


def _ioc_state(prefix: str, faults: Display) -> list[tuple[Widget, int]]:
    def pv(name: str) -> str:
        return names.channel(prefix + name)

    tip = "Why the state cannot be saved"
    problem = widgets.long_text(pv("StateMessage"), tip, style.SMALL, style.ALARM)
    simulated = widgets.link("Simulation: faults", "Break the simulated hardware", faults)
    simulated = widgets.shown_if(simulated.having(background_color=style.WARNING), pv("Simulated"))
    moving = (f"!'{pv('alldone')}'", "Moving", style.MOTION)
    uncertain = (f"'{pv('uncertain')}' > 0", "May be moving", style.WARNING)
    tip = f"{pv('alldone')}\nWhether any axis moves"
    state = widgets.state_lamp("Motion", tip, pv("alldone"), [uncertain, moving], "All at rest")
    return [(problem, 720), (simulated, 136), (state, 112)]


def _section(
    beamline: Beamline,
    controller: ControllerConfig,
    row: Display,
    headings: list[Widget],
    expert: Display,
) -> Widget:
    stem = names.controller_stem(beamline, controller.name)
    _, state, position, *_, message = (heading.x for heading in headings)
    kind = widgets.label(literal(controller.driver.title), style.SMALL, style.MUTED)
    button = widgets.link("Expert", "Open this controller's parameters and link health", expert)
    header = [
        widgets.label(controller.name, style.HEADING).at(GAP, TIGHT, state - 2 * GAP, CONTROL),
        parts.link_state(stem).at(state, TIGHT, parts.LAMP_WIDTH, CONTROL),
        *across(position, TIGHT, [(kind, message - position - 76), (button, 60)]),
        parts.link_message(stem).at(message, 0, row.width - message - GAP, _HEADER),
    ]
    rows = [
        widgets.embed(axis.name, row, names.axis_macros(beamline, axis))
        for axis in names.axes_of(beamline, controller.name)
    ]
    heading = widgets.panel("Controller", header, row.width, _HEADER)
    content = down(0, 0, [heading.having(background_color=style.BAND), *rows], gap=1)
    section = widgets.panel(controller.name, content, row.width, content[-1].bottom)
    return section.having(background_color=style.PAGE)
