"""A real `kill -9`, of a real IOC, with its controller in another process."""

import random
import signal
import time

import pytest

from tests.ca_client import client_of
from tests.server import serve, simulator

CONFIG = '[controllers.c]\ntype = "slcan"\nurl = "{}"\ntimeout_s = 1\n'
CONFIG += '[axes.x]\ncontroller = "c"\nchannel = 0\nMRES = 0.001\nVELO = 2\nFOFF = "Frozen"'


def true_position(sim):
    asked = sim.output.count("Stages at")
    sim.process.send_signal(signal.SIGUSR2)
    sim.wait_for("Stages at", asked + 1)
    return int(sim.output.split()[-1])


@pytest.mark.timeout(900)
def test_kill_9_at_random_moments(tmp_path, long_form):
    rng, offsets, config = random.Random(4), {0}, tmp_path / "kill.toml"
    with simulator("slcan", "--pty") as (sim, url):
        config.write_text(CONFIG.format(url))
        for round_ in range(1, 201 if long_form else 13):
            with serve("run", config) as ioc, client_of(ioc) as client:
                client.until("c:Connected", 1)
                client.until("x.DMOV", 1)
                assert client.get("x.OFF") in offsets
                where = true_position(sim)
                if client.severity("x.RBV"):
                    for field, value in (("SET", 1), ("RVAL", where), ("SET", 0)):
                        client.put(f"x.{field}", value)
                assert client.get("x.RRBV") == where
                offsets = {client.get("x.OFF"), round_}
                client.put("x.OFF", round_)
                life_s = rng.uniform(0, 1.6)
                ends = time.monotonic() + life_s
                # A put that moves is complete only after the disk has had everything before it.
                if rng.random() < 0.3:
                    client.put("x.RVAL", where + rng.choice([-20, 20]))
                    offsets = {round_}
                else:
                    client.put("x.RVAL", rng.randint(-800, 800), wait=False)
                time.sleep(max(ends - time.monotonic(), 0))
                ioc.process.kill()
            if round_ % 2:
                sim.process.send_signal(signal.SIGUSR1)
