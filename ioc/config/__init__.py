"""Configuration files, read into one typed description of the beamline."""

from ioc.config.loader import load
from ioc.config.problems import ConfigError, Problem

__all__ = ["ConfigError", "Problem", "load"]
