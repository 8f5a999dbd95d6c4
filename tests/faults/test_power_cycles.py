import asyncio

import pytest

from drivers.contract import CommError, PowerLost, Profile
from drivers.slcan.protocol import Command
from ioc.motor.fields import Msta, Severity
from tests.drivers.pairs import PAIRS
from tests.drivers.rig import rig
from tests.ioc.station import motor, until

BOOTS = pytest.mark.parametrize("instant", [False, True], ids=["real boot", "instant boot"])
EACH = pytest.mark.parametrize("pair", PAIRS)


def cycle_power(m, instant=False):
    if instant:
        m.device.boot_s = 0
    m.device.power_cycle()


def never_lie(m):
    """From now on, collect every readback at rest that is false and not in alarm."""
    lies = []

    def check(_):
        if m.DMOV and not m.SEVR and m.RRBV != m.stage.position:
            lies.append((m.RRBV, m.stage.position))

    m.live.motor.subscribe(check)
    return lies


@BOOTS
@EACH
async def test_at_rest_the_position_and_settings_are_restored(pair, instant):
    options = {"homing": "switch", "home_forward_position": 5}
    async with motor(pair, options=options) as m:
        await m.put(HOMF=1, VAL=1.234)
        assert int(m.MSTA) & Msta.HOMED
        error = m.stage.position - m.RRBV
        m.stage.push_to(m.RRBV)
        assert abs(error) <= 3
        lies = never_lie(m)
        cycle_power(m, instant)
        await until(lambda: "restored" in m.message and not m.SEVR)
        assert (m.RBV, m.stage.position, int(m.MSTA) & Msta.HOMED) == (1.234, 1234, 0)
        await m.put(VAL=-0.5)
        assert (m.stage.position, m.SEVR, m.message, lies) == (-500, 0, "", [])


@pytest.mark.parametrize("target", [3, 0])
@BOOTS
@EACH
async def test_in_motion_the_position_is_unknown_until_it_is_set(pair, instant, target):
    async with motor(pair, OFF=10, VELO=1) as m:
        await m.put(DVAL=-2)
        lies = never_lie(m)
        put = m.start(DVAL=target)
        await until(lambda: m.DRBV > -1.5)
        cycle_power(m, instant)
        await put
        assert m.SEVR == Severity.INVALID
        await until(lambda: m.controller.supervisor.online)
        where = m.stage.position
        await m.put(VAL=10, TWF=1)
        assert (m.SEVR, m.stage.position) == (Severity.INVALID, where)
        assert "Position unknown" in m.message
        m.send(JOGF=1)
        await until(lambda: m.stage.position > where + 100)
        m.send(JOGF=0)
        await m.rest()
        assert m.SEVR == Severity.INVALID
        await m.put(SET="Set", VAL=10 + m.stage.position / 1000)
        await m.put(SET="Use", VAL=11)
        assert (m.stage.position, m.OFF, m.SEVR, m.message, lies) == (1000, 10, 0, "", [])


@BOOTS
@EACH
async def test_a_cycle_just_before_a_move_is_not_missed(pair, instant):
    async with motor(pair) as m:
        await m.put(VAL=1)
        lies = never_lie(m)
        cycle_power(m, instant)
        await m.put(VAL=1.2)
        await asyncio.sleep(15)
        assert m.SEVR or m.RRBV == m.stage.position
        assert not lies


async def test_homing_makes_an_unknown_position_known():
    async with motor(options={"home_reverse_position": -5}) as m:
        m.start(VAL=3)
        await until(lambda: m.RBV > 1)
        cycle_power(m)
        await until(lambda: "unknown" in m.message and m.controller.supervisor.online)
        await m.put(HOMR=1)
        assert (m.SEVR, m.RRBV) == (0, m.stage.position)


@EACH
async def test_rstm_never_leaves_the_counter_alone_and_says_so(pair):
    async with motor(pair, RSTM="Never") as m:
        await m.put(VAL=1)
        cycle_power(m)
        await until(lambda: "RSTM is Never" in m.message and m.controller.supervisor.online)
        assert (m.SEVR, m.RBV) == (Severity.INVALID, 0)


async def test_an_smsipc_that_comes_back_with_its_eeprom_counter_is_restored():
    async with motor(count=2) as m:
        await m.put(VAL=2)
        await m.controller.controller.console("40")
        await m.put(VAL=1)
        cycle_power(m)
        await until(lambda: "restored" in m.message and not m.SEVR)
        assert m.RRBV == m.stage.position == 1000


async def test_a_counter_that_jumps_with_no_move_is_not_believed():
    async with motor() as m:
        await m.live.axis.set_position(123)
        await until(lambda: m.SEVR, timeout_s=3)
        assert m.SEVR == Severity.INVALID
        assert "jumped from 0 mm to 0.123 mm" in m.message


async def test_motion_that_something_else_starts_is_followed():
    async with motor() as m:
        await m.live.axis.move(3000, Profile(1000, 10_000))
        await until(lambda: not m.DMOV)
        await m.rest()
        assert (m.VAL, m.RBV, m.SEVR) == (3, 3, 0)


async def test_new_microsteps_make_any_position_but_zero_unknown():
    async with motor() as m:
        await m.live.set_parameter("microsteps", 4)
        await m.put(VAL=1)
        assert m.SEVR == 0
        await m.live.set_parameter("microsteps", 8)
        assert m.SEVR == Severity.INVALID
        assert "microsteps went from 4 to 8" in m.message


@BOOTS
@EACH
async def test_a_cycle_just_before_a_set_moves_nothing_and_is_not_missed(pair, instant):
    async with motor(pair) as m:
        await m.put(VAL=1)
        starts = m.stage.starts
        cycle_power(m, instant)
        await m.put(SET="Set", FOFF="Frozen", VAL=2)
        await asyncio.sleep(15)
        assert m.SEVR == Severity.INVALID or m.RBV == 2
        assert m.stage.starts == starts


async def test_a_controller_takes_no_parameter_before_its_counters_are_restored():
    async with motor() as m:
        await m.put(VAL=1)
        cycle_power(m)
        await until(lambda: m.SEVR)
        await until(lambda: m.device.reachable)
        with pytest.raises(CommError, match="not connected"):
            await m.controller.set_parameter("store", True)


async def test_an_sm32_that_restarts_before_it_is_marked_is_left_without_a_marker():
    async with rig(PAIRS["sm32"], connect=False) as r:
        await r.controller.connect()
        r.device.power_cycle()
        await asyncio.sleep(1)
        with pytest.raises(PowerLost):
            await r.controller.mark()
        assert not await r.axis.motor.has_marker()


@pytest.mark.parametrize("pair", ["slcan", "can"])
async def test_an_slcan_marker_is_not_written_across_a_restart(pair):
    async with rig(PAIRS[pair], connect=False) as r:
        await r.controller.connect()
        transport, r.device.boot_s = r.axis._board.transport, 0.05
        ask = transport.ask

        async def cut_power_at_the_write(command, *arguments, **options):
            if command is Command.SPARAMC:
                transport.ask = ask
                r.device.power_cycle()
            return await ask(command, *arguments, **options)

        transport.ask = cut_power_at_the_write
        await r.controller.mark()
        with pytest.raises(PowerLost):
            await r.axis.status()
