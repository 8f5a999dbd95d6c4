"""How long a configuration takes to load."""

import tempfile
import time
from pathlib import Path

from ioc.config import load

TEMPLATE = Path(__file__).parents[2] / "db" / "motor.template"

_RECORD = """\
record(motor, "$(P)m{n}") {{
    field(DESC, "Motor {n}")
    field(DTYP, "asynMotor")
    field(OUT,  "@asyn(card{card},{channel})")
    field(DIR,  "Pos")
    field(VELO, "1.{n}")
    field(VBAS, "0.1")
    field(ACCL, "0.2")
    field(BDST, "0")
    field(BVEL, "0.5")
    field(BACC, "0.2")
    field(MRES, "0.001")  # one step
    field(PREC, "3")
    field(EGU,  "$(EGU=mm)")
    field(DHLM, "{n}")
    field(DLLM, "-{n}")
    field(INIT, "")
    field(RTRY, "3")
    field(TWV,  "1")
    field(SDIS, "$(P)m{n}_able.VAL")
    info(autosaveFields, "DVAL OFF VELO")
}}
"""
_ROW = '{{"$(P)", m{n}, "Motor {n}", card{card}, {channel}, 0.001, 1.{n}, -{n}, {n}}}\n'
_PATTERN = "pattern {P, M, DESC, PORT, ADDR, MRES, VELO, DLLM, DHLM}\n"


def load_seconds(records: int, *, substitutions: bool = False) -> float:
    """Load so many motor records: written out with 20 fields each, or as rows of the template."""
    form = _ROW if substitutions else _RECORD
    text = "".join(form.format(n=n, card=n // 6, channel=n % 6) for n in range(records))
    if substitutions:
        text = f'file "{TEMPLATE}" {{\n{_PATTERN}{text}}}\n'
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "motors")
        path.write_text(text)
        started = time.perf_counter()
        beamline = load(path, {"P": "BENCH:"})
        seconds = time.perf_counter() - started
    assert len(beamline.axes) == records
    return seconds
