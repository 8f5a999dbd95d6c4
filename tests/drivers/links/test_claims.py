"""A second program of ours is kept off a link, whatever it calls it."""

import asyncio
import os
import sys
from contextlib import closing

import can
import pytest

from drivers.errors import CommError, LinkDown
from drivers.links.link import Links
from tests.drivers.links.peers import (
    Lawicel,
    RawServer,
    Rfc2217,
    Socketcand,
    ask,
    ask_until_answered,
    link_to,
    running,
    until,
)

pytestmark = pytest.mark.realtime


async def is_refused(url):
    with closing(Links()) as others, pytest.raises(LinkDown, match="in use by another program"):
        await ask(link_to(others, url))


@pytest.mark.parametrize("kind", [RawServer, Rfc2217, Socketcand])
@pytest.mark.parametrize("alias", ["localhost", "127.1"])
async def test_a_server_under_another_name(kind, alias):
    async with running(kind()) as peer:
        with closing(Links()) as links:
            link = link_to(links, peer.url)
            await ask(link)
            await is_refused(peer.url.replace("127.0.0.1", alias))
            assert await ask(link) == b"hi"
            assert peer.answers == 2
            assert peer.connections == 1 or kind is Socketcand


async def test_a_terminal_server_as_a_can_adapter():
    async with running(RawServer()) as peer:
        with closing(Links()) as links:
            await ask(link_to(links, peer.url))
            await is_refused(f"can://slcan/{peer.url}?sleep_after_open=0")


@pytest.mark.parametrize("url", ["can://slcan/{}", "can://slcan/{}@9600", "can://serial/{}", "{}"])
async def test_a_can_adapter_under_another_name(url, tmp_path):
    async with running(Lawicel()) as adapter:
        (tmp_path / "alias").symlink_to(adapter.path)
        with closing(Links()) as links:
            link = link_to(links, adapter.url)
            await ask(link)
            adapter.commands.clear()
            await is_refused(url.format(tmp_path / "alias"))
            assert await ask(link) == b"hi"
            assert adapter.commands == [b"t00126869"]
        with closing(Links()) as links:
            assert await ask_until_answered(link_to(links, adapter.url)) == b"hi"


async def test_an_adapter_that_is_no_device_file(monkeypatch):
    bus, url = can.Bus, f"can://pcan/PCAN_USBBUS{os.getpid()}"
    monkeypatch.setattr(can, "Bus", lambda *_, **__: bus("vendor", "virtual"))
    with closing(Links()) as links:
        with pytest.raises(CommError, match="no reply"):
            await ask(link_to(links, url), 0.01)
        await is_refused(f"{url}?bitrate=125000")


async def test_two_programs_share_a_bus_if_they_talk_to_different_boards():
    async with running(Socketcand()) as peer:
        with closing(Links()) as links, closing(Links()) as others:
            assert await ask(link_to(links, peer.url), identifier=1) == b"hi"
            assert await ask(link_to(others, peer.url), identifier=5) == b"hi"


def test_one_program_knows_one_bus_from_two(tmp_path):
    links, server = Links(), Socketcand.template
    (tmp_path / "alias").symlink_to(tmp_path / "tty")
    adapter = link_to(links, f"can://slcan/{tmp_path}/tty")
    assert link_to(links, f"can://slcan/{tmp_path}/alias") is adapter
    assert link_to(links, server.format(1)) is not link_to(links, server.format(2))


async def console(*arguments):
    command = sys.executable, "-m", "ioc", "console", *arguments
    return await asyncio.create_subprocess_exec(*command, stdin=-1, stdout=-1, stderr=-1)


async def test_the_console_is_refused_an_adapter_in_use():
    async with running(Lawicel()) as adapter:
        with closing(Links()) as links:
            link = link_to(links, adapter.url)
            await ask(link)
            child = await console("slcan", adapter.url, "-c", "rp")
            assert b"in use by another program" in (await child.communicate())[1]
            assert (child.returncode, await ask(link)) == (1, b"hi")


async def test_the_console_reconnects_if_it_was_dropped_at_the_prompt():
    async with running(RawServer()) as peer:
        peer.repeat = lambda _: b"V0\r"
        child = await console("smc30", peer.url, "--set", "timeout_s=1")
        child.stdin.write(b"V1\n")
        await child.stdout.readline()
        peer.hang_up()
        await until(lambda: not peer.clients)
        assert (await child.communicate(b"V1\n"))[1] == b""
        assert peer.connections == 2
