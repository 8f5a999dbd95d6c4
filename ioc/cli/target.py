"""Name one controller on the command line: what `sim`, `probe` and `console` share."""

import tomllib
from collections.abc import Sequence
from difflib import get_close_matches

import click

from drivers.contract import Controller, Value
from drivers.optional import provides
from drivers.registry import driver_names, find_driver
from ioc.cli.output import fail

ARGUMENTS = "TYPE is as in a configuration. URL is the controller's link; a PCI card needs none."

type_argument = click.argument("kind", metavar="TYPE")
url_argument = click.argument("url", required=False)
address_option = click.option("--address", metavar="N", help="Its address, such as 64 or 0x40.")
set_option = click.option(
    "--set", "sets", multiple=True, metavar="KEY=VALUE", help="Any other key of its TOML table."
)


def driver_called(name: str) -> type[Controller]:
    if name not in driver_names():
        fail(f"There is no controller type {name!r}; choose from {', '.join(driver_names())}")
    try:
        return find_driver(name)
    except ImportError as error:
        fail(f"The driver {name} cannot be imported: {error}")


def require(driver: type[Controller], method: str, lack: str) -> None:
    """Say so before anything is opened or typed."""
    if not provides(driver, method):
        fail(f"The driver of {driver.title} has {lack}")


def settings_from(
    driver: type[Controller], url: str | None, address: str | None, sets: Sequence[str]
) -> dict[str, Value]:
    known = {p.name: p for p in driver.parameters if p.configurable}
    given = {"url": url, "address": address}
    for item in sets:
        key, equals, text = item.partition("=")
        if not equals:
            fail(f"--set {item}: write KEY=VALUE")
        given[key.strip()] = text.strip()
    settings = {}
    for key, value in given.items():
        if value is None:
            continue
        if key not in known:
            near = "".join(f"; did you mean {k}?" for k in get_close_matches(key, known, 1))
            fail(f"{driver.title} has no key {key}{near}")
        try:
            settings[key] = known[key].check(value if known[key].type is str else _literal(value))
        except ValueError as error:
            fail(f"{key}: {error}")
    return settings


def _literal(text: str) -> object:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
