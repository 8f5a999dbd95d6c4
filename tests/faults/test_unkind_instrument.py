"""The unkind world's motor is a slit's blade, and the requests also come through the slit."""

import asyncio
import logging
from collections import Counter
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import run_state_machine_as_test

from ioc.motor.fields import Severity
from ioc.motor.motor import PutError
from tests.drivers.pairs import PAIRS
from tests.faults.judge import ANYWHERE
from tests.faults.test_unkind_world import LONGEST_REQUEST_S, SIGNS, UnkindWorld, step, within
from tests.ioc.instruments.hutch import described
from tests.ioc.station import Motor

SLIT = '[instruments.slit]\ntype = "slit"\nx_plus = "a"\nx_minus = "f"\n'
QUICK = settings(max_examples=5, stateful_step_count=40, phases=["generate"])
PLACES = st.integers(-2500, 2500).map(lambda count: count / 1000)


class UnkindInstrument(UnkindWorld):
    async def start_ioc(self):
        if not self.config.instruments:
            self.add_slit()
        await super().start_ioc()
        names = ("slit:X:SIZE", "slit:X:CENTRE", "f")
        self.size, self.centre, self.minus = (Motor(self.m.beamline, name) for name in names)

    def add_slit(self):
        """The other blade has a sound controller of its own."""
        donor = described(SLIT, a="", f="")
        (slit,), sound = donor.instruments, donor.controllers["rack"]
        sound = replace(sound, name="sound", settings={**sound.settings, "url": "/dev/ttyUSB9"})
        sound.driver.simulate(sound.settings, self.media)
        (part,) = slit.parts
        part = replace(part, motors=(replace(part.motors[0], name="m1"), part.motors[1]))
        self.config = replace(
            self.config,
            controllers={**self.config.controllers, "sound": sound},
            axes=(*self.config.axes, replace(donor.axes[1], controller="sound")),
            instruments=(replace(slit, parts=(part,)),),
        )

    async def judged(self, act, then_s):
        await super().judged(act, then_s)
        size, plus, minus = self.size, self.m, self.minus

        def is_true():
            if not (size.DMOV and plus.DMOV and minus.DMOV):
                return True
            right = abs(size.RBV - (plus.RBV - minus.RBV)) < 1e-4
            return size.SEVR == Severity.INVALID or (right and size.SEVR >= plus.SEVR)

        assert await within(0.2, is_true), size.message
        assert not size.SEVR or size.message, "an alarm with no reason"

    async def all_at_rest(self):
        await self.come_to_rest()
        self.size.send(JOGF=0, JOGR=0)
        axes = (self.size, self.centre, self.minus, self.m)
        assert await within(LONGEST_REQUEST_S, lambda: all(m.DMOV for m in axes)), "no end"
        await asyncio.sleep(0.01)

    def ask(self, size, centre):
        """The blade may go only to its place for these, and the setpoint that is left as it is."""
        gaps, middles = {self.size.VAL, size} - {None}, {self.centre.VAL, centre} - {None}
        for gap, middle in ((gap, middle) for gap in gaps for middle in middles):
            self.aim(round((middle + gap / 2) / self.m.MRES))
        wishes = ((self.size, size), (self.centre, centre))
        return [(m, value, m.start(VAL=value)) for m, value in wishes if value is not None]

    @step(size=st.none() | PLACES, centre=st.none() | PLACES)
    async def move_slit(self, size, centre):
        await self.all_at_rest()
        self.ask(size, centre)

    @step(points=st.lists(st.tuples(st.none() | PLACES, PLACES), min_size=3, max_size=10))
    async def scan_slit(self, points):
        for size, centre in points:
            await self.all_at_rest()
            plus = self.m
            healthy = self.healthy and plus.CNEN and not self.minus.SEVR and not self.meddled
            healthy &= max(abs(self.size.VAL), abs(self.stage.position - plus.RRBV) / 100) < 2.5
            for axis, value, put in self.ask(size, centre):
                await asyncio.wait_for(put, LONGEST_REQUEST_S)
                assert axis.SEVR or abs(axis.RBV - value) < 0.006, "a false success"
                assert not (healthy and axis.SEVR), f"a good move has failed: {axis.message!r}"
                self.tally["good slit moves"] += not axis.SEVR

    @step(sign=SIGNS)
    async def jog_slit(self, sign):
        await self.all_at_rest()
        self.judge.allow(*ANYWHERE)
        with suppress(PutError):
            self.size.send(**{"JOGF" if sign > 0 else "JOGR": 1})
        await asyncio.sleep(0.5)
        self.size.send(JOGF=0, JOGR=0)

    @step()
    async def stop_slit(self):
        self.centre.send(STOP=1)
        if self.online and not self.device.faults.unplugged:
            rests = await within(30, lambda: self.size.DMOV and self.minus.DMOV and self.m.DMOV)
            assert rests, self.size.message


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("pair", PAIRS)
def test_an_instrument_in_an_unkind_world(pair, long_form, caplog):
    caplog.set_level(logging.CRITICAL, "motorioc")
    tally = Counter()
    for round_ in range(1, 31):
        machine = seed(round_)(lambda: UnkindInstrument(pair, tally))
        run_state_machine_as_test(machine, settings=QUICK)
        # A round may be so unkind that the slit never moves, and then it has shown little.
        if tally["good slit moves"] and not long_form:
            break
    print(pair, dict(tally))
    assert tally["good slit moves"]
