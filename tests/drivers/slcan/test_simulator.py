"""The simulator against literal bytes, with no driver."""

import asyncio

import pytest

from drivers.links.can_bus import Frame
from drivers.links.serial_ports import LineFormat
from drivers.sim.can_wire import CanWire
from drivers.sim.wire import Wire
from drivers.slcan.sim.device import SimulatedSlcan
from drivers.slcan.sim.servo import Assumptions


class Host:
    def __init__(self, *boards):
        self.board, self.stage = boards[0], boards[0].stages[0]
        self.wire, self.bus, self.heard, self.frames = (
            Wire(LineFormat(19200)),
            CanWire(500_000),
            [],
            [],
        )
        for board in boards:
            self.wire.attach(board)
            self.bus.attach(board)

    async def raw(self, line, wait_s=0.03):
        await self.wire.open(self.heard.append, None)
        for byte in line:
            self.wire.write(bytes([byte]))
            await asyncio.sleep(0.0011)
        await asyncio.sleep(wait_s)
        heard, self.heard[:] = b"".join(self.heard), []
        return heard

    async def say(self, *lines):
        for line in lines:
            heard = await self.raw(line.encode() + b"\r", 0.2 if line == "pg" else 0.03)
        return heard.removeprefix(line.encode() + b"\r").removesuffix(b"\r").decode()

    async def frame(self, data, identifier=0x100, extended=False):
        await self.bus.open(self.frames.append, None)
        self.bus.send(Frame(identifier, bytes.fromhex(data), extended))
        await asyncio.sleep(0.002)
        return self.frames.pop() if self.frames else None


async def test_the_exchanges_of_the_manual():
    host = Host(SimulatedSlcan())
    assert await host.raw(b"pm\r") == b"pm\r\r"
    assert await host.raw(b"ma1234\r") == b"ma1234\r\r"
    assert await host.raw(b"ss\r") == b"ss\r20\r"
    await asyncio.sleep(1)
    assert await host.raw(b"RP\r") == b"RP\r1234\r"
    assert await host.say("ss") == "36"
    assert await host.say("st", "sp 1000", "shex1", "rp") == "0x000003e8"
    assert await host.say("sp 0xffffffff", "shex 0", "rp") == "-1"
    assert [await host.say(gain) for gain in ("qp", "qi", "qd")] == ["40", "40", "80"]
    host.board.input_volts[:] = [5, 0, 5, 0, 5, 0, 2.5, 0]
    assert await host.say("rin") == "85"
    assert await host.say("rad 0") == "1023"
    assert host.stage.position == 1234


@pytest.mark.parametrize(
    ("lines", "number"),
    [
        (["pm", "pm"], 1),
        (["pm", "vm"], 2),
        (["pm", "sp0"], 3),
        (["pm", "spwm10"], 4),
        (["ca0"], 5),
        (["slcd1"], 6),
        (["rad8"], 7),
        (["saddr16"], 8),
        (["fly"], 9),
        (["pm", "ma12z"], 9),
        (["pm", "sneglimit-5", "ma-6"], 10),
        (["pm", "sposlimit5", "ma6"], 11),
        (["mr5"], 12),
    ],
)
async def test_errors(lines, number):
    host = Host(SimulatedSlcan())
    assert (await host.say(*lines)).endswith("-1UC")
    assert await host.say("rerrno") == str(number)
    assert await host.say("rerrno") == "0"
    assert host.stage.travel == 0


async def test_characters_sent_without_waiting_are_lost():
    host = Host(SimulatedSlcan())
    host.wire.write(b"rp\r")
    assert await host.raw(b"") == b"r"


async def test_only_the_selected_board_speaks():
    host = Host(SimulatedSlcan(0), SimulatedSlcan(1))
    assert await host.raw(b"se1\r") == b"se1\r\r"
    assert await host.say("sp7", "se0", "rp") == "0"
    assert await host.raw(b"se9\r") == b"se9\r"
    assert await host.raw(b"rp\r") == b""
    assert await host.raw(b"se1\r") == b"\r"
    assert await host.say("rp") == "7"


async def test_a_restart_keeps_only_what_was_stored():
    host = Host(SimulatedSlcan())
    await host.say("kp50", "pg", "ki50", "sparama9", "sp5", "pm")
    host.board.power_cycle()
    assert await host.raw(b"rp\r") == b""
    assert await host.raw(b"", 1) == b"SLCAN V1.35\r"
    answers = [await host.say(line) for line in ("qp", "qi", "rparama", "rp", "ss")]
    assert answers == ["50", "40", "0", "0", "0"]
    await host.say("saddr2", "pg")
    host.board.power_cycle()
    assert await host.raw(b"", 1) + await host.raw(b"rp\r") == b""
    assert await host.raw(b"se2\r") == b"\r"


async def test_inpos_waits_for_its_timer():
    host = Host(SimulatedSlcan())
    assert await host.say("pm", "sipt200", "ma1", "ss") == "4"
    await asyncio.sleep(0.2)
    assert await host.say("ss") == "36"


@pytest.mark.parametrize(("heeds", "beyond"), [(True, False), (False, True)])
async def test_velocity_mode(heeds, beyond):
    host = Host(SimulatedSlcan(assumed=Assumptions(velocity_mode_heeds_switches=heeds)))
    await host.say("sv-640", "sa400", "vm")
    await asyncio.sleep(0.2)
    assert host.stage.velocity == -10_000
    await asyncio.sleep(1)
    assert await host.say("ss") == "9"
    assert (host.stage.position < -5000) == beyond


@pytest.mark.parametrize(("reaction", "end"), [("ignored", 4000), ("refused", 4000), ("obeyed", 9)])
async def test_a_move_during_a_move(reaction, end):
    host = Host(SimulatedSlcan(assumed=Assumptions(move_during_move=reaction)))
    assert bool(await host.say("pm", "ma4000", "ma9")) == (reaction == "refused")
    await asyncio.sleep(3)
    assert host.stage.position == end


async def test_the_frames_of_the_manual():
    host = Host(SimulatedSlcan())
    assert await host.frame("01 00 00000000") == Frame(0x101, bytes.fromhex("01 00 00000000"))
    assert (await host.frame("01 00 00000000")).data[1] == 129
    assert (await host.frame("1b 00 00000000")).data == bytes.fromhex("1b 00 87 00 1267")
    await host.frame("06 00 fffffc18")
    await asyncio.sleep(1)
    await host.frame("07 00 00000001")
    await asyncio.sleep(1)
    assert (await host.frame("08 00 00000000")).data == bytes.fromhex("08 00 fffffc19")
    assert (await host.frame("2b 00 00000000")).data[1] == 128 + 9
    assert await host.say("rp") == "-999"


async def test_only_its_own_frames_are_heard():
    host, read = Host(SimulatedSlcan()), "08 00 00000000"
    assert await host.frame(read, 0x102) is None
    assert await host.frame(read, extended=True) is None
    assert await host.frame("08 00") is None
    await host.say("ssyscon 560", "sii 0x12345", "soi 7")
    assert await host.frame(read, 0x12345, True) == Frame(7, bytes.fromhex(read), True)
    await host.say("scbr 2")
    assert await host.frame(read, 0x12345, True) is None
