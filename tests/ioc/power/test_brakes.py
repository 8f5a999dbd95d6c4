"""What the sequence wraps, and what it does when a part of it fails."""

import asyncio
from dataclasses import replace

import pytest

from drivers.contract import Profile, Refused
from ioc.channels.errors import PutRefused
from ioc.motor.fields import Severity
from ioc.motor.motor import PutError
from tests.ioc.power.rig import AUTO, BRAKE, CYCLE, DELAYS, SWITCHABLE, Pad, rig
from tests.ioc.station import until

OWN = 'brake = { release = "rack:Output1", released = "rack:Input1" }\n'


def switchings(r):
    return [event for event in r.events if event not in ("move", "rest")]


ONCE = [event for event in CYCLE if event not in ("move", "rest")]


@pytest.mark.parametrize("pair", SWITCHABLE)
@pytest.mark.parametrize("field", ["VAL", "JOGF", "HOMF"])
async def test_every_leg_is_in_one_cycle_even_with_no_off_delay(pair, field):
    async with rig(pair, AUTO + BRAKE + "BDST = -0.1\n") as r:
        r.m.stage.home_mark = 500
        r.m.send(**{field: 1})
        if field == "JOGF":
            await until(lambda: r.m.RBV > 0.3)
            r.m.send(JOGF=0)
        await r.parked()
        assert (switchings(r), r.m.SEVR) == (ONCE, 0)
        assert r.m.stage.travel > 0


async def test_setting_the_position_releases_nothing():
    async with rig() as r:
        await r.m.put(SET=1, DVAL=2)
        await asyncio.sleep(1)
        assert (r.m.RRBV, r.events) == (2000, [])


async def test_the_off_delay_does_not_wait_for_dly():
    async with rig(keys=AUTO + DELAYS + BRAKE + "DLY = 5\n") as r:
        r.m.send(VAL=0.5)
        await until(lambda: "off" in r.events)
        assert not r.m.DMOV


async def test_a_long_wait_does_not_count_against_the_move():
    async with rig(keys=AUTO + BRAKE + "power_on_delay_s = 40\n") as r:
        await r.m.put(VAL=0.01)
        assert (r.m.RBV, r.m.SEVR) == (0.01, 0)


async def test_with_no_confirmation_nothing_moves():
    async with rig() as r:
        r.pad.set(reads=False)
        await r.m.put(VAL=1)
        assert r.m.SEVR == Severity.MAJOR
        assert "The brake has not released: AirOk is off after 2 s" in r.m.message
        await until(lambda: not r.powered)
        assert "move" not in r.events and not r.pad.valve


async def test_a_confirmation_lost_in_motion_stops_the_axis_before_the_brake_closes():
    async with rig() as r:
        r.m.send(VAL=3)
        await until(lambda: r.m.RBV > 0.5)
        r.pad.set(reads=False)
        await r.m.rest()
        assert r.m.RBV < 1 and r.m.SEVR == Severity.MAJOR and "AirOk is off" in r.m.message
        await until(lambda: not r.powered)
        assert r.events[:6] == CYCLE[:6]


async def test_a_stuck_sensor_keeps_the_power_on_and_confirms_nothing():
    async with rig() as r:
        await r.m.put(VAL=0.1)
        r.pad.set(reads=True)
        await until(lambda: r.state == "Fault")
        assert (r.powered, r.m.SEVR, r.pv("m1:Brake").alarm.severity) == (True, 2, 2)
        await r.m.put(VAL=1)
        assert r.m.RBV == 0.1 and "not known to be closed: AirOk is on" in r.m.message
        with pytest.raises(PutError, match="the power stays on"):
            await r.m.put(CNEN=0)
        assert r.powered and r.m.CNEN
        r.pad.set(reads=None)
        await r.parked()


async def test_with_no_sensor_the_delay_stands_in_both_ways():
    keys = AUTO + 'power_on_delay_s = 0.4\nbrake = { release = "Air" }\n'
    async with rig(keys=keys) as r:
        await r.m.put(VAL=0.5)
        await until(lambda: "off" in r.events)
        assert r.events == CYCLE


async def test_a_brake_released_by_hand_is_closed_again():
    async with rig(wrongs=["dropped"]) as r:
        await r.pv("Air").write(1)
        await asyncio.sleep(1)
        assert not (r.pad.valve or r.pad.free)


@pytest.mark.parametrize("pair", SWITCHABLE)
async def test_a_brake_found_released_is_closed_before_the_power_goes(pair):
    async with rig(pair, pad=Pad(free=True)) as r:
        assert r.at_start in (["close", "held", "off"], ["held", "off"])


@pytest.mark.parametrize("pair", SWITCHABLE)
async def test_auto_power_alone(pair):
    async with rig(pair, AUTO + DELAYS, wrongs=["dragged"]) as r:
        assert not (r.powered or r.m.CNEN)
        await r.m.put(VAL=0.5)
        await until(lambda: "off" in r.events)
        assert r.events == ["on", "move", "rest", "off"]
        assert r.times["move"] - r.times["on"] > 0.19


async def test_a_brake_alone_leaves_the_power_to_clients():
    async with rig(keys=DELAYS + BRAKE) as r:
        await r.m.put(VAL=0.5)
        r.m.send(CNEN=0)
        await r.m.put(CNEN=1)
        await asyncio.sleep(3)
        assert r.events[:6] == CYCLE[1:7] and r.powered
        await r.m.put(CNEN=0)
        await r.m.put(VAL=1)
        assert "power is off" in r.m.message and r.events.count("release") == 1


@pytest.mark.parametrize(("name", "value"), [("m1:Power", 0), ("m1:Voltage", 0), ("rack:Reset", 1)])
async def test_a_parameter_that_cuts_the_power_closes_the_brake_first(name, value):
    async with rig(keys=BRAKE + "power_off_delay_s = 60\n") as r:
        await r.m.put(VAL=0.5)
        await r.pv(name).put(value, True)
        assert not r.pad.free


async def test_a_motor_with_no_voltage_is_not_released():
    async with rig() as r:
        await r.m.live.set_parameter("voltage", 0.0)
        await r.m.put(VAL=1)
        assert "release" not in r.events and r.m.SEVR == Severity.MAJOR


async def test_parameters_that_drive_are_refused():
    async with rig("slcan") as r:
        with pytest.raises(PutRefused, match="auto_power or the brake"):
            await r.pv("m1:Pwm").put(100, True)
    async with rig("smc30", BRAKE) as r:
        with pytest.raises(Refused, match="auto_power or the brake"):
            await r.m.controller.set_parameter("run_program", True)


async def test_a_drive_that_has_dropped_out_is_braked_and_stays_off():
    async with rig(wrongs=["dropped", "dragged"]) as r:
        r.m.send(VAL=3)
        await until(lambda: r.m.RBV > 0.5)
        r.m.device.motors[0].trip()
        await r.parked()
        r.events.clear()
        await r.m.put(HOMF=1)
        await asyncio.sleep(1)
        assert r.events == [] and "CNEN" in r.m.message
        await r.m.put(CNEN=1)
        await r.parked()
        await r.m.put(HOMF=1)
        assert "move" in r.events and r.m.SEVR == 0


@pytest.mark.parametrize("pair", ["slcan", "can"])
async def test_a_servo_that_has_tripped_is_not_switched_on_again(pair):
    async with rig(pair, wrongs=["dropped"]) as r:
        r.m.stage.jam()
        await r.m.put(VAL=1)
        assert "Following error" in r.m.message
        await r.parked()
        r.m.stage.jam(False)
        r.events.clear()
        await r.m.put(VAL=1)
        assert r.events == [] and "write 1 to CNEN" in r.m.message
        await r.m.put(CNEN=1, VAL=1)
        assert (r.m.RBV, r.m.SEVR) == (1, 0)


async def test_old_firmware_that_cannot_switch_is_an_alarm():
    def old(r):
        r.m.device.variant = replace(r.m.device.variant, firmware=50)

    async with rig("smsipc", prepare=old) as r:
        assert r.m.SEVR == Severity.MAJOR and "cannot switch it" in r.m.message
        await r.m.put(VAL=0.5)
        assert r.m.RBV == 0.5


async def test_a_jog_out_of_sight_keeps_the_brake_released_until_it_is_stopped():
    async with rig() as r:
        r.m.send(DHLM=0, DLLM=0, JOGF=1)
        await until(lambda: r.m.RBV > 0.1)
        r.m.device.faults.unplugged = True
        await asyncio.sleep(5)
        assert r.pad.free and "The brake stays released" in r.m.message
        r.m.device.faults.unplugged = False
        await r.parked()


@pytest.mark.parametrize("answers", ["queries", "position"])
async def test_a_drivers_own_output_and_input(answers):
    async def wire(r):
        while True:
            device = r.m.device
            if device.outputs[0] != r.pad.valve:
                r.pad._put(device.outputs[0], None)
            device.inputs[0] = r.pad.free if r.pad.reads is None else r.pad.reads
            await asyncio.sleep(0.002)

    async with rig("smc30", OWN + "power_off_delay_s = 1\n") as r:
        r.m.device.readings = replace(r.m.device.readings, answers_while_busy=answers)
        wiring = asyncio.create_task(wire(r))
        await r.m.put(VAL=1)
        assert (r.m.message, r.m.RBV, r.m.SEVR) == ("", 1, 0)
        assert r.times["move"] - r.times["free"] < 0.3
        await until(lambda: r.state == "Closed")
        assert r.events == CYCLE[1:7]

        r.m.send(BDST=0.5, VAL=-3)
        await until(lambda: r.m.RBV < 0.5)
        r.pad.set(reads=False)
        await r.m.rest()
        # One that tells only its position while it moves is read again before the second leg.
        assert r.m.RBV > -0.5 if answers == "queries" else r.m.RBV == -3.5
        assert "rack:Input1 is off" in r.m.message
        r.pad.set(reads=None)

        await r.m.put(VAL=0)
        r.events.clear()
        r.m.device.power_cycle()
        await asyncio.sleep(10)
        assert "release" not in r.events and r.state == "Closed"
        wiring.cancel()


async def test_motion_from_outside_against_a_closed_brake_is_stopped():
    async with rig("slcan", BRAKE, wrongs=["dragged"]) as r:
        await r.m.live.axis.move(4000, Profile(500, 5000))
        await until(lambda: r.m.SEVR == Severity.MAJOR)
        await r.m.rest()
        assert r.m.RBV < 1 and "its brake has not been released" in r.m.message
        assert "release" not in r.events
