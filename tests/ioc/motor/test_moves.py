import asyncio
import math
from itertools import islice, product

import pytest

from ioc.motor.fields import Condition, Msta, Severity, Spmg
from ioc.motor.settings import PutError
from ioc.motor.steps import Shortfall
from tests.drivers.pairs import PAIRS
from tests.ioc.station import motor, until

SIGNS = list(product(("Pos", "Neg"), (0.001, -0.001)))


@pytest.mark.parametrize("pair", PAIRS)
async def test_the_stage_goes_where_the_readback_says(pair):
    async with motor(pair) as m:
        for target in (0.6, 0.601, -1.25, 0):
            await m.put(VAL=target)
            assert m.RBV == pytest.approx(target)
            assert (m.stage.position, m.SEVR, m.message) == (round(1000 * target), 0, "")


@pytest.mark.parametrize(("direction", "step"), SIGNS)
async def test_coordinates_for_every_sign(direction, step):
    async with motor(DIR=direction, MRES=step, OFF=1) as m:
        await m.put(VAL=1.5)
        dial = 0.5 if direction == "Pos" else -0.5
        assert (m.RBV, m.DRBV, m.DVAL) == pytest.approx((1.5, dial, dial))
        assert m.RVAL == m.RRBV == m.stage.position == round(dial / step)


async def test_readback_and_alarm_come_before_dmov_and_that_before_completion():
    async with motor(HIGH=0.5, HSV="MINOR") as m:
        put = m.start(VAL=0.5)
        put.add_done_callback(lambda _: m.log.append(("completion", None)))
        await put
        await asyncio.sleep(0)
        names = [name for name, _ in m.log]
        assert names[0] == "DMOV"
        assert names[-2:] == ["DMOV", "completion"]
        assert (m.events("RBV")[-1], m.events("SEVR")) == (0.5, [Severity.MINOR])


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("VAL", math.nan, "not a finite number"),
        ("VAL", "", "not a number"),
        ("VELO", math.inf, "not a finite number"),
        ("MRES", 0, "step size of 0"),
        ("UREV", 0, "step size of 0"),
        ("SREV", 0, "0 steps a turn"),
        ("RBV", 1, "read-only"),
        ("SCAN", "1 second", "no effect here"),
        ("INIT", "G+1", "no effect here"),
        ("PCOF", 0.5, "no servo loop"),
        ("UEIP", "Yes", "no encoder"),
    ],
)
async def test_a_bad_put_is_refused_with_its_reason(field, value, reason):
    async with motor() as m:
        await m.put(VAL=0.3)
        before = m.live.motor.values[field]
        with pytest.raises(PutError, match=reason):
            await m.put(**{field: value})
        await asyncio.sleep(2)
        assert reason in m.message
        assert (m.live.motor.values[field], m.stage.position, m.SEVR) == (before, 300, 0)


@pytest.mark.parametrize("target", [500, -500.001, math.inf, 1e300])
async def test_a_target_outside_the_counter_is_refused(target):
    async with motor(DHLM=0, DLLM=0) as m:
        with pytest.raises(PutError, match="outside the controller's counter"):
            await m.put(VAL=target)
        assert (m.VAL, m.stage.starts, m.events("DMOV")) == (0, 0, [0, 1])


async def test_inverted_limits_refuse_every_move():
    async with motor(DHLM=-1, DLLM=1) as m:
        for put in ({"VAL": 0.5}, {"VAL": -2}, {"TWF": 1}, {"JOGF": 1}, {"JOGR": 1}):
            await m.put(**put)
            assert (m.LVIO, m.VAL, m.stage.starts) == (1, 0, 0)
            assert "inverted" in m.message


@pytest.mark.parametrize(("direction", "step"), SIGNS)
async def test_a_violation_names_the_limit_in_user_terms(direction, step):
    async with motor(DIR=direction, MRES=step, OFF=1) as m:
        await m.put(VAL=5.5)
        assert "Target 5.5 mm is beyond the high limit of 5 mm" in m.message
        await m.put(VAL=5)
        assert (m.RBV, m.LVIO, m.message) == (5, 0, "")


async def test_rounding_to_a_step_never_passes_a_limit():
    async with motor(DHLM=0.2506) as m:
        await m.put(VAL=0.2506)
        assert (m.stage.position, m.LVIO, m.MISS) == (250, 0, 0)


async def test_a_limit_drawn_in_during_a_move_stops_it():
    async with motor(VELO=0.5) as m:
        put = m.start(VAL=3)
        await until(lambda: m.RBV > 0.2)
        await m.put(HLM=1)
        await put
        assert m.LVIO == 1
        assert m.VAL == m.RBV < 1


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("direction", "step"), SIGNS)
async def test_motion_into_a_switch_is_refused_and_off_it_works(direction, step, side):
    async with motor(DIR=direction, MRES=step, DHLM=0, DLLM=0) as m:
        await m.put(VAL=6 * side)
        assert (m.HLS, m.LLS) == (side > 0, side < 0)
        assert m.VAL == m.RBV == pytest.approx(5 * side, abs=0.1)
        name = "high" if side > 0 else "low"
        assert f"Stopped by the {name} limit switch" in m.message
        starts = m.stage.starts
        for put in ({"VAL": 7 * side}, {"JOGF" if side > 0 else "JOGR": 1}):
            await m.put(**put)
            assert f"Blocked by the {name} limit switch" in m.message
        assert m.stage.starts == starts
        await m.put(VAL=4 * side)
        assert (m.RBV, m.HLS, m.LLS, m.message) == (4 * side, 0, 0, "")


@pytest.mark.parametrize(("direction", "step"), SIGNS)
@pytest.mark.parametrize("backlash", [0.2, -0.2])
async def test_every_approach_is_from_the_side_of_the_backlash(direction, step, backlash):
    async with motor(DIR=direction, MRES=step, BDST=backlash) as m:
        for dial in (1, 0.95, 1.05, -1, -0.99):
            m.log.clear()
            before = m.DRBV
            await m.put(DVAL=dial)
            *_, last_but_one, last = before, *m.events("DRBV")
            assert last == pytest.approx(dial)
            assert (last - last_but_one) * backlash > 0
            assert m.events("DMOV") == [0, 1]


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize("second", [2.5, 1.0, -0.5])
async def test_a_new_target_takes_over_within_one_dmov(pair, second):
    async with motor(pair, VELO=1) as m:
        put = m.start(VAL=2)
        await until(lambda: m.RBV > 0.3)
        m.send(VAL=second)
        await put
        assert m.stage.position == 1000 * second
        assert max(m.events("RBV")) <= max(second, 1.0)
        assert m.events("DMOV") == [0, 1]


PHASES = {
    "move": ({}, {"VAL": 2}, lambda m: m.RBV > 0.2),
    "command": ({}, {"VAL": 2}, lambda m: True),
    "backlash": ({"BDST": 1, "BVEL": 0.2}, {"VAL": -1}, lambda m: m.MIP == 0x100 and m.MOVN),
    "retry": ({"FRAC": 0.5}, {"VAL": 3}, lambda m: m.RCNT == 1 and m.RBV > 1.6),
    "pause": ({"SPMG": "Pause"}, {"VAL": 2}, lambda m: True),
    "delay": ({"DLY": 30, "FRAC": 0.5}, {"VAL": 1}, lambda m: m.MIP == 0x400),
    "homing": ({}, {"HOMF": 1}, lambda m: m.RBV > 0.2),
    "jog": ({}, {"JOGR": 1}, lambda m: m.RBV < -0.2),
}


@pytest.mark.parametrize("stop", [{"STOP": 1}, {"SPMG": "Stop"}])
@pytest.mark.parametrize("phase", PHASES)
async def test_a_stop_in_any_phase_ends_everything(phase, stop):
    settings, request, reached = PHASES[phase]
    async with motor(**settings) as m:
        first, queued = m.start(**request), m.start(VAL=-3)
        await until(lambda: reached(m))
        assert m.start(**stop) is None
        async with asyncio.timeout(1):
            await asyncio.gather(first, queued)
        assert (m.DMOV, m.MOVN, m.HOMF, m.JOGR, m.SEVR) == (1, 0, 0, 0, 0)
        assert m.VAL == m.RBV == pytest.approx(m.stage.position / 1000)
        assert "Stopped by S" in m.message
        where = m.stage.position
        await m.put(SPMG="Go")
        await asyncio.sleep(40)
        assert (m.stage.position, m.events("DMOV")) == (where, [0, 1])


@pytest.mark.parametrize("waits", [True, False])
async def test_a_move_asked_for_right_after_a_stop_is_made(waits):
    async with motor() as m:
        m.start(VAL=3)
        await until(lambda: m.RBV > 0.2)
        m.send(STOP=1)
        await (m.put(VAL=-1) if waits else asyncio.sleep(0, m.send(VAL=-1)))
        await m.rest()
        assert (m.stage.position, m.message) == (-1000, "")


async def test_a_setting_acts_at_once_behind_a_waiting_put():
    async with motor() as m:
        put = m.start(VAL=3)
        assert m.start(VELO=1) is None
        assert (m.VELO, put.done()) == (1, False)


@pytest.mark.parametrize(
    ("bar", "lift"),
    [
        ({"DISA": 1}, {"DISA": 0}),
        ({"SPMG": "Stop"}, {"SPMG": "Go"}),
        ({"CNEN": 0}, {"CNEN": 1}),
        ({"HLM": 0.1}, {"HLM": 4}),
    ],
)
@pytest.mark.parametrize("request_", [{"VAL": 1}, {"RLV": 1}, {"JOGF": 1}])
async def test_a_refused_request_is_forgotten(bar, lift, request_):
    async with motor() as m:
        await m.put(**bar, **request_)
        assert m.message
        await m.put(**lift, VELO=1, PROC=1, STUP="ON")
        await asyncio.sleep(5)
        assert (m.stage.starts, m.VAL, m.JOGF, m.STUP) == (0, 0, 0, 0)


async def test_disabling_stops_a_move_but_disp_does_not_bar_a_stop():
    async with motor() as m:
        for interruption in ({"DISA": 1}, {"DISP": 1, "STOP": 1}):
            await m.put(DISP=0, DISA=0, VAL=0)
            put = m.start(VAL=3)
            await until(lambda: m.RBV > 0.2)
            await m.put(**interruption)
            await put
            assert m.VAL == m.RBV < 1


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("how", ["limit", "stop", "miss", "no retries", "switch"])
async def test_strict_raises_an_alarm_for_every_move_that_did_not_arrive(how, strict, caplog):
    settings = {
        "miss": {"FRAC": 0.5, "BDST": 0.1},
        "no retries": {"FRAC": 0.5, "RTRY": 0},
        "switch": {"DLLM": -9},
    }
    async with motor(options={"strict": strict}, **settings.get(how, {})) as m:
        put = m.start(VAL=-7 if how in ("limit", "switch") else -2)
        if how == "stop":
            await until(lambda: m.RBV < -0.2)
            m.send(STOP=1)
        await put
        assert m.SEVR == (Severity.MAJOR if strict else 0)
        assert f"(at {m.RBV:g} mm)" in m.message
        assert m.message in caplog.text
        assert [name for name, _ in m.log if name in ("SEVR", "DMOV")][-1] == "DMOV"
        await m.put(FRAC=1, VAL=0)
        assert (m.SEVR, m.MISS, m.message) == (0, 0, "")


async def test_in_position_retries_wait_and_do_not_move_again():
    async with motor(FRAC=0.5, RMOD="In-Position", DLY=0.1) as m:
        await m.put(VAL=1)
        assert (m.stage.starts, m.RCNT, m.MISS) == (1, 4, 1)


async def test_a_blocked_servo_is_in_alarm_before_dmov():
    async with motor("can", VELO=1) as m:
        put = m.start(VAL=3)
        await until(lambda: m.RBV > 0.2)
        m.stage.jam()
        await put
        assert (m.SEVR, m.STAT) == (Severity.MAJOR, Condition.STATE)
        assert int(m.MSTA) & Msta.PROBLEM
        assert [name for name, _ in m.log if name in ("SEVR", "DMOV")] == ["DMOV", "SEVR", "DMOV"]
        assert m.RRBV == m.stage.position
        m.stage.jam(False)
        await m.put(VAL=0)
        assert (m.SEVR, m.stage.position) == (0, 0)


async def test_a_speed_far_below_the_slowest_is_refused():
    async with motor(VELO=1e-6) as m:
        await m.put(VAL=1)
        assert (m.stage.starts, m.SEVR) == (0, Severity.MAJOR)
        assert "slowest speed" in m.message


@pytest.mark.parametrize("pair", PAIRS)
async def test_the_actual_speed_is_the_one_the_stage_reaches(pair):
    async with motor(pair, VELO=1.234) as m:
        m.start(VAL=4)
        await until(lambda: m.RBV > 1)
        assert m.live.motor.actual_speed * 1000 == pytest.approx(m.stage.velocity, rel=1e-3)
        assert m.RVEL == pytest.approx(m.stage.velocity, abs=2)
        assert m.VMAX == 1.234


async def test_the_trace_holds_the_last_move_as_the_controller_sampled_it():
    async with motor(VELO=1) as m:
        await m.put(VAL=-1, RLV=3)
        positions = m.live.motor.trace.positions
        assert (positions[0], positions[-1]) == (-1, 2)
        assert len(positions) > 25
        assert list(positions) == sorted(positions)


async def test_spmg_move_is_used_up_only_by_motion():
    async with motor(SPMG="Move") as m:
        await m.put(VAL=0, SET="Set", DVAL=1)
        await m.put(SET="Use", VAL=9)
        assert m.SPMG == Spmg.MOVE
        await m.put(VAL=0.5)
        assert (m.RBV, m.SPMG) == (0.5, Spmg.PAUSE)


@pytest.mark.parametrize("backlash", [0.2, -0.2])
async def test_the_way_back_to_the_limits_takes_out_no_backlash(backlash):
    async with motor(BDST=backlash) as m:
        await m.put(VAL=2, HLM=1)
        m.log.clear()
        await m.put(VAL=1.9)
        assert (m.RBV, m.LVIO, min(m.events("RBV"))) == pytest.approx((1.9, 0, 1.9))


@pytest.mark.parametrize(("direction", "step"), SIGNS)
async def test_hlsv_also_alarms_outside_the_soft_limits(direction, step):
    async with motor(DIR=direction, MRES=step, OFF=0.1, HLSV="MINOR") as m:
        await m.put(HLM=0.3, VAL=0.3)
        assert m.SEVR == 0
        await m.put(HLM=0.2)
        assert (m.SEVR, m.STAT) == (Severity.MINOR, Condition.HIGH)
        assert "outside its soft limits" in m.message
        await m.put(DHLM=0, DLLM=0)
        assert (m.SEVR, m.message) == (0, "")


async def test_the_most_retries_come_to_an_end():
    async with motor(FRAC=0.5, RMOD="In-Position", RTRY=32767) as m:
        plan = m.live.motor._motion.planner.move()
        m.send(SPMG="Pause", VAL=1)
        with pytest.raises(Shortfall, match="after 32767 retries"):
            list(islice(plan, 40_000))


async def test_a_shrinking_retry_moves_a_step_at_least():
    async with motor(RMOD="Geometric", RTRY=30, RDBD=0.001, URIP="Yes", RRES=1) as m:

        async def read_encoder():
            m.live.motor.outside_reading(0.0005 * m.stage.position, "encoder")

        m.live.poller.before_end.append(read_encoder)
        await read_encoder()
        await m.put(VAL=0.03)
        assert (m.MISS, m.RBV) == (0, pytest.approx(0.03, abs=0.001))


@pytest.mark.parametrize(
    ("phase", "bits"), [("move", 0x20), ("retry", 0x60), ("pause", 0x200), ("jog", 0x2)]
)
async def test_mip_has_the_bits_of_the_c_record(phase, bits):
    settings, request, reached = PHASES[phase]
    async with motor(**settings) as m:
        m.send(**request)
        await until(lambda: reached(m))
        assert m.MIP == bits
