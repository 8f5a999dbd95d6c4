"""Any requests, stops, pulled cables and power cuts: the stages never truly break a rule."""

import asyncio
import itertools
import logging
from collections import Counter
from contextlib import AsyncExitStack, suppress

import pytest
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, run_state_machine_as_test

from drivers.sim.clock import VirtualLoop
from ioc.motor.fields import Severity
from ioc.motor.motor import PutError
from tests.faults.test_unkind_world import step, within
from tests.ioc.instruments.hutch import SLIT, hutch

HUTCH = (
    SLIT
    + """
[instruments.wheel]
type = "positioner"
motors = ["c", "x"]
positions = { One = [0, 0], Two = [2, 3], Three = [-3, -1] }
[rules.blades]
motors = { gap = "slit:X:SIZE" }
require = "gap >= -0.2"
[rules.rail]
motors = { z = "s", w = "slit:X:CENTRE" }
require = "z - w >= -1"
[rules.post]
motors = { u = "c", v = "x", z = "s" }
require = "hypot(u - 1, v - 1) > 0.5 or z > 2"
[rules.arm]
motors = { k = "k", u = "c" }
require = "k - u <= 1"

[controllers.card]
type = "sm32"
[axes.k]  # it takes a new target in flight, and waits for its power
defaults = "stage"
controller = "card"
channel = 0
voltage = 6
microsteps = 1
auto_power = true
power_on_delay_s = 0.3
"""
)
KEYS = {"a": "", "b": "BDST = 0.05", "c": "BDST = -0.1", "s": 'home_mode = "switch"', "x": ""}
AXES = [*KEYS, "k"]
SETTINGS = {
    "BDST": [0, 0.6, -0.6],
    "FRAC": [0.6, 1.5],
    "VELO": [0.3, 3],
    "ACCL": [0.05, 1.5],
    "JVEL": [0.2, 2],
    "DLY": [0.5],
    "SPDB": [0.3],
    "RTRY": [0],
    "RMOD": [1, 2, 3],
    "NTM": [0],
}
OVERSHOOT = 0.005  # of a servo, past its window
CLEAR = 0.25  # more than the backlash

QUICK = settings(max_examples=8, stateful_step_count=50, phases=["generate"])
REAL = st.sampled_from(AXES)
CHANGES = st.sampled_from([(field, value) for field in SETTINGS for value in SETTINGS[field]])
ANY = st.sampled_from([*AXES, "slit:X:SIZE", "slit:X:CENTRE", "slit:X:CENTRE"])
WAYS = st.sampled_from([-1, 1])
PLACES = st.integers(-3700, 3700).map(lambda count: count / 1000)


def margin(a, b, c, s, x, k):
    """The rules again, written apart from the code that judges them."""
    post = max(abs(complex(c - 1, x - 1)) - 0.5, s - 2 + OVERSHOOT)
    return min(a - b + 0.2, s - (a + b) / 2 + 1 + OVERSHOOT, post, 1 - k + c) + 1e-9


class RuledHutch(RuleBasedStateMachine):
    def __init__(self, tally):
        super().__init__()
        self.tally, self.breaches, self.stack = tally, [], AsyncExitStack()
        self.runner = asyncio.Runner(loop_factory=VirtualLoop)
        self.runner.run(self.set_up())

    async def set_up(self):
        self.h = await self.stack.enter_async_context(hutch(HUTCH, **KEYS))
        self.usual = {n: {field: getattr(self.h[n], field) for field in SETTINGS} for n in AXES}
        self.watcher = asyncio.create_task(self.watch())

    def teardown(self):
        self.watcher.cancel()
        self.runner.run(self.stack.aclose())
        self.runner.close()

    @property
    def truth(self):
        return {name: self.h[name].stage.position / 1000 for name in AXES}

    async def watch(self):
        while True:
            if margin(**self.truth) < 0:
                self.breaches.append(self.truth)
            await asyncio.sleep(0.01 if any(self.h[n].stage.moving for n in AXES) else 0.05)

    async def judged(self, act, then_s):
        await act
        await asyncio.sleep(min(then_s, 2.5))
        assert not self.breaches, {name: m.message for name, m in self.h.items()}

    def send(self, name, **puts):
        with suppress(PutError):
            self.h[name].send(**puts)
        self.tally["refusals" if self.h[name].LVIO else "requests"] += 1

    @step(moves=st.lists(st.tuples(ANY, PLACES), min_size=1, max_size=4))
    async def move(self, moves):
        for name, place in moves:
            self.send(name, VAL=place)

    @step(gap=st.sampled_from([-0.2, -0.1, 0, 0.3]), centre=PLACES)
    async def move_narrow_slit(self, gap, centre):
        self.send("slit:X:SIZE", VAL=gap)
        await within(10, lambda: self.h["slit:X:SIZE"].DMOV)
        self.send("slit:X:CENTRE", VAL=centre)

    @step(changes=st.lists(st.tuples(REAL, CHANGES), min_size=1, max_size=4))
    async def change_settings(self, changes):
        for name, (field, value) in changes:
            self.h[name].send(**{field: value})

    def furthest(self, name, way):
        """The last place that way that is clear of the rules, with the others where they are."""
        here = self.truth
        places = (here[name] + way * n / 50 for n in range(400))
        clear = itertools.takewhile(
            lambda at: abs(at) < 4 and margin(**here | {name: at}) > 0, places
        )
        return [here[name], *clear][-1]

    @step(name=REAL, way=WAYS, change=CHANGES)
    async def steer_up_to_a_rule(self, name, way, change):
        end = self.furthest(name, way) - way * 0.02
        self.send(name, VAL=end - way * 0.05)
        await within(5, lambda: self.h[name].DMOV or abs(self.truth[name] - end) < 0.6)
        self.h[name].send(**dict([change]))
        self.send(name, VAL=end)

    @step(pair=st.sampled_from(["ab", "ba", "ck", "kc"]), backlash=st.sampled_from([0, 0.6]))
    async def take_the_room_that_a_jog_leaves(self, pair, backlash):
        name, other = pair
        way = 1 if name in "bk" else -1  # toward the other
        self.send(name, BDST=way * backlash, **{"JOGF" if way > 0 else "JOGR": 1})
        await asyncio.sleep(0.6)
        self.send(name, JOGF=0, JOGR=0)
        await asyncio.sleep(0.4)
        self.send(other, VAL=self.furthest(other, -way) + way * 0.15)

    @step(name=REAL, place=PLACES)
    async def insist_after_an_override(self, name, place):
        """The rules are lifted too briefly for any harm."""
        if margin(**self.truth) > CLEAR / 2 and all(m.DMOV for m in self.h.values()):
            for lifted in (True, False):
                for rule in self.h.beamline.rules.values():
                    rule.override(lifted, "the test")
                self.send(name, VAL=place)
                await asyncio.sleep(0.01)

    @step(name=ANY, button=st.sampled_from(["JOGF", "JOGR", "TWF", "TWR"]))
    async def press(self, name, button):
        self.send(name, TWV=0.7, **{button: 1})

    @step(name=st.sampled_from("ac"), button=st.sampled_from(["HOMF", "HOMR"]))
    async def start_a_search(self, name, button):
        """It is stopped before its end, which would change the coordinates."""
        self.send(name, **{button: 1})
        await within(3, lambda: self.h[name].DMOV or abs(self.truth[name]) > 4.2)
        self.send(name, STOP=1)

    @step(place=st.sampled_from(["One", "Two", "Three"]))
    async def select(self, place):
        with suppress(PutError):
            arrival = self.h.beamline.instruments["wheel"].positioner.select(place)
            arrival.add_done_callback(asyncio.Future.exception)

    @step(name=ANY, how=st.sampled_from([{"STOP": 1}, {"JOGF": 0, "JOGR": 0}, {"SPMG": "Pause"}]))
    async def stop(self, name, how):
        self.send(name, **how)
        await asyncio.sleep(0.3)
        self.send(name, SPMG="Go")

    @step(name=REAL, cut_power=st.booleans())
    async def mishap(self, name, cut_power):
        device = self.h[name].device
        if cut_power:
            device.power_cycle()
        device.faults.unplugged = not cut_power
        await asyncio.sleep(1.5)
        device.faults.unplugged = False
        self.tally["mishaps"] += 1

    async def repair(self):
        self.h.beamline.stop_all("the test")
        motors = self.h(*AXES)
        await asyncio.sleep(3)
        assert await within(30, lambda: all(m.DMOV and not m.live.motor.offline for m in motors))
        for name, m in zip(AXES, motors, strict=True):
            await m.put(**self.usual[name], CNEN=1)
            if m.SEVR == Severity.INVALID:
                await m.put(SET="Set", RVAL=m.stage.position, SUSE=1)
        await self.h.rest()

    @step(moves=st.lists(st.tuples(REAL, PLACES), min_size=3, max_size=8))
    async def move_well_clear(self, moves):
        await self.repair()
        for name, place in moves:
            here = self.truth
            way = (here[name] + (place - here[name]) * n / 100 for n in range(101))
            around = itertools.product(way, (-CLEAR / 2, CLEAR / 2))
            if min(margin(**here | {name: at + off}) for at, off in around) > CLEAR / 10:
                await self.h[name].put(VAL=place)
                assert abs(self.truth[name] - place) < 0.003, self.h[name].message
                self.tally["clear moves"] += 1

    @step(places=st.lists(PLACES, min_size=1, max_size=3))
    async def move_slit_well_clear(self, places):
        await self.repair()
        size, centre = self.h("slit:X:SIZE", "slit:X:CENTRE")
        for place in places:
            here, half = self.truth, size.VAL / 2
            there = here | {"a": place + half, "b": place - half}
            # Both of the slit's rules are linear, so the ends tell all.
            if min(margin(**here), margin(**there)) > CLEAR and abs(place) + abs(half) < 4 - CLEAR:
                await centre.put(VAL=place)
                assert abs(self.truth["a"] - there["a"]) < 0.003, centre.message
                self.tally["clear slit moves"] += 1


@pytest.mark.timeout(3600)
def test_the_true_positions_never_break_a_rule(long_form, caplog):
    caplog.set_level(logging.CRITICAL, "motorioc")
    tally = Counter()
    for round_ in range(1, 41 if long_form else 2):
        run_state_machine_as_test(seed(round_)(lambda: RuledHutch(tally)), settings=QUICK)
    print(dict(tally))
    assert min(tally["clear moves"], tally["refusals"], tally["mishaps"]) > 10
    assert tally["clear slit moves"]
