"""Arguments and options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

Config = Annotated[Path, typer.Argument(help="The beamline's TOML file.", show_default=False)]
StateDir = Annotated[
    Path | None, typer.Option(help="The folder of the saved state.", show_default=False)
]
Pva = Annotated[bool, typer.Option("--pva", help="Also serve pvAccess.")]
Trace = Annotated[bool, typer.Option("--trace", help="Log every frame, with its meaning.")]
