"""The PVs that sum an axis up, and the one that sets its position."""

import asyncio
import math
from contextlib import asynccontextmanager

import pytest

from ioc.ca import PvLinks, Server
from ioc.channels.errors import PutRefused
from ioc.motor.fields import Severity
from ioc.pvs import serve_beamline
from tests.ioc.instruments.hutch import SLIT, hutch
from tests.ioc.station import until

RULE = '[rules.apart]\nmotors = { a = "a", b = "b" }\nrequire = "a - b >= -1"\n'
FILTER = '[instruments.filter]\ntype = "positioner"\nmotors = ["a"]\npositions = {A = 0, B = 1}\n'
NO_HOME = 'homing = "off"'


@asynccontextmanager
async def served(text="", **axes):
    async with hutch(text, **axes) as h:
        server = Server()
        serve_beamline(h.beamline, server.door)
        h.server, h.pv = server, server.find
        yield h


async def shows(channel, words, severity=None):
    await until(lambda: channel.value == words)
    assert severity is None or channel.alarm.severity == severity


async def test_an_axis_names_each_state_that_a_setting_brings():
    async with served(s=NO_HOME) as h:
        m, state = h["s"], h.pv("s-State")
        for words, severity, there, back in (
            ("Set mode", 1, {"SET": "Set"}, {"SET": "Use"}),
            ("Power off", 1, {"CNEN": 0}, {"CNEN": 1}),
            ("Stopped", 1, {"SPMG": "Stop"}, {"SPMG": "Go"}),
            ("Soft limit", 1, {"VAL": 9}, {"VAL": 0}),
            ("Outside limits", 1, {"LLM": 1}, {"LLM": -4}),
            ("Warning", 1, {"HIGH": -1, "HSV": "MINOR"}, {"HSV": 0}),
            ("Alarm", 2, {"HIHI": -1, "HHSV": "MAJOR"}, {"HHSV": 0}),
            ("Disabled", 1, {"DISP": 1}, {"DISP": 0}),
        ):
            await m.put(**there)
            assert (state.value, state.alarm.severity) == (words, severity)
            await m.put(**back)
            assert (state.value, state.alarm.severity) == ("At rest", 0)


async def test_homing_a_switch_and_the_counts():
    async with served(a="home_forward_position = 5\nHVEL = 2", b=NO_HOME) as h:
        m, state, not_homed = h["a"], h.pv("a-State"), h.pv("NotHomed")
        m.stage.low_switch, m.stage.high_switch = -5000, 5000
        assert (state.value, h.pv("b-State").value, not_homed.value) == ("Not homed", "At rest", 1)
        m.send(HOMF=1)
        assert state.value == "Homing"
        await m.rest()
        assert state.value in ("Outside limits", "On a switch") and not_homed.value == 0
        await m.put(VAL=0)
        assert state.value == "At rest"
        assert h.pv("InAlarm").value == 0
        await m.put(HLM=9, VAL=8)
        await shows(state, "On a switch", Severity.MAJOR)
        assert h.pv("InAlarm").value == 1


async def test_motion_hides_no_alarm_and_a_lost_link_no_motion():
    async with served(a=NO_HOME, b=NO_HOME) as h:
        m, state, alarms = h["a"], h.pv("a-State"), h.pv("InAlarm")
        m.send(VELO=0.2, VAL=3)
        await until(lambda: m.MOVN)
        assert (state.value, alarms.value) == ("Moving", 0)
        m.send(SPMG="Pause")
        assert state.value == "Moving"
        await shows(state, "Paused")
        m.send(SPMG="Go", HIHI=-1, HHSV="MAJOR")
        await shows(state, "Moving, alarm", Severity.MAJOR)
        assert alarms.value == 1
        await until(lambda: m.MOVN)
        h.pv("rack:Sim:Unplug").put(1)
        await shows(state, "May be moving", Severity.INVALID)
        assert (h.pv("b-State").value, alarms.value) == ("Offline", 2)


async def test_an_instrument_and_its_axes_show_the_worst_of_their_motors_and_rules():
    async with served(SLIT + RULE, a=NO_HOME, b=NO_HOME, c=NO_HOME) as h:
        states = [h.pv(name) for name in ("slit:State", "slit:X:SIZE-State", "a-State")]
        off = h.pv("RulesOff")

        async def all_show(words):
            for state in states:
                await shows(state, words)

        await all_show("At rest")
        await h["a"].put(VAL=-2)
        await all_show("Held by rule")
        await h.pv("apart:Override").write(1)
        await all_show("Rule off")
        assert (off.value, h.pv("c-State").value) == (1, "At rest")
        h["a"].send(VAL=-2)
        await all_show("Moving, rule off")
        await h.rest()
        await h.pv("apart:Override").write(0)
        await all_show("Rule broken")
        await h["a"].put(VAL=0)
        await all_show("At rest")
        await h["b"].put(DISP=1)
        assert ([s.value for s in states], off.value) == (["Disabled", "Disabled", "At rest"], 0)


async def test_homing_does_not_hide_that_a_rule_is_off():
    async with served(SLIT + RULE, a="home_forward_position = 5", b=NO_HOME) as h:
        await h.pv("apart:Override").write(1)
        h["a"].send(HOMF=1)
        await until(lambda: h["a"].MOVN)
        assert {h.pv(name).value for name in ("a-State", "slit:State")} == {"Homing, rule off"}


@pytest.mark.parametrize("name", ["a", "b", "slit:X:SIZE", "slit:X:CENTRE"])
async def test_the_message_of_an_instrument_says_that_it_may_be_moving(name):
    pair = FILTER.replace('"a"', '"a", "b"').replace("A = 0, B = 1", "A = [0, 0], B = [1, 1]")
    async with served(SLIT + pair, a=NO_HOME, b=NO_HOME) as h:
        messages = [h.pv("slit:Message"), h.pv("filter:Message")]
        h[name].send(VELO=0.2, VAL=3)
        await until(lambda: h[name].MOVN)
        h.pv("rack:Sim:Unplug").put(1)
        await shows(h.pv("slit:State"), "May be moving")
        await asyncio.sleep(5)
        assert all("It may still be moving" in message.value for message in messages)


async def test_a_positioner_between_its_places_says_so():
    async with served(FILTER, a=NO_HOME) as h:
        state = h.pv("filter:State")
        await shows(state, "At rest")
        await h["a"].put(VAL=0.5)
        await shows(state, "Between", Severity.MINOR)
        h.pv("filter:SELECT").put(1)
        await shows(state, "Moving")
        await shows(state, "At rest")


@pytest.mark.parametrize(("frozen", "offset", "dial"), [(0, 1.5, 1), (1, 0, 2.5)])
@pytest.mark.parametrize("set_mode", [0, 1])
async def test_setting_a_position_moves_nothing_and_changes_no_mode(frozen, offset, dial, set_mode):
    async with served(a="") as h:
        m = h["a"]
        await m.put(VAL=1, FOFF=frozen, SET=set_mode)
        await h.pv("a-SetPosition").write(2.5)
        await asyncio.sleep(3)
        assert (m.VAL, m.RBV, m.OFF, m.DRBV) == (2.5, 2.5, offset, dial)
        assert (m.stage.position, m.SET, m.SEVR, m.message) == (1000, set_mode, 0, "")


async def test_setting_a_position_cures_an_unknown_one():
    async with served(s=NO_HOME) as h:
        await h["s"].put(VAL=1, RSTM="Never")
        h.pv("s:Sim:PowerCycle").put(1)
        await shows(h.pv("s-State"), "Unknown")
        await h.pv("s-SetPosition").write(1)
        assert (h["s"].RBV, h["s"].OFF, h["s"].SEVR) == (1, 0, 0)


@pytest.mark.parametrize(
    ("puts", "reason"), [({"VAL": 3}, "moving"), ({"IGSET": 1}, "IGSET"), ({"DISP": 1}, "DISP")]
)
async def test_a_position_that_cannot_be_set_now_is_refused_for_good(puts, reason):
    async with served(a="") as h:
        m = h["a"]
        m.send(**puts)
        with pytest.raises(PutRefused, match=reason):
            await h.pv("a-SetPosition").write(2)
        assert reason in m.message
        await m.rest()
        assert (m.OFF, m.RBV) == (0, puts.get("VAL", 0))


async def test_the_following_error_is_the_drivers_or_that_of_an_outside_encoder():
    async with served(a="", s="") as h:
        assert h.pv("s-FollowingError") is h.pv("s:FollowingError")
        error = h.pv("a-FollowingError")
        assert math.isnan(error.value)
        await h["a"].put(VAL=1, RRES=1, URIP=1)
        h["a"].live.motor.outside_reading(0.99, "encoder")
        await error.fetch()
        assert error.value == 10


async def test_an_axis_that_powers_itself_is_at_rest_and_says_what_it_waits_for():
    keys = f"{NO_HOME}\nauto_power = true\npower_on_delay_s = 1\n"
    brake = 'brake = { release = "x:Sim:Jam" }'  # any PV will do
    async with served(s=keys, t=keys + brake, x="") as h:
        h.beamline.connect_links(PvLinks(h.server))
        await asyncio.sleep(10)
        for name, words in (("s", "Powering up"), ("t", "Held by brake")):
            m, state = h[name], h.pv(f"{name}-State")
            assert (m.CNEN, state.value) == (0, "At rest")
            m.send(VAL=1)
            for expected in (words, "Moving", "At rest"):
                await shows(state, expected)
