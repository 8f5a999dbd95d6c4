"""The panel that breaks simulated hardware."""

from ioc.config.model import Beamline
from ioc.screens import names, parts, style, widgets
from ioc.screens.bob import Display, Widget
from ioc.screens.layout import across
from ioc.screens.paging import Section, paged
from ioc.screens.style import GAP, PITCH, TIGHT
from ioc.screens.widgets import Align

_COLUMN = 104
_HEADINGS = ("True steps", "Counted steps", "Stage", "Cable", "Loss rate", "Power")


def faults(beamline: Beamline, names_width: int) -> Display:
    title = f"{beamline.prefix} Simulated faults".strip()
    labels = [widgets.label(text, style.SMALL, style.MUTED, Align.CENTRE) for text in _HEADINGS]
    left = GAP + names_width + parts.LAMP_WIDTH + 2 * TIGHT
    headings = across(left, 0, [(label, _COLUMN) for label in labels], 16)
    sections = [
        Section(name, _section(beamline, name, names_width)) for name in beamline.controllers
    ]

    def banner(width: int) -> list[Widget]:
        return parts.ioc_banner(title, beamline.prefix, width, [])

    return paged(beamline, "faults", title, banner, headings, sections)


def _section(beamline: Beamline, controller: str, names_width: int) -> Widget:
    def line(n: int, name: Widget, state: Widget, *cells: Widget | None) -> list[Widget]:
        start = [(name, names_width), (state, parts.LAMP_WIDTH)]
        return across(GAP, TIGHT + n * PITCH, [*start, *((cell, _COLUMN) for cell in cells)])

    stem = names.stem(beamline, controller)
    controls = (
        _fault("Unplug", "Unplugged", f"{stem}:Sim:Unplug", "Pull the cable, or put it back"),
        widgets.entry(f"{stem}:Sim:LossRate", "The fraction of messages lost or garbled, 0 to 1"),
        widgets.button("Cycle power", f"{stem}:Sim:PowerCycle", "Switch it off and on again"),
    )
    name = widgets.label(controller, style.HEADING)
    content = line(0, name, parts.link_state(stem), None, None, None, *controls)
    width = content[-1].right + GAP
    for n, axis in enumerate(names.axes_of(beamline, controller), 1):
        pv = names.channel(axis.name)
        cells = (
            widgets.figure(f"{pv}:Sim:Position", "Where the stage really is"),
            widgets.figure(f"{pv}.RRBV", "Where the IOC believes it is"),
            _fault("Jam", "Jammed", f"{pv}:Sim:Jam", "Hold the stage fast, or free it"),
        )
        content += line(n, widgets.label(axis.name), parts.axis_state(pv), *cells)
    return widgets.panel(controller, content, width, content[-1].bottom + TIGHT)


def _fault(off: str, on: str, pv: str, tip: str) -> Widget:
    return widgets.toggle(off, on, pv, tip, style.WARNING)
