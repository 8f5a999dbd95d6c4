"""An IOC of EPICS base, on loopback."""

import os
import shutil
import sys

from tests.ca_env import ca_environment, free_port
from tests.server import running

_MAIN = """
import signal, sys
from epicscorelibs.ioc import start_ioc
start_ioc(*sys.argv[1:])
signal.pause()
"""
# As root its threads would take real-time priorities, and starve the other tests.
_ORDINARY = ("setpriv", "--bounding-set", "-sys_nice")


def base_ioc(database, env=None, macros=""):
    wrapper = _ORDINARY if os.geteuid() == 0 and shutil.which("setpriv") else ()
    return running([*wrapper, sys.executable, "-c", _MAIN, database, macros], "IOC Running", env)


def neighbours():
    """The environments of two IOCs that find each other."""
    ports = free_port(), free_port()
    both = {"EPICS_CA_ADDR_LIST": " ".join(f"127.0.0.1:{port}" for port in ports)}
    return [os.environ | ca_environment(port) | both for port in ports]
