"""The machine itself. A virtual one may be stalled for longer than a move takes."""

import os
import time
from pathlib import Path


def _stolen_s():
    return int(Path("/proc/stat").read_text().split()[8]) / os.sysconf("SC_CLK_TCK")


class Theft:
    """The time that the hypervisor has withheld from this machine, as a share of one core."""

    def __init__(self):
        self._stolen_s, self._at, self._share = _stolen_s(), time.monotonic(), 0.0

    def since_last_asked(self):
        # Figures that come together are from one measurement.
        if (elapsed_s := time.monotonic() - self._at) > 1:
            self._share = (_stolen_s() - self._stolen_s) / elapsed_s
            self._stolen_s, self._at = _stolen_s(), time.monotonic()
        return f"{self._share:.0%}"
