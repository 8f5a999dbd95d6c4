"""An IOC is killed, while the controller, the brake and the disk stay."""

import asyncio
import shutil
from contextlib import asynccontextmanager, closing

import pytest

from drivers.links.link import Links
from ioc.ca import PvLinks, Server
from ioc.pvs import serve_beamline
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from ioc.state.store import REAL, Store
from tests.ioc.power.rig import AUTO, BRAKE, DELAYS, SWITCHABLE, Pad, Rig, described
from tests.ioc.station import started, until


@asynccontextmanager
async def ioc(pair, state, media, device, free):
    config, links = described(pair, AUTO + DELAYS + BRAKE), Links()
    links.stand_ins = media.stand_ins
    with closing(Store(state / REAL)) as store:
        beamline, server, pad = LiveBeamline(config, Keeper(store), links), Server(), Pad(free)
        serve_beamline(beamline, server.door)
        server.door.add(pad)
        r, pvs = Rig(pair, beamline, server.find, pad), PvLinks(server)
        r.m.device = device
        witness = asyncio.create_task(r.witness())
        async with started(beamline):
            beamline.connect_links(pvs)
            yield r
            shutil.copytree(state, state / "next")
            witness.cancel()
            await pvs.close()
    assert not r.wrongs, r.events


@pytest.mark.parametrize("pair", SWITCHABLE)
@pytest.mark.parametrize("down_s", [0.2, 5])
async def test_killed_in_a_move_and_then_at_rest(pair, down_s, tmp_path):
    rack, media = described(pair, "").controllers["rack"], Links()
    device = rack.driver.simulate(rack.settings, media)
    async with ioc(pair, tmp_path, media, device, free=False) as r:
        r.m.send(VAL=3.5)
        await until(lambda: r.m.RBV > 0.1)
    await asyncio.sleep(down_s)

    async with ioc(pair, tmp_path / "next", media, device, free=True) as r:
        await r.parked()
        assert r.events[-3:] == ["close", "held", "off"]
        await asyncio.sleep(2)

    async with ioc(pair, tmp_path / "next" / "next", media, device, free=False) as r:
        await asyncio.sleep(2)
        assert r.events == []
        await r.m.put(SET=1, DVAL=0)
        await r.m.put(SET=0, VAL=-0.5)
        assert (r.m.RBV, r.m.SEVR) == (pytest.approx(-0.5), 0)
