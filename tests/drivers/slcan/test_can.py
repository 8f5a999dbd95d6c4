import asyncio
import os
import random
import sys
import tty
from contextlib import closing, contextmanager, suppress

import pytest

from drivers.contract import CommError
from drivers.links.can_bus import Frame
from drivers.links.link import Links
from drivers.slcan.controller import Slcan
from drivers.testing.steps import go, persist
from tests.drivers.rig import Rig
from tests.drivers.slcan.helpers import FAST, board, neighbour, obeyed
from tests.drivers.slcan.pairs import AXIS

TWO_BOARDS = """
import asyncio, sys
from drivers import clock
from drivers.links.link import Links
from drivers.slcan.controller import Slcan

async def main(url):
    links, opened = Links(), asyncio.Event()
    device = Slcan.simulate({"url": url}, links)
    Slcan.simulate({"url": url, "input_id": 0x12345, "output_id": 9, "extended_ids": True}, links)
    serving = asyncio.create_task(device.bus.serve(url, opened))
    await opened.wait()
    print("ready", flush=True)
    await asyncio.to_thread(sys.stdin.read)
    print(*(board.stages[0].position for board in device.bus.devices), flush=True)

clock.run(main(sys.argv[1]))
"""


async def test_boards_share_a_bus_with_foreign_traffic():
    async with board("can") as r:
        long_ids = await neighbour(r, input_id=0x100, output_id=0x101, extended_ids=True)
        third = await neighbour(r, input_id=0x200, output_id=0x201)

        async def chatter():
            false_position = bytes([8, 0, 0, 0, 0, 99])
            while True:
                for frame in (Frame(0x181, false_position), Frame(0x101, false_position[:5])):
                    r.device.bus.to_host(frame)
                await asyncio.sleep(0.001)

        foreign = asyncio.create_task(chatter())
        ends = await asyncio.gather(go(r, 100), go(long_ids, -200), go(third, 300))
        foreign.cancel()
        assert [status.position for status in ends] == [100, -200, 300]
        assert [x.stage.position for x in (r, long_ids, third)] == [100, -200, 300]
        assert r.controller.link.health.errors == 0


@pytest.mark.parametrize("late_s", [0.11, 0.3])
async def test_late_replies_are_not_mistaken(late_s):
    rng = random.Random(2)
    async with board("can") as r:
        faults = r.device.faults
        faults.loss_rate, faults.late_rate, faults.duplicate_rate = 0.1, 0.2, 0.05
        faults.late_s = late_s
        for _ in range(60):
            target = rng.randint(-30, 30)
            with suppress(CommError):
                await r.axis.move(target, FAST)
                assert (await persist(r.rest)).position == target
            status = await persist(r.rest)
            assert (status.position, status.fault) == (r.stage.position, "")
        assert "mr" not in obeyed(r)


async def test_a_late_acknowledgement_does_not_pass_for_that_of_the_next_move():
    async with board("can") as r:
        await go(r, 1)
        faults = r.device.faults
        faults.late_rate = 1
        asyncio.get_running_loop().call_later(0.001, setattr, faults, "late_rate", 0)
        await go(r, 2)
        await asyncio.sleep(0.15)
        faults.unplugged = True
        asyncio.get_running_loop().call_later(0.001, setattr, faults, "unplugged", False)
        assert (await go(r, 50)).position == 50


@contextmanager
def null_modem():
    """Two ptys, each of which hears what the other is sent."""
    loop, pairs = asyncio.get_running_loop(), [os.openpty() for _ in range(2)]
    for (master, slave), (other, _) in zip(pairs, reversed(pairs), strict=True):
        tty.setraw(slave)
        loop.add_reader(master, lambda a=master, b=other: os.write(b, os.read(a, 4096)))
    try:
        yield [os.ttyname(slave) for _, slave in pairs]
    finally:
        for master, slave in pairs:
            loop.remove_reader(master)
            os.close(master)
            os.close(slave)


@pytest.mark.realtime
@pytest.mark.parametrize("url", ["can://serial/{}", "can://slcan/{}?sleep_after_open=0"])
async def test_between_two_processes(url):
    with null_modem() as (here, there), closing(Links()) as links:
        pipe = asyncio.subprocess.PIPE
        child = await asyncio.create_subprocess_exec(
            sys.executable, "-c", TWO_BOARDS, url.format(there), stdin=pipe, stdout=pipe
        )
        try:
            assert await child.stdout.readline() == b"ready\n"
            long_ids = {"input_id": 0x12345, "output_id": 9, "extended_ids": True}
            for ids, target in (({}, 120), (long_ids, -45)):
                controller = Slcan({"url": url.format(here), "timeout_s": 5} | ids, links)
                r = Rig(controller, controller.add_axis(0, AXIS), None, links)
                assert "4711" in await controller.identify()
                assert not await controller.connect()
                await controller.mark()
                assert (await go(r, target)).position == target
        finally:
            child.stdin.close()
            truth, _ = await child.communicate()
        assert truth == b"120 -45\n"
