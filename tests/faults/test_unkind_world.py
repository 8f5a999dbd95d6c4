"""Any requests, in a world of power cuts, crashes, pulled cables, other programs and stuck inputs.

`--long` runs 100,000 moves.
"""

import asyncio
import logging
import math
import tempfile
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from importlib import import_module
from pathlib import Path

import pytest
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    rule,
    run_state_machine_as_test,
)

from drivers.contract import DriverError
from drivers.links.link import Links
from drivers.sim.clock import VirtualLoop
from ioc.motor.fields import Severity
from ioc.motor.settings import PutError
from ioc.motor.steps import Phase
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from ioc.state.store import REAL, Store
from tests.drivers.pairs import PAIRS
from tests.faults.judge import ANYWHERE, Judge
from tests.ioc.station import Motor, crash, describe

LONG_MOVES = 100_000
LONGEST_REQUEST_S = 300
NOTICE_S = 3  # for an idle poll, and the retries on a dead line
RUNAWAY_STEPS = 3000
NOISY_RUNAWAY_STEPS = 10_000  # 2 s at its top speed: the retries of one read alone may take 0.8 s
IN_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None

QUICK = settings(max_examples=30, stateful_step_count=40, phases=["generate"])

MOMENTS = st.sampled_from([0, 0.002, 0.01, 0.03, 0.1, 0.4, 1, 2.5, 8])
TARGETS = st.integers(-3900, 3900)
SIGNS = st.sampled_from([1, -1])

SCANS = st.lists(st.integers(-40, 40), min_size=15, max_size=60)
DEEDS = st.tuples(
    st.sampled_from(["moves", "moves", "sets limits", "stores", "power cut"]),
    st.integers(50, 900) | st.integers(-900, -50),
)


def step(**strategies):
    """A rule that runs on the virtual clock, lets a moment pass, and is then judged."""

    def decorate(act):
        @wraps(act)
        def run(self, then_s, **arguments):
            self.runner.run(self.judged(act(self, **arguments), then_s))

        del run.__wrapped__
        return rule(then_s=MOMENTS, **strategies)(run)

    return decorate


async def within(seconds, condition):
    for _ in range(round(seconds / 0.05)):
        if condition():
            return True
        await asyncio.sleep(0.05)
    return condition()


class UnkindWorld(RuleBasedStateMachine):
    def __init__(self, pair, tally):
        super().__init__()
        self.pair, self.tally = pair, tally
        self.kind = import_module(f"tests.drivers.{PAIRS[pair].type}.world").World
        self.runner = asyncio.Runner(loop_factory=VirtualLoop)
        self.folder = tempfile.TemporaryDirectory(dir=IN_MEMORY)
        self.m = None
        self.faults = set()
        self.meddled = False  # by another program, ever
        self.moved_unseen = False  # by another program, and no IOC has seen the count since
        self.ever_faulty = self.homing = self.found_home = False
        self.unsettled = False  # something has happened that the IOC may not know yet
        self.wiped_limits = None
        self.runaway_steps = RUNAWAY_STEPS
        self.lies = []

    def teardown(self):
        if self.m:
            self.runner.run(self.end_ioc())
        self.runner.close()
        self.folder.cleanup()

    @initialize(data=st.data(), homing=st.sampled_from(["auto", "switch"]), off=st.booleans())
    def begin(self, data, homing, off):
        options = {key: st.sampled_from(values) for key, values in self.kind.READINGS.items()}
        readings = data.draw(st.fixed_dictionaries(options), label="readings")
        self.runner.run(self.set_up(readings, homing, off))

    async def set_up(self, readings, homing, off):
        self.media = Links()
        world = self.world = self.kind(PAIRS[self.pair], self.media, readings)
        self.device, self.stage = world.device, world.stage
        options = {"homing": homing, "home_forward_position": 5, "home_reverse_position": -5}
        config = describe(self.pair, options, world.axis_settings, HVEL=2)
        rack = replace(config.controllers["rack"], settings=world.settings)
        self.config = replace(config, controllers={"rack": rack})
        can = rack.driver(rack.settings, Links()).add_axis(0, world.axis_settings).capabilities
        self.judge = Judge(world, can.encoder)
        if off and can.enable:
            config.axes[0].fields["CNEN"] = 0
            self.judge.switched_off_at = world.switch_ons
        self.power_on_count = world.count
        await self.start_ioc()
        assert await within(20, lambda: self.online), self.m.message
        await asyncio.sleep(1)

    async def start_ioc(self):
        links, self.store = Links(), Store(Path(self.folder.name) / REAL)
        links.stand_ins = self.media.stand_ins
        beamline = LiveBeamline(self.config, Keeper(self.store), links)
        m = self.m = Motor(beamline, logs=False)
        m.live.motor.subscribe(lambda changed: self.watch(m, changed))
        beamline.start()

    async def end_ioc(self):
        crash(self.m.beamline)
        self.store.write = lambda changes: None
        self.store.close()
        self.m, self.homing, self.found_home = None, False, False
        await asyncio.sleep(0)

    @property
    def online(self):
        return self.m.controller.supervisor.online

    @property
    def runs(self):
        """A miswired servo that is jammed only pushes, which its encoder cannot show."""
        pushes = self.stage.jammed and "leads_swapped" in self.faults
        return self.stage.moving and not pushes

    @property
    def healthy(self):
        """Nothing is wrong, nor has been since the IOC last looked."""
        m, faults = self.m, self.device.faults
        sound = not (self.faults or faults.unplugged or faults.loss_rate)
        return sound and self.online and m.DMOV and not m.SEVR and not self.unsettled

    def watch(self, m, changed):
        if m is not self.m:
            return
        if self.homing and m.MIP == Phase.DEFINING.value:
            self.judge.offset, self.found_home = None, True
        if "DMOV" in changed and m.DMOV:
            if self.found_home and m.SEVR != Severity.INVALID:
                self.judge.calibrated(m)
            self.homing = self.found_home = False
            if not self.judge.servo and (error := self.judge.error(m)):
                self.lies.append(f"DMOV rose {error} steps off: {m.message!r}")

    async def judged(self, act, then_s):
        await act
        if "leads_swapped" in self.faults and self.device.faults.loss_rate:
            self.runaway_steps = NOISY_RUNAWAY_STEPS
        await asyncio.sleep(then_s)
        m, judge = self.m, self.judge
        assert not self.lies
        # A servo that is miswired or blocked runs some way before it can be seen to.
        stray_steps = self.runaway_steps if self.ever_faulty else 150
        judge.check_hardware(slack=judge.servo * stray_steps + 3)
        assert "has failed" not in m.message
        assert not m.SEVR or m.message, "an alarm with no reason"
        if judge.error(m):
            assert await within(NOTICE_S, lambda: not judge.error(m)), (
                f"RRBV {m.RRBV} is {judge.error(m)} steps off: {m.message!r}"
            )

        def accounted_for():
            return not self.runs or not m.DMOV or m.live.motor.may_be_moving

        assert await within(NOTICE_S * judge.servo, accounted_for), f"it runs: {m.message!r}"

    def send(self, **puts):
        with suppress(PutError):
            self.m.send(**puts)

    def aim(self, target):
        """Allow for a move to this count, whatever becomes of the counter meanwhile."""
        judge = self.judge
        judge.allow(target - self.world.count + judge.truth)
        judge.allow(*ANYWHERE if judge.offset is None else [target - judge.offset])
        judge.allow(target - self.m.RRBV + judge.truth)
        self.tally["moves"] += 1

    async def come_to_rest(self):
        m = self.m
        self.send(JOGF=0, JOGR=0)
        assert await within(LONGEST_REQUEST_S, lambda: m.DMOV), f"no end: {m.message!r}"

    async def settle(self):
        """With a sound line, give the IOC time to find out all that there is to find."""
        m, faults = self.m, self.device.faults
        faults.unplugged, faults.loss_rate = False, 0
        await asyncio.sleep(max(self.device.deaf_until - self.runner.get_loop().time(), 0))
        await self.come_to_rest()
        await asyncio.sleep(NOTICE_S)
        if not await within(30, lambda: self.online and m.DMOV):
            assert self.faults, f"it does not come back: {m.message!r}"
            return False
        assert not self.runs or self.faults, m.message
        await asyncio.sleep(1)
        self.judge.check_hardware(slack=math.inf)
        if not m.live.motor.may_be_moving:
            assert not self.runs, m.message
            self.judge.check_hardware(slack=self.judge.servo * self.runaway_steps + 3)
            self.judge.all_is_over()
            self.runaway_steps = RUNAWAY_STEPS
            self.moved_unseen = self.unsettled = False
        return True

    # What clients ask for:

    @step(count=TARGETS)
    async def move(self, count):
        self.aim(count)
        self.send(RVAL=count)

    @step(steps=SCANS)
    async def scan(self, steps):
        await self.run_scan(steps)

    async def run_scan(self, steps):
        m, judge = self.m, self.judge
        await self.come_to_rest()
        for distance in steps:
            target, healthy = max(-3900, min(m.RRBV + distance, 3900)), self.healthy and m.CNEN
            can = m.live.axis.capabilities
            if m.SEVR == Severity.INVALID or not can.min_position < target < can.max_position:
                return
            self.aim(target)
            with suppress(PutError):
                if put := m.start(RVAL=target):
                    await asyncio.wait_for(put, LONGEST_REQUEST_S)
            if healthy and abs(self.stage.position) < 4000 and abs(m.RRBV) < 3900:
                assert not m.SEVR, f"a good move has failed: {m.message!r}"
                assert abs(m.RRBV - target) <= can.tolerance_steps, m.message
                assert not judge.error(m)
                self.tally["good moves"] += 1

    @step(sign=SIGNS)
    async def jog(self, sign):
        self.judge.allow(sign * math.inf)
        self.send(**{"JOGF" if sign > 0 else "JOGR": 1})

    @step(sign=SIGNS)
    async def home(self, sign):
        self.judge.allow(*ANYWHERE)
        self.judge.may_write_count = True
        self.send(**{"HOMF" if sign > 0 else "HOMR": 1})
        self.homing |= bool(self.m.HOMF or self.m.HOMR)

    @step()
    async def stop(self):
        self.send(STOP=1)
        if self.online and not self.device.faults.unplugged:
            rests = await within(30, lambda: not self.runs and self.m.DMOV)
            assert rests or self.m.live.motor.may_be_moving, self.m.message

    @step()
    async def pause_and_go(self):
        self.send(SPMG="Pause")
        await asyncio.sleep(0.2)
        self.send(SPMG="Go")
        await asyncio.sleep(0.2)  # for the store, or the next IOC would start paused

    @step(on=st.booleans())
    async def switch_power(self, on):
        m, judge = self.m, self.judge
        if on:
            judge.switched_off_at = None
        with suppress(PutError):
            await m.put(CNEN=int(on))
            await asyncio.sleep(0.5)
            if not on:
                judge.switched_off_at = self.world.switch_ons

    @step(data=st.data())
    async def drive_with_no_target(self, data):
        if not self.kind.DRIVES or self.judge.switched_off_at is not None:
            return
        owner, name, value = data.draw(st.sampled_from(self.kind.DRIVES))
        self.judge.allow(*ANYWHERE)
        with suppress(DriverError):
            await (self.m.live if owner == "axis" else self.m.controller).set_parameter(name, value)
        await asyncio.sleep(data.draw(MOMENTS))
        data.draw(st.sampled_from([self.pull_cable, lambda: None]))()
        self.send(STOP=1)

    @step()
    async def wait_for_all_to_settle(self):
        await self.settle()

    @step(steps=SCANS)
    async def repair(self, steps):
        """As an engineer would: mend it all, switch it on, and tell it where it is."""
        m, judge = self.m, self.judge
        for fault in list(self.faults):
            self.set_fault(fault, False)
        assert await self.settle()
        judge.switched_off_at, judge.offset, judge.may_write_count = None, None, True
        with suppress(PutError):
            await m.put(CNEN=1)
            await asyncio.sleep(1)
            await m.put(SET="Set", FOFF="Frozen", RVAL=self.stage.position)
            judge.calibrated(m)
        await m.put(SET="Use")
        await self.settle()
        assert m.SEVR != Severity.INVALID, m.message
        await self.run_scan(steps)

    # What befalls it:

    def pull_cable(self):
        self.device.faults.unplugged = True

    def set_fault(self, name, present):
        (self.faults.add if present else self.faults.discard)(name)
        self.ever_faulty = True
        if name == "leads_swapped":  # nobody rewires a live motor
            self.cut_power()
        if name == "jam":
            self.stage.jam(present)
        else:
            self.world.set_fault(name, present)

    def cut_power(self):
        judge, before = self.judge, self.judge.truth
        self.device.power_cycle()
        self.unsettled = True
        if judge.site_limits != judge.site_stored_limits:
            self.wiped_limits = judge.site_limits
        judge.may_write_count, judge.site_limits = True, judge.site_stored_limits
        if self.moved_unseen or judge.truth != before:
            judge.offset = None  # the only record of that motion has gone
        self.power_on_count = self.world.count
        self.tally["power cuts"] += 1

    @step()
    async def power_cut(self):
        self.cut_power()

    @step(ioc_too=st.booleans())
    async def plain_power_cut(self, ioc_too):
        if not await self.settle() or not self.healthy or self.meddled:
            return
        before = self.m.RRBV
        if ioc_too:
            await self.end_ioc()
        self.cut_power()
        if ioc_too:
            await self.start_ioc()
        await self.settle()
        assert self.m.SEVR != Severity.INVALID, f"not restored: {self.m.message!r}"
        assert abs(self.m.RRBV - before) <= 50 * self.judge.servo
        self.tally["restores"] += 1

    @step(state=st.sampled_from(["sound", "sound", "pulled", "noisy"]))
    async def cable(self, state):
        self.unsettled = True
        self.device.faults.unplugged = state == "pulled"
        self.device.faults.loss_rate = 0.1 * (state == "noisy")

    @step(data=st.data())
    async def fault(self, data):
        name = data.draw(st.sampled_from(["jam", *self.kind.FAULTS]))
        self.set_fault(name, name not in self.faults)
        self.unsettled = True

    @step(orderly=st.booleans(), down_s=MOMENTS, meanwhile=st.lists(DEEDS, max_size=3))
    async def ioc_restarts(self, orderly, down_s, meanwhile):
        if orderly:
            healthy = self.healthy
            await self.m.beamline.shut_down()
            # The SLCAN's driver puts back the limits that a restart has wiped.
            sites = (self.judge.site_limits, self.wiped_limits)
            assert not healthy or self.world.limits in sites, "not given back"
        await self.end_ioc()
        self.tally["exits" if orderly else "crashes"] += 1
        await asyncio.sleep(down_s)
        for deed, steps in meanwhile:
            if deed == "power cut":
                self.cut_power()
            else:
                await self.another_program(deed, steps)
        await self.start_ioc()
        self.unsettled = True

    async def another_program(self, deed, steps):
        world, judge, faults = self.world, self.judge, self.device.faults
        if self.faults or self.stage.moving or abs(self.stage.position) > 4000:
            return
        faults.unplugged, faults.loss_rate = False, 0
        await asyncio.sleep(self.device.boot_s + 1)
        judge.check_hardware(slack=math.inf)
        limits, self.meddled = world.limits, True
        if deed == "moves":
            await world.stranger_moves(steps)
            self.moved_unseen = True
            saved = self.store.state["m1"].position.steps
            # These counts look just as if nothing, or only a restart, had happened.
            if min(abs(world.count - count) for count in (0, self.power_on_count, saved)) < 5:
                judge.offset = None
        elif deed == "sets limits":
            await world.stranger_sets_limits(world.count - 9000 + steps, world.count + 9000 + steps)
        else:
            await world.stranger_stores()
            if world.stored_limits == limits:  # not every controller can store its limits
                judge.site_stored_limits = judge.site_limits
        if world.limits != limits:
            judge.site_limits = world.limits
        judge.stranger_was_here()
        self.tally["strangers"] += 1


@pytest.mark.timeout(7200)
@pytest.mark.parametrize("pair", PAIRS)
def test_rules_hold_in_an_unkind_world(pair, long_form, caplog, record_property):
    caplog.set_level(logging.CRITICAL, "motorioc")
    tally, rounds, few = Counter(), 0, settings(QUICK, max_examples=10)
    while not rounds or (long_form and tally["moves"] < LONG_MOVES / len(PAIRS)):
        rounds += 1
        machine = seed(rounds)(lambda: UnkindWorld(pair, tally))
        run_state_machine_as_test(machine, settings=QUICK if long_form else few)
    record_property("tally", dict(tally))
    print(pair, dict(tally))
    assert tally["good moves"]
