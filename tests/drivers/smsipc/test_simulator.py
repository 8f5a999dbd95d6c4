import asyncio

import pytest

from drivers.links.serial_ports import LineFormat
from drivers.sim.wire import Wire
from drivers.smsipc.sim.device import SmsipcSimulator, Variant, checksum

ACK, NAK, DC1, DC2, DC3 = b"\x06", b"\x15", b"\x11", b"\x12", b"\x13"


class Terminal:
    def __init__(self, **variant):
        self.card = SmsipcSimulator(0x41, variant=Variant(**variant))
        self.stage = self.card.stages[0]
        self.wire = Wire(LineFormat(19200))
        self.wire.attach(self.card)

    async def type(self, data, wait_s=0.02):
        replies = []
        await self.wire.open(replies.append, print)
        self.wire.write(data)
        await asyncio.sleep(wait_s)
        return b"".join(replies)

    async def send(self, function, digits=b"", address=0x41, wait_s=0.02):
        body = bytes([address, function]) + digits
        return await self.type(b"\x02" + body + checksum(body) + b"\x04", wait_s)

    async def read(self, function, address=0x41):
        return int((await self.send(function, address=address))[3:-4])


async def test_the_frames_of_the_manual():
    t = Terminal()
    assert await t.type(b"\x02A.001000100\x04", wait_s=2) == ACK
    assert t.stage.position == 1000
    assert await t.type(bytes.fromhex("02 41 20 32 31 33 04"), wait_s=0.3) == ACK
    assert await t.type(b"\x02A!068\x04") == ACK
    assert not t.stage.moving
    assert 1000 < t.stage.position < 2000


async def test_the_values_at_delivery():
    t = Terminal()
    values = {128: b"100", 129: b"001", 130: b"010000", 131: b"999999", 132: b"000000"}
    values |= {134: b"000000", 137: b"065", 138: b"123456", 140: b"000000", 141: b"004"}
    for function, digits in (values | {144: b"003"}).items():
        body = bytes([0x41, function]) + digits
        assert await t.send(function) == b"\x02" + body + checksum(body) + b"\x04"


async def test_a_ping_a_wrong_crc_and_other_addresses():
    t = Terminal()
    assert await t.type(b"\x02F\x04") == await t.type(b"\x02A!069\x04") == NAK
    assert await t.type(b"\x02@\x04\x02G\x04\x02\x04") == b""
    assert await t.type(b"junk\x04\x02A.0") + await t.type(b"\x02A!0") == b""
    assert await t.type(b"68\x04") == ACK


@pytest.mark.parametrize(
    ("firmware", "function", "digits", "answer"),
    [
        (65, 52, b"", DC1),
        (65, 133, b"", DC1),
        (64, 60, b"003", DC1),
        (64, 144, b"", DC1),
        (54, 53, b"", DC1),
        (65, 41, b"256", DC2),
        (65, 41, b"000", DC2),
        (65, 41, b"10", DC2),
        (65, 42, b"031", DC2),
        (57, 42, b"016", DC2),
        (58, 42, b"016", ACK),
        (65, 56, b"100", DC2),
        (65, 57, b"005", DC2),
        (65, 33, b"001", DC2),
        (65, 46, b"010001", ACK),
        (65, 46, b"990000", DC2),
    ],
)
async def test_what_it_refuses(firmware, function, digits, answer):
    assert await Terminal(firmware=firmware).send(function, digits) == answer


@pytest.mark.parametrize(("prescaler", "speed"), [(b"003", 7782), (b"005", 1945.5)])
async def test_the_top_speed(prescaler, speed):
    t = Terminal()
    for function, digits in [(60, prescaler), (41, b"255"), (42, b"030"), (35, b"")]:
        await t.send(function, digits)
    await t.send(59, wait_s=0.3)
    assert t.stage.velocity == pytest.approx(-speed, abs=0.5)
    assert await t.read(134) == 3
    assert await t.read(142) == 5


@pytest.mark.parametrize("stopped", [False, True])
@pytest.mark.parametrize(("firmware", "bit"), [(63, 0x40), (62, 0x20)])
async def test_a_move_resumes_when_its_switch_releases_unless_stopped(firmware, bit, stopped):
    t = Terminal(firmware=firmware)
    t.stage.high_switch = 300
    await t.send(46, b"001000", wait_s=2)
    assert (await t.read(130), await t.read(134)) == (10_300, bit)
    if stopped:
        await t.send(33)
    t.stage.high_switch = 5000
    await asyncio.sleep(2)
    assert t.stage.position == (300 if stopped else 1000)


@pytest.mark.parametrize(("refuses", "answer"), [(False, ACK), (True, DC3)])
async def test_a_start_into_a_switch(refuses, answer):
    t = Terminal(refuses_at_switch=refuses)
    t.stage.high_switch = 0
    assert await t.send(46, b"000010", wait_s=1) == answer
    assert t.stage.travel == 0


async def test_a_soft_limit_ends_a_move_and_its_bit_stays_until_a_stop():
    t = Terminal(refuses_past_limit=False)
    await t.send(44, b"010200")
    await t.send(46, b"001000", wait_s=2)
    await t.send(35)
    await t.send(46, b"000050", wait_s=2)
    assert (await t.read(130), await t.read(134)) == (10_150, 0x202)
    await t.send(33)
    assert await t.read(134) == 2


async def test_equal_limits_make_it_ignore_directions():
    t = Terminal()
    await t.send(44, b"000000")
    assert await t.send(35) == ACK
    assert await t.read(134) == 0


@pytest.mark.parametrize("starts", [False, True])
async def test_a_target_under_both_readings(starts):
    t = Terminal(target_starts=starts)
    await t.send(56, b"009900", wait_s=1)
    assert (t.stage.position, await t.read(140)) == (-100 * starts, 9900)
    await t.send(32, wait_s=1)
    assert t.stage.position == -100


@pytest.mark.parametrize(("runs", "answer"), [(True, ACK), (False, DC1)])
async def test_the_endless_run_under_both_readings(runs, answer):
    t = Terminal(runs_until_stopped=runs)
    assert await t.send(59, wait_s=1) == answer
    assert t.stage.moving == runs


async def test_with_no_current_only_the_counter_runs():
    t = Terminal()
    await t.send(53)
    await t.send(46, b"000100", wait_s=1)
    await t.send(54)
    await t.send(46, b"000010", wait_s=1)
    assert (await t.read(130), t.stage.position) == (10_110, 10)


async def test_a_reset_is_slow_and_reloads_all_six_motors_from_eeprom():
    t = Terminal()
    await t.send(43, b"000777", address=0x46)
    assert await t.send(40, wait_s=0.3) == ACK
    await t.send(43, b"000888", address=0x46)
    await t.send(41, b"005")
    assert await t.send(31, wait_s=2.1) == ACK
    assert await t.send(130, wait_s=0.2) == b""
    assert (await t.read(130, 0x46), await t.read(128)) == (777, 100)


async def test_a_cold_start_takes_five_seconds():
    t = Terminal()
    await t.send(43, b"000777")
    t.card.power_cycle()
    await asyncio.sleep(4.9)
    assert await t.send(130, wait_s=0.2) == b""
    assert await t.read(130) == 10_000
