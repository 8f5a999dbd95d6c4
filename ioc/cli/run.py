"""`motorioc run`."""

from typing import Annotated

import typer

from ioc.cli.options import Config, Pva, StateDir, Trace
from ioc.cli.output import load_or_exit
from ioc.cli.serve import serve
from ioc.state.location import state_folder


def command(
    config: Config,
    sim: Annotated[bool, typer.Option("--sim", help="Put a simulator behind every link.")] = False,
    state_dir: StateDir = None,
    trace: Trace = False,
    pva: Pva = False,
) -> None:
    """Serve a beamline."""
    beamline = load_or_exit(config)
    serve(beamline, state_folder(beamline, state_dir), simulate=sim, trace=trace, pva=pva)
