"""pvAccess, through p4p. Importing this package does not import p4p."""

import os
from importlib.util import find_spec
from typing import TYPE_CHECKING

from ioc.channels.door import Door
from ioc.channels.errors import ServerError

if TYPE_CHECKING:
    from ioc.pva.server import Server

_INSTALL = 'in motorioc\'s source folder, run: pip install ".[pva]"'
MISSING = f"pvAccess needs p4p, which is not installed; {_INSTALL}"


def is_installed() -> bool:
    return find_spec("p4p") is not None


def new_server(door: Door, *, loopback_only: bool = False) -> "Server":
    """Raises ServerError."""
    if not is_installed():
        raise ServerError(MISSING)
    # Where they may, p4p's threads take real-time priorities, above the loop that polls the motors.
    os.environ.setdefault("EPICS_ALLOW_POSIX_THREAD_PRIORITY_SCHEDULING", "NO")
    try:
        from ioc.pva.server import Server
    except (ImportError, OSError) as error:
        raise ServerError(f"pvAccess needs p4p, which cannot load ({error}); {_INSTALL}") from None
    return Server(door, loopback_only)
