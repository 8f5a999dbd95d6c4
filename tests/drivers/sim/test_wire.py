import asyncio
from collections import Counter

import pytest

from drivers.clock import now
from drivers.links.link import Links
from drivers.links.serial_line import SerialLine
from drivers.links.serial_ports import LineFormat
from drivers.sim.faults import Faults
from drivers.sim.wire import SerialDevice, Wire

FORMAT = LineFormat(10_000)  # a byte takes 1 ms


class Parrot(SerialDevice):
    request_end = ord("\r")

    def __init__(self, reply=b"okay\r", after_s=0.0):
        super().__init__(channels=2, boot_s=1.0)
        self.reply, self.after_s, self.heard, self.boots = reply, after_s, [], 0

    def receive(self, data):
        self.heard.append((pytest.approx(now()), data))
        if data.endswith(b"\r"):
            self.send(self.reply, self.after_s)

    def power_on(self):
        self.boots += 1


async def wired(*devices):
    wire, received = Wire(FORMAT), []
    for device in devices:
        wire.attach(device)
    await wire.open(lambda data: received.append((pytest.approx(now()), data)), print)
    return wire, received


async def ask(wire, *pieces):
    for piece in pieces or [b"go\r"]:
        wire.write(piece)
    await asyncio.sleep(0.5)


def flipped_bits(one, other):
    return (int.from_bytes(one) ^ int.from_bytes(other)).bit_count()


async def test_every_byte_takes_its_time_and_so_does_the_device():
    wire, received = await wired(device := Parrot(after_s=0.002))
    await ask(wire)
    assert device.heard == [(0.003, b"go\r")]
    assert received == [(0.010, b"okay\r")]
    assert wire.byte_count == 8


async def test_bytes_queue_in_each_direction_but_the_two_run_side_by_side():
    wire, received = await wired(device := Parrot())
    await ask(wire, b"a\r", b"b\r")
    assert device.heard == [(0.002, b"a\r"), (0.004, b"b\r")]
    assert received == [(0.007, b"okay\r"), (0.012, b"okay\r")]


async def test_writing_nothing_does_nothing():
    wire, received = await wired(device := Parrot())
    failures = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: failures.append(context))
    await ask(wire, b"")
    assert device.heard == received == failures == []


async def test_all_devices_hear_but_one_that_is_unplugged():
    devices = [Parrot(b"1"), Parrot(b"2"), Parrot(b"3")]
    devices[1].faults.unplugged = True
    wire, received = await wired(*devices)
    await ask(wire)
    assert [len(device.heard) for device in devices] == [1, 0, 1]
    assert [data for _, data in received] == [b"1", b"3"]


async def test_a_power_cycle_halts_every_stage_and_deafens_for_the_boot_time():
    wire, received = await wired(device := Parrot())
    for stage in device.stages:
        stage.move_to(1000, 100, 100)
    device.power_cycle()
    assert device.boots == 1
    assert not any(stage.moving for stage in device.stages)
    for _ in range(3):
        await ask(wire)
    assert received == [(1.008, b"okay\r")]


async def test_a_closed_wire_delivers_nothing():
    wire, received = await wired(Parrot())
    wire.write(b"go\r")
    wire.close()
    await asyncio.sleep(1)
    assert received == []


async def test_a_late_reply_is_overtaken_and_a_duplicate_comes_twice():
    wire, received = await wired(device := Parrot(b"1"))
    device.faults.late_rate = 1
    wire.write(b"\r")
    await asyncio.sleep(0.1)
    device.faults, device.reply = Faults(duplicate_rate=1), b"2"
    await ask(wire, b"\r")
    assert received == [(0.103, b"22"), (0.302, b"1")]


@pytest.mark.parametrize("pieces", [[b"move\r"], [bytes([byte]) for byte in b"move\r"]])
async def test_loss_counts_by_the_request_however_it_is_written(pieces):
    wire, _ = await wired(device := Parrot())
    device.faults.loss_rate, whole = 0.2, 0
    for _ in range(1000):
        device.heard.clear()
        await ask(wire, *pieces)
        whole += b"".join(data for _, data in device.heard) == b"move\r"
    assert whole == pytest.approx(800, abs=40)


async def test_with_no_last_byte_each_write_is_a_request():
    class Binary(Parrot):
        request_end = SerialDevice.request_end

    wire, _ = await wired(device := Binary())
    device.faults.loss_rate = 0.2
    for _ in range(1000):
        await ask(wire, b"\xa5\x01")
    assert sum(data == b"\xa5\x01" for _, data in device.heard) == pytest.approx(800, abs=40)


async def test_replies_are_lost_or_garbled_at_the_loss_rate():
    _, received = await wired(device := Parrot())
    device.faults.loss_rate = 0.2
    for _ in range(1000):
        device.send(b"okay\r")
    await asyncio.sleep(10)
    flips = Counter(flipped_bits(data, b"okay\r") for _, data in received)
    assert flips == {0: pytest.approx(800, abs=40), 1: pytest.approx(100, abs=30)}


def test_damage_is_seeded_and_keeps_to_the_data_bits():
    one, other = Faults(), Faults()
    damaged = [one.damage(b"abc", 7) for _ in range(200)]
    assert damaged == [other.damage(b"abc", 7) for _ in range(200)]
    assert all(message.isascii() and message != b"abc" for message in damaged)


async def test_a_line_finds_the_wire_behind_its_url():
    links = Links()
    wire = Wire.behind(links, "/dev/simulated", FORMAT)
    assert Wire.behind(links, "/dev/../dev/simulated", FORMAT) is wire
    wire.attach(Parrot())
    line = SerialLine.on(links, "/dev/simulated", FORMAT)

    async def exchange():
        line.write(b"go\r")
        return await line.read(len, 0.1)

    assert await line.transact(exchange, "go") == b"okay\r"
    assert line.health.round_trip_s == pytest.approx(0.008)
