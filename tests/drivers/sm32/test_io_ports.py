"""The port link, against a stand-in device tree."""

import asyncio
import errno
import os
import shutil

import pytest

from drivers.contract import CommError, LinkDown
from drivers.links.io_ports import PortLink
from drivers.links.link import Links
from drivers.sm32.controller import Sm32
from drivers.sm32.protocol import KIND

FIRST, SECOND = "0000:03:00.0", "0000:0a:01.0"


def add_device(root, address, subsystem="0x2337", magic=b"23MS"):
    device = root / "bus/pci/devices" / address
    device.mkdir(parents=True)
    files = {"vendor": "0x10b5", "device": "0x9030", "subsystem_vendor": "0x10b5"}
    for name, text in (files | {"subsystem_device": subsystem, "enable": "0"}).items():
        (device / name).write_text(text + "\n")
    (device / "resource3").write_bytes(bytes(28) + magic)
    return device


async def poke(root, place, links=None):
    """Open a card, and write and read one port."""
    own = Links()
    link = PortLink.claim(links or own, str(root), KIND, place)

    async def exchange():
        link.write(5, 0x42)
        return link.read(31)

    try:
        return await link.transact(exchange, "poke")
    finally:
        own.close()


@pytest.mark.parametrize("place", [1, SECOND])
async def test_a_card_is_chosen_by_index_or_address(tmp_path, place):
    second = add_device(tmp_path, SECOND)
    other = add_device(tmp_path, "0000:01:00.0", subsystem="0x9030")
    dead = add_device(tmp_path, FIRST, magic=b"\xff" * 4)
    assert await poke(tmp_path, place) == ord("S")
    assert [(d / "resource3").read_bytes()[5] for d in (other, dead, second)] == [0, 0, 0x42]
    assert [(d / "enable").read_text().strip() for d in (other, dead, second)] == ["0", "0", "1"]


async def test_a_missing_card(tmp_path):
    with pytest.raises(LinkDown, match="cannot list"):
        await poke(tmp_path, 0)
    add_device(tmp_path, SECOND, subsystem="0x0001")
    with pytest.raises(LinkDown, match="no SM32 card 0; found none at all"):
        await poke(tmp_path, 0)
    add_device(tmp_path, FIRST)
    with pytest.raises(LinkDown, match=f"no SM32 card {SECOND}; found {FIRST}"):
        await poke(tmp_path, SECOND)


@pytest.mark.parametrize(
    ("magic", "why"),
    [(b"\xff" * 4, "dead, or not enabled"), (b"03MS", "0x534d3330"), (b"", "no port 28")],
)
async def test_nothing_is_written_without_the_magic_number(tmp_path, magic, why):
    device = add_device(tmp_path, FIRST, magic=magic)
    with pytest.raises(LinkDown, match=why):
        await poke(tmp_path, 0)
    assert (device / "resource3").read_bytes() == bytes(28) + magic


def failing(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize(
    ("call", "number", "why"),
    [
        ("open", errno.EACCES, r"no permission for .*resource3"),
        ("open", errno.ENOENT, r"cannot open .*resource3"),
        ("pwrite", errno.EPERM, "kernel lockdown"),
        ("pwrite", errno.ENODEV, "lost SM32 card 0: No such device"),
    ],
)
async def test_each_refusal_has_its_own_message(tmp_path, monkeypatch, call, number, why):
    add_device(tmp_path, FIRST)
    with monkeypatch.context() as patch:
        patch.setattr(os, call, failing(number))  # file modes would not stop root
        with pytest.raises(LinkDown, match=why):
            await poke(tmp_path, 0)


async def test_lockdown_is_seen_before_any_write(tmp_path):
    add_device(tmp_path, FIRST)
    mode = tmp_path / "kernel/security/lockdown"
    mode.parent.mkdir(parents=True)
    mode.write_text("none [integrity] confidentiality\n")
    with pytest.raises(LinkDown, match="kernel lockdown"):
        await poke(tmp_path, 0)
    mode.write_text("[none] integrity confidentiality\n")
    assert await poke(tmp_path, 0)


async def test_a_card_has_one_user(tmp_path):
    device, links = add_device(tmp_path, FIRST), Links()
    await poke(tmp_path, 0, links)
    with pytest.raises(LinkDown, match="in use by another program"):
        await poke(tmp_path, FIRST)
    links.close()
    assert await poke(tmp_path, FIRST)
    (device / "driver").symlink_to("../../drivers/sm32_kmodule")
    with pytest.raises(LinkDown, match="kernel module sm32_kmodule"):
        await poke(tmp_path, FIRST)


async def test_the_driver_goes_through_the_file_a_byte_at_a_time(tmp_path, monkeypatch):
    ports, links = add_device(tmp_path, FIRST) / "resource3", Links()
    card = Sm32({"sysfs": str(tmp_path), "pci_address": "03:00.0"}, links)
    ports.write_bytes(bytes(4) + b"\x06\x04" + bytes(22) + b"23MS")
    assert await card.identify() == f"SM32 1.030 at {FIRST}"

    written, pwrite = [], os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda *a: written.append(a[1:]) or pwrite(*a))
    await card.console("2 mcU 60")
    assert written == [(b"<", 12), (b"\0", 13), (b"\0", 14), (b"\0", 15), (b"\5", 10), (b"\5", 11)]

    ports.write_bytes(b"\xff" * 32)
    with pytest.raises(LinkDown, match="read 0xFF"):
        await card.identify()
    ports.write_bytes(bytes(28) + b"23MS")
    await asyncio.sleep(1)
    assert await card.identify()
    links.close()


async def test_a_card_that_leaves_the_bus_does_not_pass_its_index_on(tmp_path):
    first, second, links = add_device(tmp_path, FIRST), add_device(tmp_path, SECOND), Links()
    card = Sm32({"sysfs": str(tmp_path)}, links)
    await card.identify()
    (first / "resource3").write_bytes(b"")
    shutil.rmtree(first)
    for why in ("lost SM32 card 0", f"would no longer be {FIRST}"):
        with pytest.raises(LinkDown, match=why):
            await card.identify()
        await asyncio.sleep(1)
    assert (second / "resource3").read_bytes() == bytes(28) + b"23MS"
    add_device(tmp_path, FIRST)
    assert FIRST in await card.identify()
    links.close()


async def test_probe(tmp_path):
    tree = {"sysfs": str(tmp_path)}
    add_device(tmp_path, FIRST, magic=bytes(4))
    with pytest.raises(CommError, match=f"{FIRST} cannot be read"):
        await Sm32.probe(tree, Links(), lambda *_: None)
    add_device(tmp_path, SECOND)
    [found] = await Sm32.probe(tree, Links(), lambda *_: None)
    assert (found.settings, found.channels) == (tree | {"pci_address": SECOND}, (0, 1, 2))
