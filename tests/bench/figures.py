"""One line of the benchmark's output."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Figure:
    name: str
    measured: str
    floor: str = ""
    baseline: str = ""
    target: str = ""
    met: bool | None = None

    @property
    def cells(self):
        verdict = {None: "", True: "met", False: "MISSED"}[self.met]
        return self.name, self.measured, self.floor, self.baseline, self.target, verdict


def row(*cells):
    return "| " + " | ".join(map(str.ljust, cells, (42, 16, 7, 9, 9, 6, 6))) + " |"


def median_and_p99_ms(seconds):
    return tuple(1000 * np.percentile(seconds, [50, 99]))


def spread(seconds):
    return "{:.1f} / {:.1f} ms".format(*median_and_p99_ms(seconds))
