class PutRefused(Exception):
    """Fails one put with this text. It raises no alarm and logs no traceback."""


class Disconnected(ConnectionError):
    """A PV cannot be reached, or was lost. A put that was under way may or may not have acted."""


class ServerError(Exception):
    """The server cannot start; the text says why."""
