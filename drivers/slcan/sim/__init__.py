"""A simulated SLCAN board."""

from drivers.slcan.sim.device import SimulatedSlcan as SimulatedSlcan
