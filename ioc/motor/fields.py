"""The fields of the motor record: their types, defaults, and what a put may hold."""

import re
from dataclasses import dataclass
from enum import IntEnum, IntFlag

from ioc.channels.text import cut
from ioc.channels.values import Condition as Condition
from ioc.channels.values import Kind as Kind
from ioc.channels.values import Severity as Severity
from ioc.channels.values import as_number, parse_number

FieldValue = int | float | str


class Spmg(IntEnum):
    STOP = 0
    PAUSE = 1
    MOVE = 2
    GO = 3


class RetryMode(IntEnum):
    DEFAULT = 0
    ARITHMETIC = 1
    GEOMETRIC = 2
    IN_POSITION = 3


class RestoreMode(IntEnum):
    NEVER = 0
    ALWAYS = 1
    NEAR_ZERO = 2
    CONDITIONAL = 3


class Msta(IntFlag):
    DIRECTION = 0x1
    DONE = 0x2
    PLUS_LS = 0x4
    HOMELS = 0x8
    POSITION = 0x20
    SLIP_STALL = 0x40
    HOME = 0x80
    PRESENT = 0x100
    PROBLEM = 0x200
    MOVING = 0x400
    GAIN_SUPPORT = 0x800
    COMM_ERR = 0x1000
    MINUS_LS = 0x2000
    HOMED = 0x4000


@dataclass(frozen=True, slots=True)
class Field:
    name: str
    kind: Kind
    default: FieldValue
    writable: bool
    choices: tuple[str, ...]

    @property
    def length(self) -> int:
        """The most bytes that a string field holds."""
        return _LENGTHS.get(self.name, 255 if self.name in LINKS else 39)

    def parse(self, value: object) -> FieldValue:
        """Return a number or its text as this field's type, or raise a ValueError with the reason.

        A menu takes a choice's name or index, and holds the index.
        """
        if self.kind is Kind.STRING:
            if not isinstance(value, str):
                raise ValueError(f"{value!r} is not text")
            return cut(value, self.length)
        # An infinite target is a soft-limit violation, as on the C record.
        return parse_number(self.kind, value, self.choices, infinite=self.name in ("VAL", "DVAL"))


def linked_pv(link: str) -> str:
    """The PV that a link names, without flags such as `CP MS`. A constant names none."""
    if json := _JSON_LINK.match(link):
        return json[1] or ""
    name = next(iter(link.split()), "")
    try:
        as_number(name or 0)
    except ValueError:
        return name
    return ""


def _group(
    kind: Kind | tuple[str, ...], writable: bool, names: str = "", **defaults: FieldValue
) -> dict[str, Field]:
    kind, choices = (kind, ()) if isinstance(kind, Kind) else (Kind.ENUM, kind)
    zero: FieldValue = {Kind.STRING: "", Kind.FLOAT: 0.0, Kind.DOUBLE: 0.0}.get(kind, 0)  # type: ignore[assignment]
    defaults = dict.fromkeys(names.split(), zero) | defaults
    return {name: Field(name, kind, value, writable, choices) for name, value in defaults.items()}


LINKS = frozenset("TSEL SDIS FLNK OUT RDBL DOL RLNK STOO DINP RINP".split())
SOFT_CHANNEL = "Soft Channel"
FOLLOWED_LINKS = ("SDIS", "RDBL", "FLNK")
_JSON_LINK = re.compile(
    r"""\s*\{\s*["']?(?:const\b|(?:ca|pva|db)["']?\s*:\s*"""
    r"""(?:\{.*?\bpv["']?\s*:\s*)?["']([^"'\s]+))"""
)
_LENGTHS = {"NAME": 255, "DESC": 40, "EGU": 15, "ASG": 28}

_RW, _RO = True, False
_SEVERITIES = tuple(Severity.__members__)
_PERIODS = tuple(f"{period} second" for period in ("10", "5", "2", "1", ".5", ".2", ".1"))
_SPMG = ("Stop", "Pause", "Move", "Go")

FIELDS: dict[str, Field] = {
    **_group(Kind.STRING, _RO, "NAME AMSG NAMSG"),
    **_group(Kind.STRING, _RW, "DESC ASG EVNT EGU INIT PREM POST", RTYP="motor"),
    **_group(Kind.STRING, _RW, " ".join(sorted(LINKS))),
    **_group(Kind.CHAR, _RO, "LCNT PACT PUTF RPRO"),
    **_group(Kind.CHAR, _RW, "DISP PROC TPRO UDF"),
    **_group(Kind.SHORT, _RO, "CARD HLS LLS RHLS RLLS RCNT MISS CDIR MOVN LVIO", DMOV=1),
    **_group(Kind.SHORT, _RO, "TDIR ATHM PP"),
    **_group(Kind.SHORT, _RW, "PHAS TSE DISA FOF VOF SSET SUSE PREC STOP", DISV=1, RTRY=10),
    **_group(Kind.SHORT, _RW, "HOMF HOMR JOGF JOGR TWF TWR SYNC IGSET"),
    **_group(Kind.LONG, _RO, "LRVL RDIF RRBV RMP REP RVEL MIP"),
    **_group(Kind.LONG, _RW, "RVAL", SREV=200, NTMF=2),
    **_group(Kind.FLOAT, _RO, VERS=7.4),
    **_group(Kind.FLOAT, _RW, FRAC=1.0),
    **_group(Kind.DOUBLE, _RO, "UTAG RHLM RLLM LVAL LDVL LRLV RBV DRBV DIFF MSTA MMAP NMAP"),
    **_group(Kind.DOUBLE, _RO, "ALST MLST"),
    **_group(Kind.DOUBLE, _RW, "VAL DVAL RLV TWV OFF HLM LLM DHLM DLLM HOPR LOPR"),
    **_group(Kind.DOUBLE, _RW, "VELO VBAS VMAX BVEL JVEL HVEL S SBAS SMAX SBAK"),
    **_group(Kind.DOUBLE, _RW, "ACCS JAR", ACCL=0.2, BACC=0.5),
    **_group(Kind.DOUBLE, _RW, "RRES BDST SPDB DLY", UREV=200.0, MRES=1.0, ERES=1.0, RDBD=1.0),
    **_group(Kind.DOUBLE, _RW, "HIHI HIGH LOW LOLO ADEL MDEL PCOF ICOF DCOF"),
    **_group(tuple(Condition.__members__), _RO, "STAT NSTA"),
    **_group(_SEVERITIES, _RO, "SEVR NSEV ACKS"),
    **_group(_SEVERITIES, _RW, "DISS HHSV HSV LSV LLSV HLSV", UDFS=3),
    **_group(("NO", "YES"), _RO, ACKT=1),
    **_group(("NO", "YES"), _RW, "LOCK", NTM=1),
    **_group(("No", "Yes"), _RW, "UEIP URIP"),
    **_group(_SPMG, _RO, LSPG=3),
    **_group(_SPMG, _RW, SPMG=3),
    **_group(("Passive", "Event", "I/O Intr", *_PERIODS), _RW, "SCAN"),
    **_group(("NO", "YES", "RUN", "RUNNING", "PAUSE", "PAUSED"), _RW, "PINI"),
    **_group(("asynMotor", SOFT_CHANNEL), _RW, "DTYP"),
    **_group(("LOW", "MEDIUM", "HIGH"), _RW, "PRIO"),
    **_group(("Variable", "Frozen"), _RW, "FOFF"),
    **_group(("Pos", "Neg"), _RW, "DIR"),
    **_group(("Use", "Set"), _RW, "SET"),
    **_group(("Use ACCL", "Use ACCS"), _RW, "ACCU"),
    **_group(("supervisory", "closed_loop"), _RW, "OMSL"),
    **_group(("Disable", "Enable"), _RW, "CNEN"),
    **_group(("OFF", "ON", "BUSY"), _RW, "STUP"),
    **_group(("Default", "Arithmetic", "Geometric", "In-Position"), _RW, "RMOD"),
    **_group(("Never", "Always", "NearZero", "Conditional"), _RW, RSTM=2),
}

# Served, but with nothing to act on here: a put of any other value is refused with this reason.
INERT: dict[str, str] = {
    **dict.fromkeys(("RTYP", "DTYP", "OUT"), "the configuration binds an axis to its controller"),
    **dict.fromkeys(
        ("SCAN", "PINI", "PHAS", "EVNT", "PRIO", "TPRO"), "drivers poll; records are not scanned"
    ),
    **dict.fromkeys(("TSE", "TSEL"), "a readback carries the time at which it was sampled"),
    **dict.fromkeys(("UDF", "UDFS"), "an unknown position is always INVALID"),
    **dict.fromkeys(("DOL", "OMSL"), "an axis moves only when a client asks"),
    **dict.fromkeys(
        ("RLNK", "STOO", "DINP", "RINP", "LOCK"), "only a Soft Channel motor uses them"
    ),
    **dict.fromkeys(("INIT", "PREM", "POST"), "use the driver's parameters, not raw commands"),
}

# Access level 0, as on the C record. Every other field has level 1.
OPERATED = frozenset(
    """VAL DVAL RVAL RLV TWF TWR TWV JOGF JOGR STOP SPMG CNEN STUP
    SET SSET SUSE OFF FOFF FOF VOF BDST""".split()
)

JOGS = ("JOGF", "JOGR")
BUTTONS = (*JOGS, "HOMF", "HOMR")  # each shows 1 for as long as its motion lasts

# Writing one of these asks for motion or some other act, so no file may set it.
COMMANDS = frozenset(
    "VAL DVAL RVAL RLV TWF TWR JOGF JOGR HOMF HOMR STOP SYNC STUP PROC SSET SUSE FOF VOF".split()
)

# The settings that survive a restart. Every other setting follows from these.
SAVED = tuple(
    """DESC EGU PREC MRES SREV ERES RRES UEIP URIP RDBL DIR OFF FOFF DHLM DLLM HOPR LOPR
    VELO VBAS VMAX BVEL JVEL HVEL ACCU ACCL ACCS BACC JAR BDST FRAC RDBD SPDB RTRY RMOD DLY
    NTM NTMF TWV HIHI HIGH LOW LOLO HHSV HSV LSV LLSV HLSV ADEL MDEL PCOF ICOF DCOF CNEN
    DISP DISA DISV DISS SDIS FLNK IGSET RSTM SET SPMG""".split()
)
