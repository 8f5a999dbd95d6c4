class PutRefused(Exception):
    """Fails one put with ECA_PUTFAIL and this text. It raises no alarm and logs no traceback."""


class ServerError(Exception):
    """The server cannot start; the text says why."""


class ProtocolError(Exception):
    """A client sent what no sound client would, and loses its connection."""
