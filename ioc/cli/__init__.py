"""The `motorioc` command. Each command is the function `command` of the module of its name."""

import io
import sys
from importlib import import_module

import typer

COMMANDS = ("demo", "run", "check", "pvs", "sim", "probe", "console", "screens", "state")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # µm, in an ASCII locale
    app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    app.callback(help="An EPICS IOC for beamline motors.")(lambda: None)
    # Import only the command that was asked for: start-up time matters.
    chosen = [name for name in sys.argv[1:2] if name in COMMANDS]
    for name in chosen or COMMANDS:
        command = import_module(f"ioc.cli.{name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    app(prog_name="motorioc")
