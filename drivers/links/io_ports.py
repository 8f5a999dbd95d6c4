"""The I/O ports of a PCI card, reached through Linux's sysfs."""

import errno
import fcntl
import os
import re
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from drivers.errors import LinkDown, Refused
from drivers.links.link import Link, Links
from drivers.parameter import Access, Parameter

INDEX = Parameter(
    "index", int, Access.CONFIG, "Which card, from 0 in order of PCI address", 0, low=0, high=9
)
PCI_ADDRESS = Parameter(
    "pci_address", str, Access.CONFIG, "The card's slot, such as 0000:03:00.0, in place of index"
)
SYSFS = Parameter(
    "sysfs", str, Access.CONFIG, "Root of the device tree", "/sys", length=255, path=True
)

LOCKDOWN = "kernel lockdown forbids writing to I/O ports; boot without Secure Boot or lockdown="


@dataclass(frozen=True)
class CardKind:
    name: str
    ids: tuple[int, int, int, int]  # vendor, device, subsystem vendor, subsystem device
    bar: int
    magic_offset: int
    magic: int  # the 32 bits that a working card shows there


class Ports(Protocol):
    """Each access takes microseconds, and raises OSError if the card has gone."""

    def read(self, offset: int, size: int = 1) -> int: ...

    def write(self, offset: int, byte: int) -> None: ...

    def close(self) -> None: ...


class Bus(Protocol):
    def find(self, kind: CardKind) -> list[str]:
        """Return the addresses of such cards, in the order of their indices."""

    def open(self, address: str, bar: int) -> Ports:
        """Take a card's ports for this process alone, or raise `LinkDown` with the reason."""


def bus_name(sysfs: str) -> str:
    return f"pci:{os.path.normpath(sysfs)}"


def bus_for(links: Links, sysfs: str) -> Bus:
    bus: Bus = links.stand_ins.get(bus_name(sysfs)) or SysfsBus(Path(sysfs))
    return bus


def full_address(address: str) -> str:
    """Also take an address as lspci prints it, with no domain."""
    if not re.fullmatch(r"([0-9a-f]{4,8}:)?[0-9a-f]{2}:[0-9a-f]{2}\.[0-7]", address.lower()):
        raise Refused(f"pci_address: {address!r} is not of the form 0000:03:00.0")
    return ("0000:" if address.count(":") == 1 else "") + address.lower()


class _ResourceFile:
    """The kernel turns each unbuffered access of 1, 2 or 4 bytes into one port instruction."""

    def __init__(self, fd: int) -> None:
        self._fd = fd

    def read(self, offset: int, size: int = 1) -> int:
        data = os.pread(self._fd, size, offset)
        if len(data) < size:
            raise OSError(errno.ENXIO, f"there is no port {offset}")
        return int.from_bytes(data, sys.byteorder)

    def write(self, offset: int, byte: int) -> None:
        os.pwrite(self._fd, bytes([byte]), offset)

    def close(self) -> None:
        os.close(self._fd)


class SysfsBus:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._devices = root / "bus/pci/devices"

    def find(self, kind: CardKind) -> list[str]:
        try:
            devices = sorted(self._devices.iterdir())
        except OSError as error:
            raise LinkDown(f"cannot list {self._devices}: {error.strerror}") from None
        names = ("vendor", "device", "subsystem_vendor", "subsystem_device")
        return [
            device.name
            for device in devices
            if all(_text(device / n) == f"{i:#06x}" for n, i in zip(names, kind.ids, strict=True))
        ]

    def open(self, address: str, bar: int) -> Ports:
        device = self._devices / address
        if re.search(r"\[(?!none)", _text(self._root / "kernel/security/lockdown")):
            raise LinkDown(LOCKDOWN)
        if (driver := device / "driver").is_symlink():
            raise LinkDown(f"{address} is in use by the kernel module {driver.readlink().name}")
        path = device / f"resource{bar}"
        try:
            fd = os.open(path, os.O_RDWR)
        except PermissionError:
            raise LinkDown(f"no permission for {path}; give it to this user by udev") from None
        except OSError as error:
            raise LinkDown(f"cannot open {path}: {error.strerror}") from None
        try:
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            os.close(fd)
            raise LinkDown(
                f"{address} is in use by another program, or is configured twice"
            ) from None
        if _text(device / "enable") == "0":
            # Only root may, but the firmware has often switched the ports on already.
            with suppress(OSError):
                (device / "enable").write_text("1")
        return _ResourceFile(fd)


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


class PortLink(Link):
    """One card. `read`, `write` and `require_card` are for use inside an exchange."""

    def __init__(self, name: str, bus: Bus, kind: CardKind, place: int | str) -> None:
        super().__init__(name)
        self.address = ""
        self._bus, self._kind, self._place = bus, kind, place
        self._claimed = False
        self._cards_seen = 0

    @classmethod
    def claim(cls, links: Links, sysfs: str, kind: CardKind, place: int | str) -> "PortLink":
        """Return the link to the card with this index or address, for one controller alone."""
        name = f"{kind.name} card {place}"
        link = links.shared(
            f"{bus_name(sysfs)} {name}", cls, lambda: cls(name, bus_for(links, sysfs), kind, place)
        )
        if link._claimed:
            raise Refused(f"{name} belongs to another controller; give each its own index")
        link._claimed = True
        return link

    async def open(self) -> None:
        # Cards are counted by their ids alone, so that a dead one cannot renumber the others.
        found = self._bus.find(self._kind)
        matches = [a for index, a in enumerate(found) if self._place in (index, a)]
        if not matches:
            raise LinkDown(f"there is no {self.name}; found {', '.join(found) or 'none at all'}")
        if matches[0] != self.address and len(found) < self._cards_seen:
            raise LinkDown(
                f"a card has left the bus, so {self.name} would no longer be {self.address}"
            )
        self.address, self._cards_seen = matches[0], len(found)
        self._ports = self._bus.open(self.address, self._kind.bar)
        if problem := self._problem():
            self._ports.close()
            raise LinkDown(problem)

    def shut(self) -> None:
        self._ports.close()

    def close(self) -> None:
        super().close()
        self._claimed = False

    def read(self, offset: int) -> int:
        try:
            return self._ports.read(offset)
        except OSError as error:
            raise self._down(self._reason(error)) from None

    def write(self, offset: int, byte: int) -> None:
        try:
            self._ports.write(offset, byte)
        except OSError as error:
            raise self._down(self._reason(error)) from None

    def require_card(self) -> None:
        """Call this on reading 0xFF, which is also what ports with no card behind them give."""
        if problem := self._problem():
            raise self._down(problem)

    def _problem(self) -> str:
        try:
            magic = self._ports.read(self._kind.magic_offset, 4)
        except OSError as error:
            return self._reason(error)
        if magic == 0xFFFF_FFFF:
            return f"the ports of {self.address} read 0xFF: the card is dead, or not enabled"
        if magic != self._kind.magic:
            return f"{self.address} is no {self._kind.name}: its magic number is {magic:#010x}"
        return ""

    def _reason(self, error: OSError) -> str:
        # Only root can see the lockdown mode, so others learn of it at their first write.
        return LOCKDOWN if error.errno == errno.EPERM else f"lost {self.name}: {error.strerror}"

    def _down(self, reason: str) -> LinkDown:
        self.lost(reason)
        return LinkDown(reason)
