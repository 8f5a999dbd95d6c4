"""`motorioc pvs`."""

from pathlib import Path

import click

from ioc.cli.options import config_argument
from ioc.cli.output import load_or_exit, survey_or_exit


@click.command()
@config_argument
@click.option("--sim", is_flag=True, help="List what `run --sim` serves.")
def command(config: Path, sim: bool) -> None:
    """Print the name of every PV that is served, one a line, without fields."""
    for name in survey_or_exit(load_or_exit(config), sim)[1]:
        print(name)
