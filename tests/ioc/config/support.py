"""Drivers that only describe themselves, and short cuts for writing files and loading them."""

import textwrap
from pathlib import Path

import pytest

from drivers import registry
from drivers.contract import Access, Axis, Capabilities, Controller, Parameter, Refused
from drivers.links.serial_line import URL, SerialLine
from drivers.links.serial_ports import LineFormat
from ioc import config
from ioc.config import ConfigError
from ioc.pvs.names import survey

RACK = """
[controllers.rack]
type = "card"
url = "/dev/null"
"""


class CardAxis(Axis):
    parameters = (
        Parameter("microsteps", int, Access.SETTING, "Steps a step", 1, choices=(1, 2, 4)),
        Parameter("current", float, Access.SETTING, "Current", 1.0, low=0, high=2),
        Parameter("temperature", float, Access.READING, "Temperature"),
    )

    @property
    def capabilities(self):
        return Capabilities(-(10**6), 10**6, 10, 5000 * self.settings["microsteps"])


class Card(Controller):
    title = "A card"
    channels = 4
    axis_type = CardAxis
    parameters = (
        URL,
        Parameter("address", int, Access.CONFIG, "Address", 0, low=0, high=255),
        Parameter("baud", int, Access.CONFIG, "Baud rate", 9600),
        Parameter("firmware", str, Access.CONFIG, "A file", length=4096, path=True),
    )

    def __init__(self, settings, links):
        super().__init__(settings, links)
        self.link = SerialLine.on(links, self.settings["url"], LineFormat(self.settings["baud"]))

    def make_axis(self, channel, settings):
        if settings.get("microsteps") == 4 and settings.get("current") == 2:
            raise Refused("4 microsteps cannot have full current")
        return CardAxis(settings)


class Board(Card):
    channels = 1


# Loading does no I/O, so it may call none of the methods that are left out.
for _kind in (CardAxis, Card, Board):
    _kind.__abstractmethods__ = frozenset()


def install_fake_drivers(monkeypatch):
    drivers = {"board": Board, "card": Card}
    monkeypatch.setattr(registry, "driver_names", lambda: list(drivers))
    monkeypatch.setattr(registry, "find_driver", drivers.__getitem__)


def write(name, text):
    """Write a file under the current folder. Its first line is the first that is not empty."""
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return path


def load(*arguments):
    """As `motorioc check` does."""
    return survey(config.load(*arguments))[0]


def axes_of(path, *arguments):
    return {axis.name: axis for axis in load(path, *arguments).axes}


def problems_of(path, *arguments):
    with pytest.raises(ConfigError) as caught:
        load(path, *arguments)
    return caught.value.problems


def problem_of(path, *arguments):
    (problem,) = problems_of(path, *arguments)
    return problem
