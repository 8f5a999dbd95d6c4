"""Find drivers through the entry-point group `motorioc.drivers`."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from drivers.contract import Controller


@cache
def _entry_points() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="motorioc.drivers")}


def driver_names() -> list[str]:
    return sorted(_entry_points())


def find_driver(name: str) -> type[Controller]:
    """Import the driver called `name`. Raises KeyError if none is installed."""
    driver: type[Controller] = _entry_points()[name].load()
    return driver
