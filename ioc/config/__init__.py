"""Configuration files, read into one typed description of the beamline."""
