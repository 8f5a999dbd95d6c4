"""This host's broadcast addresses, which the standard library cannot list."""

import ctypes
import socket
import sys

_UP, _BROADCAST, _LOOPBACK, _POINT_TO_POINT = 0x1, 0x2, 0x8, 0x10


class _Interface(ctypes.Structure):
    """struct ifaddrs"""


_Interface._fields_ = [
    ("next", ctypes.POINTER(_Interface)),
    ("name", ctypes.c_char_p),
    ("flags", ctypes.c_uint),
    ("address", ctypes.c_void_p),
    ("netmask", ctypes.c_void_p),
    ("broadcast", ctypes.c_void_p),
]


def broadcast_addresses() -> dict[str, str]:
    """Each IPv4 address that is up, but for loopback, with its broadcast or peer address."""
    libc = ctypes.CDLL(None, use_errno=True)
    first = ctypes.POINTER(_Interface)()
    if libc.getifaddrs(ctypes.byref(first)):
        raise OSError(ctypes.get_errno(), "cannot list the network interfaces")
    found, pointer = {}, first
    while pointer:
        entry = pointer.contents
        address, broadcast = _ipv4(entry.address), _ipv4(entry.broadcast)
        is_up = entry.flags & (_UP | _LOOPBACK) == _UP
        if is_up and entry.flags & (_BROADCAST | _POINT_TO_POINT) and address and broadcast:
            found[address] = broadcast
        pointer = entry.next
    libc.freeifaddrs(first)
    return found


def _ipv4(sockaddr: int | None) -> str | None:
    if not sockaddr:
        return None
    data = ctypes.string_at(sockaddr, 8)
    # The BSDs start with a length byte.
    family = int.from_bytes(data[:2], sys.byteorder) if sys.platform == "linux" else data[1]
    return socket.inet_ntoa(data[4:]) if family == socket.AF_INET and any(data[4:]) else None
