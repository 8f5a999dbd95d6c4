"""The server as the C client library sees it."""

import asyncio
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest

from ioc.channels.channel import Channel, Properties, Record
from ioc.motor.fields import Kind
from tests.ioc.ca.rig import serving, setting

pytestmark = pytest.mark.realtime
ECA_NORMAL, ECA_PUTFAIL = 1, 160


async def test_libca_reads_writes_and_monitors(caplog):
    trace = Channel(Kind.DOUBLE, np.zeros(0), count=20_000)
    fields = {
        "RTYP": Channel(Kind.STRING, "motor"),
        "DESC": setting(Kind.STRING, ""),
        "SPMG": setting(Kind.ENUM, 3, choices=("Stop", "Pause", "Move", "Go")),
        "RBV": Channel(Kind.DOUBLE, 0.0, timestamp=1.7e9 + 0.5),
        "DMOV": Channel(Kind.SHORT, 1, pulses=True),
    }

    async def travel(target):
        fields["DMOV"].post(0)
        await asyncio.sleep(0.01)
        fields["RBV"].post(target)
        trace.post(np.linspace(0, target, 10_000))
        fields["DMOV"].post(1)

    motor = Record(
        Kind.DOUBLE,
        1.5,
        fields=fields.__getitem__,
        properties=lambda: Properties("µm", 3, (-4, 5)),
        put=lambda target, _: asyncio.create_task(travel(target)),
    )
    async with serving({"m": motor, "trace": trace}):
        script = Path(__file__).with_name("libca_client.py")
        process = await asyncio.create_subprocess_exec(
            sys.executable, script, stdout=asyncio.subprocess.PIPE, env=client_environment()
        )
        output, _ = await process.communicate()
    text = "5 µm " * 20
    assert json.loads(output) == {
        "val": [1.5, "µm", 3, -4, 5],
        "as text": ["1.500"] * 5,
        "class": "motor",
        "time": 1.7e9 + 0.5,
        "choices": ["Stop", "Pause", "Move", "Go"],
        "writable": [True, False],
        "desc": [text, text.encode()[:38].decode()],
        "refused": [ECA_PUTFAIL, ECA_PUTFAIL, ECA_NORMAL],
        "empty trace": 0,
        "move": [["m.DMOV", 0], ["m.RBV", 3], ["trace", 10_000], ["m.DMOV", 1]],
    }
    assert not caplog.records


def client_environment():
    """With no PATH, libca cannot leave a repeater running behind the test."""
    return {**os.environ, "PATH": ""}
