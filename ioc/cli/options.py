"""Arguments and options that several commands take."""

from pathlib import Path

import click

PATH = click.Path(path_type=Path, readable=False)  # each command says what is wrong with its own

config_argument = click.argument("config", type=PATH)
state_dir_option = click.option("--state-dir", type=PATH, help="The folder of the saved state.")
trace_option = click.option("--trace", is_flag=True, help="Log every frame, with its meaning.")
pva_option = click.option("--pva", is_flag=True, help="Also serve pvAccess.")
