"""The [instruments.NAME] tables. Their virtual axes are made first, and their motors found last."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter

from drivers.contract import Access, Parameter
from ioc.config import positioners
from ioc.config.access import ASG
from ioc.config.checks import Claim
from ioc.config.draft import SECTION, Draft
from ioc.config.geometries import GEOMETRIES, Geometry
from ioc.config.instrument_model import InstrumentConfig, MotorRef, PartConfig, PositionerConfig
from ioc.config.motor_names import Mention, MotorNames, text_key, user_limits
from ioc.config.toml_table import Table
from ioc.instruments.round_trip import find_mismatch
from ioc.motor.fields import FIELDS
from ioc.motor.options import AxisOptions

_KINDS = (*GEOMETRIES, "positioner")
_TYPE = Parameter("type", str, Access.CONFIG, ", ".join(_KINDS), choices=_KINDS, required=True)
_DESC = text_key("DESC", "What it is", length=FIELDS["DESC"].length)


@dataclass
class _Part:
    geometry: Geometry
    axes: list[Draft]
    motors: tuple[MotorRef, ...] = ()


@dataclass
class _Instrument:
    table: Table
    stem: str
    kind: str
    description: str
    section: str
    parts: list[_Part] = field(default_factory=list)
    mentions: list[Mention] = field(default_factory=list)  # none after an error in its keys
    motors: tuple[MotorRef, ...] = ()  # one for each mention, once all are found
    positioner: PositionerConfig | None = None

    def roles(self) -> Iterator[tuple[str, Mention]]:
        """The further names of its motors."""
        for geometry in (part.geometry for part in self.parts):
            for suffix, motor in zip(geometry.suffixes, geometry.motors, strict=False):
                yield f"{self.stem}:{suffix}", motor

    def motor_names(self) -> dict[str, MotorRef]:
        motors = dict(zip(self.mentions, self.motors, strict=False))
        return {name: motors[each] for name, each in self.roles() if each in motors}


class Instruments:
    def __init__(self, top: Table, prefix: str) -> None:
        self._prefix, self._report = prefix, top.report
        self._all = {table.name: _read(table, prefix) for table in top.named_tables("instruments")}
        self._owners = {
            axis.name: (name, part)
            for name, instrument in self._all.items()
            for part in instrument.parts
            for axis in part.axes
        }
        self._inner_first: Sequence[str] = ()

    @property
    def axes(self) -> list[Draft]:
        return [axis for each in self._all.values() for part in each.parts for axis in part.axes]

    @property
    def doubtful(self) -> tuple[str, ...]:
        """The starts of the names of virtual axes that an error has kept from being made."""
        return tuple(f"{each.stem}:" for each in self._all.values() if not each.mentions)

    def claims(self) -> Iterator[Claim]:
        for each in self._all.values():
            place, key = each.table.place(), each.table.key()
            yield Claim(each.stem, (), place, key)
            for name, motor in each.motor_names().items():
                if motor.remote:
                    yield Claim(name, ("",), place, key)

    def connect(self, axes: Sequence[Draft], all_loaded: bool) -> MotorNames:
        """Find every motor among `axes`. Unless `all_loaded`, one may be a lost record."""
        roles = {name: motor.text for each in self._all.values() for name, motor in each.roles()}
        doubtful = self.doubtful if all_loaded else ("",)
        names = MotorNames(self._prefix, axes, roles, doubtful, self._report)
        for each in self._all.values():
            _connect(each, names)
        if self._sort():
            for each in self._all.values():
                self._check_independence(each)
        return names

    def finish(self) -> tuple[InstrumentConfig, ...]:
        """Each comes after those whose axes it moves."""
        order = {name: index for index, name in enumerate(self._all)}
        return tuple(_finish(self._all[name], order[name]) for name in self._inner_first)

    def _sort(self) -> bool:
        inner = {
            name: [owner[0] for motor in each.motors if (owner := self._owner(motor))]
            for name, each in self._all.items()
        }
        sorter: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(inner, ()))
        for name, needed in inner.items():
            sorter.add(name, *needed)
        try:
            self._inner_first = list(sorter.static_order())
        except CycleError as error:
            circle = error.args[1][::-1]
            first = self._all[circle[0]]
            culprit = next(
                each
                for each, motor in zip(first.mentions, first.motors, strict=True)
                if (owner := self._owner(motor)) and owner[0] == circle[1]
            )
            cause = f"these instruments move each other in a cycle: {' -> '.join(circle)}"
            self._report.error(culprit.place, culprit.key, cause)
            return False
        return True

    def _owner(self, motor: MotorRef) -> tuple[str, _Part] | None:
        return None if motor.remote else self._owners.get(motor.name)

    def _check_independence(self, instrument: _Instrument) -> None:
        """Two roles must not come down to one motor, unless as separate axes of one geometry."""
        beneath = {motor: self._beneath(motor) for motor in instrument.motors}
        roles = zip(instrument.mentions, instrument.motors, strict=False)
        for (_, first), (each, motor) in itertools.combinations(roles, 2):
            if (shared := beneath[first] & beneath[motor]) and not self._are_peers(first, motor):
                cause = f"{motor} and {first} both move {min(map(str, shared))}"
                self._report.error(each.place, each.key, f"{cause}, which cannot have two roles")

    def _beneath(self, top: MotorRef) -> set[MotorRef]:
        """The motors at the bottom of all that this one moves."""
        seen, waiting = {top}, [top]
        while waiting:
            if owner := self._owner(waiting.pop()):
                waiting += set(owner[1].motors) - seen
                seen.update(owner[1].motors)
        return {motor for motor in seen if not self._owner(motor)}

    def _are_peers(self, one: MotorRef, other: MotorRef) -> bool:
        if (owner := self._owner(one)) is None or other.remote:
            return False
        part = owner[1]
        free = {part.axes[index].name for index in part.geometry.kinematics.independent}
        return {one.name, other.name} <= free


def _read(table: Table, prefix: str) -> _Instrument:
    kind, description, section = (table.text(key) for key in (_TYPE, _DESC, SECTION))
    instrument = _Instrument(table, prefix + table.name, kind, description, section)
    common = (_TYPE.name, _DESC.name, SECTION.name, ASG.name)
    if not table.name:
        table.refuse("an instrument needs a name")
    if kind == "positioner":
        table.refuse_unknown((*common, *positioners.KEYS))
        instrument.mentions = positioners.read_motors(table)
    elif kind:
        keys, read = GEOMETRIES[kind]
        table.refuse_unknown((*common, *keys))
        for geometry in read(table) or ():
            axes = [_axis(instrument, each.name) for each in geometry.kinematics.coordinates]
            instrument.parts.append(_Part(geometry, axes))
            instrument.mentions += geometry.motors
    return instrument


def _axis(instrument: _Instrument, coordinate: str) -> Draft:
    table = instrument.table
    return Draft(
        f"{instrument.stem}:{coordinate}",
        table.place("readbacks", coordinate),
        table.key(),
        options=AxisOptions(strict=True, homing="off"),
        section=instrument.section,
        kind="virtual",
    )


def _connect(instrument: _Instrument, names: MotorNames) -> None:
    table, mentions = instrument.table, instrument.mentions
    motors = names.resolve_all(mentions)
    if instrument.kind == "positioner" and mentions:
        instrument.positioner = positioners.read_positioner(table, len(mentions), motors, names)
    if not motors:
        return
    instrument.motors = motors
    remaining = iter(motors)
    for part in instrument.parts:
        part.motors = tuple(itertools.islice(remaining, len(part.geometry.motors)))
        if instrument.kind == "formula":
            _check_round_trip(table, part, names)
    for name, motor in instrument.motor_names().items():
        if (axis := names.axis(motor)) and axis.name != name:
            axis.aliases.setdefault(name, table.place())


def _check_round_trip(table: Table, part: _Part, names: MotorNames) -> None:
    limits = [user_limits(names.axis(motor)) for motor in part.motors]
    mismatch = find_mismatch(part.geometry.kinematics, limits)
    if mismatch and mismatch.certain:
        where = " within the motors' limits" * all(limits)
        table.error("targets", f"these do not undo the readbacks{where}: {mismatch.reason}")
    elif mismatch:
        text = f"{table.key('targets')} do not undo the readbacks everywhere: {mismatch.reason}"
        table.report.notice(table.place("targets"), f"{text}. Keep the motors away by their limits")


def _finish(instrument: _Instrument, order: int) -> InstrumentConfig:
    parts = tuple(
        PartConfig(part.geometry.kinematics, part.motors, tuple(a.finish() for a in part.axes))
        for part in instrument.parts
    )
    return InstrumentConfig(
        instrument.table.name,
        instrument.kind,
        instrument.description,
        instrument.section,
        order,
        parts,
        instrument.positioner,
        instrument.motor_names(),
        instrument.table.text(ASG),
    )
