"""The same PVs here and in an IOC of base with QSRV2, as a client gets them."""

import os

import numpy as np
import pytest
from p4p import Value

from ioc.channels.channel import Alarm, Channel, Properties
from ioc.channels.values import Condition, Kind, Severity
from tests.base_ioc import base_ioc
from tests.ca_env import ca_environment, free_port
from tests.ioc.pva.rig import context_of, serving
from tests.server import serve

pytestmark = pytest.mark.realtime

_LIMITS = 'field(EGU, "mm") field(LOPR, "-5") field(HOPR, "5") field(PINI, "YES")'
DATABASE = f"""
record(ao, "double") {{
    field(VAL, "3.5") field(PREC, "3") field(DRVL, "-4") field(DRVH, "4") {_LIMITS}
    field(HIGH, "3") field(HSV, "MINOR")
}}
record(longin, "long") {{
    field(VAL, "2") {_LIMITS}
    field(LOLO, "-4") field(LOW, "-3") field(HIGH, "3") field(HIHI, "4")
    field(LLSV, "MAJOR") field(LSV, "MINOR") field(HSV, "MINOR") field(HHSV, "MAJOR")
}}
record(mbbi, "menu") {{ field(ZRST, "Out") field(ONST, "In") field(VAL, "1") field(PINI, "YES") }}
record(stringin, "text") {{ field(VAL, "abc") field(PINI, "YES") }}
record(waveform, "array") {{
    field(FTVL, "DOUBLE") field(NELM, "5") field(INP, [1, 2, 3]) field(PREC, "3") {_LIMITS}
}}
record(waveform, "chars") {{
    field(FTVL, "CHAR") field(NELM, "9") field(INP, [97, 98, 0]) field(PINI, "YES")
}}
record(waveform, "texts") {{
    field(FTVL, "STRING") field(NELM, "3") field(INP, ["a", "b"]) field(PINI, "YES")
}}
"""
# Of dbCommon, which a motor has too.
COMMON = "NAME DESC DESC$ ASG SCAN PINI PHAS DISV DISA SDIS DISP PROC STAT SEVR AMSG UDF UTAG FLNK"


def channels():
    def shown(*arguments, **options):
        return lambda: Properties(*arguments, **options)

    high = (np.nan, np.nan, 3, np.nan)
    waveform = shown("mm", 3, (-5, 5), (0, 0, 0, 0))  # the record has no alarm limits to unset
    return {
        "double": Channel(
            Kind.DOUBLE,
            3.5,
            alarm=Alarm(Condition.HIGH, Severity.MINOR),
            properties=shown("mm", 3, (-5, 5), high, (-4, 4)),
        ),
        "long": Channel(Kind.LONG, 2, properties=shown("mm", 0, (-5, 5), (-4, -3, 3, 4))),
        "menu": Channel(Kind.ENUM, 1, choices=("Out", "In")),
        "text": Channel(Kind.STRING, "abc"),
        "array": Channel(Kind.DOUBLE, np.arange(1, 4), count=5, properties=waveform),
        "chars": Channel(Kind.CHAR, "ab", count=9),
        "texts": Channel(Kind.STRING, ["a", "b"], count=3),
    }


def flat(value, prefix=""):
    for name, member in value.items():
        if isinstance(member, Value):
            yield from flat(member, f"{prefix}{name}.")
        elif prefix != "timeStamp.":
            yield prefix + name, repr(member)


@pytest.fixture
def qsrv(tmp_path):
    (tmp_path / "records.db").write_text(DATABASE)
    env = os.environ | ca_environment(free_port())
    with base_ioc(tmp_path / "records.db", env, qsrv=True), context_of(env) as client:
        yield client


async def test_types_and_contents(qsrv):
    async with serving(channels()) as rig:
        client, differences = rig.client(), {}
        for name in (*channels(), "array.[1:2]", "array.[1]", "texts.[1]"):
            ours, theirs = await client.get(name), await qsrv.get(name)
            assert ours.type().aspy() == theirs.type().aspy(), name
            wanted = dict(flat(theirs))
            differences |= {(name, k): (v, wanted[k]) for k, v in flat(ours) if v != wanted[k]}
        assert differences == {}


async def test_the_fields_that_a_motor_has_in_common_with_any_record(qsrv):
    with serve("demo", "--pva") as ioc, context_of(ioc.env) as client:
        for field in COMMON.split():
            ours = await client.get(f"DEMO:can:m1.{field}")
            theirs = await qsrv.get(f"double.{field}")
            assert ours.type().aspy() == theirs.type().aspy(), field
            if field in ("STAT", "SEVR", "PINI"):
                assert ours["value.choices"] == theirs["value.choices"]
