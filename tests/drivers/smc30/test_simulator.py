"""The simulator alone, in literal bytes."""

import asyncio

import pytest

from drivers.links.serial_ports import LineFormat
from drivers.sim.wire import Wire
from drivers.smc30.sim import Smc30Simulator
from drivers.smc30.sim.indexer import Readings


class Terminal:
    def __init__(self, address=0, checksum=False, model="B", boot_s=0.5, **readings):
        self.device = Smc30Simulator(address, checksum, model, Readings(**readings), boot_s)
        self.wire = Wire(LineFormat(9600, 7, "O"))
        self.wire.attach(self.device)

    async def __call__(self, request):
        received = bytearray()
        await self.wire.open(received.extend, None)
        self.wire.write(request)
        await asyncio.sleep(0.03 + len(request) / 960)
        return bytes(received)

    async def type(self, commands):
        return [(await self(f"{line}\r".encode())).decode().strip() for line in commands.split()]


async def test_the_manuals_examples():
    terminal = Terminal()
    terminal.device.inputs[1] = True
    terminal.device.analog_volts = [5, 0, 2.6, 2.4, 0, 3]
    assert await terminal(b"VT\r") == b"T1000\r"
    assert await terminal.type("A1 A3 VS VR F") == ["Y", "Y", "S100", "R100", "R"]
    assert await terminal(b"V2\r") == b"V25\r"
    assert await terminal(b"VA\r") == b"VA101001\r"
    assert await terminal.type("f+100 V1 I3 V1 V2") == ["Y", "V+100", "Y", "V+0", "V20"]


async def test_address_and_checksum():
    terminal = Terminal(1, checksum=True)
    assert await terminal(b"1A3%\r") == b"YY\r"
    assert terminal.device.outputs == [False, False, True]
    assert await terminal(b"1A2%\r") == b"E1v\r"
    assert await terminal(b"2A3&\r") == b""


@pytest.mark.parametrize("takes", [False, True])
async def test_a_checksum_that_is_cr(takes):
    terminal = Terminal(checksum=True, takes_cr_checksum=takes)
    assert await terminal(b"+11\r\r") == (b"YY\r" if takes else b"E1v\rE1v\r")
    await asyncio.sleep(1)
    assert await terminal(b"+011=\r") == b"YY\r"


@pytest.mark.parametrize(
    ("command", "reply"),
    [
        ("T" + "1" * 70, "E1"),
        ("K1", "E2"),
        ("+00000001", "E2"),
        ("Q", "E4"),
        ("g+", "E4"),
        ("S15", "E4"),
        ("T15001", "E4"),
        ("CT6001", "E4"),
        ("+0", "E4"),
        ("G+8388608", "E4"),
    ],
)
async def test_refusals(command, reply):
    assert await Terminal().type(command) == [reply]


async def test_model_c_takes_twelve_amperes():
    assert await Terminal(model="C").type("CT12000 CT12001") == ["Y", "E4"]


async def test_in_motion_it_answers_only_busy_and_the_stops():
    terminal = Terminal()
    assert await terminal.type("+4000 F V1 VT +1 A1 Z") == ["Y", "B", "B", "B", "B", "B", "Y"]
    assert terminal.device.stage.moving
    await asyncio.sleep(0.3)
    assert await terminal.type("F -4000 K F") == ["R", "Y", "Y", "R"]


async def test_the_counter_stops_at_its_end():
    terminal = Terminal()
    await terminal.type("f+8388600 +100")
    await asyncio.sleep(1)
    assert await terminal.type("F V1") == ["E5", "V+8388607"]


@pytest.mark.parametrize(("ramp", "steps"), [("R250", 250), ("RT50", 275), ("RS900", 550)])
async def test_the_three_ways_to_give_a_ramp(ramp, steps):
    assert await Terminal().type(f"{ramp} VR") == ["Y", f"R{steps}"]


async def test_a_program_runs_only_on_e_and_survives_in_the_eeprom():
    terminal = Terminal()
    device = terminal.device
    assert set(await terminal.type("PO A2 +100 D50 C2 PX PE G+30 PX M")) == {"Y"}
    assert (device.stage.travel, device.outputs[1]) == (0, False)
    device.power_cycle()
    assert await terminal(b"F\r") == b""
    await asyncio.sleep(0.5)
    assert await terminal.type("F X E") == ["E1", "Y", "Y"]
    await asyncio.sleep(0.6)
    assert (device.stage.position, device.outputs[1]) == (100, True)
    await asyncio.sleep(1)
    assert await terminal.type("F V1") == ["R", "V+30"]
    assert not device.outputs[1]


async def test_a_program_may_run_on_until_a_switch():
    terminal = Terminal()
    await terminal.type("PO g- A1 E")
    await asyncio.sleep(6)
    assert await terminal.type("V1 V2") == ["V-5000", "V41"]


async def test_the_working_memory_fills_up():
    terminal = Terminal()
    await terminal.type("PO")
    terminal.device.program = ["+1"] * 1749
    assert await terminal.type("+1 H+") == ["Y", "E3"]


async def test_a_flipped_bit_is_a_parity_error():
    terminal = Terminal(boot_s=0)
    terminal.device.faults.loss_rate = 0.5
    for _ in range(100):
        await terminal(b"T1234\r")
        assert terminal.device.indexer.top_rate in (1000, 1234)
    assert terminal.device.indexer.top_rate == 1234
