"""Phoebus screens, written from the description of a beamline."""

from ioc.config.model import Beamline
from ioc.screens import widgets
from ioc.screens.bob import Display, reached
from ioc.screens.controllers import controllers
from ioc.screens.faults import faults
from ioc.screens.groups import group_page
from ioc.screens.kit import Kit
from ioc.screens.overview import overview
from ioc.screens.rules import rules


def screens(beamline: Beamline) -> dict[str, str]:
    """Return the text of each file, by its name. Raises ConfigError if a group cannot be made."""
    kit, links, fault_panel = Kit(beamline), [], None
    if beamline.controllers:
        fault_panel = faults(beamline, kit.names_width)
        links.append(widgets.link("Controllers", "Every axis, by controller", controllers(kit)))
    if beamline.rules:
        links.append(widgets.link("Rules", "Whether each rule holds", rules(kit)))
    for group in beamline.groups:
        links.append(widgets.link(group.name, "Open this group's PVs", group_page(beamline, group)))
    found: dict[str, Display] = {}
    waiting = [overview(kit, links, fault_panel), kit.row, kit.own_tile]  # the last two, to embed
    for display in waiting:
        if display.file not in found:  # controllers of a type share pages
            found[display.file] = display
            waiting += reached(display.widgets)
    return {file: display.to_xml() for file, display in found.items()}
