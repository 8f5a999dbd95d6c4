"""What a PV held at one moment, in this IOC or another."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ioc.channels.text import from_c_string
from ioc.channels.values import Severity


@dataclass(frozen=True, slots=True, eq=False)
class Reading:
    value: Any  # a number, a text or an array; of an enum, the index
    severity: int
    status: int
    timestamp: float  # Unix time
    choices: tuple[str, ...] = ()

    @property
    def valid(self) -> bool:
        return self.severity < Severity.INVALID

    @property
    def text(self) -> str:
        """An enum's choice, or what an array of characters spells."""
        value = self.value
        if isinstance(value, np.ndarray) and value.dtype.itemsize == 1:
            return from_c_string(value.tobytes())
        if self.choices and np.ndim(value) == 0 and 0 <= value < len(self.choices):
            return self.choices[int(value)]
        return str(value)

    @property
    def number(self) -> float | None:
        """The value, or an array's first element, whatever the alarm. None if it is no number."""
        try:
            number = float(self.value[0] if np.ndim(self.value) else self.value)
        except (ValueError, IndexError):
            return None
        return None if math.isnan(number) else number
