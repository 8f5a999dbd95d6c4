"""What a driver leaves out is refused or made up for, and a restart never goes unalarmed."""

import asyncio
import os
from contextlib import closing

import pytest

from drivers.contract import Axis, CommError, Controller, Profile, Refused
from drivers.links.link import Links
from drivers.testing import Pair, contract_suite
from drivers.testing.rig import rig
from ioc.motor.fields import Severity
from ioc.state.store import REAL, Saved, Store
from tests.ca_env import ca_environment, free_port
from tests.drivers.minimal import Minimal, Unmarked
from tests.drivers.outside import register
from tests.drivers.pairs import PAIRS
from tests.faults.restarts import Site
from tests.ioc.station import motor, until
from tests.server import ROOT, motorioc

EXAMPLE = ROOT / "docs/examples/acme"
SETTINGS = {"url": "/nowhere/tty"}
KINDS = ("Unmarked", "Trusting", "Measured", "Arbitrary")
BOOTS_S = (0.01, 0.3, 3)  # within one poll, within a request's retries, and beyond them


@pytest.fixture(autouse=True)
def drivers(monkeypatch):
    kinds = (*KINDS, "Switched")
    register(monkeypatch, **{k: f"tests.drivers.minimal:{k}" for k in (*kinds, "Minimal")})
    for kind in kinds:
        monkeypatch.setitem(PAIRS, kind, Pair(kind, SETTINGS, {"current": 80}))


TestUnmarked = contract_suite(unmarked=Pair("Unmarked", SETTINGS))


def test_five_methods_and_the_capabilities_make_a_driver():
    assert Controller.__abstractmethods__ == {"make_axis"}
    assert Axis.__abstractmethods__ == {"capabilities", "status", "move", "stop", "set_position"}


async def test_what_is_left_out_is_refused():
    controller = Minimal(SETTINGS, Links())
    axis = controller.add_axis(0)
    for lack, call in {
        "no console": lambda: controller.console("STOP 0"),
        "no report": controller.report,
        "no probe": lambda: Minimal.probe(SETTINGS, Links(), print),
        "no simulator": lambda: Minimal.simulate(SETTINGS, Links()),
        "cannot read current": lambda: axis.read("current"),
        "cannot write current": lambda: axis.write("current", 1),
    }.items():
        with pytest.raises(Refused, match=lack):
            await call()
    assert axis.quantise(Profile(1e6, 5, 1e5)) == Profile(20_000, 5, 20_000)


async def test_identify_asks_the_controller_even_with_no_axis():
    async with rig(PAIRS["Unmarked"], connect=False) as r:
        bare = Unmarked(SETTINGS, r.links)
        assert "Acme 4" in await bare.identify()
        r.device.faults.unplugged = True
        with pytest.raises(CommError):
            await bare.identify()


@pytest.mark.parametrize(
    ("arguments", "lack"),
    [
        ("console Minimal /nowhere/tty", "has no console"),
        ("probe Minimal /nowhere/tty", "has no probe"),
        ("probe Probed /nowhere/tty --report", "has no report"),
        ("sim Minimal --pty", "has no simulator"),
        ("run site.toml --sim", "has no simulator"),
        ("sim Broken --pty", "Broken cannot be imported"),
    ],
)
def test_a_command_says_what_the_driver_lacks(tmp_path, arguments, lack):
    (info := tmp_path / "outside-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: outside\nVersion: 1\n")
    points = [f"{name} = tests.drivers.minimal:{name}" for name in ("Minimal", "Probed")]
    points = ["[motorioc.drivers]", *points, "Broken = no_such_module:Broken"]
    (info / "entry_points.txt").write_text("\n".join(points))
    config = (EXAMPLE / "acme.toml").read_text().replace("current = 80", "")
    (tmp_path / "site.toml").write_text(config.replace('"acme"', '"Minimal"'))
    path = os.pathsep.join(map(str, (tmp_path, ROOT, EXAMPLE)))
    env = os.environ | ca_environment(free_port()) | {"PYTHONPATH": path}
    done = motorioc(*arguments.split(), env=env, cwd=tmp_path, input="")
    assert (done.returncode, lack in done.stderr) == (1, True), done.stderr
    assert "Traceback" not in done.stderr


def unknown(m):
    return m.SEVR == Severity.INVALID and "Position unknown" in m.message


async def settled(m):
    await asyncio.sleep(m.device.boot_s + 2)
    await until(lambda: m.controller.supervisor.online and m.DMOV)


def count(device):
    return device.stages[0].demand - device.origins[0]


@pytest.mark.parametrize("kind", KINDS)
async def test_ordinary_work_raises_no_alarm(kind):
    async with motor(kind) as m:
        for target in (1, 0, 0.001, -0.002, 0, -1, 0.001, 0.003, 0, 2):
            await m.put(VAL=target)
            assert (m.RRBV, m.stage.position, m.SEVR) == (round(1000 * target),) * 2 + (0,)
        for detour in ({"VAL": 0}, {"STOP": 1}):
            m.send(VAL=3)
            await asyncio.sleep(0.2)
            await m.put(**detour)
            await m.rest()
            assert (m.RRBV, m.SEVR) == (m.stage.position, 0)
        await m.put(HOMR=1)
        await m.put(SET=1, DVAL=0)
        await m.put(SET=0, DVAL=0.5)
        await asyncio.sleep(3)
        assert (m.RRBV, m.SEVR, m.controller.supervisor.message) == (500, 0, "")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("boot_s", BOOTS_S)
async def test_a_restart_at_rest_is_alarmed_and_no_count_is_written(kind, boot_s):
    async with motor(kind, RSTM="Always") as m:
        await m.put(VAL=0.5)
        await asyncio.sleep(2)
        m.device.boot_s = boot_s
        m.device.power_cycle()
        found = count(m.device)
        await settled(m)
        assert unknown(m), m.message
        assert (count(m.device), m.stage.position, m.device.currents[0]) == (found, 500, 80)
        await m.put(SET=1, DVAL=0.5)
        await m.put(SET=0, DVAL=1)
        assert (m.RRBV, m.stage.position, m.SEVR) == (1000, 1000, 0)


@pytest.mark.parametrize("kind", ["Unmarked", "Measured", "Arbitrary"])
@pytest.mark.parametrize(("start", "target"), [(0.5, 0), (0, 0.5), (0.5, 1), (-0.3, 0.3)])
async def test_a_restart_at_any_moment_of_a_move_leaves_it_right_or_in_alarm(kind, start, target):
    alarms = 0
    for boot_s in BOOTS_S[:2]:
        for cut_s in (-0.4, -0.05, 0.001, 0.003, 0.005, 0.008, 0.05, 0.2, 0.3, 0.36, 0.42):
            async with motor(kind) as m:
                await m.put(VAL=start)
                m.device.boot_s, loop = boot_s, asyncio.get_running_loop()
                loop.call_later(1 + cut_s, m.device.power_cycle)
                await asyncio.sleep(1)
                m.send(VAL=target)
                await settled(m)
                alarms += unknown(m)
                assert unknown(m) or abs(m.RRBV - m.stage.position) <= 2, (boot_s, cut_s)
    assert alarms


async def test_motion_that_the_ioc_did_not_order_cannot_hide_a_restart():
    async with motor("Unmarked") as m:
        await m.put(VAL=0.5)
        m.device.boot_s = 0
        m.device.power_cycle()
        m.stage.move_to(3000, 1000, 10_000)
        await settled(m)
        assert unknown(m), m.message


async def test_a_restart_at_zero_does_not_cost_the_settings():
    async with motor("Unmarked") as m:
        m.device.boot_s = 0
        m.device.power_cycle()
        await m.put(VAL=1)
        assert (m.stage.position, m.SEVR, m.device.currents[0]) == (1000, 0, 80)


@pytest.mark.parametrize("configured", [False, True])
async def test_power_that_was_switched_off_is_off_again_after_a_restart(configured):
    async with motor("Switched", **({"CNEN": 0} if configured else {})) as m:
        if not configured:
            await m.put(CNEN=0)
        await until(lambda: not m.live.axis.powered)
        m.device.faults.unplugged = True
        await until(lambda: m.live.motor.offline)
        m.device.power_cycle()
        m.live.axis.powered, m.device.faults.unplugged = True, False
        await until(lambda: not m.live.motor.offline)
        assert (m.live.axis.powered, m.CNEN) == (False, 0)


@pytest.mark.parametrize("kind", ["Unmarked", "Trusting"])
@pytest.mark.parametrize("imported", [False, True])
@pytest.mark.parametrize("restarted", [False, True])
async def test_a_new_ioc_believes_only_the_saved_count(tmp_path, kind, imported, restarted):
    site = Site(tmp_path, kind)
    async with site.ioc(RSTM="Always") as m:
        await m.put(VAL=0.5)
        await asyncio.sleep(2)
    if imported:
        with closing(Store(site.state / REAL)) as store:
            store.write({"m1": Saved(imported_dial=0.5)})
    if restarted:
        site.device.power_cycle()
    async with site.ioc(RSTM="Always") as m:
        assert (unknown(m), count(site.device)) == ((True, 0) if restarted else (False, 500))
        assert "cannot tell a restart" in m.message
