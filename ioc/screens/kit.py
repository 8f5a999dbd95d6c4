"""The screens of one axis, and the macros that bind them to each axis of a beamline."""

from ioc.config.instrument_model import MotorRef
from ioc.config.model import Beamline
from ioc.screens import names, row, tiles, widgets
from ioc.screens.bob import Widget
from ioc.screens.detail import PAGE, PAGE_NAME, motor_detail
from ioc.screens.expert import expert
from ioc.screens.widgets import Macros


class Kit:
    def __init__(self, beamline: Beamline) -> None:
        self.beamline, self.names_width = beamline, row.name_width(beamline)
        self.experts = {name: expert(beamline, c) for name, c in beamline.controllers.items()}
        self.detail = detail = motor_detail()
        self.row = row.motor_row(self.names_width, detail)
        self.own_tile, self._slim_tile = tiles.motor_tile(detail), tiles.slim_tile(detail)
        self._own_line = row.motor_line(detail)
        self._pages = {
            axis: {PAGE: page.file, PAGE_NAME: "Expert"}
            for each in self.experts.values()
            for axis, page in each.axis_pages.items()
        } | {
            axis.name: {PAGE: names.file_name("instrument", each.name), PAGE_NAME: "Instrument"}
            for each in beamline.instruments
            for axis in each.axes
        }

    def macros(self, axis: str) -> Macros:
        """All four, or a page opened from another axis's would inherit that axis's."""
        page = self._pages.get(axis, {PAGE: "overview.bob", PAGE_NAME: "Overview"})
        return {**names.axis_macros(self.beamline, axis), **page}

    def tile(self, motor: MotorRef, slim: bool = False) -> Widget:
        tile = self._slim_tile if slim else self.own_tile
        shown = tiles.motor_tile(None) if motor.remote else tile
        return widgets.embed(motor.name, shown, self.macros(motor.name))

    def line(self, motor: MotorRef) -> Widget:
        shown = row.motor_line(None) if motor.remote else self._own_line
        return widgets.embed(motor.name, shown, self.macros(motor.name))

    def short(self, name: str) -> str:
        return names.axis_macros(self.beamline, name)["M"]
