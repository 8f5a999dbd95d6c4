"""A simulated SM32 card."""

from drivers.sm32.sim.device import Sm32Simulator as Sm32Simulator
