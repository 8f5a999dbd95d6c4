"""A simulated SMC30."""

from drivers.smc30.sim.device import Smc30Simulator as Smc30Simulator
from drivers.smc30.sim.indexer import Readings as Readings
