"""The PV groups."""
