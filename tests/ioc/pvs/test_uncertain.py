from tests.ioc.pvs.test_pvs import served
from tests.ioc.station import Motor, describe, until


async def test_an_axis_that_may_still_be_moving_is_counted_and_all_is_not_done():
    async with served(describe(count=2, VELO=0.2)) as (pv, beamline):
        m = Motor(beamline)

        def shown():
            return [pv(f"T:{name}").value for name in ("moving", "uncertain", "alldone")]

        assert shown() == [0, 0, 1]
        put = m.start(VAL=4)
        await until(lambda: m.RBV > 0.1)
        m.device.faults.unplugged = True
        await put
        await pv("T:allstop").write(1)
        assert shown() == [0, 1, 0]
        m.device.faults.unplugged = False
        await until(lambda: shown() == [0, 0, 1], timeout_s=5)
        assert not m.stage.moving
