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
_WITH_QSRV = """
import os, signal, sys
import pvxslibs.path
from epicscorelibs.ioc import start_ioc
os.environ["PVXS_QSRV_ENABLE"] = "YES"
dbd = [("pvxsIoc.dbd", pvxslibs.path.dbd_path)]
start_ioc(*sys.argv[1:], extra_dbd_load=dbd, extra_dso_load=["pvxslibs.lib.pvxsIoc"])
signal.pause()
"""
# As root its threads would take real-time priorities, and starve the other tests.
_ORDINARY = ("setpriv", "--bounding-set", "-sys_nice")


def base_ioc(database, env=None, macros="", qsrv=False):
    wrapper = _ORDINARY if os.geteuid() == 0 and shutil.which("setpriv") else ()
    main = _WITH_QSRV if qsrv else _MAIN
    return running([*wrapper, sys.executable, "-c", main, database, macros], "IOC Running", env)


def neighbours():
    """The environments of two IOCs that find each other."""
    ports = free_port(), free_port()
    both = {"EPICS_CA_ADDR_LIST": " ".join(f"127.0.0.1:{port}" for port in ports)}
    return [os.environ | ca_environment(port) | both for port in ports]
