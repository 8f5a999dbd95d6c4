"""A network with nothing but loopback, for p4p: its search socket binds every interface."""

import ctypes
import fcntl
import os
import socket
import struct
from contextlib import contextmanager

_CLONE_NEWNET, _SIOCSIFFLAGS, _IFF_UP = 0x40000000, 0x8914, 1


@contextmanager
def own_network():
    """Move this thread there, and what it starts meanwhile. Yields False if that is not allowed."""
    libc = ctypes.CDLL(None, use_errno=True)
    home = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    moved = libc.unshare(_CLONE_NEWNET) == 0
    try:
        if moved:
            with socket.socket() as any_socket:
                fcntl.ioctl(any_socket, _SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", _IFF_UP))
        yield moved
    finally:
        assert not moved or libc.setns(home, _CLONE_NEWNET) == 0, os.strerror(ctypes.get_errno())
        os.close(home)
