"""A controller with no hardware and no parameters, for an axis that has been given none."""

from pathlib import Path
from typing import NoReturn

from drivers.contract import Axis, Capabilities, Controller, Profile, Refused, Settings
from drivers.links.link import Links
from drivers.links.serial_line import SerialLine
from drivers.links.serial_ports import LineFormat
from ioc.config.model import AxisConfig, Beamline, ControllerConfig


class _Axis(Axis):
    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(-1, 1, 1, 1)

    async def status(self) -> NoReturn:
        raise Refused("there is no controller")

    async def move(self, target: int, profile: Profile) -> None:
        await self.status()

    async def stop(self) -> None:
        await self.status()

    async def set_position(self, position: int) -> None:
        await self.status()


class _Controller(Controller):
    title, channels, axis_type = "no controller", 1, _Axis

    def __init__(self, settings: Settings, links: Links) -> None:
        super().__init__(settings, links)
        self.link = SerialLine.on(links, "/dev/null", LineFormat(9600))  # never opened

    def make_axis(self, channel: int, settings: Settings) -> Axis:
        return _Axis(settings)


def with_one_axis(source: Path, like: AxisConfig) -> Beamline:
    """Its other names start with a space, which no axis's can."""
    axis = AxisConfig(like.name, "none", 0, {}, serves_able=like.serves_able)
    return Beamline(source, " ", {"none": ControllerConfig("none", "", _Controller, {})}, (axis,))
