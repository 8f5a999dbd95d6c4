"""Phoebus screens, written from the description of a beamline."""

from ioc.config.model import Beamline
from ioc.screens import row
from ioc.screens.detail import motor_detail
from ioc.screens.expert import expert, type_screens
from ioc.screens.faults import faults
from ioc.screens.overview import overview


def screens(beamline: Beamline) -> dict[str, str]:
    """Return the text of each file, by its name. The beamline must have a controller."""
    names_width = row.name_width(beamline)
    detail = motor_detail()
    motor_row = row.motor_row(names_width, detail)
    types = {each.kind: type_screens(each) for each in beamline.controllers.values()}
    experts = {
        name: expert(beamline, controller, types[controller.kind])
        for name, controller in beamline.controllers.items()
    }
    fault_pages = faults(beamline, names_width)
    displays = [
        *overview(beamline, motor_row, row.headings(names_width), experts, fault_pages[0]),
        motor_row,
        detail,
        *experts.values(),
        *(page for pages in types.values() for page in pages),
        *fault_pages,
    ]
    return {display.file: display.to_xml() for display in displays}
