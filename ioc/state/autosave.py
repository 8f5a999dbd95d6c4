"""Read and write the .sav files of the EPICS autosave module."""

import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from drivers.text import TextError, read_text
from ioc.config.escapes import escaped, unescaped
from ioc.motor import settings
from ioc.motor.fields import FIELDS, SAVED, FieldValue
from ioc.motor.speeds import PER_TURN
from ioc.state.store import Saved, Setting

END = "<END>"
_WITHOUT_ESCAPES = "Exported by motorioc - "  # the heading that release 1.0 wrote
# Only a motor record has these, which tells motors apart when there is no configuration.
_TELLTALES = frozenset(("DVAL", "MRES", "UREV", "DHLM", "DLLM", "VELO", "OFF", "HLM", "LLM"))
_DERIVED = ("UREV", "HLM", "LLM", "VAL", "RVAL", *PER_TURN)
_ABLE = {"0": 0, "Enable": 0, "1": 1, "Disable": 1}
# The C record saves these as 0 when they were never set; our defaults work, and 0 does not.
_ZERO_IS_UNSET = "VELO VMAX BVEL JVEL HVEL ACCL ACCS BACC JAR ERES TWV".split()


class AutosaveError(Exception):
    """Holds every problem found, one to a line."""


@dataclass(frozen=True)
class Entry:
    pv: str
    text: str
    place: str


@dataclass
class Imported:
    fields: dict[str, dict[str, FieldValue]] = field(default_factory=dict)  # by axis
    unused: list[str] = field(default_factory=list)


def read_entries(paths: Sequence[Path]) -> list[Entry]:
    entries, problems = [], []
    for path in paths:
        try:
            lines = read_text(path).split("\n")
        except TextError as error:
            problems.append(str(error))
            continue
        lines = [line.lstrip() for line in lines]
        while lines and not lines[-1]:
            lines.pop()
        if not lines or lines.pop().rstrip() != END:
            problems.append(f"{path}: its last line is not {END}, so the file is truncated")
            continue
        decode = str if lines and _WITHOUT_ESCAPES in lines[0] else unescaped
        for number, line in enumerate(lines, 1):
            if line and line[0] not in "#!":
                pv, *text = line.split(None, 1)
                entries.append(Entry(pv, decode("".join(text).rstrip()), f"{path}:{number}"))
    if problems:
        raise AutosaveError("\n".join(problems))
    return entries


def sort_entries(
    entries: Iterable[Entry], axes: Mapping[str, str] | None, without_able: Collection[str] = ()
) -> Imported:
    """`axes` gives the axis for each name and alias. With None, take whatever looks like one."""
    split = [(entry, *_record_and_field(entry.pv)) for entry in entries]
    if axes is None:
        axes = {record: record for _, record, name in split if name in _TELLTALES}
    result, problems = Imported(), []
    for entry, record, name in split:
        stem = record.removesuffix("_able")
        is_able = name == "VAL" and record not in axes and stem in axes
        if is_able and axes[stem] not in without_able:
            if (state := _ABLE.get(entry.text)) is None:
                problems.append(f"{entry.place}: {entry.pv}: {entry.text!r} is neither 0 nor 1")
            else:
                result.fields.setdefault(axes[stem], {}).update(DISP=state, DISA=state)
            continue
        if record not in axes or name not in (*SAVED, *_DERIVED, "DVAL"):
            result.unused.append(entry.pv)
            continue
        try:
            value = FIELDS[name].parse(entry.text)
            if value in (float("inf"), float("-inf")):
                raise ValueError(f"{value} is not a finite number")
            if name in settings.RESOLUTION and (not value or (name == "SREV" and int(value) < 0)):
                raise ValueError(f"{value} is not possible")
        except ValueError as error:
            problems.append(f"{entry.place}: {entry.pv}: {error}")
        else:
            result.fields.setdefault(axes[record], {})[name] = value
    if problems:
        raise AutosaveError("\n".join(problems))
    result.unused = list(dict.fromkeys(result.unused))
    return result


def merged(
    before: Saved, fields: Mapping[str, FieldValue], known: Mapping[str, FieldValue]
) -> Saved:
    """Lay imported fields over saved state. `known` has the settings that they may lean on."""
    given = dict(fields)

    def number(name: str) -> float:
        return float(given.get(name, known.get(name, FIELDS[name].default)))

    if "UREV" in given:
        given.setdefault("MRES", number("UREV") / number("SREV"))
    for per_turn, name in PER_TURN.items():
        if per_turn in given:
            given.setdefault(name, number(per_turn) * abs(number("MRES") * number("SREV")))
    sign = -1 if number("DIR") else 1
    for name, dial in zip(("HLM", "LLM", "VAL"), (*("DHLM", "DLLM")[::sign], "DVAL"), strict=True):
        if name in given:
            given.setdefault(dial, (number(name) - number("OFF")) * sign)
    if "RVAL" in given:
        given.setdefault("DVAL", number("RVAL") * number("MRES"))
    kept = {
        name: Setting(value)
        for name, value in given.items()
        if name in SAVED and (value or name not in _ZERO_IS_UNSET)
    }
    if "DVAL" in given:
        return Saved(before.settings | kept, imported_dial=number("DVAL"), memo=before.memo)
    return replace(before, settings=before.settings | kept)


def export(fields_by_axis: Mapping[str, Mapping[str, FieldValue]], remarks: Iterable[str]) -> str:
    lines = [f"# autosave R5.3\tWritten by motorioc - {time.strftime('%y%m%d-%H%M%S')}"]
    lines += [f"# {escaped(remark)}" for remark in remarks]
    for axis, fields in fields_by_axis.items():
        lines += [f"{axis}.{name} {escaped(str(v))}" for name, v in fields.items()]
    return "\n".join([*lines, END, ""])


def _record_and_field(pv: str) -> tuple[str, str]:
    record, dot, name = pv.removesuffix("$").rpartition(".")
    return (record, name) if dot and name.isupper() and name.isalnum() else (pv, "VAL")
