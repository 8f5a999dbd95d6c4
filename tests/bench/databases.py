"""How long a configuration takes to load."""

import subprocess
import sys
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
_CARD = '[controllers.card{card}]\ntype = "smsipc"\nurl = "socket://127.0.0.1:{port}"\n'
_AXIS = """\
[axes.m{n}]
controller = "card{card}"
channel = {channel}
DESC = "Motor {n}"
EGU = "mm"
PREC = 3
MRES = 0.001
VELO = 2
ACCL = 0.1
DHLM = 4
DLLM = -4
"""
_TIMED_LOAD = """
import sys, time
started = time.perf_counter()
from pathlib import Path
from ioc.config import load
load(Path(sys.argv[1]))
print(time.perf_counter() - started)
"""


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


def toml_seconds(axes: int) -> float:
    """Load a TOML file in a fresh interpreter, so that the imports count. No link is opened."""
    cards = [_CARD.format(card=card, port=4000 + card) for card in range(axes // 6 + 1)]
    tables = [_AXIS.format(n=n, card=n // 6, channel=n % 6) for n in range(axes)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "ioc.toml")
        path.write_text("".join(cards + tables))
        return float(subprocess.check_output([sys.executable, "-c", _TIMED_LOAD, path]))
