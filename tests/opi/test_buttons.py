"""Every button's write, as Phoebus sends it, against the demo's simulators on the virtual clock."""

import asyncio
import re
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from drivers.links.link import Links
from drivers.sm32.sim.device import ME_SUPPLY
from ioc.ca import Server, dbr
from ioc.pvs import serve_beamline
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from tests.ioc.station import Motor, started, until
from tests.opi.phoebus import PUSH, demo, demo_widgets

DBR_STRING = 0
BUTTONS = {
    shown.written: shown
    for shown in demo_widgets()
    if shown.written and shown.kind in ("action_button", "bool_button")
}
# The rest are pressed in test_instruments.py.
OWNERS = (*(f"DEMO:{name}:" for name in demo().controllers), "DEMO:allstop")
EFFECTS = {}


def click(server, name, text=None):
    """The writes of the button with this PV, and this caption if there are several."""
    shown = BUTTONS[name]
    if text:
        shown = next(w for w in demo_widgets() if (w.written, w.caption) == (name, text))
    view = server.directory.view(name)
    return [
        (view.channel, dbr.decode(view, DBR_STRING, 1, f"{value}\0".encode()))
        for value in shown.click
    ]


class Panel:
    """One button, with the axis that it acts on: for a controller's button, its first."""

    def __init__(self, server, beamline, name):
        self.server, self.name = server, name
        stem = re.sub(r"_able$" if name.endswith("_able") else r"(:Sim)?[.:]\w+$", "", name)
        axes = beamline.axes
        self.motor = Motor(beamline, next(a for a in axes if f"{a}:".startswith(f"{stem}:")))
        self.controller = f"DEMO:{self.motor.controller.name}"
        self.device = self.motor.device

    async def press(self, name=None, text=None):
        for channel, value in click(self.server, name or self.name, text):
            await asyncio.wait_for(channel.write(value), 300)

    async def put(self, suffix, value):
        await self.server.find(f"{self.controller}:{suffix}").write(value)

    async def get(self, suffix):
        channel = self.server.find(f"{self.controller}:{suffix}")
        await channel.fetch()
        return channel.value

    async def under_way(self):
        self.motor.send(VELO=0.5, VAL=3)
        await until(lambda: self.motor.RBV > 0.2)


@asynccontextmanager
async def panel(name, folder):
    """Runs only the controller that the button belongs to, or all for the IOC's own."""
    config, program = demo(), folder / "program.txt"
    program.write_text("R1=7\n")
    own = {key: c for key, c in config.controllers.items() if name.startswith(f"DEMO:{key}:")}
    alike = {"OFF": 0.0, "MRES": 0.001}  # so that each check can count in steps from 0
    # With no power sequence, since the group of the air pad is not served here.
    axes = tuple(replace(a, fields={**a.fields, **alike}, power=None) for a in config.axes)
    config = replace(config, axes=axes)
    if "smc30" in own:
        settings = {**own["smc30"].settings, "program_file": str(program)}
        own["smc30"] = replace(own["smc30"], settings=settings)
    if own:
        axes = tuple(axis for axis in config.axes if axis.controller in own)
        config = replace(config, controllers=own, axes=axes, instruments=(), rules=())
    beamline, server = LiveBeamline(config, Keeper(), Links(), simulate=True), Server()
    serve_beamline(beamline, server.door)
    async with started(beamline):
        yield Panel(server, beamline, name)


def effect(*endings):
    def register(check):
        EFFECTS.update(dict.fromkeys(endings, check))
        return check

    return register


@pytest.mark.parametrize("name", [name for name in BUTTONS if name.startswith(OWNERS)])
async def test_each_button_has_its_effect(name, tmp_path):
    checks = [check for ending, check in EFFECTS.items() if name.endswith(ending)]
    assert len(checks) == 1, "every button needs one check of its effect, below"
    async with panel(name, tmp_path) as p:
        await checks[0](p)


# The motor screens


@effect(".TWF", ".TWR")
async def tweaks(p):
    await p.motor.put(TWV=0.25)
    await p.press()
    assert p.motor.stage.position == pytest.approx(250 if p.name.endswith("F") else -250, abs=5)


@effect(".STOP", ":Kill", ":StopProgram")
async def stops(p):
    await p.under_way()
    await p.press()
    await p.motor.rest()
    assert 200 < p.motor.stage.position < 1000


@effect(":allstop")
async def stops_all(p):
    motors = [Motor(p.motor.beamline, name) for name in p.motor.beamline.axes]
    for motor in motors:
        motor.send(VELO=0.5, VAL=3)
    await until(lambda: all(motor.RBV > 0.1 for motor in motors))
    await p.press()
    await until(lambda: all(motor.DMOV for motor in motors))
    assert all(motor.stage.position < 2000 for motor in motors)


@effect(".JOGF", ".JOGR")
async def jogs_while_held(p):
    assert BUTTONS[p.name]["mode"] == PUSH
    channel, stage, way = p.server.find(p.name), p.motor.stage, 1 if p.name.endswith("F") else -1
    channel.put(1)
    await until(lambda: stage.position * way > 200)
    channel.put(0)
    await p.motor.rest()
    assert not stage.moving and stage.position * way < 1000


@effect(".HOMF", ".HOMR")
async def homes(p):
    way = 1 if p.name.endswith("F") else -1
    await p.motor.put(VAL=-way)
    await p.press()
    assert int(p.motor.MSTA) & 0x4000, p.motor.message
    assert p.motor.stage.position * way > -100


@effect(".SPMG", "_able")
async def chooses_the_state_that_it_names_and_is_lit_by(p):
    channel = p.server.find(p.name)
    buttons = {w.caption: w for w in demo_widgets() if w.written == p.name}
    assert set(buttons) == set(channel.choices)
    for text, shown in buttons.items():
        await p.press(text=text)
        assert channel.choices[channel.value] == text
        lit = shown.element.find("rules/rule[@prop_id='background_color']/exp")
        assert lit.get("bool_exp") == f"pv0 == {channel.value}"


@effect(".SUSE")
async def leaves_set_mode(p):
    await p.motor.put(SET=1)
    await p.press()
    assert not p.motor.SET


@effect(".SYNC")
async def syncs(p):
    await p.motor.put(SPDB=1, VAL=0.5)
    assert (p.motor.VAL, p.motor.RBV) == (0.5, 0)
    await p.press()
    assert p.motor.VAL == 0


# The fault panel and the expert screens


@effect(":Sim:Unplug")
async def unplugs(p):
    for value, online in ((1, False), (0, True)):
        await p.server.find(p.name).write(value)
        await until(lambda online=online: p.motor.controller.supervisor.online == online)


@effect(":Sim:Jam")
async def jams(p):
    await p.server.find(p.name).write(1)
    await p.motor.put(VAL=1)
    assert p.motor.stage.position == 0


@effect(":Sim:PowerCycle", ":sm32:Reset")
async def restarts(p):
    await p.motor.put(VAL=1)
    await p.press()
    await until(lambda: "restarted" in p.motor.message)


@effect(":smsipc:Reset", ":optics:Reset")
async def resets_and_keeps_the_position(p):
    await p.motor.put(VAL=1)
    before = p.device.motors[0].ram
    await p.press()
    assert p.device.motors[0].ram is not before
    assert (p.motor.RBV, p.motor.SEVR) == (1, 0)


@effect(":smsipc:Store", ":optics:Store", ":slcan:Store")
async def stores(p):
    await p.press()
    assert p.device.eeprom_writes


@effect(":StoreConfig")
async def stores_in_flash(p):
    for axis in p.motor.beamline.axes:
        await Motor(p.motor.beamline, axis).put(CNEN=0)
    await p.press()
    assert p.device.stores == 1


@effect(":ClearErrors")
async def clears_errors(p):
    p.device.latch(ME_SUPPLY)
    assert await p.get("ErrorBits")
    await p.press()
    assert not await p.get("ErrorBits")


@effect(":ClearRegisters")
async def clears_registers(p):
    await p.put("RegisterValue", 7)
    await p.press()
    assert await p.get("RegisterValue") == 0


@effect(":StoreRegisters", ":RecallRegisters")
async def stores_and_recalls_registers(p):
    await p.put("RegisterValue", 7)
    await p.press("DEMO:smc30:StoreRegisters")
    await p.put("RegisterValue", 8)
    await p.press("DEMO:smc30:RecallRegisters")
    assert await p.get("RegisterValue") == 7


@effect(":UploadProgram", ":StoreProgram", ":RecallProgram", ":RunProgram")
async def uploads_stores_recalls_and_runs_a_program(p):
    await p.press("DEMO:smc30:UploadProgram")
    await p.press("DEMO:smc30:StoreProgram")
    p.device.program.clear()
    await p.press("DEMO:smc30:RecallProgram")
    await p.press("DEMO:smc30:RunProgram")
    await until(lambda: p.device.registers[1] == 7)
