"""Phoebus screens, written from the description of a beamline."""
