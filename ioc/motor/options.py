"""What an axis can be told beyond its record's fields."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class AxisOptions:
    # Also raise an alarm for a soft-limit refusal, a STOP and a miss.
    strict: bool = False
    # "auto" uses the controller's own search if it has one, and otherwise a limit switch.
    homing: Literal["auto", "switch", "off"] = "auto"
    # The dial positions defined at the end of HOMF and of HOMR.
    home_forward_position: float = 0.0
    home_reverse_position: float = 0.0
    # How far a search may go, on the dial. 0 leaves that to the soft limits and HVEL.
    home_travel: float = 0.0
