"""A simulated SMSIPC card."""

from drivers.smsipc.sim.device import SmsipcSimulator as SmsipcSimulator
