"""Read and write the .sav files of the EPICS autosave module."""

import math
import time
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from drivers.text import TextError, read_text
from ioc.config.escapes import escaped, unescaped
from ioc.motor import derived, settings
from ioc.motor.fields import FIELDS, SAVED, FieldValue
from ioc.motor.speeds import PER_TURN
from ioc.state import places
from ioc.state.store import Saved, Setting

END = "<END>"
_WITHOUT_ESCAPES = "Exported by motorioc - "  # the heading that release 1.0 wrote
# Two lines of our own, which autosave takes for comments. After the first, the file has all that
# was chosen for a virtual axis or a positioner, and the rest is to follow the configuration again.
_RESET, _TAUGHT = "#motorioc:reset", "#motorioc:taught"
# Only a motor record has these, which tells motors apart when there is no configuration.
_TELLTALES = frozenset(("DVAL", "MRES", "UREV", "DHLM", "DLLM", "VELO", "OFF", "HLM", "LLM"))
_DERIVED = ("UREV", "HLM", "LLM", "VAL", "RVAL", *PER_TURN)
_OF_A_REAL_AXIS = frozenset((*SAVED, *_DERIVED, "DVAL"))
_OF_A_VIRTUAL_AXIS = derived.SAVED | {"HLM", "LLM"}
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
    taught: dict[str, dict[str, FieldValue]] = field(default_factory=dict)  # by owner
    reset: set[str] = field(default_factory=set)  # the owners whose earlier settings go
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
            if line and (line[0] not in "#!" or line.split()[0] in (_RESET, _TAUGHT)):
                pv, *text = line.split(None, 1)
                entries.append(Entry(pv, decode("".join(text).rstrip()), f"{path}:{number}"))
    if problems:
        raise AutosaveError("\n".join(problems))
    return entries


def sort_entries(
    entries: Iterable[Entry],
    axes: Mapping[str, str] | None,
    without_able: Collection[str] = (),
    virtual: Collection[str] = (),
    positioners: Mapping[str, Collection[str]] | None = None,
) -> Imported:
    """`axes` gives the axis for each name and alias, and `positioners` the keys of each owner's
    places. With None, take whatever looks like one.
    """
    split = [(entry, *_record_and_field(entry.pv)) for entry in entries]
    if axes is None:
        axes = {record: record for _, record, name in split if name in _TELLTALES}
        resets = (entry.text for entry, _, _ in split if entry.pv == _RESET)
        virtual = {owner for owner in resets if not places.instrument_of(owner)}
        axes |= {name: name for name in virtual}
    result, problems = Imported(), []
    for entry, record, name in split:
        if entry.pv == _RESET:
            _reset(result, axes.get(entry.text, entry.text), virtual, positioners)
            continue
        if entry.pv == _TAUGHT:
            problems += _teach(result, entry, positioners)
            continue
        stem = record.removesuffix("_able")
        is_able = name == "VAL" and record not in axes and stem in axes
        if is_able and axes[stem] not in without_able:
            if (state := _ABLE.get(entry.text)) is None:
                problems.append(f"{entry.place}: {entry.pv}: {entry.text!r} is neither 0 nor 1")
            else:
                result.fields.setdefault(axes[stem], {}).update(DISP=state, DISA=state)
            continue
        usable = _OF_A_VIRTUAL_AXIS if axes.get(record) in virtual else _OF_A_REAL_AXIS
        if record not in axes or name not in usable:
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


def _reset(
    result: Imported, owner: str, virtual: Collection[str], positioners: Collection[str] | None
) -> None:
    if owner in virtual:
        result.fields[owner] = {}
    elif places.instrument_of(owner) and (positioners is None or owner in positioners):
        result.taught[owner] = {}
    else:
        return
    result.reset.add(owner)


def _teach(
    result: Imported, entry: Entry, positioners: Mapping[str, Collection[str]] | None
) -> list[str]:
    """Return the problem with the line, if it has one."""
    try:
        instrument, motor, number, place = entry.text.split(None, 3)
        at = float(number)
    except ValueError:
        at = math.nan
    if not math.isfinite(at):
        return [f"{entry.place}: {entry.text!r} is not INSTRUMENT MOTOR POSITION PLACE"]
    owner, key = places.owner(instrument), places.key(place, motor)
    if positioners is None or key in positioners.get(owner, ()):
        result.taught.setdefault(owner, {})[key] = at
    else:
        result.unused.append(f"the place {place} of {instrument}, for {motor}")
    return []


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


def export(
    settings_by_owner: Mapping[str, Mapping[str, FieldValue]],
    remarks: Iterable[str],
    virtual: Collection[str] = (),
) -> str:
    lines = [f"# autosave R5.3\tWritten by motorioc - {time.strftime('%y%m%d-%H%M%S')}"]
    lines += [f"# {escaped(remark)}" for remark in remarks]
    for owner, values in settings_by_owner.items():
        instrument = places.instrument_of(owner)
        if instrument or owner in virtual:
            lines.append(f"{_RESET} {escaped(owner)}")
        for name, value in values.items():
            if instrument:
                place, motor = places.place_and_motor(name)
                lines.append(f"{_TAUGHT} {escaped(f'{instrument} {motor} {value} {place}')}")
            else:
                lines.append(f"{owner}.{name} {escaped(str(value))}")
    return "\n".join([*lines, END, ""])


def _record_and_field(pv: str) -> tuple[str, str]:
    record, dot, name = pv.removesuffix("$").rpartition(".")
    return (record, name) if dot and name.isupper() and name.isalnum() else (pv, "VAL")
