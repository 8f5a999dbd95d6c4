"""The Channel Access server and links: the only code that touches caproto's internals."""

from ioc.ca.channel import Alarm, Channel, Event, Properties, Putter, Record
from ioc.ca.errors import PutRefused, ServerError
from ioc.ca.group import Group
from ioc.ca.links import PvLinks
from ioc.ca.server import Server

__all__ = [
    "Alarm",
    "Channel",
    "Event",
    "Group",
    "Properties",
    "PutRefused",
    "Putter",
    "PvLinks",
    "Record",
    "Server",
    "ServerError",
]
