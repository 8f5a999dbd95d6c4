"""What every way to reach a CAN bus has in common."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntFlag
from typing import NamedTuple, Protocol
from urllib.parse import parse_qsl

from drivers.errors import Refused
from drivers.links.claims import Claims
from drivers.links.streams import OnLost

SCHEME = "can://"
DEFAULT_BITRATE = 500_000


class Frame(NamedTuple):
    id: int
    data: bytes
    extended: bool = False  # a 29-bit identifier, not an 11-bit one


OnFrame = Callable[[Frame], None]


def is_can(url: str) -> bool:
    return url.startswith(SCHEME)


@dataclass(frozen=True)
class BusAddress:
    """What `can://INTERFACE/CHANNEL?OPTION=VALUE&...` says."""

    interface: str
    channel: str
    bitrate: int
    options: dict[str, str]

    @classmethod
    def parse(cls, url: str) -> "BusAddress":
        place, _, query = url.removeprefix(SCHEME).partition("?")
        interface, _, channel = place.partition("/")
        if not is_can(url) or not interface or not channel:
            raise Refused(f"{url} is not can://INTERFACE/CHANNEL, such as can://socketcan/can0")
        try:
            pairs = parse_qsl(query, keep_blank_values=True, strict_parsing=True)
        except ValueError:
            raise Refused(f"{url}: options are written ?NAME=VALUE&NAME=VALUE") from None
        options = dict(pairs)
        if len(options) < len(pairs) or options.keys() & {"interface", "channel"}:
            raise Refused(f"{url} gives an option twice")
        bitrate = options.pop("bitrate", str(DEFAULT_BITRATE))
        if not bitrate.isdecimal() or not int(bitrate):
            raise Refused(f"{url}: bitrate is in bit/s, such as {DEFAULT_BITRATE}")
        return cls(interface, channel, int(bitrate), options)

    @property
    def name(self) -> str:
        name = f"{SCHEME}{self.interface}/{self.channel}"
        if self.interface == "socketcand":  # every server has its own can0
            return f"{name} on {self.options.get('host')}:{self.options.get('port')}"
        return name

    def resolved(self) -> "BusAddress":
        """The same for two paths to one adapter."""
        is_path = self.channel.startswith("/")
        return replace(self, channel=os.path.realpath(self.channel)) if is_path else self


class BusError(IntFlag):
    """The identifier of one of Linux's error frames."""

    NO_ACKNOWLEDGEMENT = 0x20
    BUS_OFF = 0x40
    RESTARTED = 0x100


BUS_OFF = "the adapter is bus-off; check the wiring, the terminators and the bit rate"
BUS_ERRORS = "there are errors on the bus; check the wiring, the terminators and the bit rate"
UNACKNOWLEDGED = "no node acknowledges; check the cable, the power and the bit rate"


def trouble_after(error: int, before: str) -> str:
    """What is wrong with a bus once it has reported `error`."""
    if error & BusError.BUS_OFF:
        return BUS_OFF
    if error & BusError.RESTARTED:
        return BUS_ERRORS
    if before == BUS_OFF:
        return before
    return UNACKNOWLEDGED if error & BusError.NO_ACKNOWLEDGEMENT else BUS_ERRORS


class SenderClaims(Claims):
    """On a bus that programs can share, each identifier has one sender.

    A reply does not name its request, so two would take each other's.
    """

    def __init__(self, key: str, name: str) -> None:
        super().__init__()
        self._key, self._name = key, name
        self._ours: set[tuple[int, bool]] = set()

    def cover(self, frame: Frame) -> None:
        if (frame.id, frame.extended) not in self._ours:
            what = f"identifier {frame.id:#x} of {self._name}"
            self.name(f"{self._key}#{frame.id:0{8 if frame.extended else 3}x}", what)
            self._ours.add((frame.id, frame.extended))


class CanPort(Protocol):
    async def open(self, on_frame: OnFrame, on_lost: OnLost) -> None: ...

    def send(self, frame: Frame) -> None:
        """Queue a frame. Raises CommError if the adapter does not take it."""

    def withdraw(self) -> None:
        """Drop frames that still wait for the bus, if the adapter can."""

    def trouble(self) -> str:
        """What is known to be wrong with the bus, if anything."""

    def close(self) -> None: ...
