"""`motorioc probe`."""

import json
import re
import sys
from collections.abc import Sequence
from contextlib import closing

import click
from rich.console import Console
from rich.progress import Progress

from drivers import clock
from drivers.contract import Controller, DriverError, Found, Settings
from drivers.links.link import Links
from ioc.cli import target
from ioc.cli.logs import start_logging
from ioc.cli.options import trace_option
from ioc.cli.output import fail


@click.command(epilog=target.ARGUMENTS)
@target.type_argument
@target.url_argument
@target.set_option
@click.option("--report", is_flag=True, help="Also record the raw answers to unconfirmed reads.")
@trace_option
def command(kind: str, url: str | None, sets: Sequence[str], report: bool, trace: bool) -> None:
    """Find the controllers on a link, reading only, and print them as TOML."""
    start_logging(trace)
    driver = target.driver_called(kind)
    target.require(driver, "probe", "no probe: write its [controllers.NAME] table by hand")
    if report:
        target.require(driver, "report", "no report: leave out --report")
    settings = target.settings_from(driver, url, None, sets)
    for parameter in driver.parameters:
        if parameter.required and parameter.name not in settings:
            fail(f"Give the {parameter.name}: {parameter.help}")
    try:
        tables = clock.run(_probe(kind, driver, settings, report))
    except DriverError as error:
        fail(error)
    if not tables:
        fail(f"No {driver.title} answered. Check its power, the wiring and the link's settings.")
    print("\n\n".join(tables))
    print("Set MRES, EGU and the limits of each axis before you move it.", file=sys.stderr)


async def _probe(
    kind: str, driver: type[Controller], settings: Settings, report: bool
) -> list[str]:
    with closing(Links(expect_silence=True)) as links:
        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(f"Looking for {driver.title}", total=None)
            found = await driver.probe(
                settings, links, lambda done, total: bar.update(task, completed=done, total=total)
            )
        tables = []
        for number, one in enumerate(found, 1):
            lines = _as_toml(re.sub(r"\W", "_", f"{kind}{number}"), kind, one)
            if report:
                controller = driver(one.settings, links)
                for channel in one.channels:
                    controller.add_axis(channel, one.axis_settings)
                lines += ["", *(_comment(f"{q}: {a}") for q, a in await controller.report())]
            tables.append("\n".join(lines))
        return tables


def _as_toml(name: str, kind: str, found: Found) -> list[str]:
    lines = [_comment(found.identity), f"[controllers.{name}]"]
    lines += _keys({"type": kind, **found.settings})
    for channel in found.channels:
        lines += ["", f"[axes.{name}_m{channel + 1}]"]
        own: Settings = {"controller": name, "channel": channel, "strict": True}
        lines += _keys({**own, **(found.axis_settings or {})})
    return lines


def _keys(settings: Settings) -> list[str]:
    return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in settings.items()]


def _comment(text: str) -> str:
    """A controller's own words may hold anything, and must not break out of the comment."""
    return "# " + "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
