"""The ways to reach a serial line: a device, a raw TCP port, or an RFC 2217 server."""

import errno
import math
import os
import termios
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol
from urllib.parse import parse_qsl, urlsplit

import serial

from drivers.errors import LinkDown, Refused
from drivers.links.blocking import Opener
from drivers.links.rfc2217 import NEGOTIATION_S, Rfc2217Port
from drivers.links.streams import DescriptorPort, OnData, OnLost, TcpPort, cause_of

__all__ = ["LineFormat", "OnData", "OnLost", "Port", "line_name", "port_for"]

NEEDLESS_OPTIONS = {"ign_set_control", "poll_modem", "logging"}  # pyserial's, so people write them


@dataclass(frozen=True)
class LineFormat:
    baud: int
    data_bits: int = 8
    parity: str = "N"
    stop_bits: int = 1

    @property
    def byte_s(self) -> float:
        return (1 + self.data_bits + (self.parity != "N") + self.stop_bits) / self.baud

    def __str__(self) -> str:
        return f"{self.baud} {self.data_bits}{self.parity}{self.stop_bits}"


class Port(Protocol):
    async def open(self, on_data: OnData, on_lost: OnLost) -> None: ...

    def write(self, data: bytes) -> None:
        """Send without blocking. Raises OSError if the port has gone."""

    def close(self) -> None: ...


def line_name(url: str) -> str:
    """Two paths to one device are one line, and so are two spellings of one url."""
    if "://" not in url:
        return os.path.realpath(url)
    scheme, host, number = _split(url)
    return f"{scheme}://{'127.0.0.1' if host == 'localhost' else host}:{number}"


def port_for(url: str, line: LineFormat) -> Port:
    if "://" not in url:
        return DevicePort(url, line)
    scheme, host, number = _split(url)
    connection = TcpPort(host, number)
    return connection if scheme == "socket" else Rfc2217Port(connection, line, _negotiation_s(url))


def _split(url: str) -> tuple[str, str, int]:
    try:
        parts = urlsplit(url)
        host, number = parts.hostname, parts.port
        (host or "").encode("idna")  # as a look-up will
    except ValueError as error:
        raise Refused(f"{url} is not a valid url: {error}") from None
    if parts.scheme not in ("socket", "rfc2217") or not host or not number:
        raise Refused(f"{url} is not a device path, socket://HOST:PORT or rfc2217://HOST:PORT")
    return parts.scheme, host, number


def _negotiation_s(url: str) -> float:
    options = dict(parse_qsl(urlsplit(url).query, keep_blank_values=True))
    if unknown := options.keys() - NEEDLESS_OPTIONS - {"timeout"}:
        raise Refused(f"{url}: there is no option {min(unknown)}, only timeout=SECONDS")
    with suppress(ValueError):
        if 0 < (seconds := float(options.get("timeout", NEGOTIATION_S))) < math.inf:
            return seconds
    raise Refused(f"{url}: timeout is in seconds, above 0")


class DevicePort(DescriptorPort):
    _end_means = "the device has gone, or another program reads it"

    def __init__(self, path: str, line: LineFormat) -> None:
        self._opener = Opener(f"opening {path}", lambda: _open_device(path, line), _close_device)

    async def open(self, on_data: OnData, on_lost: OnLost) -> None:
        self._serial = await self._opener.open()
        self._watch(self._serial.fileno(), on_data, on_lost)

    def close(self) -> None:
        super().close()
        self._opener.close(self._serial)


def _open_device(path: str, line: LineFormat) -> serial.Serial:
    if os.path.realpath(path).startswith("/dev/pts/"):
        line = LineFormat(line.baud)  # a pty knows only 8N1, and refuses a second try at more
    try:
        port = serial.Serial(
            path, line.baud, line.data_bits, line.parity, line.stop_bits, 0, exclusive=True
        )
    except (OSError, ValueError, termios.error) as error:
        if getattr(error, "errno", None) in (errno.EWOULDBLOCK, errno.EBUSY):
            raise LinkDown(f"{path} is in use by another program") from None
        raise LinkDown(f"cannot open {path}: {cause_of(error)}") from None
    with suppress(OSError, ValueError, NotImplementedError):
        port.set_low_latency_mode(True)  # USB adapters hold bytes for 16 ms otherwise
    if line.parity != "N":
        # pyserial leaves parity unchecked; this turns a bad character into NUL.
        with suppress(termios.error):
            settings = termios.tcgetattr(port.fileno())
            settings[0] = settings[0] & ~termios.IGNPAR | termios.INPCK
            termios.tcsetattr(port.fileno(), termios.TCSANOW, settings)
    return port


def _close_device(port: serial.Serial) -> None:
    with suppress(termios.error):
        port.reset_output_buffer()  # or closing waits for a dead line to drain
    port.close()
