from functools import partial

import pytest

from drivers.sm32.sim import device
from drivers.sm32.sim.motor import Readings


@pytest.fixture
def play(monkeypatch):
    """Have the simulators made from here on follow these readings."""
    usual = device.Sm32Simulator

    def play(boot_s=0.5, **readings):
        monkeypatch.setattr(device, "Sm32Simulator", partial(usual, Readings(**readings), boot_s))

    return play
