"""Soft Channel motor records."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from pytest import approx

from drivers.clock import now
from ioc.motor.fields import Severity
from ioc.motor.motor import PutError
from tests.base_ioc import base_ioc, neighbours
from tests.ca_client import client_of
from tests.ioc.instruments.afar import Wire, near_ioc
from tests.ioc.instruments.hutch import hutch
from tests.ioc.station import until
from tests.server import serve, wait_until

USUAL = {"DTYP": "Soft Channel", "URIP": "Yes", "RRES": 1, "RTRY": 0, "MRES": 1e-5, "PREC": 3}
LINKS = {"OUT": "a.VAL PP MS", "RDBL": "a.RBV NPP", "DINP": "a.DMOV", "STOO": "a.STOP PP"}
LOAD = '[[load]]\nfile = "near.db"\n'


def record(name, **fields):
    lines = "".join(f'field({key}, "{value}")\n' for key, value in (USUAL | fields).items())
    return f'record(motor, "{name}") {{\n{lines}}}\n'


@asynccontextmanager
async def soft(more="", **fields):
    """Yields the wire, a soft motor, and the motor in another IOC that it stands for."""
    async with hutch("", a="strict = true", b="") as far:
        wire = Wire(far.beamline)
        async with near_ioc(wire, LOAD + more, database=record("m", **LINKS | fields)) as near:
            wire.near = near
            await asyncio.sleep(0.5)
            near["m"].log.clear()
            yield wire, near["m"], far["a"]


@pytest.mark.parametrize("lag_s", [0, 0.1])
@pytest.mark.parametrize(
    "fields",
    [{}, {"DINP": ""}, {"URIP": "No"}, {"URIP": "No", "RDBL": "", "RINP": "a.RMP", "MRES": 0.001}],
)
async def test_a_move_pulses_dmov_once_and_ends_on_arrival(fields, lag_s):
    async with soft(OFF=10, **fields) as (wire, m, a):
        wire.event_lag_s = lag_s
        for target in (11, 11, 10.5004):
            m.log.clear()
            await m.put(VAL=target)
            assert (a.VAL, a.DMOV, m.RBV) == (approx(target - 10), 1, approx(target, abs=5e-4))
            await asyncio.sleep(2)
            assert (m.events("DMOV"), m.VAL, m.SEVR, m.message) == ([0, 1], target, 0, "")


async def test_it_takes_a_new_target_a_pause_and_a_stop():
    async with soft() as (_, m, a):
        m.send(VAL=3)
        await until(lambda: m.RBV > 0.5)
        m.send(VAL=-1)
        await until(lambda: m.RBV < 0)
        m.send(SPMG="Pause")
        await asyncio.sleep(2)
        assert (a.DMOV, m.DMOV) == (1, 0) and a.RBV > -1
        m.send(SPMG="Go")
        await m.rest()
        assert (m.RBV, m.SEVR, m.events("DMOV")) == (-1, 0, [0, 1])
        m.send(VAL=3)
        await until(lambda: m.RBV > 0)
        m.send(STOP=1)
        await m.rest()
        assert m.VAL == m.RBV == a.RBV < 1 and (a.DMOV, a.SEVR) == (1, 0)


@pytest.mark.parametrize("fields", [{}, {"DINP": ""}])
@pytest.mark.parametrize("mishap", ["stopped", "refused", "ignored", "disabled"])
async def test_a_move_that_does_not_arrive_is_in_alarm(mishap, fields):
    async with soft(**fields) as (wire, m, a):
        wire.ignored = {"VAL"} if mishap == "ignored" else set()
        a.send(HLM=1 if mishap == "refused" else 4, DISP=int(mishap == "disabled"))
        moving = m.start(VAL=3)
        if mishap == "stopped":
            await until(lambda: a.RBV > 1)
            a.send(STOP=1)
        await asyncio.wait_for(moving, 10)
        assert m.SEVR == Severity.MAJOR and m.RBV == a.RBV < 2
        assert ("OUT 'a.VAL' failed" if mishap == "disabled" else "Missed 3") in m.message


@pytest.mark.parametrize(("lock", "target", "pulse"), [("NO", 1, [0, 1]), ("YES", 0, [])])
async def test_it_follows_other_motion_unless_it_is_locked(lock, target, pulse):
    async with soft(RLNK="b.TWV") as (wire, m, a):
        await m.put(LOCK=lock)
        await a.put(VAL=1)
        await asyncio.sleep(1)
        assert (m.RBV, m.VAL, m.events("DMOV"), m.SEVR) == (1, target, pulse, 0)
        assert (await wire.links.get("b.TWV")).value == 1


@pytest.mark.parametrize("link", LINKS)
async def test_a_link_that_leads_nowhere_is_named(link):
    async with soft(**{link: "nowhere.A PP"}) as (wire, m, _):
        await m.put(VAL=1)
        assert (m.SEVR, wire.puts) == (Severity.INVALID, [])
        assert f"{link} 'nowhere.A' is not connected" in m.message


@pytest.mark.parametrize(
    ("fields", "put", "words"),
    [
        ({"OUT": ""}, {"VAL": 1}, "OUT names no PV"),
        ({"RDBL": ""}, {"VAL": 1}, "RDBL names no PV"),
        ({"DHLM": 2}, {"VAL": -1}, "low limit"),
        ({}, {"JOGF": 1}, "no speed of its own"),
        ({}, {"HOMF": 1}, "no home"),
    ],
)
async def test_what_it_cannot_do_is_refused(fields, put, words):
    async with soft(**fields) as (wire, m, _):
        await m.put(**put)
        assert m.SEVR >= Severity.MAJOR and words in m.message and wire.puts == []
        with pytest.raises(PutError, match="gives a soft motor its links"):
            m.send(DINP="")


async def test_a_stop_without_stoo_is_not_called_a_stop():
    async with soft(STOO="") as (_, m, a):
        m.send(VAL=3)
        await until(lambda: m.RBV > 0.5)
        m.send(STOP=1)
        await m.rest()
        assert (a.RBV, m.SEVR) == (3, Severity.MAJOR) and "could not be stopped" in m.message


async def test_a_dinp_that_never_rises_is_bounded():
    async with soft(DINP="b.TWV") as (wire, m, _):
        began, moving = now(), m.start(VAL=1)
        await wire.links.put("b.TWV", 0)
        await moving
        assert now() - began < 60 and m.SEVR == Severity.MAJOR and "Stuck" in m.message


@pytest.mark.parametrize("silent", [False, True])
async def test_a_lost_link_ends_the_move_and_its_stop_is_delivered(silent):
    async with soft() as (wire, m, a):
        a.send(VELO=0.1)
        moving = m.start(VAL=4)
        await until(lambda: m.RBV > 0.1)
        wire.silent = silent
        if not silent:
            wire.cut()
        await moving
        assert m.SEVR >= Severity.MAJOR and "The link" in m.message
        assert (await wire.near.links.get("uncertain")).value == 1
        await asyncio.sleep(1)
        wire.silent = False
        wire.mend()
        await a.rest()
        await asyncio.sleep(1)
        assert (m.RBV, m.DMOV, (await wire.near.links.get("uncertain")).value) == (a.RBV, 1, 0)
        assert a.RBV < 1


async def test_an_orderly_exit_stops_it_only_if_we_set_it_going():
    for ours in (True, False):
        async with soft() as (wire, m, a):
            (m if ours else a).send(VAL=4)
            await until(lambda: m.RBV > 0.5)
            await wire.near.beamline.shut_down()
            await a.rest()
            assert (a.RBV < 4) == ours


async def test_it_can_be_a_motor_of_an_instrument():
    slit = '[instruments.slit]\ntype = "slit"\nx_plus = "m"\nx_minus = "ca://b"\n'
    async with soft(slit, VELO=2) as (wire, _, a):
        size = wire.near["slit:X:SIZE"]
        await size.put(VAL=2)
        assert (a.RBV, size.RBV, size.SEVR) == (1, approx(2), 0)


# A lever: the soft motor goes twice as far as the real one.
BETWEEN = """
record(calcout, "B:out") { field(CALC, "A/2") field(OUT, "T:x.VAL CA") }
record(calc, "B:back") { field(CALC, "A*2") field(INPA, "T:x.RBV CP MS") }
record(calc, "B:done") { field(CALC, "A") field(INPA, "T:x.DMOV CP") }
record(dfanout, "B:stop") { field(OUTA, "T:x.STOP CA") }
"""
REAL = """prefix = "T:"
[controllers.c]
type = "smsipc"
url = "/dev/ttyS9"
[axes.x]
controller = "c"
channel = 0
MRES = 0.001
VELO = 1
DHLM = 4
DLLM = -4
"""


def test_through_the_records_of_epics_base(tmp_path):
    lever = record("T:lever", OUT="B:out.A PP", RDBL="B:back", DINP="B:done", STOO="B:stop PP")
    own = {field: link.replace("a.", "T:x.") for field, link in LINKS.items()}
    (tmp_path / "near.db").write_text(lever + record("T:twin", **own))
    (tmp_path / "between.db").write_text(BETWEEN)
    (tmp_path / "near.toml").write_text(REAL + LOAD)
    our_env, base_env = neighbours()
    with serve("run", tmp_path / "near.toml", "--sim", env=our_env) as ioc, client_of(ioc) as c:
        assert "RDBL 'B:back' is not connected" in c.text("T:lever-MsgTxt")
        c.put("T:twin", 0.1)
        assert (c.get("T:x.RBV"), c.severity("T:twin")) == (0.1, 0)
        with base_ioc(tmp_path / "between.db", base_env):
            wait_until(lambda: c.severity("T:lever") == 0 and c.get("T:lever.RBV") == 0.2, "links")
            c.put("T:lever", 1)
            assert (c.get("T:x.RBV"), c.get("T:lever.RBV"), c.severity("T:lever")) == (0.5, 1, 0)
            c.until("T:twin", 0.5)
            c.put("T:lever", 8, wait=False)
            wait_until(lambda: c.get("T:x.RBV") > 0.6, "the motor to move")
            c.put("T:lever.STOP", 1)
            c.until("T:lever.DMOV", 1)
            assert c.get("T:x.DMOV") == 1 and c.get("T:x.RBV") < 4
            c.put("T:lever", 9)
            assert c.severity("T:lever") == 2 and "Missed 9" in c.text("T:lever-MsgTxt")
        wait_until(lambda: c.severity("T:lever") == 3, "the links to be lost")
