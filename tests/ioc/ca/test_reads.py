import math

import caproto as ca
import numpy as np
import pytest
from caproto import ChannelType as Dbr

from ioc.channels.channel import Alarm, Channel, Properties
from ioc.motor.fields import Condition, Kind
from tests.ioc.ca.rig import serving

pytestmark = pytest.mark.realtime


async def read(channel, data_type=None, count=0, field=""):
    async with serving({"a": channel}) as rig:
        client = await rig.client()
        return await client.read(await client.create("a" + field), data_type, count)


async def test_every_dbr_type_has_its_value_and_metadata():
    properties = Properties("mm", 2, (1, 90), (2, 3, 80, 85))
    channel = Channel(
        Kind.DOUBLE, 12.0, alarm=Alarm(4, 1), properties=lambda: properties, timestamp=1.7e9 + 0.25
    )
    expected = {
        **{"status": 4, "severity": 1, "timestamp": 1.7e9 + 0.25, "units": b"mm", "precision": 2},
        **{"lower_disp_limit": 1, "upper_disp_limit": 90},
        **{"lower_ctrl_limit": 1, "upper_ctrl_limit": 90},
        **{"lower_alarm_limit": 2, "lower_warning_limit": 3},
        **{"upper_warning_limit": 80, "upper_alarm_limit": 85},
    }
    checked = set()
    async with serving({"a": channel}) as rig:
        client = await rig.client()
        pv = await client.create("a")
        # caproto's CTRL_STRING is not libca's, which test_libca checks.
        for data_type in set(range(35)) - {Dbr.CTRL_STRING}:
            reply = await client.read(pv, data_type)
            assert list(reply.data) == [12 if data_type % 7 else b"12.00"], data_type
            for name, want in expected.items():
                if (got := getattr(reply.metadata, name, None)) is not None:
                    assert got in (want, bytes([want]) if type(want) is int else want), data_type
                    checked.add(name)
        assert (await client.read(pv, Dbr.CLASS_NAME)).metadata.value == b"ai"
        assert (await client.read(pv, Dbr.STSACK_STRING)).metadata.value == b"12.00"
    assert checked == set(expected)


@pytest.mark.parametrize(
    ("kind", "value", "data_type", "expected"),
    [
        (Kind.DOUBLE, 1.23456, Dbr.STRING, b"1.235"),
        (Kind.DOUBLE, -1e300, Dbr.STRING, b"-1.000e+300"),
        (Kind.DOUBLE, math.inf, Dbr.STRING, b"inf"),
        (Kind.DOUBLE, -2.9, Dbr.LONG, -2),
        (Kind.DOUBLE, math.nan, Dbr.TIME_LONG, 0),
        (Kind.DOUBLE, 1e300, Dbr.TIME_FLOAT, math.inf),
        (Kind.LONG, 70000, Dbr.INT, 32767),
        (Kind.LONG, 2**32, Dbr.LONG, 2**31 - 1),
        (Kind.LONG, -5, Dbr.STRING, b"-5"),
        (Kind.SHORT, True, Dbr.STRING, b"1"),
        (Kind.STRING, "2.5", Dbr.DOUBLE, 2.5),
        (Kind.STRING, "x" * 38 + "µ", Dbr.STRING, b"x" * 38),
    ],
)
async def test_conversions(kind, value, data_type, expected):
    channel = Channel(kind, value, properties=lambda: Properties(precision=3))
    assert list((await read(channel, data_type)).data) == [expected]


async def test_a_text_that_is_no_number_fails_the_read(caplog):
    assert (await read(Channel(Kind.STRING, "mm"), Dbr.DOUBLE)).status.name == "ECA_GETFAIL"
    assert not caplog.records


@pytest.mark.parametrize(
    ("units", "sent"),
    [("µm", "µm"), ("°/sec", "°/sec"), ("counts/sec", "counts/"), ("°" * 5, "°°°")],
)
async def test_units_are_utf8_cut_at_a_character(units, sent):
    channel = Channel(Kind.DOUBLE, 0.0, properties=lambda: Properties(units))
    assert (await read(channel, Dbr.CTRL_DOUBLE)).metadata.units.decode() == sent


async def test_limits_that_an_integer_cannot_hold():
    channel = Channel(Kind.LONG, 0, properties=lambda: Properties(limits=(-math.inf, 1e12)))
    limits = (await read(channel, Dbr.CTRL_LONG)).metadata
    assert (limits.lower_ctrl_limit, limits.upper_ctrl_limit) == (-(2**31), 2**31 - 1)
    assert limits.upper_alarm_limit == 0


async def test_an_enum_with_more_than_16_choices():
    channel = Channel(Kind.ENUM, Condition.DISABLE, choices=list(Condition.__members__))
    reply = await read(channel, Dbr.CTRL_ENUM)
    assert [name.decode() for name in reply.metadata.enum_strings] == list(channel.choices[:16])
    assert list(reply.data) == [18]
    assert list((await read(channel, Dbr.STRING)).data) == [b"DISABLE"]


async def test_long_texts():
    text = "5 µm " * 20
    for channel, field in (
        (Channel(Kind.STRING, text), ".$"),
        (Channel(Kind.CHAR, text, count=200), ""),
    ):
        assert bytes((await read(channel, field=field)).data) == text.encode() + b"\0"
        padded = await read(channel, Dbr.TIME_CHAR, 200, field)
        assert bytes(padded.data) == text.encode().ljust(200, b"\0")
        assert list((await read(channel, Dbr.STRING, field=field)).data) == [text.encode()[:38]]


async def test_a_text_too_long_for_its_channel_still_ends_in_nul():
    assert bytes((await read(Channel(Kind.CHAR, "abµµ", count=6))).data) == "abµ\0".encode()


async def test_arrays_of_any_length():
    channel = Channel(Kind.DOUBLE, np.zeros(0), count=70_000)
    assert (await read(channel)).data_count == 0
    channel.post(np.array([1.5, -1e12]))
    assert list((await read(channel)).data) == [1.5, -1e12]
    assert list((await read(channel, Dbr.TIME_DOUBLE, 1)).data) == [1.5]
    assert list((await read(channel, Dbr.INT, 3)).data) == [1, -32768, 0]
    assert list((await read(channel, Dbr.STRING)).data) == [b"2", b"-1000000000000"]
    channel.post(np.arange(70_000.0))
    assert np.array_equal((await read(channel)).data, channel.value)


async def test_an_unknown_filter_is_refused_and_not_ignored():
    async with serving({"a": Channel(Kind.DOUBLE, 0.0)}) as rig:
        client = await rig.client()
        for name in ('a.{"sync":{"while":"x"}}', 'a.VAL{"ts":{}}', "a[0:1]", "a.{", "a.$"):
            assert await client.create(name) is None
            (reply,) = await client.sync(ca.SearchRequest(name, 1, 13, ca.DO_REPLY))
            assert isinstance(reply, ca.NotFoundResponse)
        (reply,) = await client.sync(ca.SearchRequest("a.VAL", 1, 13))
        assert reply.port == rig.server.port
