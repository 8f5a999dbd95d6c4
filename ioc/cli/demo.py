"""`motorioc demo`."""

from importlib.resources import as_file, files
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from ioc.cli.options import pva_option, state_dir_option, trace_option
from ioc.cli.output import load_or_exit
from ioc.cli.serve import serve


@click.command()
@state_dir_option
@trace_option
@pva_option
def command(state_dir: Path | None, trace: bool, pva: bool) -> None:
    """Serve a small simulated beamline, on this machine only."""
    with as_file(files("ioc.db") / "demo.toml") as config, TemporaryDirectory() as fresh:
        state = state_dir or Path(fresh)
        serve(load_or_exit(config), state, simulate=True, trace=trace, pva=pva, loopback_only=True)
