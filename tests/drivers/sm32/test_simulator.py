"""The simulated card, through literal port accesses and command numbers."""

import asyncio

import pytest

from drivers.sm32.sim.device import Sm32Simulator
from drivers.sm32.sim.motor import Readings

F, FMAX, A, AMAX, U, POWER, GO, POS_MODE, POSITION = range(1, 10)
SWITCH_MODE, GO_HOME, BREAK, STEP_WIDTH, WATCHDOG, RESET = 11, 15, 16, 17, 18, 19
SWI_POS, FACT, SWITCHES, ABS_REL, STATE, ERROR, STORE_CFG = 23, 26, 27, 28, 29, 30, 32


async def write(card, *commands, motor=0):
    for command, value in commands:
        for offset, byte in enumerate(value.to_bytes(4, "little", signed=True)):
            card.write(8 * motor + 4 + offset, byte)
        card.write(8 * motor + 2, command)
        await asyncio.sleep(0.002)


async def read(card, command, motor=0):
    card.write(8 * motor + 3, command)
    await asyncio.sleep(0.002)
    assert card.read(8 * motor) == 0
    return int.from_bytes([card.read(8 * motor + o) for o in range(4, 8)], "little", signed=True)


async def ready(*commands, **readings):
    card = Sm32Simulator(Readings(**readings))
    await write(card, (U, 60), (STEP_WIDTH, 1), (POWER, 1), *commands)
    return card


async def test_the_handshake_byte_by_byte():
    card = Sm32Simulator()
    assert card.read(28, 4) == 0x534D3332
    for offset, byte in [(12, 0x18), (13, 0xFC), (14, 0xFF), (15, 0xFF), (10, 9), (11, 9)]:
        card.write(offset, byte)
    await asyncio.sleep(0.00099)
    assert [card.read(offset) for offset in (0, 8, 16)] == [0, 3, 0]
    assert card.read(12) == 0  # the data written are not the data read
    await asyncio.sleep(0.00301)
    assert bytes(card.read(offset) for offset in range(8, 16)).hex(" ") == "00 00 00 09 18 fc ff ff"
    card.faults.unplugged = True
    assert {card.read(offset) for offset in range(32)} == {0xFF}


async def test_factory_values():
    card = Sm32Simulator()
    expected = {1: 0, 2: 16000, 3: 25, 4: 25, 5: 0, 6: 0, 8: 1, 9: 0, 10: 380, 11: 0, 12: 0}
    expected |= {17: 64, 18: 0, 27: 3, 28: 0, 29: 0, 30: 0, 31: 7, 99: 0}
    assert {command: await read(card, command) for command in expected} == expected


async def test_go_needs_power_and_position_mode():
    card = await ready((GO, 100), (POWER, 0), (POS_MODE, 3), (GO, 100))
    assert await read(card, STATE) == 0
    assert await read(card, F) == 16000
    await write(card, (POWER, 1), (GO, 100))
    assert await read(card, STATE) == 3
    await write(card, (POSITION, 1000))  # the target shifts with the counter
    await asyncio.sleep(1)
    assert card.stages[0].position == 100
    await write(card, (ABS_REL, 1), (GO, -30))
    await asyncio.sleep(1)
    assert card.stages[0].position == 70


async def test_speeds_are_in_full_steps_and_f_starts_the_motor():
    card = await ready((STEP_WIDTH, 8), (FMAX, 100), (A, 999), (F, -2000))
    await asyncio.sleep(0.1)
    assert [await read(card, c) for c in (F, A, FACT, STATE)] == [-100, 25, -100, 1]
    assert card.stages[0].velocity == -800
    await write(card, (AMAX, 1), (BREAK, 0))
    assert await read(card, STATE) == 9


async def test_with_no_voltage_the_card_counts_and_the_stage_stays():
    card = await ready((U, 0), (POS_MODE, 3), (GO, 100))
    await asyncio.sleep(1)
    assert (await read(card, POSITION), card.stages[0].position) == (100, 0)


async def test_the_manuals_home_run():
    card = await ready((GO_HOME, -1000))
    assert await read(card, STATE) == 0
    await write(card, (SWITCH_MODE, 21), (GO_HOME, -1000))
    assert await read(card, STATE) == 8
    await asyncio.sleep(6)
    assert [await read(card, c) for c in (STATE, POSITION, SWI_POS, SWITCHES)] == [
        *(0, -4999, -5000, 3)
    ]
    await write(card, (GO_HOME, 1000), (U, 10))
    await asyncio.sleep(0.1)
    assert [await read(card, c) for c in (STATE, U)] == [0, 60]


async def test_a_switch_wired_to_the_other_end_protects_nothing():
    card = await ready((SWITCH_MODE, 12), (F, 2000))
    await asyncio.sleep(3)
    assert card.stages[0].position > 5500
    assert await read(card, SWITCHES) == 1


async def test_the_watchdog_halts_until_all_motors_are_off():
    card = await ready((WATCHDOG, 2000), (F, 100))
    await write(card, (POWER, 1), motor=2)
    await asyncio.sleep(1.9)
    assert card.stages[0].moving
    await asyncio.sleep(0.2)
    await write(card, (F, 100))
    assert not card.stages[0].moving
    await write(card, (POWER, 0))
    assert await read(card, ERROR) == 0x40
    await write(card, (POWER, -1), motor=2)
    assert await read(card, ERROR) == 0


async def test_store_and_reset_need_their_keys():
    card = await ready((POSITION, 5), (RESET, 1), (STORE_CFG, 87654321))
    assert await read(card, STORE_CFG) < 0
    await write(card, (POWER, 0), (STORE_CFG, 1))
    assert (card.stores, await read(card, POSITION)) == (0, 5)
    await write(card, (STORE_CFG, 87654321))
    card.write(3, STORE_CFG)
    await asyncio.sleep(0.09)
    assert card.read(0) == 2
    await asyncio.sleep(0.02)
    await write(card, (RESET, 12345678))
    await asyncio.sleep(card.boot_s)
    assert [await read(card, c) for c in (U, STEP_WIDTH, POSITION, POWER)] == [60, 1, 0, 0]


@pytest.mark.parametrize(
    ("at_switch", "state", "end"), [("ends", 0, 150), ("resumes", 0, 900), ("waits", 3, 900)]
)
async def test_each_reading_of_a_halt_at_a_switch(at_switch, state, end):
    card = await ready((SWITCH_MODE, 21), (POS_MODE, 3), (F, 1000), at_switch=at_switch)
    card.stages[0].high_switch = 130
    await write(card, (GO, 900))
    await asyncio.sleep(1)
    assert await read(card, STATE) == state
    card.stages[0].high_switch = 5000
    await read(card, STATE)
    await asyncio.sleep(1)
    assert card.stages[0].position == end
