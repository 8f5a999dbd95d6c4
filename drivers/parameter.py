"""A controller's settings and readings, declared once.

The PVs, the TOML keys and their validation, the expert screen and the reference table are all
made from these declarations.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, IntFlag

Value = bool | int | float | str


class Access(Enum):
    CONFIG = "config"  # a TOML key that a client can only read, such as a link setting
    SETTING = "setting"  # a TOML key and a writable PV; applied again after a power cycle
    READING = "reading"  # a read-only PV
    EXPLICIT = "explicit"  # readable and writable, but only on request: never applied or saved
    ACTION = "action"  # write-only, and only on request


@dataclass(frozen=True)
class Parameter:
    name: str
    type: type[bool] | type[int] | type[float] | type[str]
    access: Access
    help: str
    default: Value | None = None  # None leaves a setting as the controller has it
    low: float | None = None
    high: float | None = None
    choices: tuple[Value, ...] = ()  # at most 16, since they are served as an enum
    unit: str = ""
    required: bool = False
    dangerous: bool = False  # screens keep it locked until asked
    at_rest: bool = False  # a write is refused while a motor that it concerns is moving
    length: int = 39  # of a string; a longer one is served as an array of characters
    path: bool = False  # names a file; a relative one is taken from the configuration's folder
    drives: bool = False  # a write may set a motor going, so it is taken to move until seen at rest
    cuts_power: bool = False  # an action, or a setting written as 0, that lets go of a motor
    bits: tuple[tuple[int, str], ...] = ()  # of a status word: each mask, and its name on screens

    @property
    def pv_name(self) -> str:
        return self.name.title().replace("_", "")

    @property
    def configurable(self) -> bool:
        return self.access in (Access.CONFIG, Access.SETTING)

    @property
    def writable(self) -> bool:
        return self.access not in (Access.CONFIG, Access.READING)

    def check(self, value: object) -> Value:
        """Return `value` as this parameter's type, or raise a ValueError that says why not."""
        if self.type is float and type(value) is int:
            value = float(value)
        if not isinstance(value, bool | int | float | str) or type(value) is not self.type:
            kind = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
            raise ValueError(f"{value!r} is not {kind[self.type]}")
        if self.choices and value not in self.choices:
            raise ValueError(f"{value!r} is not one of {', '.join(map(str, self.choices))}")
        if isinstance(value, str):
            if len(value.encode()) > self.length:
                raise ValueError(f"the text is longer than {self.length} bytes")
        elif not math.isfinite(value):
            raise ValueError(f"{value} is not a finite number")
        elif self.low is not None and value < self.low:
            raise ValueError(f"{value} is below the minimum of {self.low:.10g}")
        elif self.high is not None and value > self.high:
            raise ValueError(f"{value} is above the maximum of {self.high:.10g}")
        return value


def named_bits(flags: Iterable[IntFlag]) -> tuple[tuple[int, str], ...]:
    """For `Parameter.bits`."""
    return tuple((int(flag), str(flag.name).replace("_", " ").capitalize()) for flag in flags)
