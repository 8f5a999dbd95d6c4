"""The drivers' own tests use the rig of the contract suite."""

from drivers.testing.rig import Pair, Rig, rig

__all__ = ["Pair", "Rig", "rig"]
