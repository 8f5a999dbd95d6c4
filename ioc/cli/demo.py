"""`motorioc demo`."""

from importlib.resources import as_file, files
from pathlib import Path
from tempfile import TemporaryDirectory

from ioc.cli.options import Pva, StateDir, Trace
from ioc.cli.output import load_or_exit
from ioc.cli.serve import serve


def command(state_dir: StateDir = None, trace: Trace = False, pva: Pva = False) -> None:
    """Serve a small simulated beamline, on this machine only."""
    with as_file(files("ioc.db") / "demo.toml") as config, TemporaryDirectory() as fresh:
        state = state_dir or Path(fresh)
        serve(load_or_exit(config), state, simulate=True, trace=trace, pva=pva, loopback_only=True)
