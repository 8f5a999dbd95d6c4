"""One line of the benchmark's output."""

from dataclasses import dataclass

import numpy as np

HEADINGS = ("figure", "measured", "baseline", "ratio", "target", "stolen")


@dataclass
class Figure:
    name: str
    measured: str
    baseline: str = ""
    ratio: str = ""
    target: str = ""
    met: bool = True

    @property
    def cells(self):
        measured = self.measured if self.met else f"**{self.measured}**"
        return self.name, measured, self.baseline, self.ratio, self.target


def row(*cells):
    return "| " + " | ".join(cells) + " |"


def median_and_p99_ms(seconds):
    return tuple(1000 * np.percentile(seconds, [50, 99]))


def spread(seconds):
    return "{:.1f} / {:.1f} ms".format(*median_and_p99_ms(seconds))


def middle_and_range(values, form="{:.1f}", unit=""):
    low, middle, high = map(form.format, np.percentile(values, [0, 50, 100]))
    return f"{middle}{unit} ({low} to {high})"


def ratio(slower, faster):
    """Of each round's medians. Both are arrays with one row a round."""
    return middle_and_range(np.median(slower, axis=1) / np.median(faster, axis=1), unit="x")
