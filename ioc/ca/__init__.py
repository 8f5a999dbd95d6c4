"""Channel Access: the server, and the client that reaches other IOCs."""

from ioc.ca.server import Server
from ioc.channels.links import PvLinks

__all__ = ["PvLinks", "Server"]
