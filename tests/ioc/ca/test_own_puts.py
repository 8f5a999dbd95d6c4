"""A client's reads follow its own puts, and its queued puts go with its channel."""

import contextlib

import caproto as ca
import pytest

from drivers.links.link import Links
from ioc.ca import Server
from ioc.pvs import serve_beamline
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from tests.ioc.ca.rig import Rig, until
from tests.ioc.station import describe, started

pytestmark = pytest.mark.realtime


@contextlib.asynccontextmanager
async def serving_a_motor(**fields):
    beamline, server = LiveBeamline(describe(**fields), Keeper(), Links(), simulate=True), Server()
    serve_beamline(beamline, server.door)
    await server.start()
    try:
        async with started(beamline):
            with contextlib.ExitStack() as stack:
                yield Rig(server, stack)
    finally:
        await server.close()


async def read_after(client, puts, name):
    """As caput does: plain puts and a read, with no wait in between."""
    requests = [client.put_request(await client.create(n), v, wait=False) for n, v in puts]
    pv = await client.create(name)
    await client.send(*requests, ca.ReadNotifyRequest(pv.data_type, 1, pv.sid, 0))
    return (await client.receive()).data[0]


async def test_a_read_of_a_drivers_parameter_waits_for_the_put_before_it():
    async with serving_a_motor() as rig:
        client = await rig.client()
        for limit in (1000, 900):
            assert await read_after(client, [("m1:CardMax", limit)], "m1:CardMax") == limit


async def test_a_read_of_a_field_waits_for_a_put_that_is_held_behind_a_calibration():
    async with serving_a_motor() as rig:
        puts = [("m1.SET", 1), ("m1.DVAL", 1), ("m1.SET", 0), ("m1.RLV", 0.1), ("m1.TWV", 0.7)]
        assert await read_after(await rig.client(), puts, "m1.TWV") == 0.7


@pytest.mark.parametrize("goes", ["channel", "connection"])
async def test_a_queued_move_goes_with_its_channel(goes, caplog):
    async with serving_a_motor() as rig:
        first, second = await rig.client(), await rig.client()
        await first.put(pause := await first.create("m1.SPMG"), "Pause")  # to keep it under way
        await first.sync(first.put_request(await first.create("m1"), 0.1))
        pv = await second.create("m1")
        await second.sync(second.put_request(pv, -2))
        if goes == "channel":
            await second.sync(ca.ClearChannelRequest(pv.sid, pv.cid))
        else:
            second.tcp.close()
        await until(lambda: "dropped the queued VAL=-2" in caplog.text)
        await first.send(first.put_request(pause, "Go", wait=False))
        assert isinstance(await first.receive(), ca.WriteNotifyResponse)
        ends = [await first.get(await first.create(f"m1.{f}")) for f in ("VAL", "RBV", "DMOV")]
        assert ends == [0.1, 0.1, 1]
