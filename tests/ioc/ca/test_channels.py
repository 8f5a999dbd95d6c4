"""Channels, records and names, with no sockets."""

import asyncio
import subprocess
import sys
import tracemalloc

import caproto
import pytest
from caproto.server import PVGroup, pvproperty

from drivers.clock import now
from ioc.ca import Server
from ioc.channels.channel import (
    FETCH_ABANDON_S,
    FETCH_WAIT_S,
    Alarm,
    Channel,
    Event,
    Properties,
    Record,
)
from ioc.channels.errors import PutRefused
from ioc.channels.group import Group
from ioc.motor.fields import FIELDS, Kind
from tests.ioc.ca.rig import Mover, group_of


def motor(prefix, made):
    def field(name):
        channel = Channel(FIELDS[name].kind, FIELDS[name].default)
        made.append(name)
        return channel

    group = Group(prefix)
    group.serve("", lambda: made.append("VAL") or Record(Kind.DOUBLE, 0.0, fields=field))
    return group


def test_a_record_and_its_fields_are_made_on_first_use_and_once():
    made, server = [], Server()
    group = motor("XF:31IDA-OP{Tbl-Ax:X1}Mtr", made)
    server.add(group, aliases=["x"])
    assert (made, group.live("")) == ([], None)
    record = server.find("XF:31IDA-OP{Tbl-Ax:X1}Mtr")
    assert record is group.live("") is server.find("x.VAL") is server.find("x.")
    assert server.find("x.DESC") is server.find("x.DESC$") is record.get_field("DESC")
    assert made == ["VAL", "DESC"]
    assert server.find("x.DESC")  # though its value is empty
    assert isinstance(group, PVGroup)
    assert isinstance(record, caproto.ChannelData)


@pytest.mark.parametrize("name", ["", ".", "y", "x$", "x.NOPE", "x.desc", "x.RBV$", "x.RBV.VAL"])
def test_names_that_are_not_served(name):
    server = Server()
    server.add(motor("x", []))
    with pytest.raises(KeyError):
        server.find(name)


def test_2560_motors_cost_little_until_they_are_used():
    made, server = [], Server()
    tracemalloc.start()
    for number in range(2560):
        server.add(motor(f"m{number}", made))
    used, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert made == []
    assert used / 2560 < 4000


def test_a_name_served_twice_is_refused_and_leaves_nothing_behind():
    server, channel = Server(), Channel(Kind.LONG, 0)
    first = group_of({":b": channel}, "a")
    server.add(first, aliases=["alias"])
    with pytest.raises(ValueError, match="a:b is served twice"):
        server.add(group_of({"c": channel, "b": channel}, "a:"))
    with pytest.raises(ValueError, match="alias:b is served twice"):
        server.add(group_of({":b": channel}, "other"), aliases=["alias"])
    with pytest.raises(ValueError, match="a:b is served twice"):
        first.serve(":b", lambda: channel)
    for name in ("a:c", "other:b"):
        with pytest.raises(KeyError):
            server.find(name)
    first.serve(":late", lambda: channel)
    assert server.find("alias:late") is channel


def test_a_pvproperty_is_not_silently_left_unserved():
    class Wrong(Group):
        speed = pvproperty(value=1.0)

    with pytest.raises(TypeError, match="serve"):
        Wrong("a:")


def test_a_plain_channel_has_the_common_fields_and_keeps_them_current():
    alarm, units, server = Alarm(), ["mm"], Server()
    channel = Channel(Kind.DOUBLE, 0.0, alarm=alarm, properties=lambda: Properties(units[0]))
    server.add(group_of({"Current": channel}, "m1:"))

    def fields(*names):
        return [server.find(f"m1:Current.{name}").value for name in names]

    assert fields("NAME", "RTYP", "DESC") == ["m1:Current", "ai", ""]
    assert fields("EGU", "STAT", "SEVR") == ["mm", 0, 0]
    alarm.status, alarm.severity, units[0] = 9, 3, "A"
    channel.post(0.0, Event.ALARM | Event.PROPERTY)
    assert fields("EGU", "STAT", "SEVR") == ["A", 9, 3]


def test_listeners_hear_events_and_may_cancel_each_other():
    heard, told = [], []
    channel = Channel(Kind.LONG, 0, watch=told.append)
    first = channel.listen(lambda: heard.append(channel.value) or second())
    second = channel.listen(lambda: heard.append("too late"))
    channel.post(1, Event(0), timestamp=5.0)
    assert (heard, channel.value, channel.timestamp) == ([], 1, 5.0)
    channel.post(2, Event.ALARM)
    first()
    first()
    channel.post(3)
    assert (heard, told) == ([2], [True, False])


def test_restoring_a_value_cannot_move_a_motor():
    mover = Mover()
    Channel(Kind.DOUBLE, 1.0, put=mover).post(2.0)
    assert mover.puts == []


def test_neither_caprotos_autosave_nor_its_client_is_loaded():
    code = "import sys, ioc.ca; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "caproto.server" in loaded
    assert not {"caproto.server.autosave", "caproto.asyncio.client"} & set(loaded)


async def test_a_write_waits_for_its_put_and_cannot_cancel_it():
    mover = Mover()
    channel = Channel(Kind.DOUBLE, 0.0, put=mover)
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(channel.write("2"), 1)
    assert mover.puts == [(2.0, True)]
    assert not mover.futures[0].cancelled()
    with pytest.raises(PutRefused, match="read-only"):
        await Channel(Kind.DOUBLE, 0.0).write(1)


async def test_a_fetch_that_hangs_is_waited_for_briefly_and_tried_again_later():
    starts = []

    async def fetch():
        starts.append(now())
        await asyncio.Event().wait()

    channel = Channel(Kind.DOUBLE, 0.0, fetch=fetch)
    assert not await channel.refresh()
    assert now() == pytest.approx(FETCH_WAIT_S)
    await channel.refresh()
    assert len(starts) == 1
    await asyncio.sleep(FETCH_ABANDON_S)
    await channel.refresh()
    assert len(starts) == 2
