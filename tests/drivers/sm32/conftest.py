from functools import partial

import pytest

from drivers.sm32 import simulator
from drivers.sm32.sim_motor import Readings


@pytest.fixture
def play(monkeypatch):
    """Have the simulators made from here on follow these readings."""
    usual = simulator.Sm32Simulator

    def play(boot_s=0.5, **readings):
        monkeypatch.setattr(
            simulator, "Sm32Simulator", partial(usual, Readings(**readings), boot_s)
        )

    return play
