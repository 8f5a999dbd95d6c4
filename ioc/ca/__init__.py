"""Channel Access: the server, and the client that reaches other IOCs."""

from ioc.ca.links import PvLinks
from ioc.ca.server import Server

__all__ = ["PvLinks", "Server"]
