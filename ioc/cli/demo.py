"""`motorioc demo`."""

from importlib.resources import as_file, files
from pathlib import Path
from tempfile import TemporaryDirectory

from ioc.cli.logs import start_logging
from ioc.cli.options import StateDir, Trace
from ioc.cli.output import load_or_exit
from ioc.cli.serve import serve


def command(state_dir: StateDir = None, trace: Trace = False) -> None:
    """Serve twelve simulated axes, on this machine only."""
    start_logging(trace)
    with as_file(files("ioc.db") / "demo.toml") as config, TemporaryDirectory() as fresh:
        serve(load_or_exit(config), state_dir or Path(fresh), simulate=True, loopback_only=True)
