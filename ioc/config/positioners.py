"""The keys of a positioner: motors, and named places for them."""

import itertools
import math
from collections.abc import Sequence

from ioc.config.draft import Draft, resolution
from ioc.config.instrument_model import MotorRef, PositionerConfig
from ioc.config.motor_names import Mention, MotorNames, user_limits
from ioc.config.toml_table import Table

KEYS = ("motors", "tolerance", "positions")
# What a Channel Access enum can hold.
MAX_PLACES, MAX_NAME_BYTES = 16, 25
NO_PLACE = ("Between", "Unknown")


def read_motors(table: Table) -> list[Mention]:
    if table.entries.get("motors", []) == []:
        table.error("motors", 'missing (such as ["wheel"])')
    return [Mention(text, place, table.key("motors")) for text, place in table.texts("motors")]


def read_positioner(
    table: Table, count: int, motors: Sequence[MotorRef] | None, names: MotorNames
) -> PositionerConfig | None:
    """`motors` is None if some of the `count` that are listed could not be found."""
    axes = [names.axis(motor) for motor in motors or ()]
    places = _places(table, count)
    tolerances = _tolerances(table, count, axes)
    if not (motors and places and tolerances):
        return None
    positioner = PositionerConfig(tuple(motors), tolerances, places)
    _note_doubts(table, positioner, axes)
    return positioner


def _numbers(table: Table, key: str, count: int, *, shared: bool) -> tuple[float, ...] | None:
    value = table.entries[key]
    items = value if isinstance(value, list) else [value] * (count if shared else 1)
    if not all(type(item) in (int, float) and abs(item) < 1e300 for item in items):
        table.error(key, f"{value!r} is not a finite number, or a list of them")
    elif len(items) != count:
        table.error(key, f"give one number for each motor: {count}, not {len(items)}")
    else:
        return tuple(map(float, items))
    return None


def _name_fault(name: str) -> str | None:
    if not name or name != name.strip() or not name.isprintable():
        return "a name must be printable text, with no space at either end"
    if len(name.encode()) > MAX_NAME_BYTES:
        return f"the name is longer than {MAX_NAME_BYTES} bytes, the most that an enum holds"
    return (
        f"POSITION reads {name} when at no place: choose another name" if name in NO_PLACE else None
    )


def _places(table: Table, count: int) -> dict[str, tuple[float, ...]] | None:
    example = "{ Out = 0, Al = 1.5 }"
    if not table.entries.get("positions"):
        table.error("positions", f"missing (such as {example})")
        return None
    if (inner := table.inner("positions", example)) is None:
        return None
    if len(inner.entries) > MAX_PLACES:
        table.error("positions", f"an enum holds {MAX_PLACES} places, not {len(inner.entries)}")
    places = {}
    for name in inner.entries:
        if fault := _name_fault(name):
            inner.error(name, fault)
        elif place := _numbers(inner, name, count, shared=False):
            places[name] = place
    return places


def _tolerances(table: Table, count: int, axes: Sequence[Draft | None]) -> tuple[float, ...] | None:
    if "tolerance" in table.entries:
        given = _numbers(table, "tolerance", count, shared=True)
        if given and min(given) <= 0:
            table.error("tolerance", f"it must be above 0, not {min(given):g}")
        return given
    known = [axis.values for axis in axes if axis and axis.kind == "real"]
    if len(known) < len(axes):
        table.error("tolerance", "missing (only a motor on one of our controllers has a default)")
        return None
    return tuple(max(float(each.get("RDBD", 0)), 2 * abs(resolution(each))) for each in known)


def _note_doubts(table: Table, positioner: PositionerConfig, axes: Sequence[Draft | None]) -> None:
    """Only notes, since places can be taught and limits changed while the IOC runs."""
    notes = []
    for name, place in positioner.places.items():
        for motor, axis, position in zip(positioner.motors, axes, place, strict=True):
            low, high = user_limits(axis) or (-math.inf, math.inf)
            if not low <= position <= high:
                notes.append((name, f"is outside the limits of {motor}, {low:g} to {high:g}"))
    for (first, here), (name, there) in itertools.combinations(positioner.places.items(), 2):
        if all(abs(a - b) <= t for a, b, t in zip(here, there, positioner.tolerances, strict=True)):
            notes.append((name, f"is within the tolerance of {first}"))
    table.report.notice_alike(
        [(table.place("positions", n), f"{table.key('positions', n)} {text}") for n, text in notes]
    )
