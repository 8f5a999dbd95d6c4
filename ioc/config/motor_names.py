"""From what a file calls a motor to the record that it means."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from drivers.contract import Access, Parameter
from ioc.config.checks import name_fault
from ioc.config.draft import Draft
from ioc.config.instrument_model import MotorRef
from ioc.config.problems import Place, Report, nearest
from ioc.config.toml_table import Table
from ioc.instruments.intervals import Interval

REMOTE = "ca://"


class Mention(NamedTuple):
    """A motor as it is written."""

    text: str
    place: Place
    key: str


def text_key(name: str, meaning: str, *, required: bool = False, length: int = 255) -> Parameter:
    return Parameter(name, str, Access.CONFIG, meaning, required=required, length=length)


def mention(table: Table, key: str) -> Mention | None:
    text = table.get(text_key(key, f"the name of an axis, or {REMOTE}PV", required=True))
    return None if text is None else Mention(str(text), table.place(key), table.key(key))


class MotorNames:
    """`roles` are the names that instruments give their motors, such as P:slit:X:PLUS.

    A name that starts with one of `doubtful` may be missing because of an error already told.
    """

    def __init__(
        self,
        prefix: str,
        axes: Sequence[Draft],
        roles: Mapping[str, str],
        doubtful: Iterable[str],
        report: Report,
    ) -> None:
        self._prefix, self._report, self._doubtful = prefix, report, tuple(doubtful)
        self._axes = {name: axis for axis in axes for name in axis.aliases}
        self._axes |= {axis.name: axis for axis in axes}
        self._roles = roles

    def axis(self, motor: MotorRef) -> Draft | None:
        return None if motor.remote else self._axes[motor.name]

    def resolve_all(self, mentions: Sequence[Mention]) -> tuple[MotorRef, ...] | None:
        """A different motor for each, or None after an error."""
        found: dict[MotorRef, Mention] = {}
        for each in mentions:
            try:
                motor = self._resolve(each.text, ())
            except _Unresolved as error:
                spellings = (each.text, self._prefix + each.text)
                if not any(name.startswith(self._doubtful) for name in spellings):
                    self._report.error(each.place, each.key, *error.args)
                continue
            if (first := found.setdefault(motor, each)) is not each:
                cause = f"{motor} cannot have two roles: it is already {first.key}"
                self._report.error(each.place, each.key, f"{cause} at line {first.place.line}")
        return tuple(found) if len(found) == len(mentions) else None

    def _resolve(self, text: str, via: tuple[str, ...]) -> MotorRef:
        if text.startswith(REMOTE):
            name = text.removeprefix(REMOTE)
            if fault := name_fault(name) if name else f"give a record's name after {REMOTE}":
                raise _Unresolved(fault)
            if name in self._axes:
                raise _Unresolved(f"{name} is an axis of this IOC: leave out {REMOTE}")
            return MotorRef(name, remote=True)
        spellings = (text, self._prefix + text)
        meant = {self._axes[name].name for name in spellings if name in self._axes}
        if len(meant) > 1:
            raise _Unresolved(f"{text!r} could mean {' or '.join(sorted(meant))}")
        if meant:
            return MotorRef(meant.pop())
        for name in spellings:
            if name in self._roles and name not in via:
                return self._resolve(self._roles[name], (*via, name))
        short = [name.removeprefix(self._prefix) for name in self._axes]
        like = nearest(text.removeprefix(self._prefix), short)
        hint = "" if like else f"; write one of another IOC as {REMOTE}PV"
        raise _Unresolved(f"there is no motor {text!r}{hint}", like)


class _Unresolved(Exception):
    """Its arguments are the cause, and perhaps the nearest name."""


def user_limits(axis: Draft | None) -> Interval | None:
    """The soft limits that the files give, if any, in user coordinates."""
    values = axis.values if axis else {}
    sign, offset = -1 if values.get("DIR") else 1, float(values.get("OFF", 0))
    dial_names = ("DLLM", "DHLM")[::sign]
    low, high = (
        float(values.get(user, sign * float(values.get(dial, 0)) + offset))
        for user, dial in zip(("LLM", "HLM"), dial_names, strict=True)
    )
    return (low, high) if low < high else None
