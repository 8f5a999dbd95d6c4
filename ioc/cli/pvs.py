"""`motorioc pvs`."""

from typing import Annotated

import typer

from ioc.cli.options import Config
from ioc.cli.output import load_or_exit, survey_or_exit


def command(
    config: Config,
    sim: Annotated[bool, typer.Option("--sim", help="List what `run --sim` serves.")] = False,
) -> None:
    """Print the name of every PV that is served, one a line, without fields."""
    for name in survey_or_exit(load_or_exit(config), sim)[1]:
        print(name)
