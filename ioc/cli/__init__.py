"""The `motorioc` command. Each command is the function `command` of the module of its name."""

import io
import signal
import sys
from importlib import import_module

import click

COMMANDS = ("demo", "run", "check", "pvs", "sim", "probe", "console", "screens", "state")


def main() -> None:
    # procServ starts its child with SIGTERM and SIGHUP blocked: neither would stop the motors.
    signal.pthread_sigmask(signal.SIG_UNBLOCK, (signal.SIGINT, signal.SIGTERM, signal.SIGHUP))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # µm, in an ASCII locale
    app = click.Group(help="An EPICS IOC for beamline motors.")
    # Import only the command that was asked for: start-up time matters.
    chosen = [name for name in sys.argv[1:2] if name in COMMANDS]
    for name in chosen or COMMANDS:
        app.add_command(import_module(f"ioc.cli.{name}").command, name)
    app(prog_name="motorioc", max_content_width=100)
