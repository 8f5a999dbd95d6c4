"""Random puts at random moments, and what must hold whatever they are."""

import asyncio
from contextlib import suppress

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from drivers.links.link import Links
from drivers.sim.clock import VirtualLoop
from ioc.motor.settings import PutError
from ioc.runtime.beamline import LiveBeamline
from ioc.state.keeper import Keeper
from tests.drivers.pairs import PAIRS
from tests.ioc.station import Motor, crash, describe, until

place = st.integers(-6000, 6000).map(lambda n: n / 1000) | st.floats(-1, 1)
speed = st.sampled_from([0, 0.5, 1, 2])
flag = st.integers(0, 1)
REQUESTS = {
    **dict.fromkeys(("VAL", "DVAL", "RLV"), place | st.floats()),
    "RVAL": st.integers(-6000, 6000),
    **dict.fromkeys(("TWF", "TWR", "JOGF", "JOGR", "HOMF", "HOMR"), flag),
}
OTHERS = {
    **dict.fromkeys(("OFF", "HLM", "LLM", "DHLM", "DLLM", "TWV"), place),
    **dict.fromkeys(("STOP", "DIR", "SET", "FOFF", "NTM", "SYNC", "DISA", "DISP", "CNEN"), flag),
    **dict.fromkeys(("VELO", "BVEL", "JVEL", "VBAS"), speed),
    **dict.fromkeys(("SPMG", "RMOD", "RTRY"), st.integers(0, 3)),
    **dict.fromkeys(("STUP", "PROC", "IGSET"), flag),
    "SREV": st.sampled_from([100, 200, 400]),
    "BDST": st.sampled_from([0, 0.3, -0.3]),
    "FRAC": st.sampled_from([0.5, 1, 1.5]),
    "DLY": st.sampled_from([0, 0.3]),
    "SPDB": st.sampled_from([0, 0.1]),
    "MRES": st.sampled_from([0.001, -0.001, 0.002, 0]),
}


def puts_from(table):
    return st.one_of([st.tuples(st.just(field), values) for field, values in table.items()])


class RandomPuts(RuleBasedStateMachine):
    runner = None

    @initialize(pair=st.sampled_from(sorted(PAIRS)))
    def start(self, pair):
        self.runner = asyncio.Runner(loop_factory=VirtualLoop)
        self.waiting, self.trespasses, self.errors = [], [], []
        self.runner.get_loop().set_exception_handler(lambda _, context: self.errors.append(context))
        self.runner.run(self._start(pair))

    async def _start(self, pair):
        beamline = LiveBeamline(describe(pair), Keeper(), Links(), simulate=True)
        beamline.start()
        await beamline.first_contact(30)
        m = self.m = Motor(beamline)
        move = m.live.poller.move

        def checked_move(target, profile):
            dial, limited = target * m.MRES, m.DHLM or m.DLLM
            low, high = min(m.DLLM, m.DRBV) - 1e-8, max(m.DHLM, m.DRBV) + 1e-8
            inside = m.DLLM <= m.DHLM and low <= dial <= high
            if limited and not inside and not (m.HOMF or m.HOMR):
                self.trespasses.append((dial, m.DLLM, m.DHLM, m.DRBV))
            move(target, profile)

        m.live.poller.move = checked_move

    @rule(put=puts_from(REQUESTS), waits=st.booleans())
    def request(self, put, waits):
        self.runner.run(self._put(*put, waits))

    @rule(put=puts_from(OTHERS), waits=st.booleans())
    def change(self, put, waits):
        self.runner.run(self._put(*put, waits))

    async def _put(self, field, value, waits):
        with suppress(PutError):
            if completion := self.m.live.motor.put(field, value, waits):
                completion.add_done_callback(lambda done: done.exception())
                self.waiting.append(completion)

    @rule(seconds=st.sampled_from([0.001, 0.01, 0.1, 0.5, 3]))
    def wait(self, seconds):
        self.runner.run(asyncio.sleep(seconds))

    @invariant()
    def the_coordinates_agree(self):
        m = self.m
        sign = -1 if m.DIR else 1
        assert m.RBV == pytest.approx(sign * m.DRBV + m.OFF)
        assert m.VAL == pytest.approx(sign * m.DVAL + m.OFF, abs=1e-9)
        assert m.DRBV == pytest.approx(m.RRBV * m.MRES)
        assert abs(m.DVAL / m.MRES - m.RVAL) <= 0.5 + 1e-6
        ends = (sign * m.DLLM + m.OFF, sign * m.DHLM + m.OFF)[::sign]
        assert (m.LLM, m.HLM) == pytest.approx(ends, abs=1e-9)

    @invariant()
    def no_target_is_outside_the_limits_and_nothing_has_crashed(self):
        assert not self.trespasses
        assert not self.errors
        assert self.m.controller.supervisor.online, self.m.message

    @invariant()
    def done_means_at_rest(self):
        async def moving():
            return self.m.stage.moving

        assert not (self.m.DMOV and self.runner.run(moving()))

    def teardown(self):
        if self.runner:
            with self.runner:
                self.runner.run(self._everything_ends())

    async def _everything_ends(self):
        m = self.m
        try:
            # A pause and a held jog button last as long as the operator likes.
            m.send(DISP=0, JOGF=0, JOGR=0)
            async with asyncio.timeout(900):
                while not (m.DMOV and all(put.done() for put in self.waiting)):
                    m.send(SPMG="Go")
                    await asyncio.sleep(0.5)
            await until(lambda: not m.live.poller.busy)
            assert (await m.live.axis.status()).position == m.RRBV
            assert not m.stage.moving
            self.no_target_is_outside_the_limits_and_nothing_has_crashed()
        finally:
            crash(m.beamline)


TestRandomPuts = RandomPuts.TestCase
TestRandomPuts.settings = settings(max_examples=75, stateful_step_count=40)
