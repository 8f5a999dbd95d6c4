"""Groups and `motorioc pvs` through the real commands."""

import asyncio
import os
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from ioc.channels.channel import Channel
from ioc.channels.values import Kind
from tests.ca_env import free_port
from tests.ioc.ca.rig import Rig, serving
from tests.ioc.groups.hosts import site, visit
from tests.server import PATIENCE_S, ROOT, motorioc, serve

STAGE = """put_log = "puts.log"
[controllers.c]
type = "smsipc"
url = "/dev/null"
address = 0x40
[axes.m]
controller = "c"
channel = 0
aliases = ["stage"]
strict = true
MRES = 0.001
VELO = 2
DLLM = -1
DHLM = 1"""


def changer():
    shutil.copy(ROOT / "docs/examples/sample_changer.py", ".")
    args = '{ motor = "P:m", shutter = "PLC:Shutter", pitch = 0.1 }'
    return site(toml=STAGE, target="sample_changer:SampleChanger", args=args)


@pytest.mark.realtime
async def test_the_example_drives_our_motor_and_another_iocs_shutter(port):
    path, told, is_open = changer(), [], Channel(Kind.LONG, 1)
    names = motorioc("pvs", path, "--sim").stdout.splitlines()

    def drive(value, _):
        told.append(value)
        asyncio.get_running_loop().call_later(0.05, is_open.post, value)

    plc = {"PLC:Shutter": Channel(Kind.LONG, 1, put=drive), "PLC:Shutter_RBV": is_open}
    own_port = free_port()
    env = os.environ | {"EPICS_CAS_SERVER_PORT": str(own_port)}
    async with serving(plc) as rig:
        with serve("run", path, "--sim", env=env) as ioc:
            visitor = await visit(Rig(SimpleNamespace(port=own_port), rig.stack), prefix="")
            assert len(names) == len(set(names))
            assert {"P:allstop", "P:m", "stage-MsgTxt", "P:m:Sim:Jam", "P:g:slot"} < set(names)
            for name in names:
                await visitor.open(name)
            position = await visitor.monitor("P:g:position")
            assert await visitor.put("P:g:slot", 2) is None
            assert (await visitor.get("P:m.RBV"), told) == (pytest.approx(0.2), [0, 1])
            await visitor.hear(lambda: position[-1] == pytest.approx(2))
            assert "limit" in await visitor.put("P:g:slot", 50)
            assert (await visitor.get("P:g:slot"), told) == (2, [0, 1, 0])
        assert ioc.process.returncode == 0
    assert 'this IOC user="groups.g" host="" pv="P:m" old=0.0 new=0.2 done' in put_log()


def put_log():
    return Path("puts.log").read_text()


def test_pvs_lists_no_simulator_unless_asked_and_leaves_no_files():
    path = changer()
    done = motorioc("pvs", path)
    assert (done.returncode, done.stderr) == (0, "")
    assert "P:m\n" in done.stdout
    assert "Sim:" not in done.stdout
    assert {file.name for file in Path().iterdir()} - {"__pycache__"} == {
        "ioc.toml",
        "sample_changer.py",
    }


def test_run_refuses_a_bad_argument_with_no_traceback():
    done = motorioc("run", site("class Own(PVGroup): pass", args="{ speed = 1 }"))
    assert done.returncode == 1
    assert done.stderr.endswith("ioc.toml:5: groups.g.args.speed: Own takes no such argument\n")


@pytest.mark.parametrize(
    "work",
    [
        "threading.Thread(target=time.sleep, args=(600,)).start()",
        "await asyncio.to_thread(time.sleep, 600)",
        "await deaf()",
    ],
)
def test_what_a_group_leaves_running_does_not_keep_the_ioc_from_exiting(work):
    code = f"""
    import contextlib, threading
    from ioc.pvs.user import groups, leftovers

    groups.CANCEL_WAIT_S = groups.SHUTDOWN_WAIT_S = leftovers.WAIT_S = 0.1

    async def deaf():
        while True:
            with contextlib.suppress(BaseException):
                await asyncio.sleep(1)

    class Own(PVGroup):
        async def __ainit__(self, async_lib):
            print("begun", flush=True)
            {work}
    """
    with serve("run", site(code)) as ioc:
        ioc.wait_for("begun")
        ioc.process.terminate()
        assert ioc.process.wait(PATIENCE_S) == 0
        assert "exiting without it" in ioc.output
