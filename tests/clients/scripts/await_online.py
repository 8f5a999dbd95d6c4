"""Wait until a motor is out of alarm."""

import sys

import epics

from tests.server import wait_until

wait_until(lambda: epics.caget(f"{sys.argv[1]}.SEVR", use_monitor=False) == 0, "the motor")
