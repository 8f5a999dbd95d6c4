"""Phoebus screens, written from the description of a beamline."""

from itertools import chain

from ioc.config.model import Beamline
from ioc.screens import row
from ioc.screens.detail import motor_detail
from ioc.screens.expert import expert
from ioc.screens.faults import faults
from ioc.screens.overview import overview


def screens(beamline: Beamline) -> dict[str, str]:
    """Return the text of each file, by its name. The beamline must have a controller."""
    names_width = row.name_width(beamline)
    detail = motor_detail()
    motor_row = row.motor_row(names_width, detail)
    experts = {name: expert(beamline, config) for name, config in beamline.controllers.items()}
    tops = {name: pages[0] for name, pages in experts.items()}
    fault_pages = faults(beamline, names_width)
    displays = [
        *overview(beamline, motor_row, row.headings(names_width), tops, fault_pages[0]),
        motor_row,
        detail,
        *chain.from_iterable(experts.values()),
        *fault_pages,
    ]
    by_file = {display.file: display for display in displays}  # controllers of a type share pages
    return {file: display.to_xml() for file, display in by_file.items()}
