"""The whole IOC over pvAccess."""

import asyncio
import os
import subprocess
import sys
from pathlib import Path

import pytest
from p4p.client.asyncio import RemoteError

from tests.ioc.pva.rig import context_of, unanswered
from tests.server import ROOT, motorioc, running, serve

GROUP = """
from caproto import AccessRights
from caproto.server import PVGroup, pvproperty

class Oven(PVGroup):
    target = pvproperty(value=20.0, record="ao", precision=1)
    double = pvproperty(value=0.0, read_only=True)
    secret = pvproperty(value=1)

    def __init__(self, **options):
        super().__init__(**options)
        self.secret.check_access = lambda host, user: AccessRights(0 if user == "eve" else 3)

    @double.getter
    async def double(self, instance):
        return 2 * self.target.value
"""
CONFIG = """
prefix = "T:"
pva = true
[controllers.rack]
type = "smsipc"
url = "/dev/tty-rack"
[axes.m]
controller = "rack"
channel = 0
MRES = 0.001
VELO = 0.02
VMAX = 2
strict = true
[groups.oven]
class = "oven:Oven"
"""


@pytest.fixture
def config(tmp_path):
    (tmp_path / "oven.py").write_text(GROUP)
    (tmp_path / "beamline.toml").write_text(CONFIG)
    return tmp_path / "beamline.toml"


async def reaches(client, name, value):
    while (await client.get(name))["value"] != value:
        await asyncio.sleep(0.02)


def test_ophyd_async_steps_and_flies_an_axis_and_a_slit():
    with serve("demo", "--pva") as ioc:
        output = ioc.client("-m", "tests.clients.scripts.async_scans", "pva://")
        assert "stepped and flew an axis and a slit" in output
        assert "Traceback" not in ioc.output


@pytest.mark.realtime
async def test_every_name_of_the_demo_and_every_field_of_a_motor_is_served():
    names = motorioc("pvs", ROOT / "db/demo.toml").stdout.split()
    rows = (ROOT / "tests/conformance/fields.csv").read_text().splitlines()
    fields = [row.split(",")[0] for row in rows if row.split(",")[0].isupper()]
    assert len(names) > 500 and len(fields) > 150
    names += [f"DEMO:{axis}.{field}" for axis in ("can:m1", "slit:X:SIZE") for field in fields]
    with serve("demo", "--pva") as ioc, context_of(ioc.env) as client:
        got = dict(zip(names, await client.get(names), strict=True))
        assert all(value["timeStamp.secondsPastEpoch"] > 1e9 for value in got.values())
        assert [got[f"DEMO:can:m1.{f}"].type()["value"] for f in ("MSTA", "MIP")] == ["I", "H"]
        assert "Traceback" not in ioc.output
    assert ioc.process.returncode == 0


@pytest.mark.realtime
async def test_a_motor_and_a_group(config):
    with serve("run", config, "--sim") as ioc, context_of(ioc.env) as client:
        await client.get("T:m.RBV")
        await client.put("T:m.DESC", {"value": "Arm"})
        assert (await client.get("T:m.RBV"))["display.description"] == "Arm"

        first = asyncio.ensure_future(client.put("T:m", {"value": 4}, wait=True))
        await reaches(client, "T:m.MOVN", 1)
        assert await unanswered(client.put("T:m", {"value": -4}, wait=True))
        await asyncio.to_thread(ioc.wait_for, "dropped the queued VAL=-4")
        await client.put("T:m.STOP", {"value": 1})
        await first
        assert (await client.get("T:m.RBV"))["alarm.severity"] == 0  # its own STOP fails nothing

        with pytest.raises(RemoteError, match="outside the controller's counter"):
            await client.put("T:m", {"value": 1e9})
        alarm, text = (await client.get("T:m.RBV"))["alarm"], await client.get("T:m.AMSG")
        assert (alarm["severity"], alarm["message"]) == (2, text["value"])

        await client.put("T:m:CardMax", {"value": 5000})
        assert (await client.get("T:m:CardMax"))["value"] == 5000

        assert (await client.get("T:oven:double"))["value"] == 40
        await client.put("T:oven:target", {"value": 30})
        await client.put("T:oven:target.DESC", {"value": "Set point"}, wait=True)
        assert (await client.get("T:oven:target"))["display.description"] == "Set point"
        await reaches(client, "T:oven:double", 60)
        assert await unanswered(client.get("T:oven:secret"))
        await asyncio.to_thread(ioc.wait_for, "may not read, first T:oven:secret")
        assert "Traceback" not in ioc.output


def test_the_demo_takes_connections_on_loopback_whatever_the_variables_say(isolated):
    if not isolated:
        pytest.skip("it needs a network of its own")
    env = os.environ | {"EPICS_PVAS_INTF_ADDR_LIST": "127.0.0.2"}
    with serve("demo", "--pva", env=env) as ioc:
        rows = map(str.split, Path(f"/proc/{ioc.process.pid}/net/tcp").read_text().splitlines())
        assert {row[1].split(":")[0] for row in rows if row[3] == "0A"} == {"0100007F"}
        assert "pvAccess on 127.0.0.1, port" in ioc.output


def test_p4p_is_not_needed_until_pvaccess_is_asked_for(config):
    main = "import sys; sys.modules['p4p'] = None; from ioc.cli import main; main()"
    without = [sys.executable, "-c", main]
    with running([*without, "demo"], "Serving ") as ioc:
        assert "pvAccess" not in ioc.output
    for status, *arguments in (
        (1, "demo", "--pva"),
        (1, "run", config, "--sim"),
        (0, "check", config),
    ):
        done = subprocess.run([*without, *arguments], capture_output=True, text=True, timeout=60)
        assert done.returncode == status
        assert 'pip install ".[pva]"' in done.stderr
        assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("EPICS_PVAS_SERVER_PORT", "50x", "EPICS_PVAS_SERVER_PORT: '50x' is not a port"),
        ("EPICS_PVAS_INTF_ADDR_LIST", "127.0.0.1:x", "cannot start pvAccess"),
    ],
)
def test_a_bad_variable_stops_the_start(config, isolated, name, value, said):
    if not isolated:
        pytest.skip("it needs a network of its own")
    done = motorioc("run", config, "--sim", env=os.environ | {name: value})
    assert (done.returncode, said in done.stderr, "Traceback" in done.stderr) == (1, True, False)
