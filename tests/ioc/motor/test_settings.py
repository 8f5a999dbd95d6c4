import csv
from math import nan
from pathlib import Path

import pytest

from drivers.contract import Capabilities
from ioc.motor import settings
from ioc.motor.fields import FIELDS
from ioc.motor.settings import PutError
from ioc.motor.trace import CAPACITY, Trace
from ioc.pvs.properties import properties_of
from tests.ioc.station import motor, until

CAN = Capabilities(-(10**6), 10**6, min_steps_per_s=10, max_steps_per_s=8000)
TABLE = Path(__file__).parents[2] / "conformance" / "fields.csv"


def test_the_field_table_is_that_of_the_c_record():
    with TABLE.open() as file:
        rows = list(csv.DictReader(file))
    assert sorted(FIELDS) == sorted(row["name"] for row in rows)
    for row in rows:
        field = FIELDS[row["name"]]
        assert (field.kind.value, field.writable) == (row["type"], row["writable"] == "yes")
        if not row["default"].startswith("<"):
            assert field.default == field.parse(row["default"]), field.name
            assert "|".join(field.choices[:16]) == row["enum_strings"]


def test_what_is_not_configured_gets_a_value_that_works():
    values = settings.configured({"MRES": 0.01}, CAN)
    wanted = {"VMAX": 10, "VELO": 10, "BVEL": 10, "JVEL": 10, "HVEL": 5, "RDBD": 0.01, "UREV": 2}
    assert {field: values[field] for field in wanted} == pytest.approx(wanted)


def test_twins_settle_as_in_the_c_record():
    given = {"MRES": 9.0, "UREV": 4.0, "SREV": 400, "VELO": 7.0, "S": 0.5, "ACCS": 4.0}
    values = settings.configured(given | {"DIR": 1, "OFF": 1.0, "HLM": 3.0, "LLM": -4.0}, CAN)
    wanted = {"MRES": 0.01, "VELO": 2, "ACCL": 0.5, "DHLM": 5, "DLLM": -2, "HLM": 3}
    assert {field: values[field] for field in wanted} == pytest.approx(wanted)


async def test_a_new_resolution_keeps_the_dial_in_use_mode_and_the_count_in_set_mode():
    async with motor() as m:
        await m.put(VAL=1, MRES=0.002)
        await m.rest()
        assert (m.RBV, m.RRBV, m.stage.position, m.events("RBV")[-1]) == (1, 500, 1000, 1)
        await m.put(SET="Set", MRES=0.004)
        assert (m.RBV, m.VAL, m.RRBV, m.SEVR) == (2, 2, 500, 0)


async def test_a_move_right_behind_a_definition_waits_for_it():
    async with motor(FOFF="Frozen") as m:
        m.send(SET="Set", VAL=1)
        m.send(SET="Use")
        await m.put(VAL=1.5)
        assert (m.RBV, m.stage.position) == (1.5, 500)


async def test_set_mode_works_through_tweaks_and_igset_overrides_it():
    async with motor() as m:
        await m.put(SET="Set", TWF=1)
        assert (m.OFF, m.stage.starts) == (0.1, 0)
        await m.put(IGSET=1, TWF=1)
        assert (m.OFF, m.stage.position) == (0.1, 100)


async def test_calibration_is_refused_during_a_move_but_the_offset_may_change():
    async with motor() as m:
        put = m.start(VAL=2)
        await until(lambda: m.RBV > 0.2)
        for puts in ({"MRES": 0.002}, {"SET": "Set", "VAL": 5}):
            with pytest.raises(PutError, match="moving"):
                m.send(**puts)
        m.send(SET="Use", OFF=1)
        await put
        assert (m.VAL, m.RBV, m.stage.position) == (3, 3, 2000)


async def test_the_gains_reach_the_servo_and_follow_it():
    async with motor("can", ICOF=0.25) as m:
        proportional, integral, derivative = m.live.axis.capabilities.gains
        await m.put(PCOF=0.5)
        assert await m.live.axis.get(proportional) == 16384
        assert await m.live.axis.get(integral) == 8192
        await m.live.set_parameter(derivative, 32767)
        assert m.DCOF == 1


async def test_cnen_is_refused_where_there_is_no_switch():
    async with motor("smc30") as m:
        with pytest.raises(PutError, match="cannot switch"):
            await m.put(CNEN="Disable")
        assert m.CNEN == 1


@pytest.mark.parametrize("count", [1, 33, CAPACITY, CAPACITY + 1, 7 * CAPACITY + 3])
def test_a_trace_is_bounded_and_spans_the_whole_move(count):
    trace = Trace()
    trace.begin(0, 0)
    for n in range(count):
        trace.add(n, 2 * n)
    assert min(count, CAPACITY // 2) <= len(trace.times) <= CAPACITY
    assert (trace.times[0], trace.times[-1]) == (0, count - 1)
    assert list(trace.positions) == list(2 * trace.times)
    assert len(set(trace.times[1:-1] - trace.times[:-2])) <= 1


def test_an_alarm_limit_is_shown_once_it_or_its_severity_is_set():
    values = settings.configured({"HIHI": 3.0, "LSV": 1}, CAN)
    assert properties_of(values, "VAL").alarm_limits == pytest.approx((nan, 0, nan, 3), nan_ok=True)
