"""How every command reports to the terminal."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from ioc.config import ConfigError, load
from ioc.config.model import Beamline


def fail(message: object) -> NoReturn:
    """Say what is wrong, and exit with status 1 and no traceback."""
    print(message, file=sys.stderr)
    raise SystemExit(1)


def load_or_exit(
    path: Path, macros: Mapping[str, str] = {}, include_path: Sequence[Path] = ()
) -> Beamline:
    """Load a configuration and print its notices, or print all of its errors and exit."""
    try:
        beamline = load(path, macros, include_path)
    except ConfigError as error:
        fail(error)
    for notice in beamline.notices:
        print(notice, file=sys.stderr)
    return beamline


def survey_or_exit(config: Beamline, simulate: bool = False) -> tuple[Beamline, list[str]]:
    """Go on to find the names that are served. This runs the code of the user's groups."""
    from ioc.pvs.names import survey  # caproto is slow to import, and most commands do without

    try:
        settled, names = survey(config, simulate)
    except ConfigError as error:
        fail(error)
    for notice in settled.notices[len(config.notices) :]:
        print(notice, file=sys.stderr)
    return settled, names
