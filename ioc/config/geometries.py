"""The keys of each type of instrument that has virtual axes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from drivers.contract import Access, Parameter
from ioc.config.motor_names import Mention, mention, text_key
from ioc.config.toml_table import Table
from ioc.instruments import arithmetic
from ioc.instruments.arithmetic import FormulaError
from ioc.instruments.formula import FormulaKinematics
from ioc.instruments.formulas import Formula
from ioc.instruments.kinematics import Kinematics
from ioc.instruments.monochromator import Monochromator, d_spacing_of
from ioc.instruments.slit import Slit
from ioc.instruments.table import Table as JackTable

_OUTWARD = Parameter("outward", bool, Access.CONFIG, "Both blades count away from the beam")
_X, _Z = (Parameter(name, float, Access.CONFIG, "From the pivot") for name in "xz")
_CRYSTAL = text_key("crystal", "Such as Si111")
_D_SPACING = Parameter("d_spacing", float, Access.CONFIG, "In ångströms", low=0.01, high=1e6)
_BEAM_OFFSET = Parameter(
    "beam_offset", float, Access.CONFIG, "from the beam that enters to its exit", required=True
)


@dataclass(frozen=True)
class Geometry:
    kinematics: Kinematics
    motors: Sequence[Mention]
    suffixes: Sequence[str] = ()  # what its first motors also answer as


def _mentions(table: Table, keys: Sequence[str]) -> list[Mention] | None:
    found = [each for key in keys if (each := mention(table, key))]
    return found if len(found) == len(keys) else None


def _slit(table: Table) -> list[Geometry] | None:
    outward = bool(table.get(_OUTWARD))
    pairs = {direction: Slit(direction, outward=outward) for direction in "XY"}
    given = {way: pair for way, pair in pairs.items() if table.entries.keys() & pair.roles}
    if not given:
        table.error("x_plus", "missing (a slit needs x_plus and x_minus, or y_plus and y_minus)")
    parts = [
        Geometry(pair, blades, (f"{way}:PLUS", f"{way}:MINUS"))
        for way, pair in given.items()
        if (blades := _mentions(table, pair.roles))
    ]
    return parts if len(parts) == len(given) > 0 else None


def _table(table: Table) -> list[Geometry] | None:
    listed = table.entries.get("jacks")
    if not isinstance(listed, list) or not all(isinstance(jack, dict) for jack in listed):
        example = '[{ motor = "j1", x = 0, z = -500 }, ...]'
        table.error("jacks", f"{'missing: ' * (listed is None)}write {example}")
        return None
    motors, places = [], []
    for jack in table.listed_tables("jacks"):
        jack.refuse_unknown(("motor", "x", "z"))
        motor, (place, all_right) = mention(jack, "motor"), jack.settings((_X, _Z))
        if motor and all_right and len(jack.entries) == len(place) + 1:
            motors.append(motor)
            places.append((float(place.get("x", 0)), float(place.get("z", 0))))
    if len(motors) < len(listed):
        return None
    try:
        return [Geometry(JackTable(places), motors)]
    except ValueError as error:
        table.error("jacks", str(error))
        return None


def _d_spacing(table: Table) -> float | None:
    if "d_spacing" in table.entries and "crystal" in table.entries:
        table.error("d_spacing", "give crystal or d_spacing, not both")
    elif "d_spacing" in table.entries:
        spacing = table.get(_D_SPACING)
        return None if spacing is None else float(spacing)
    elif "crystal" not in table.entries:
        table.error("crystal", 'missing (such as "Si111"; or give d_spacing)')
    elif isinstance(crystal := table.get(_CRYSTAL), str):
        try:
            return d_spacing_of(crystal)
        except ValueError as error:
            table.error("crystal", str(error))
    return None


def _monochromator(table: Table) -> list[Geometry] | None:
    fixed_exit = "gap" in table.entries or "beam_offset" in table.entries
    motors = _mentions(table, ("bragg", "gap") if fixed_exit else ("bragg",))
    spacing = _d_spacing(table)
    offset = table.get(_BEAM_OFFSET) if fixed_exit else None
    if offset == 0:
        table.error("beam_offset", "0 would bring the crystals together")
    if motors is None or spacing is None or (fixed_exit and not offset):
        return None
    kinematics = Monochromator(spacing, float(offset) if offset else None)
    return [Geometry(kinematics, motors, ("BRAGG", "OFFSET")[: len(motors)])]


def named(table: Table, key: str, example: str) -> Table | None:
    """A table that must be there, whose keys are names for formulas to use."""
    if not table.entries.get(key):
        table.error(key, f"missing (such as {example})")
        return None
    inner = table.inner(key, example)
    all_right = True
    for name in inner.entries if inner else ():
        try:
            arithmetic.check_name(name)
        except FormulaError as error:
            table.report.error(table.place(key, name), table.key(key, name), str(error))
            all_right = False
    return inner if all_right else None


def named_motors(table: Table) -> dict[str, Mention] | None:
    inner = named(table, "motors", '{ a = "m1", b = "m2" }')
    motors = _mentions(inner, list(inner.entries)) if inner else None
    return dict(zip(inner.entries, motors, strict=True)) if inner and motors else None


def _formulas(table: Table, keys: Sequence[str], names: Sequence[str]) -> dict[str, Formula] | None:
    formulas = {}
    for key in keys:
        meaning = f"a formula of {', '.join(names)}"
        text = table.get(text_key(key, meaning, required=True, length=10**6))
        try:
            if isinstance(text, str):
                formulas[key] = Formula(text, names)
        except FormulaError as error:
            table.error(key, str(error))
    return formulas if len(formulas) == len(keys) else None


def _formula(table: Table) -> list[Geometry] | None:
    motors = named_motors(table)
    readbacks = named(table, "readbacks", '{ SUM = "a + b", DIFF = "a - b" }')
    targets = named(table, "targets", '{ a = "(SUM + DIFF) / 2", b = "(SUM - DIFF) / 2" }')
    if motors is None or readbacks is None:
        return None
    roles, names = list(motors), list(readbacks.entries)
    forward = _formulas(readbacks, names, roles)
    if targets is None:
        return None
    targets.refuse_unknown(roles)
    back = _formulas(targets, roles, names)
    if forward is None or back is None:
        return None
    if len(names) > len(roles):
        table.error("readbacks", f"{len(names)} axes need as many motors, not {len(roles)}")
        return None
    idle = {name: "it uses no motor" for name in names if not forward[name].used}
    for name in names:
        if not any(name in target.used for target in back.values()):
            idle[name] = f"no target uses {name}, so it could not be moved"
    for name, cause in idle.items():
        readbacks.error(name, cause)
    texts = ({key: each.text for key, each in way.items()} for way in (forward, back))
    return None if idle else [Geometry(FormulaKinematics(*texts), list(motors.values()))]


# Each type's keys, and its reader, which gives None after an error.
GEOMETRIES: dict[str, tuple[tuple[str, ...], Callable[[Table], list[Geometry] | None]]] = {
    "slit": (("x_plus", "x_minus", "y_plus", "y_minus", "outward"), _slit),
    "table": (("jacks",), _table),
    "monochromator": (("bragg", "crystal", "d_spacing", "gap", "beam_offset"), _monochromator),
    "formula": (("motors", "readbacks", "targets"), _formula),
}
