"""Keep our other programs on this host off a link, by whatever name they know it."""

import errno
import fcntl
import hashlib
import ipaddress
import os
import socket
from contextlib import ExitStack

from drivers.errors import LinkDown

LONGEST_KEY = 90  # the kernel allows 107 bytes


class Claims(ExitStack):
    """Held until closed, or until the program ends in any way."""

    def name(self, key: str, what: str) -> None:
        """Claim something that has no lock of its own."""
        if len(key.encode()) > LONGEST_KEY:
            key = hashlib.sha256(key.encode()).hexdigest()
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0motorioc:{key}")
        except OSError as error:
            claim.close()
            if error.errno != errno.EADDRINUSE:
                raise
            raise LinkDown(f"{what} is in use by another program, or by another name") from None
        self.enter_context(claim)

    def device(self, path: str) -> None:
        """Take the lock that pyserial takes for an exclusive port, and change no setting."""
        descriptor = os.open(path, os.O_RDWR | os.O_NONBLOCK | os.O_NOCTTY)
        self.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise LinkDown(f"{path} is in use by another program") from None


def endpoint(host: str, port: int) -> str:
    """The one spelling of a numeric address."""
    address = ipaddress.ip_address(host)
    address = getattr(address, "ipv4_mapped", None) or address
    if address.is_unspecified:
        address = ipaddress.ip_address("127.0.0.1" if address.version == 4 else "::1")
    return f"{address}:{port}"
