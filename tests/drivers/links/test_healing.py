"""Every kind of peer fails in every way. The link says why, and comes back."""

import asyncio
import logging
import os
import socket
import threading
from contextlib import AsyncExitStack, closing
from pathlib import Path

import can
import pytest

from drivers.errors import CommError, LinkDown, Refused
from drivers.links import blocking, can_adapter, socketcand
from drivers.links import link as link_module
from drivers.links.can_bus import CanBus, Frame
from drivers.links.link import Links
from ioc.cli.logs import start_logging
from tests.drivers.links.peers import (
    PATIENCE_S,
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

every_server = pytest.mark.parametrize("kind", [RawServer, Rfc2217, Socketcand])


@pytest.fixture
def links():
    with closing(Links()) as links:
        yield links


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(link_module, "HUNG_AFTER_S", (0.2, 0.2))


def descriptors():
    return len(list(Path("/proc/self/fd").iterdir()))


@every_server
@pytest.mark.parametrize(("how", "words"), [("hang_up", "closed by"), ("reset", "reset by")])
async def test_a_server_that_drops_us_is_reopened_and_nothing_leaks(kind, how, words, links):
    async with running(kind()) as peer:
        link, before = link_to(links, peer.url), (descriptors(), set(threading.enumerate()))

        def drop():
            peer.on_request = getattr(peer, how)

        for _ in range(2):
            await ask_until_answered(link)
            with pytest.raises(LinkDown, match=f"lost .*{words}"):
                await ask(link, then=drop)
        assert await ask_until_answered(link) == b"hi"
        link.close()
        await until(lambda: descriptors() <= before[0] and set(threading.enumerate()) <= before[1])


@every_server
async def test_a_connection_that_goes_mute_is_replaced(kind, links, impatient):
    async with running(kind()) as peer:
        link = link_to(links, peer.url)
        await ask(link)
        peer.hang()
        with pytest.raises(CommError, match="no reply"):
            await ask(link, 0.05)
        assert await ask_until_answered(link) == b"hi"
        await until(lambda: len(peer.clients) == 1)
        link.close()


@pytest.mark.parametrize("acknowledges", [True, False])
async def test_a_lawicel_adapter_that_resets_is_opened_again(acknowledges, links, impatient):
    async with running(Lawicel(acknowledges)) as adapter:
        link = link_to(links, adapter.url)
        await ask(link)
        adapter.is_open = False
        assert await ask_until_answered(link) == b"hi"
        link.close()


async def test_a_lawicel_adapter_that_refuses_frames_is_named(links):
    async with running(Lawicel()) as adapter:
        link = link_to(links, adapter.url)
        await ask(link)
        adapter.is_open = False
        with pytest.raises(LinkDown, match="the adapter refuses frames"):
            await ask(link, then=lambda: [link.send(Frame(1, b"")) for _ in range(2)])


@pytest.mark.parametrize("url", ["can://slcan/{}?sleep_after_open=0", "can://serial/{}"])
async def test_an_adapter_that_takes_nothing_does_not_block_the_loop(url, links):
    async with running(Lawicel()) as adapter:
        asyncio.get_running_loop().remove_reader(adapter.near)
        link = link_to(links, url.format(adapter.path))
        with pytest.raises(CommError, match="takes no more frames"):
            await ask(link, then=lambda: [link.send(Frame(1, b"12345678")) for _ in range(10**5)])
        link.close()


async def test_no_socketcand_server_is_one_error_and_no_log(links, caplog):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(LinkDown, match=r"cannot reach 127.0.0.1:\d+: Connection refused"):
            await ask(link_to(links, Socketcand.template.format(deaf.getsockname()[1])))
    assert not caplog.records


def test_a_library_says_each_thing_once(monkeypatch):
    records, handler = [], logging.Handler()
    handler.emit = records.append
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.getLogger("motorioc"), "level", logging.NOTSET)
    start_logging(False, handler)
    for name in ("can.interfaces.socketcan", "motorioc"):
        for number in range(1000):
            logging.getLogger(name).error("complaint %d", number)
    assert len(records) == 1 + 1000


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [(Rfc2217, "?timeout=0.1", "hung, or a raw port"), (Socketcand, "", "no greeting")],
)
async def test_a_mute_server_is_given_up_and_let_go(kind, options, words, links, monkeypatch):
    monkeypatch.setattr(socketcand, "ANSWER_S", 0.1)
    async with running(kind(mute=True)) as peer:
        with pytest.raises(LinkDown, match=words):
            await ask(link_to(links, peer.url + options))
        await until(lambda: peer.connections and not peer.clients)


@every_server
async def test_a_server_that_turns_us_away_is_quoted(kind, links):
    async with running(kind(farewell=b"Port already in use\r\n")) as peer:
        with pytest.raises(LinkDown, match="Port already in use"):
            await ask(link_to(links, peer.url))


async def test_a_channel_that_socketcand_lacks_is_named(links):
    async with running(Socketcand()) as peer:
        with pytest.raises(LinkDown, match="socketcand refuses can7"):
            await ask(link_to(links, peer.url.replace("can0", "can7")))


@pytest.mark.parametrize("options", ["", "?host=a", "?port=1", "?host=a&port=x", "?host=a&port=0"])
def test_socketcand_needs_its_server(options, links):
    with pytest.raises(Refused, match="host=HOST&port=PORT"):
        link_to(links, f"can://socketcand/can0{options}")


async def test_socketcand_frames_survive_damage_and_being_cut_anywhere(links):
    async with running(Socketcand()) as peer:
        link = link_to(links, peer.url)
        await ask(link)
        stream = b"\xff>< frame 1G 1.0 00 >< >< frame 0000012A 1.5 00FF >"

        async def trickle():
            for byte in stream:
                peer.tell(bytes([byte]))
                await asyncio.sleep(0.001)

        heard = link.transact(lambda: link.receive(bool, PATIENCE_S), "listen")
        assert (await asyncio.gather(heard, trickle()))[0] == Frame(0x12A, b"\0\xff", True)
        link.close()


async def test_rfc2217_opens_a_port_with_no_modem_lines(links):
    peer = Rfc2217()
    peer.censor = lambda data: b"" if data.startswith(b"\xff\xfa\x2c\x69") else data
    async with running(peer):
        assert await ask(link_to(links, peer.url)) == b"hi"
        links.close()


async def test_rfc2217_names_a_setting_that_the_server_does_not_take(links):
    peer = Rfc2217()
    peer.censor = lambda data: data.replace((19200).to_bytes(4), (9600).to_bytes(4))
    async with running(peer):
        with pytest.raises(LinkDown, match="refuses the baud rate of 19200 8N1"):
            await ask(link_to(links, peer.url))


async def test_rfc2217_passes_over_commands_that_are_cut_anywhere(links):
    async with running(Rfc2217()) as peer:
        link = link_to(links, peer.url)
        await ask(link)
        for byte in b"a\xff\xfa\x2c\x6b\xff\xff\xff\xf0\xff\xff\xff\xf1\xff\xfd\x18b":
            peer.tell(bytes([byte]))
            await asyncio.sleep(0.001)
        assert await link.read(lambda got: got.find(b"b") + 1 or None, PATIENCE_S) == b"a\xffb"
        link.close()


async def test_a_healthy_port_does_not_wait_behind_mute_servers(links):
    async with AsyncExitStack() as stack:
        mute = [await stack.enter_async_context(running(Rfc2217(mute=True))) for _ in range(40)]
        waiting = [asyncio.create_task(ask(link_to(links, f"{p.url}?timeout=99"))) for p in mute]
        await until(lambda: all(peer.clients for peer in mute))
        for healthy in (RawServer(), Rfc2217(), Lawicel()):
            await stack.enter_async_context(running(healthy))
            assert await ask(link_to(links, healthy.url)) == b"hi"
        assert not any(task.done() for task in waiting)
        links.close()


async def test_an_open_that_hangs_is_reported_and_costs_one_thread(links, monkeypatch):
    monkeypatch.setattr(blocking, "OPEN_TIMEOUT_S", 0.05)
    calls, unstuck, look_up = [], threading.Event(), socket.getaddrinfo

    def slow(*arguments, **options):
        calls.append(unstuck.wait(PATIENCE_S))
        return look_up(*arguments, **options)

    async with running(RawServer()) as peer:
        monkeypatch.setattr(socket, "getaddrinfo", slow)
        link = link_to(links, peer.url)
        for _ in range(2):
            await link.back_off()
            with pytest.raises(LinkDown, match=r"looking up 127\.0\.0\.1 has not ended"):
                await ask(link)
        unstuck.set()
        await link.back_off()
        monkeypatch.setattr(blocking, "OPEN_TIMEOUT_S", PATIENCE_S)
        assert (await ask(link), calls) == (b"hi", [True])
        link.close()


async def test_an_adapter_that_is_closed_while_it_opens_is_let_go(links):
    async with running(Lawicel()) as adapter:
        link = link_to(links, adapter.url)
        opening = asyncio.create_task(ask(link))
        await until(lambda: link._port._opener._opening or opening.done())
        link.close()
        assert await ask(link) == b"hi"
        link.close()
        await until(lambda: not adapter.is_open)


async def test_a_reader_thread_ends_with_its_adapter(links, monkeypatch):
    def unplugged(*_, **__):
        raise can.CanOperationError("the device has gone")

    monkeypatch.setattr("can.interfaces.virtual.VirtualBus._recv_internal", unplugged)
    async with asyncio.timeout(PATIENCE_S):
        with pytest.raises(LinkDown, match="the device has gone"):
            await ask(link_to(links, "can://virtual/gone"))
        await until(lambda: not any("virtual/gone" in t.name for t in threading.enumerate()))


async def complains(link, words):
    async with asyncio.timeout(PATIENCE_S):
        while True:
            with pytest.raises(CommError) as error:
                await ask(link, 0.02)
            if words in str(error.value):
                return


@pytest.mark.parametrize(
    ("error", "words"), [(0x40, "bus-off"), (0x20, "no node acknowledges"), (0x88, "errors on")]
)
async def test_an_error_frame_explains_the_silence_until_a_frame_is_heard(error, words, links):
    with can.Bus("troubled", "virtual") as peer:
        link = link_to(links, "can://virtual/troubled")
        await complains(link, "no reply")
        peer.send(can.Message(arbitration_id=error, is_error_frame=True))
        await complains(link, words)
        peer.send(can.Message(arbitration_id=99))
        await complains(link, "no reply")


async def test_bus_off_behind_socketcand_is_named(links):
    async with running(Socketcand()) as peer:
        link, peer.bus_off = link_to(links, peer.url), True
        await complains(link, "bus-off")
        peer.bus_off = False
        assert await ask(link) == b"hi"
        link.close()


async def test_socketcan_that_was_bus_off_before_we_came_is_named(links, monkeypatch, tmp_path):
    channel, bus = f"can{os.getpid()}", can.Bus
    monkeypatch.setattr(can, "Bus", lambda *_, **__: bus(channel, "virtual"))
    monkeypatch.setattr(can_adapter, "NETWORK_DEVICES", tmp_path)
    (tmp_path / channel).mkdir()
    link = CanBus.on(links, f"can://socketcan/{channel}")
    for carrier, words in (("0\n", "bus-off"), ("1\n", "no reply")):
        (tmp_path / channel / "carrier").write_text(carrier)
        await complains(link, words)
