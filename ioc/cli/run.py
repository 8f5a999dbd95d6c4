"""`motorioc run`."""

from pathlib import Path

import click

from ioc.cli.options import config_argument, pva_option, state_dir_option, trace_option
from ioc.cli.output import load_or_exit
from ioc.cli.serve import serve
from ioc.state.location import state_folder


@click.command()
@config_argument
@click.option("--sim", is_flag=True, help="Put a simulator behind every link.")
@state_dir_option
@trace_option
@pva_option
def command(config: Path, sim: bool, state_dir: Path | None, trace: bool, pva: bool) -> None:
    """Serve the beamline of the TOML file CONFIG."""
    beamline = load_or_exit(config)
    serve(beamline, state_folder(beamline, state_dir), simulate=sim, trace=trace, pva=pva)
