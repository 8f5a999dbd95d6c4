"""Limits, stops, power and homing, on cards that read the manual in other ways."""

import asyncio
from contextlib import closing, suppress

import pytest

from drivers.contract import CommError, PowerLost, Profile, Refused
from drivers.smsipc.controller import Smsipc
from ioc.motor.settings import PutError
from tests.drivers.smsipc.bench import FAST, PAIR, SLOW, bench
from tests.drivers.smsipc.site import CardSite, every_end, is_homed, is_unknown
from tests.ioc.station import until

SITE_LIMITS = {"minimum": 497_000, "maximum": 503_000}
RAPID = Profile(6000, 60_000)


@every_end
@pytest.mark.parametrize("in_eeprom", [True, False])
@pytest.mark.parametrize("card_max", [None, 2000, 3000, 70_000])
async def test_no_limit_is_widened_and_all_is_given_back(tmp_path, orderly, in_eeprom, card_max):
    site = CardSite(tmp_path, SITE_LIMITS if in_eeprom else {})
    site.stranger.set_limits(497_000, 503_000)
    parameters = {"card_max": card_max} if card_max else {}
    for last in (orderly, True):
        async with site.session(last, parameters=parameters) as m:
            for steps in (min(card_max or 3000, 3000), -3000):
                await m.put(RVAL=steps)
                assert (site.stage.position, m.SEVR) == (steps, 0), m.message
    assert site.limits == site.widest == (497_000, 503_000)
    ram = site.motor.ram
    assert (ram.speed, ram.ramp, ram.prescaler, site.device.eeprom_writes) == (100, 1, 3, 0)


async def test_nor_by_store_reset_or_the_console(tmp_path):
    site = CardSite(tmp_path, SITE_LIMITS)
    async with site.session() as m:
        await m.put(RVAL=500)
        for action in ("reset", "store", "reset"):
            await m.controller.set_parameter(action, True)
        await m.controller.controller.console("40")
        await m.put(RVAL=600)
        assert (site.stage.position, m.SEVR) == (600, 0)
    eeprom = site.motor.eeprom
    assert site.limits == site.widest == (eeprom.minimum, eeprom.maximum) == (497_000, 503_000)


@every_end
async def test_nor_by_a_console_after_the_ioc(tmp_path, orderly):
    site = CardSite(tmp_path, SITE_LIMITS)
    await site.leave_at(500, orderly)
    with closing(site._links()) as links:
        await Smsipc(PAIR.settings, links).console("40")
    assert site.motor.eeprom.minimum == 497_000
    assert site.motor.eeprom.maximum in ([503_000] if orderly else range(502_992, 503_000))


@pytest.mark.parametrize("moment", range(20))
async def test_nor_by_a_restart_while_the_marker_is_given_back(moment):
    async with bench() as b:
        b.motor.eeprom.maximum, b.device.boot_s = 503_000, 0.5
        asyncio.get_running_loop().call_later(moment * 0.005, b.device.power_cycle)
        with suppress(CommError, PowerLost):
            await b.controller.release()
        await asyncio.sleep(1)
        assert b.motor.ram.maximum == 503_000


async def test_limits_that_only_the_ram_held_are_put_back_after_a_restart(tmp_path):
    site = CardSite(tmp_path)
    site.stranger.set_limits(497_000, 503_000)
    async with site.ioc() as m:
        await site.cycle_under(m)
        assert site.limits == pytest.approx((497_000, 503_000), abs=8)


async def test_a_limit_that_another_program_set_beside_the_ioc_stays(tmp_path):
    site = CardSite(tmp_path)
    async with site.session(count=2, parameters={"card_min": -4000}):
        site.motor.ram.minimum = 499_000
    assert site.limits == (499_000, 999_999)


async def test_a_move_past_a_card_limit_is_refused_for_that_reason(tmp_path):
    site = CardSite(tmp_path, SITE_LIMITS)
    async with site.ioc() as m:
        with pytest.raises(PutError, match="the controller's limits, -3000 to 3000 steps"):
            await m.put(RVAL=3500)
        assert site.stage.travel == 0


async def test_configured_limits_outside_the_cards_own_refuse_every_move(caplog):
    async with bench(axis_settings={"card_min": 800, "card_max": 900}, connect=False) as b:
        b.motor.ram.minimum, b.motor.ram.maximum = 499_900, 500_100
        await b.up()
        assert "card_max would widen the card's own limit of 100 steps" in caplog.text
        for target in (50, 850):
            with pytest.raises(Refused, match=r"outside the card's"):
                await b.axis.move(target, FAST)


async def test_the_console_does_not_store_over_a_limit_that_the_released_marker_hides():
    async with bench(connect=False) as b:
        b.motor.eeprom.maximum, b.motor.ram.maximum = 503_000, 999_900
        with pytest.raises(Refused, match="old restart marker"):
            await b.controller.console("40")
        assert b.motor.eeprom.maximum == 503_000


async def test_a_stop_does_not_catch_the_marker_between_two_limits():
    async with bench(connect=False) as b:
        b.motor.ram.minimum, b.motor.ram.maximum = 497_000, 503_000
        await b.up()
        for n in range(20):
            move = asyncio.create_task(b.axis.move(3000 * (-1) ** n, FAST))
            await asyncio.sleep(n * 0.005)
            move.cancel()
            await b.axis.stop()
            assert (await b.rest()).position == b.stage.position


@pytest.mark.parametrize("limits", [{}, {"card_min": -70_000, "card_max": 70_000}], ids=str)
@pytest.mark.parametrize(("field", "sign"), [("HOMR", -1), ("HOMF", 1)])
async def test_a_new_card_homes_and_never_against_the_direction(tmp_path, limits, field, sign):
    site = CardSite(tmp_path, {"counter": 10_000})
    site.stage.low_switch, site.stage.high_switch = -15_000, 15_000
    async with site.session(parameters=limits) as m:
        put = m.start(**{field: 1})
        while not put.done():
            assert sign * site.stage.position >= 0
            await asyncio.sleep(0.05)
        assert (is_homed(m), m.SEVR) == (True, 0), m.message
        assert site.stage.position - m.RRBV == pytest.approx(10_000 * sign, abs=2)


async def test_stuck_fault_bits_can_be_ignored():
    async with bench() as b:
        b.motor.stuck_bits = 1536
        assert "90 C" in (await b.axis.status()).fault
    async with bench(axis_settings={"ignored_bits": 1536}) as b:
        b.motor.stuck_bits = 1536
        status = await b.go(100)
        assert (status.position, status.fault, status.cut_short) == (100, "", "")
        b.motor.alarm_bits = 0x800
        assert "12 V" in (await b.axis.status()).fault
        with pytest.raises(Refused, match="ignored_bits: only the bits of 0xBF00"):
            b.controller.add_axis(1, {"ignored_bits": 0x20})


@pytest.mark.parametrize("silent", [True, False])
async def test_a_card_that_does_not_answer_144(silent):
    async with bench(answers_prescaler=False, ignores_unknown=silent) as b:
        assert (await b.go(100)).position == 100
        assert 60 not in b.tap.functions()


async def test_a_prescaler_that_the_motors_share():
    async with bench(channels=2, shares_prescaler=True) as b:
        other = b.controller.axes[1]
        await b.go(10, SLOW)
        await other.move(10, RAPID)
        await b.axis.move(3000, SLOW)
        await other.move(-3000, RAPID)
        await asyncio.sleep(0.4)
        assert b.stage.velocity == pytest.approx(500, rel=0.03)
        await other.stop()
        await b.rest()
        await other.move(3000, RAPID)
        await asyncio.sleep(0.4)
        assert b.device.stages[1].velocity == pytest.approx(6000, rel=0.03)


@pytest.mark.parametrize("firmware", [62, 63])
async def test_the_console_names_the_right_switch(firmware):
    async with bench(connect=False, firmware=firmware) as b:
        b.stage.high_switch = 0
        assert (await b.controller.console("134")).endswith(": high switch")


async def test_probe_waits_as_long_as_run():
    async with bench(connect=False) as b:
        send = b.device.send
        b.device.send = lambda reply, after_s=0: send(reply, after_s + 0.08)
        found = await Smsipc.probe({"url": PAIR.settings["url"]}, b.links, lambda *_: None)
        assert [(card.settings["address"], len(card.channels)) for card in found] == [(0x40, 6)]


@pytest.mark.parametrize("by_switch", [False, True])
@pytest.mark.parametrize(
    ("profile", "microsteps", "jolts"),
    [
        (RAPID, 16, True),
        (FAST, 16, False),
        (FAST, 4, True),
        (Profile(2000, 20_000, 2000), 4, False),
        (Profile(6000, 100), 16, False),
    ],
    ids=["fast", "crawl", "coarse steps", "at the start speed", "early in the ramp"],
)
async def test_a_stop_from_speed_is_a_jolt(profile, microsteps, jolts, by_switch):
    async with bench(axis_settings={"microsteps": microsteps, "prescaler": 3}) as b:
        b.stage.high_switch = 100 if profile.steps_per_s2 == 100 else 1000
        await b.axis.move(4900, profile)
        if not by_switch:
            await until(lambda: b.stage.position > b.stage.high_switch * 0.6)
            await b.axis.stop()
        assert ("no ramp" in (await b.rest()).jolt) == jolts
        assert ("no ramp" in (await b.axis.status()).jolt) == jolts
        assert (await b.go(0, profile)).jolt == ""


@pytest.mark.parametrize("how", ["STOP", "cable", "crash"])
async def test_a_jolt_clears_homed_and_says_so(tmp_path, how):
    site, config = CardSite(tmp_path), {"VELO": 6, "DHLM": 50}
    async with site.session(False, **config) as m:
        await m.put(HOMR=1)
        site.stage.high_switch = 100_000
        await asyncio.sleep(1)
        assert is_homed(m)
        m.start(VAL=50)
        await asyncio.sleep(0.5)
        if how != "crash":
            site.device.faults.unplugged = how == "cable"
            m.send(STOP=1)
            await asyncio.sleep(2)
            site.device.faults.unplugged = False
            await until(lambda: "no ramp" in m.message)
    async with site.ioc(**config) as m:
        assert (is_homed(m), m.SEVR, "no ramp" in m.message) == (False, 0, how == "crash")


@pytest.mark.parametrize("stop", ["ramp", "unseen ramp"])
@pytest.mark.parametrize("profile", [FAST, Profile(400, 200)])
async def test_a_stop_that_has_a_ramp_after_all_is_waited_for(stop, profile):
    async with bench(stop=stop) as b:
        await b.axis.move(4900, profile)
        await asyncio.sleep(1.5)
        await b.axis.stop()
        status = await b.rest()
        await asyncio.sleep(3)
        assert status.position == b.stage.position < 4900


async def test_a_stop_that_is_not_heeded_cuts_the_power(tmp_path):
    site = CardSite(tmp_path)
    async with site.ioc(VELO=0.3) as m:
        m.start(VAL=4)
        await until(lambda: m.RBV > 0.1)
        site.motor.ignores_stop = True
        m.send(STOP=1)
        await asyncio.sleep(20)
        assert (site.motor.powered, m.CNEN, is_unknown(m)) == (False, 0, True)
        assert site.stage.position < 1000


async def test_what_is_configured_off_is_never_switched_on(tmp_path):
    site = CardSite(tmp_path)
    site.motor.write(53, 0)
    async with site.session(CNEN=0) as m:
        await site.cycle_under(m)
        await m.controller.set_parameter("reset", True)
    assert (site.motor.switch_ons, site.motor.powered) == (0, False)


async def test_connecting_does_not_switch_on_a_stage_that_has_tripped():
    async with bench(connect=False) as b:
        b.motor.alarm_bits = 0x8000
        await b.up()
        assert 54 not in b.tap.functions()
