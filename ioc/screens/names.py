"""A beamline's names, as macros and as file names."""

import hashlib
import re

from ioc.config.model import AxisConfig, Beamline
from ioc.screens.widgets import Macros

_PLAIN = re.compile(r"[a-z0-9_]{1,40}")
# A variant's digest changes with its driver's parameters, but a released file keeps its name.
_RELEASED_DIGESTS = {"9ac991ff": "fb676444"}


def file_name(role: str, name: str, variant: str = "") -> str:
    """Different for each name and variant, on any file system, and never a path."""
    if variant or not _PLAIN.fullmatch(name):
        digest = hashlib.sha256(f"{name} {variant}".encode()).hexdigest()[:8]
        digest = _RELEASED_DIGESTS.get(digest, digest)
        name = f"{re.sub(r'[^a-z0-9]+', '_', name.lower())[:40]}-{digest}"
    return f"{role}_{name}.bob"


def channel(name: str) -> str:
    """Phoebus would take a leading = for a formula, and what comes before :// for a protocol."""
    return f"ca://{name}" if name.startswith("=") or "://" in name else name


def axis_macros(beamline: Beamline, name: str) -> Macros:
    return _split(beamline.prefix, name, "M")


def stem(beamline: Beamline, name: str) -> str:
    """The start of the PVs of a controller, an instrument or a rule."""
    return channel(beamline.prefix + name)


def controller_macros(beamline: Beamline, name: str) -> Macros:
    return _split(beamline.prefix, beamline.prefix + name, "C")


def axes_of(beamline: Beamline, controller: str) -> list[AxisConfig]:
    return [axis for axis in beamline.axes if axis.controller == controller]


def _split(prefix: str, name: str, macro: str) -> Macros:
    rest = name.removeprefix(prefix) or name
    return {"P": channel(name).removesuffix(rest), macro: rest}
