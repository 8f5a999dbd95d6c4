"""The records of the loaded databases. Motors become axes; all are kept as written."""

import re
from collections import Counter
from functools import lru_cache
from pathlib import Path

from ioc.config.draft import SOFT_FIELDS, Draft, Given
from ioc.config.escapes import unescaped
from ioc.config.files import report_faults
from ioc.config.macros import MARK, faults, unmarked
from ioc.config.problems import Place, Report, nearest
from ioc.config.written import Item, Written
from ioc.motor.fields import COMMANDS, FIELDS, INERT, LINKS, Field, FieldValue, Kind

_OCTAL_OR_DECIMAL = re.compile(r"\s*[-+]?0+(?:[89]|[1-9]\d+)\s*")
_WHOLE = (Kind.CHAR, Kind.SHORT, Kind.LONG)
_SCALES = ("MRES", "UREV", "SREV", "ERES", "RDBD")  # the C record takes 0 to mean "work it out"


class Records:
    def __init__(self, report: Report) -> None:
        self.motors: dict[str, Draft] = {}
        self.written: dict[str, Written] = {}
        self.motor_definitions = 0
        self._report = report
        self._aliases: dict[str, str] = {}  # to the record's own name
        self._unanswered: list[tuple[str, Place]] = []
        self._skipped_fields: dict[str, dict[str, None]] = {}  # by reason, in order
        self._unused_macros: dict[str, Place] = {}

    def define(self, kind: str, name: str, place: Place) -> str:
        """Begin a record, or take one up again. Return its own name: `name` may be an alias."""
        name = self._aliases.get(name, name)
        known = self.written[name].kind if name in self.written else None
        if report_faults(kind, place, self._report):
            return ""
        if kind == "#":
            self._delete(name)
        elif kind == "*":
            if known is None:
                self._refer_to_nothing(name, place)
        elif known is None:
            self.written[name] = Written(kind, name, place)
            if kind == "motor":
                self.motors[name] = Draft(name, place, unmarked(name))
        elif kind != known and "motor" in (kind, known):
            self._report.error(place, unmarked(name), f"already a record of type {known}")
            return ""
        if name in self.motors:
            self.motor_definitions += 1
            report_faults(name, place, self._report)
        else:
            self.skip_text(name, place)
        return name

    def alias(self, name: str, alias: str, place: Place) -> None:
        name = self._aliases.get(name, name)
        if name not in self.written:
            self._refer_to_nothing(name, place)
            return
        taken_by = alias if alias in self.written else self._aliases.get(alias)
        if not alias or taken_by == name:
            return
        if taken_by is None:
            self._aliases[alias] = name
            self.written[name].aliases[alias] = place
        if name not in self.motors and taken_by not in self.motors:
            self.skip_text(alias, place)
        elif report_faults(alias, place, self._report):
            pass
        elif taken_by:
            self._report.error(
                place, alias, f"this alias is already a name of {unmarked(taken_by)}"
            )
        else:
            self.motors[name].aliases[alias] = place

    def keep(self, name: str, part: str | Item) -> None:
        if name in self.written:
            self.written[name].parts.append(part)

    def set_field(self, motor: Draft, name: str, text: str, place: Place) -> None:
        if name in SOFT_FIELDS:
            motor.soft_fields[name] = Given(unescaped(text), place, f"{motor.key}.{name}")
        if MARK in text and MARK not in name and _is_never_used(name):
            self.skip_text(text, place)
            return
        if (MARK in text or MARK in name) and report_faults(name + text, place, self._report):
            motor.sound = False
            return
        key = f"{motor.key}.{name}"
        try:
            value, skipped_as = _read_field(name, text)
        except ValueError as error:
            self._report.error(place, key, str(error), nearest(text, FIELDS[name].choices))
            motor.sound = False
            return
        if skipped_as:
            self._skipped_fields.setdefault(skipped_as, {})[name] = None
        earlier = motor.fields.pop(name, None)
        if value is not None:
            motor.fields[name] = Given(value, place, key)
        if name == "OUT" and earlier and earlier.value != value:
            self._report.notice(place, f"{key} replaces {earlier.value}, from {earlier.place}")

    def skip_text(self, text: str, place: Place) -> None:
        """Note the undefined macros in something that is not used."""
        if MARK in text:
            for reference, _ in faults(text):
                self._unused_macros.setdefault(reference, place)

    def finish(self, source: Path, complete: bool) -> list[Draft]:
        """Return the motors. Unless `complete`, a record may be missing for a reported reason."""
        for name, place in self._unanswered if complete else ():
            self._report.error(place, name, "no such record has been defined")
        if summary := self._summary():
            self._report.notice(Place(source), summary)
        for reference, place in self._unused_macros.items():
            self._report.notice(place, f"{reference} is undefined, but only in what is skipped")
        return [motor for motor in self.motors.values() if MARK not in motor.name]

    def _refer_to_nothing(self, name: str, place: Place) -> None:
        if not report_faults(name, place, self._report):
            self._unanswered.append((name, place))

    def _delete(self, name: str) -> None:
        self.written.pop(name, None)
        self.motors.pop(name, None)
        self._aliases = {alias: own for alias, own in self._aliases.items() if own != name}

    def _summary(self) -> str:
        parts = []
        if others := Counter(it.kind for it in self.written.values() if it.kind != "motor"):
            counts = ", ".join(f"{count} {kind}" for kind, count in others.most_common())
            parts.append(f"skipped records of other types: {counts}")
        hard = [it for it in self.motors.values() if it.soft_fields and not it.is_soft_channel]
        used = set(SOFT_FIELDS).difference(*(it.soft_fields for it in hard))
        for reason, names in self._skipped_fields.items():
            if skipped := [name for name in names if name not in used]:
                parts.append(f"{reason}: {', '.join(skipped)}")
        return "; ".join(parts)


def _is_never_used(name: str) -> bool:
    if name in INERT:
        return name not in ("DTYP", "OUT")
    return name not in FIELDS or name in COMMANDS or not FIELDS[name].writable


@lru_cache(maxsize=4096)
def _read_field(name: str, text: str) -> tuple[FieldValue | None, str]:
    """Return a field's value, or None if it has none, and what the summary should say of it."""
    field = FIELDS.get(name)
    if field is None:
        return None, "skipped unknown fields"
    if not field.writable:
        return None, "skipped read-only fields"
    if name in COMMANDS:
        return None, "skipped command fields"
    text = unescaped(text)
    if name in ("DTYP", "OUT"):
        return text, ""
    try:
        value = _parse(field, text)
    except ValueError:
        if name not in INERT:
            raise
        value = text
    if name in INERT and value not in (None, field.default):
        return None, "skipped fields that have no effect here"
    if field.kind is Kind.STRING and value != text:
        if name in LINKS:
            raise ValueError(f"the link is longer than {field.length} bytes")
        return value, "shortened the text of"
    return value, ""


def _parse(field: Field, text: str) -> FieldValue | None:
    if field.kind is not Kind.STRING and not text.strip():  # EPICS reads this as 0
        return None if field.default == 0 or field.name in _SCALES else field.parse(0)
    if field.kind in _WHOLE and _OCTAL_OR_DECIMAL.fullmatch(text):
        raise ValueError(f"{text!r} is ambiguous: a leading zero means octal to EPICS")
    return field.parse(text)
