import asyncio

import can
import pytest
from hypothesis import given
from hypothesis import strategies as st

from drivers.clock import now
from drivers.links.can_bus import Frame
from drivers.sim.can_wire import CanDevice, CanWire, frame_bits

QUESTION = Frame(1, b"hello")
ANSWER = Frame(2, b"hello")


class Parrot(CanDevice):
    def listens_to(self, frame):
        return frame.id == 1

    def receive_frame(self, frame):
        self.send_frame(frame._replace(id=2), 0.001)

    def power_on(self):
        pass


async def parrot_on_a_bus():
    wire, parrot, heard = CanWire(125_000), Parrot(1, boot_s=0.5), []
    wire.attach(parrot)
    await wire.open(lambda frame: heard.append((frame, now())), None)
    return wire, parrot, heard


def test_a_frame_of_zeros_is_stuffed_after_every_fifth_bit():
    assert frame_bits(Frame(0, b"")) == 47 + 34 // 5


@given(st.integers(0, 2**11 - 1), st.binary(max_size=8), st.booleans())
def test_frame_lengths_are_within_the_bounds_of_the_standard(identifier, data, extended):
    stuffable = (54 if extended else 34) + 8 * len(data)
    stuffed = frame_bits(Frame(identifier, data, extended)) - stuffable - 13
    assert 0 <= stuffed <= (stuffable - 1) // 4


async def test_frames_take_their_time_one_after_another():
    wire, _, heard = await parrot_on_a_bus()
    other = Frame(7, b"12345678")
    wire.send(other)
    wire.send(QUESTION)
    await asyncio.sleep(1)
    bits = frame_bits(other) + frame_bits(QUESTION) + frame_bits(ANSWER)
    assert heard == [(ANSWER, pytest.approx(bits / 125_000 + 0.001))]


@pytest.mark.parametrize(
    ("fault", "early", "late"),
    [("unplugged", 0, 0), ("loss_rate", 0, 0), ("late_rate", 0, 1), ("duplicate_rate", 2, 2)],
)
async def test_faults(fault, early, late):
    wire, parrot, heard = await parrot_on_a_bus()
    setattr(parrot.faults, fault, 1)
    wire.send(QUESTION)
    await asyncio.sleep(0.1)
    assert len(heard) == early
    await asyncio.sleep(1)
    assert len(heard) == late


async def test_a_booting_device_is_deaf():
    wire, parrot, heard = await parrot_on_a_bus()
    parrot.power_cycle()
    for answers in (0, 1):
        wire.send(QUESTION)
        await asyncio.sleep(1)
        assert len(heard) == answers


@pytest.mark.realtime
async def test_devices_answer_on_a_real_bus():
    wire, opened = (await parrot_on_a_bus())[0], asyncio.Event()
    serving = asyncio.create_task(wire.serve("can://virtual/parrot", opened))
    await opened.wait()
    with can.Bus("parrot", "virtual") as peer:
        peer.send(can.Message(arbitration_id=1, data=b"hello", is_extended_id=False))
        reply = await asyncio.to_thread(peer.recv, 60)
    serving.cancel()
    assert Frame(reply.arbitration_id, reply.data, reply.is_extended_id) == ANSWER
