"""The units, precision and limits that each field of a motor shows to its clients."""

import math

from ioc.channels.channel import Properties
from ioc.motor.fields import FIELDS, Kind
from ioc.motor.values import Values

_ALARM_LIMITS = (("LOLO", "LLSV"), ("LOW", "LSV"), ("HIGH", "HSV"), ("HIHI", "HHSV"))
_LIMITS = {
    **dict.fromkeys(("VAL", "RBV"), ("LLM", "HLM")),
    **dict.fromkeys(("DVAL", "DRBV"), ("DLLM", "DHLM")),
    **dict.fromkeys(("RVAL", "RRBV"), ("RLLM", "RHLM")),
    "VELO": ("VBAS", "VMAX"),
}
_UNITS = {
    **dict.fromkeys(("VELO", "VBAS", "VMAX", "BVEL", "JVEL", "HVEL"), "{}/sec"),
    **dict.fromkeys(("ACCS", "JAR"), "{}/s/s"),
    **dict.fromkeys(("ACCL", "BACC", "DLY"), "sec"),
    **dict.fromkeys(("S", "SBAS", "SMAX", "SBAK"), "rev/sec"),
    **dict.fromkeys(("RVAL", "RRBV", "RDIF", "RMP", "REP", "LRVL", "RHLM", "RLLM"), "steps"),
    **dict.fromkeys(("FRAC", "MSTA", "VERS", "PCOF", "ICOF", "DCOF"), ""),
    "SREV": "steps/rev",
    "UREV": "{}/rev",
}
_REAL = (Kind.DOUBLE, Kind.FLOAT)
_PRECISIONS = {"MSTA": 0, "RHLM": 0, "RLLM": 0, "VERS": 2}

# A change to one of these changes the properties of other fields.
SOURCES = frozenset(
    {"EGU", "PREC", *(field for pair in (*_LIMITS.values(), *_ALARM_LIMITS) for field in pair)}
)


def properties_of(values: Values, field: str) -> Properties:
    real = FIELDS[field].kind in _REAL
    units = _UNITS.get(field, "{}" if real else "").format(values.units)
    precision = _PRECISIONS.get(field, values.precision if real else 0)
    low, high = (values[name] for name in _LIMITS[field]) if field in _LIMITS else (0, 0)
    if field not in ("VAL", "RBV"):
        return Properties(units, precision, (low, high))
    lolo, warn_low, warn_high, hihi = (
        values[limit] if values[limit] or values[severity] else math.nan
        for limit, severity in _ALARM_LIMITS
    )
    return Properties(units, precision, (low, high), (lolo, warn_low, warn_high, hihi))
