import itertools
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from ioc.instruments.arithmetic import FUNCTIONS, FormulaError
from ioc.instruments.conditions import Condition
from ioc.instruments.formulas import Formula
from ioc.instruments.kinematics import NoSolution

OPERATIONS = [f"{{}} {op} {{}}" for op in "+ - * / % **".split()] + ["-{}", "+{}"]
OPERATIONS += [f"{name}({', '.join(['{}'] * (f.arguments or 3))})" for name, f in FUNCTIONS.items()]

numbers = (
    st.floats(-10, 10)
    | st.floats(-1, 1)
    | st.sampled_from([0.0, -0.0, 1.0, -1.0, 2.0, -2.0, 3.0, 0.5, math.pi / 2, math.pi, 1e200])
)
sides = st.lists(numbers, min_size=3, max_size=3).map(sorted) | numbers.map(lambda x: [x] * 3)
boxes = st.tuples(sides, sides, sides)


def applied(forms, parts):
    return st.builds(lambda f, *p: f"({f.format(*p)})", st.sampled_from(forms), parts, parts, parts)


formulas = st.sampled_from(["a", "b", "c", "a", "b", "2", "0.5", "pi"])
for _ in range(2):
    formulas |= applied(OPERATIONS[:3] * 8 + OPERATIONS, formulas)
comparisons = applied(
    [f"{{}} {op} {{}}" for op in "< <= > >= == !=".split()] + ["{} < {} <= {}"], formulas
)
conditions = comparisons | applied(
    ["{} and {}", "{} or {}", "not {}", "not ({} or {}) or {}", "not ({} and {})"], comparisons
)


def ends(box):
    return [(low, high) for low, _, high in box]


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a + 2 * b", 11),
        ("-a ** 2", -9),
        ("7 / 2 + 7 % b", 6.5),
        ("hypot(a, b) + min(a, b, 1)", 6),
        ("degrees(atan2(a, a)) + cos(pi) + log(e)", 45),
        ("floor(a / 2)\n  + round(2.6)", 4),
    ],
)
def test_arithmetic(text, value):
    result = Formula(text, "ab")([3, 4])
    assert result == approx(value) and type(result) is float


def test_a_name_hides_a_constant():
    assert Formula("e + 1", ["e"])([1]) == 2
    assert Condition("e < 2", ["e"]).surely_holds([(0, 1)])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "empty"),
        ("a +", "does not parse"),
        ("a = 1", "does not parse"),
        ("a; a", "does not parse"),
        ("a\0", "does not parse"),
        ("a # first\n + 1", "comment"),
        ("A + 1", "unknown name 'A'; did you mean 'a'"),
        ("sin + 1", "unknown name 'sin'"),
        ("sine(a)", "unknown function 'sine'; did you mean 'sin'"),
        ("sin(a, a)", "sin takes 1 argument, not 2"),
        ("max(a)", "max takes 2 or more"),
        ("a ^ 2", r"write a power with \*\*"),
        ("1e999", "too large"),
        ("9" * 400, "too large"),
        ("-" * 900 + "a", "nests"),
        ("a" + "+a" * 600, "1000 is the most"),
        *[
            (text, "not arithmetic")
            for text in ("a.real", "math.sin(a)", "a[0]", "'a'", "True", "1j", "a < 1", "sin(x=a)")
        ],
    ],
    ids=lambda value: value[:20].replace("\0", ""),
)
def test_what_is_not_a_formula(text, reason):
    with pytest.raises(FormulaError, match=reason):
        Formula(text, ["a"])


@pytest.mark.parametrize("name", ["x-y", "1a", "lambda", "µ", ""])
def test_what_cannot_be_a_name(name):
    with pytest.raises(FormulaError, match="cannot be a name"):
        Formula("1", [name])


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("1 / (a + 8)", "division by zero"),
        ("a ** 0.5", "outside its domain"),
        ("asin(a)", "outside its domain"),
        ("9 ** 9 ** 9 ** 9", "too large"),
        ("a * 1e308", "not finite"),
    ],
)
def test_a_formula_with_no_value_says_why(text, reason):
    with pytest.raises(NoSolution, match=f"at a = -8: .*{reason}"):
        Formula(text, ["a"])([-8])


@pytest.mark.parametrize("form", OPERATIONS)
@settings(max_examples=60)
@given(box=boxes)
def test_each_operation_stays_within_its_bounds(form, box):
    formula = Formula(form.format(*"abc"), "abc")
    try:
        low, high = formula.bounds(ends(box))
    except NoSolution:
        return
    for point in itertools.product(*box):
        assert low <= formula(point) <= high


@pytest.mark.parametrize("form", OPERATIONS)
def test_each_operation_has_narrow_bounds_on_a_narrow_box(form):
    low, high = Formula(form.format(*"abc"), "abc").bounds([(0.3, 0.301), (0.7, 0.7), (0.9, 0.9)])
    assert 0 <= high - low < 0.1


@pytest.mark.parametrize(
    ("text", "values", "holds", "margin"),
    [
        ("a - b >= 20", (25, 0), True, 5),
        ("a - b >= 20", (20, 0), True, 0),
        ("a - b > 20", (20, 0), False, 0),
        ("a - b >= 20 or b < 0", (5, 2), False, -2),
        ("a - b >= 20 and b < 0", (5, 2), False, -17),
        ("0 < a <= b", (3, 4), True, 1),
        ("not 0 < a <= b", (7, 4), True, 3),
        ("not (a < 1 and b < 1)", (1, 0), True, 0),
        ("a == b", (1, 3), False, -2),
        ("a != b", (1, 1), False, 0),
        ("b > 0 or sqrt(a) > 1", (-1, 1), False, -math.inf),
        ("b > 0 or a > 1", (math.nan, 1), False, -math.inf),
    ],
)
def test_conditions_at_a_point(text, values, holds, margin):
    condition = Condition(text, "ab")
    assert condition.holds(values) is holds
    assert condition.margin(values) == approx(margin)
    assert condition.surely_holds([(each, each) for each in values]) is holds


@pytest.mark.parametrize(
    "text", ["a", "a + 1", "not a", "a < 1 and a", "a in a", "True", "(a < 1) + 1 < 2", "a<1 & a<2"]
)
def test_what_is_not_a_condition(text):
    with pytest.raises(FormulaError, match=r"is not (a condition|arithmetic)"):
        Condition(text, ["a"])


@pytest.mark.parametrize(
    ("text", "box", "surely"),
    [
        ("a - b >= 20", [(30, 90), (0, 10)], True),
        ("a - b > 20", [(30, 90), (0, 10)], False),
        ("a - b >= 20", [(30, math.inf), (-math.inf, 10)], True),
        ("a - b >= 20", [(90, 30), (0, 10)], False),
        ("abs(a - b) > 1", [(-50, 70), (3, 3)], False),
        ("a != 3.3", [(0, 10), (0, 0)], False),
        ("1 / a < 1e300", [(-1, 2), (0, 0)], False),
        ("tan(a) < 1e300", [(1, 2), (0, 0)], False),
        ("a < 6 or a > 5", [(0, 100), (0, 0)], True),
        ("a < 5 or a > 5.0001", [(0, 100), (0, 0)], False),
        ("a * (10 - a) < 28", [(0, 10), (0, 0)], True),
        ("a * (10 - a) + b - b < 28", [(0, 10), (0, 1e-3)], True),
        ("a * a + b * b - a * b > -10", [(-10, 10), (-10, 10)], True),
        ("a - b > 2 or b - a > 2 or a + b < 30", [(0, 40), (0, 10)], True),
        ("a * cos(radians(b)) + a * sin(radians(b)) > 70", [(100, 200), (0, 90)], True),
    ],
)
def test_conditions_over_a_box(text, box, surely):
    condition = Condition(text, "ab")
    assert condition.surely_holds(box) is surely
    assert (condition.least_margin(box) >= 0) is surely


def test_the_least_margin_is_close():
    assert Condition("0 < a - b < 50", "ab").least_margin([(5, 30), (0, 10)]) == -5
    assert 2.5 < Condition("a * (10 - a) < 28", "a").least_margin([(0, 10)]) <= 3


@settings(max_examples=400)
@given(text=conditions, box=boxes)
def test_a_verdict_on_a_box_is_true_of_its_points(text, box):
    condition = Condition(text, "abc")
    least, surely = condition.least_margin(ends(box)), condition.surely_holds(ends(box))
    language = {name: each.value for name, each in FUNCTIONS.items()} | {"pi": math.pi}
    code = compile(text, "condition", "eval")
    for point in itertools.product(*box):
        assert least <= condition.margin(point)
        assert condition.holds(point) or not surely
        if max(point) < 1e200 and condition.margin(point) > -math.inf:
            # Python itself is the judge of what the text means.
            assert condition.holds(point) == eval(
                code, language, dict(zip("abc", point, strict=True))
            )
