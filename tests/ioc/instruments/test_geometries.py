import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from ioc.instruments.formula import FormulaKinematics
from ioc.instruments.kinematics import NoSolution
from ioc.instruments.monochromator import Monochromator, d_spacing_of
from ioc.instruments.slit import Slit
from ioc.instruments.table import Table

TABLE = Table([(0, -500), (-200, 500), (200, 500)])
MIRROR = Table([(0, -400), (0, 400)])
SI111 = Monochromator(d_spacing_of("Si111"), 25)
GANTRY = FormulaKinematics(
    {"POSITION": "(a + b) / 2", "SKEW": "a - b"},
    {"a": "POSITION + SKEW / 2", "b": "POSITION - SKEW / 2"},
)
POLAR = FormulaKinematics(
    {"R": "hypot(x, y)", "PHI": "degrees(atan2(y, x))"},
    {"x": "R * cos(radians(PHI))", "y": "R * sin(radians(PHI))"},
)
GEOMETRIES = {
    "slit": Slit("X"),
    "outward slit": Slit("Y", outward=True),
    "table": TABLE,
    "skewed table": Table([(30, 70), (-210, 333), (190, 910)]),
    "mirror": MIRROR,
    "rolling mirror": Table([(100, 5), (-30, 5)]),
    "monochromator": Monochromator(d_spacing_of("Ge220")),
    "gantry": GANTRY,
    "polar": POLAR,
}
each_geometry = pytest.mark.parametrize("geometry", GEOMETRIES.values(), ids=GEOMETRIES)


def positions(geometry):
    return st.floats(0.5, 89) if isinstance(geometry, Monochromator) else st.floats(-100, 100)


@pytest.mark.parametrize(
    ("geometry", "virtuals", "reals"),
    [
        (Slit("X"), (2, 0), (1, -1)),
        (Slit("X"), (0.5, 1.2), (1.45, 0.95)),
        (Slit("X"), (-0.1, -3), (-3.05, -2.95)),
        (Slit("X", outward=True), (0.5, 1.2), (1.45, -0.95)),
        (TABLE, (5, 0, 0), (5, 5, 5)),
        (TABLE, (0, 10, 0), (-5.000167, 5.000167, 5.000167)),
        (TABLE, (2, -3, 20), (3.500005, -3.500538, 4.500529)),
        (MIRROR, (1, 0), (1, 1)),
        (MIRROR, (0, 3), (-1.200004, 1.200004)),
        (MIRROR, (-2, 50), (-22.016683, 18.016683)),
        (GANTRY, (10, 0), (10, 10)),
        (GANTRY, (10, 0.04), (10.02, 9.98)),
        (GANTRY, (-5.05, -0.1), (-5.1, -5)),
    ],
)
def test_worked_examples(geometry, virtuals, reals):
    assert geometry.to_real(virtuals) == approx(reals, abs=1e-6)
    assert geometry.to_virtual(reals) == approx(virtuals, abs=1e-5)


@pytest.mark.parametrize(
    ("crystal", "d", "energy", "angle", "gap"),
    [
        ("Si111", 3.1356006, 10, 11.402731, 12.751696),
        ("Si311", 1.6375140, 20, 10.911191, 12.730138),
        ("Ge111", 3.2666201, 5, 22.305742, 13.511006),
    ],
)
def test_worked_examples_of_monochromators(crystal, d, energy, angle, gap):
    mono = Monochromator(d_spacing_of(crystal), beam_offset=25)
    assert mono.d_spacing == approx(d, abs=1e-7)
    assert mono.to_real(mono.complete(0, energy, ())) == approx((angle, gap), abs=1e-6)
    assert mono.to_virtual((angle, 0)) == approx((energy, 12.398419843 / energy), abs=1e-5)


@each_geometry
@given(data=st.data())
def test_positions_come_back_from_their_coordinates(geometry, data):
    reals = [data.draw(positions(geometry)) for _ in geometry.roles]
    assert geometry.to_real(geometry.to_virtual(reals)) == approx(reals, abs=1e-8)


@each_geometry
@given(data=st.data())
def test_the_ranges_hold_every_point_of_the_box(geometry, data):
    three = st.lists(positions(geometry), min_size=3, max_size=3).map(sorted)
    sides = [data.draw(three) for _ in geometry.roles]
    ranges = geometry.virtual_ranges([(low, high) for low, _, high in sides])
    point = [data.draw(st.sampled_from(side)) for side in sides]
    for value, (low, high) in zip(geometry.to_virtual(point), ranges, strict=True):
        assert low <= value <= high


@each_geometry
def test_the_range_of_a_point_is_that_point(geometry):
    reals = [7.1, 3.3, 5.9][: len(geometry.roles)]
    ranges = geometry.virtual_ranges([(each, each) for each in reals])
    assert ranges == tuple((each, each) for each in geometry.to_virtual(reals))


def test_ranges_are_tight():
    assert Slit("X").virtual_ranges([(1, 2), (-1, 0)]) == ((1, 3), (0, 1))
    height, pitch = MIRROR.virtual_ranges([(0, 0), (0, 8)])
    assert (*height, *pitch) == approx((0, 4, 0, 1000 * math.atan(0.01)))
    assert Slit("X").virtual_ranges([(1, math.inf), (0, 0)])[0][0] == 1


@each_geometry
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf])
def test_what_is_not_finite_has_no_solution(geometry, bad):
    for refused in (
        lambda: geometry.to_virtual([bad, 1, 1][: len(geometry.roles)]),
        lambda: geometry.to_real([bad, 1, 1][: len(geometry.coordinates)]),
        lambda: geometry.complete(1, bad, [1.0] * len(geometry.coordinates)),
        lambda: geometry.virtual_ranges([(bad, bad)] * len(geometry.roles)),
    ):
        with pytest.raises(NoSolution):
            refused()


def test_setting_one_coordinate_keeps_the_others_unless_they_follow_it():
    assert TABLE.independent == (0, 1, 2)
    assert TABLE.complete(1, 9, (1, 2, 3)) == (1, 9, 3)
    assert SI111.independent == (0,)
    assert SI111.complete(1, 1.0, (5, 2.48)) == approx((12.398419843, 1.0))


def test_a_level_table_has_angles_of_exactly_zero():
    assert GEOMETRIES["skewed table"].to_virtual((3.7, 3.7, 3.7)) == (3.7, 0, 0)


def test_two_jacks_give_the_angle_along_their_line():
    assert [each.name for each in MIRROR.coordinates] == ["HEIGHT", "PITCH"]
    assert [each.name for each in GEOMETRIES["rolling mirror"].coordinates] == ["HEIGHT", "ROLL"]


@pytest.mark.parametrize(
    ("jacks", "reason"),
    [
        ([(0, 0)], "two or three jacks, not 1"),
        ([(0, 0), (0, 0)], "same place"),
        ([(0, 0), (1, 1)], "mix pitch and roll"),
        ([(0, 0), (0.1, 0.3), (0.3, 0.9)], "collinear"),
        ([(0, 0), (0, math.nan)], "finite"),
    ],
)
def test_jacks_that_define_no_attitude(jacks, reason):
    with pytest.raises(ValueError, match=reason):
        Table(jacks)


@pytest.mark.parametrize(
    ("refused", "reason"),
    [
        (lambda: TABLE.to_real((0, 0, 1600)), "ROLL = 1600 mrad is a right angle"),
        (lambda: SI111.to_real((1.5, 0)), "1.5 keV .* ends at 1.97704"),
        (lambda: SI111.to_real((0, 0)), "ENERGY must be above 0"),
        (lambda: SI111.complete(1, -1, ()), "WAVELENGTH must be above 0"),
        (lambda: SI111.to_virtual((0, 12)), "0 deg has no energy"),
        (lambda: SI111.to_virtual((91, 12)), "91 deg has no energy"),
        (lambda: SI111.to_real(SI111.to_virtual((90, 12))), "no gap gives a fixed exit"),
        (lambda: SI111.virtual_ranges([(-1, 5), (0, 0)]), "-1 deg has no energy"),
    ],
)
def test_no_solution_says_why(refused, reason):
    with pytest.raises(NoSolution, match=reason):
        refused()


def test_crystals_by_name():
    assert d_spacing_of("si(111)") == d_spacing_of("Si(1, -1, 1)") == d_spacing_of("Si 111")
    assert d_spacing_of("Si(12 4 0)") == approx(5.4310196 / math.sqrt(160))
    assert d_spacing_of("C111") == d_spacing_of("Diamond111") == approx(2.0595, abs=1e-4)
    for forbidden in ("Si200", "Si222", "Ge110", "Si000"):
        with pytest.raises(ValueError, match="does not reflect"):
            d_spacing_of(forbidden)
    for unknown in ("InSb111", "Si", "Si1111", "Si(1, 1)"):
        with pytest.raises(ValueError, match="three Miller indices"):
            d_spacing_of(unknown)
