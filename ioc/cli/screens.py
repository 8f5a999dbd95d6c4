"""`motorioc screens`."""

from pathlib import Path

import click

from ioc.cli.options import PATH, config_argument
from ioc.cli.output import fail, load_or_exit
from ioc.config import ConfigError
from ioc.screens import screens
from ioc.screens.bob import SIGNATURE


@click.command()
@config_argument
@click.option(
    "--output", "-o", type=PATH, required=True, metavar="DIR", help="The folder to write them in."
)
def command(config: Path, output: Path) -> None:
    """Write the Phoebus screens of a beamline, with overview.bob on top."""
    beamline = load_or_exit(config)
    if not (beamline.controllers or beamline.instruments or beamline.groups):
        fail(f"{config} names no controllers: give a TOML file that does")
    try:
        files = {output / name: text for name, text in screens(beamline).items()}
    except ConfigError as error:
        fail(error)
    try:
        if foreign := [str(path) for path in files if _is_foreign(path)]:
            advice = "Nothing was written. Move them away, or choose another folder."
            fail("\n".join(["These were edited, or not written by motorioc:", *foreign, advice]))
        output.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            path.write_bytes(text.encode())
    except OSError as error:
        fail(f"{error.filename or output}: {error.strerror}")
    print(f"Wrote {len(files)} screens. Open {output / 'overview.bob'} in Phoebus.")


def _is_foreign(path: Path) -> bool:
    return path.exists() and SIGNATURE.encode() not in path.read_bytes()
