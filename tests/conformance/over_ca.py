"""How the cases reach a PV over Channel Access."""

from collections.abc import Callable
from typing import Any

import aioca

ERRORS = (aioca.CANothing,)
LACKS: set[str] = set()
UNKNOWN_ATTRIBUTES: set[str] = set()


def plain(value: Any, attribute: str = "") -> Any:
    """Return an aioca value, or one of its attributes, as a built-in type."""
    value = getattr(value, attribute, None) if attribute else value
    kinds = (k for k in (str, int, float) if isinstance(value, k))
    return next(kinds, list)(value) if value is not None else None


async def exists(pv: str) -> bool:
    return bool((await aioca.connect(pv, timeout=3, throw=False)).ok)


async def read(pv: str, attribute: str, as_text: bool) -> Any:
    if attribute in ("type", "write"):
        info = await aioca.cainfo(pv, timeout=2)
        kind = info.datatype_strings[info.datatype]
        return kind if attribute == "type" else bool(info.write)
    if attribute:
        value = await aioca.caget(pv, format=aioca.FORMAT_CTRL, timeout=2)
        return plain(value, attribute)
    text = aioca.DBR_CHAR_STR if pv.endswith("$") else aioca.DBR_STRING
    return plain(await aioca.caget(pv, text if as_text else None, timeout=2))


async def write(pv: str, value: Any, wait: bool) -> str:
    datatype = aioca.DBR_CHAR_STR if pv.endswith("$") else None
    result = await aioca.caput(pv, value, datatype, wait, timeout=60, throw=False)
    return "done" if result.ok else str(result)


def monitor(pv: str, attribute: str, record: Callable[[Any], None]) -> Any:
    masks = {"": aioca.DBE_VALUE, "severity": aioca.DBE_ALARM}
    mask = masks.get(attribute, aioca.DBE_PROPERTY)
    fmt = aioca.FORMAT_CTRL if attribute else aioca.FORMAT_RAW
    return aioca.camonitor(pv, lambda v: record(plain(v, attribute)), mask, None, fmt, 0, True)


def disconnect() -> None:
    aioca.purge_channel_caches()
