"""The one family of exceptions that drivers raise. Each message is fit for an operator."""

from collections.abc import Iterator
from contextlib import contextmanager


class DriverError(Exception):
    """Anything that a driver expects can go wrong."""


class CommError(DriverError):
    """No valid answer came. The controller may or may not have acted."""


class LinkDown(CommError):
    """The link itself cannot be opened or has vanished, so trying again at once is useless."""


class Refused(DriverError):
    """The request is impossible, or the controller declined it. Nothing was done."""


class PowerLost(DriverError):
    """The controller has restarted, so its counters and settings are no longer ours."""


@contextmanager
def unless_silent() -> Iterator[None]:
    """Go on after the block if no valid answer comes, but not if the link is down."""
    try:
        yield
    except LinkDown:
        raise
    except CommError:
        pass
