import asyncio
import logging
import os
import subprocess
import sys
import tty
from contextlib import closing

import can
import pytest

from drivers.errors import CommError, LinkDown, Refused
from drivers.links.can_bus import BusAddress, CanBus, Frame
from drivers.links.can_ports import BUS_OFF, UNACKNOWLEDGED
from drivers.links.link import Links
from drivers.polling.poller import PollRates
from drivers.polling.supervisor import Supervisor
from drivers.sim.can_wire import CanWire
from drivers.slcan.controller import Slcan

PATIENCE_S = 60


def ask(link, request, reply_id, then=lambda: None, timeout_s=PATIENCE_S):
    async def exchange():
        link.send(request)
        then()
        return await link.receive(lambda frame: frame.id == reply_id, timeout_s)

    return link.transact(exchange, "question", repeatable=False)


def test_urls():
    assert BusAddress.parse("can://socketcan/can0") == BusAddress("socketcan", "can0", 500_000, {})
    address = BusAddress.parse("can://slcan//dev/ttyACM0?bitrate=125000&sleep_after_open=0")
    assert address == BusAddress("slcan", "/dev/ttyACM0", 125_000, {"sleep_after_open": "0"})


@pytest.mark.parametrize(
    "tail", ["", "can0", "/can0", "a/b?c", "a/b?c=1&c=2", "a/b?channel=c", "a/b?bitrate=500k"]
)
def test_a_bad_url_is_named(tail):
    with pytest.raises(Refused, match="can://"):
        BusAddress.parse(f"can://{tail}")


def test_one_bus_is_one_link_with_one_set_of_options():
    links = Links()
    link = CanBus.on(links, "can://virtual/a")
    assert CanBus.on(links, "can://virtual/a?bitrate=500000") is link
    assert CanBus.on(links, "can://virtual/b") is not link
    with pytest.raises(Refused, match="other options"):
        CanBus.on(links, "can://virtual/a?bitrate=125000")


def test_python_can_is_imported_only_when_a_bus_is_opened():
    script = "import sys, drivers.slcan.controller; print('can' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script]) == b"False\n"


async def test_only_the_awaited_frame_is_taken(caplog):
    caplog.set_level(logging.DEBUG, "motorioc.trace")
    with closing(Links()) as links:
        wire, link = CanWire.behind(links, "can://x/y"), CanBus.on(links, "can://x/y")
        with pytest.raises(CommError, match="no reply"):
            await ask(link, Frame(1, b"?"), 2, timeout_s=0.1)
        wire.to_host(Frame(2, b"late"))
        await asyncio.sleep(0.01)
        wire.to_host(Frame(3, b"foreign"), 0.001)
        wire.to_host(Frame(2, b"ours"), 0.002)
        assert (await ask(link, Frame(1, b"?"), 2)).data == b"ours"
    assert "< 002 6f 75 72 73" in caplog.text


async def test_a_controllers_message_follows_the_state_of_the_bus():
    with closing(Links()) as links:
        wire = CanWire.behind(links, "can://x/y")
        supervisor = Supervisor("board", Slcan({"url": "can://x/y"}, links), PollRates(), None)
        supervisor.start()
        for trouble in ("", UNACKNOWLEDGED, BUS_OFF, ""):
            wire.trouble = lambda trouble=trouble: trouble
            await asyncio.sleep(3)
            assert supervisor.message.endswith(trouble or "no reply")
        supervisor.cancel()


@pytest.mark.realtime
async def test_an_interface_with_no_file_descriptor():
    with closing(Links()) as links, can.Bus("threaded", "virtual") as peer:

        def answer():
            peer.send(can.Message(arbitration_id=2, is_remote_frame=True))
            peer.send(can.Message(arbitration_id=2, is_error_frame=True))
            peer.send(can.Message(arbitration_id=2, data=peer.recv(0).data + b"!"))

        link = CanBus.on(links, "can://virtual/threaded")
        assert await ask(link, Frame(1, b"hi"), 2, answer) == Frame(2, b"hi!", True)


@pytest.mark.realtime
async def test_an_adapter_that_talks_nonsense_and_then_vanishes():
    master, slave = os.openpty()
    tty.setraw(slave)
    frame = bytes.fromhex("aa 00000000 01 02000000 2a bb")
    with closing(Links()) as links:
        link = CanBus.on(links, f"can://serial/{os.ttyname(slave)}")
        nonsense = b"junk" + frame[:-1] + b"\0"
        reply = await ask(link, Frame(1, b""), 2, lambda: os.write(master, nonsense + frame))
        assert reply == Frame(2, b"*")
        with pytest.raises(LinkDown, match="lost can://serial/"):
            await ask(link, Frame(1, b""), 2, lambda: os.close(master))
    os.close(slave)


@pytest.mark.realtime
async def test_a_bus_that_cannot_be_opened_says_why(tmp_path):
    for url, why in (
        ("can://nonesuch/0", "Unknown interface"),
        (f"can://serial/{tmp_path}/x", "No such"),
    ):
        with closing(Links()) as links, pytest.raises(LinkDown, match=f"cannot open .*{why}"):
            await ask(CanBus.on(links, url), Frame(1, b""), 2)
