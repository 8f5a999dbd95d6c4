class PutRefused(Exception):
    """Fails one put with this text. It raises no alarm and logs no traceback."""


class ServerError(Exception):
    """The server cannot start; the text says why."""
