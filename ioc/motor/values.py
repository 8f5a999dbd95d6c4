"""The values of one record's fields, under plain names, with a list of what has changed."""

import math
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from ioc.motor.fields import FIELDS, FieldValue, Spmg

T = TypeVar("T", int, float, str)

_DEFAULTS = {name: field.default for name, field in FIELDS.items()}


class _Alias(property, Generic[T]):
    """A move reads a thousand of these, so reading one runs no Python code."""

    def __init__(self, field: str) -> None:
        super().__init__(itemgetter(field), lambda values, value: values.__setitem__(field, value))

    if TYPE_CHECKING:

        def __get__(self, values: Any, _: object = None) -> T: ...  # type: ignore[override]
        def __set__(self, values: "Values", value: T) -> None: ...


_Real, _Whole, _Text = _Alias[float], _Alias[int], _Alias[str]


class Defaults:
    """What the settings that no one has chosen are worked out from."""

    def __init__(self) -> None:
        self.unset: set[str] = set()  # the fields that still follow others
        # VELO as configured, and the controller's top speed: in turns a second, as MRES may change.
        self.configured_speed = self.controller_speed = 0.0
        self.speed_follows = False  # a virtual axis with no VELO in the configuration


class Values(dict[str, Any]):
    name, units, description = _Text("NAME"), _Text("EGU"), _Text("DESC")
    precision = _Whole("PREC")

    target, dial_target, raw_target = _Real("VAL"), _Real("DVAL"), _Whole("RVAL")
    readback, dial_readback, raw_readback = _Real("RBV"), _Real("DRBV"), _Whole("RRBV")
    dial_error, raw_error = _Real("DIFF"), _Whole("RDIF")
    counter, encoder_counter = _Whole("RMP"), _Whole("REP")
    offset, reversed, offset_frozen = _Real("OFF"), _Whole("DIR"), _Whole("FOFF")
    set_mode, set_ignored = _Whole("SET"), _Whole("IGSET")
    tweak = _Real("TWV")

    step_size, turn_size, steps_per_turn = _Real("MRES"), _Real("UREV"), _Whole("SREV")
    encoder_step_size, uses_encoder = _Real("ERES"), _Whole("UEIP")
    outside_step_size, uses_outside_encoder = _Real("RRES"), _Whole("URIP")

    high_limit, low_limit = _Real("HLM"), _Real("LLM")
    dial_high_limit, dial_low_limit = _Real("DHLM"), _Real("DLLM")
    raw_high_limit, raw_low_limit = _Real("RHLM"), _Real("RLLM")
    limit_violated = _Whole("LVIO")
    high_switch, low_switch = _Whole("HLS"), _Whole("LLS")
    raw_high_switch, raw_low_switch = _Whole("RHLS"), _Whole("RLLS")
    at_home = _Whole("ATHM")

    speed, base_speed, max_speed = _Real("VELO"), _Real("VBAS"), _Real("VMAX")
    backlash_speed, jog_speed, home_speed = _Real("BVEL"), _Real("JVEL"), _Real("HVEL")
    ramp_s, acceleration, acceleration_is_fixed = _Real("ACCL"), _Real("ACCS"), _Whole("ACCU")
    backlash_ramp_s, jog_acceleration = _Real("BACC"), _Real("JAR")
    raw_velocity = _Whole("RVEL")

    backlash, fraction = _Real("BDST"), _Real("FRAC")
    retry_deadband, target_deadband = _Real("RDBD"), _Real("SPDB")
    max_retries, retries, retry_mode = _Whole("RTRY"), _Whole("RCNT"), _Whole("RMOD")
    missed, settle_s = _Whole("MISS"), _Real("DLY")
    stops_for_new_target, new_target_factor = _Whole("NTM"), _Whole("NTMF")

    done, moving, progress = _Whole("DMOV"), _Whole("MOVN"), _Whole("MIP")
    travelling_up, commanded_up = _Whole("TDIR"), _Whole("CDIR")
    status_bits, status_update = _Real("MSTA"), _Whole("STUP")
    go_mode, powered, restore_mode = _Whole("SPMG"), _Whole("CNEN"), _Whole("RSTM")
    puts_disabled, disabled_severity = _Whole("DISP"), _Whole("DISS")
    disable_input, disable_value = _Whole("DISA"), _Whole("DISV")
    severity, condition, switch_severity = _Whole("SEVR"), _Whole("STAT"), _Whole("HLSV")

    def __init__(self) -> None:
        super().__init__(_DEFAULTS)
        self.changed: dict[str, None] = {}  # an ordered set
        self.defaults = Defaults()
        self.interlock = ""  # the PV that DISA follows
        # Only a virtual axis has these. DLLM and DHLM show the narrower of the two, on each side.
        self.own_limits: dict[str, float] = {}
        self.reach = (-math.inf, math.inf)

    def __setitem__(self, field: str, value: FieldValue) -> None:
        if self[field] != value:
            # Through the field's own type, so that no bool or enum is ever served.
            dict.__setitem__(self, field, type(_DEFAULTS[field])(value))
            self.changed[field] = None

    def repost(self, field: str) -> None:
        self.changed[field] = None

    @property
    def virtual(self) -> bool:
        return bool(self.own_limits)

    @property
    def soft(self) -> bool:
        """A virtual axis that reaches its motors through its links."""
        return bool(self["DTYP"])

    @property
    def disabled(self) -> bool:
        return self.disable_input == self.disable_value

    @property
    def barred(self) -> bool:
        """By DISA or by DISP."""
        return self.disabled or bool(self.puts_disabled)

    @property
    def hold(self) -> str:
        """How SPMG keeps it from moving, if it does."""
        return {Spmg.STOP: "SPMG is Stop", Spmg.PAUSE: "SPMG is Pause"}.get(self["SPMG"], "")

    @property
    def unavailable(self) -> str:
        """Why no instrument may write a target to it."""
        return "it is disabled" if self.barred else "it is in SET mode" * self.calibrating

    @property
    def calibrating(self) -> bool:
        return bool(self.set_mode and not self.set_ignored)

    @property
    def jog_direction(self) -> int:
        return int(self["JOGF"] - self["JOGR"])

    def show(self, position: float) -> str:
        """A user or dial position, for a message."""
        return f"{position + 0.0:.10g} {self.units}".rstrip()
