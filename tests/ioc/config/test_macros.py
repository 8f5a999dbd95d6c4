import pytest

from ioc.config.macros import LimitError, Macros, faults, parse_definitions

GIVEN = {"A": "a", "N": "1", "A1": "first", "B": "<$(A)>", "EMPTY": "", "LITERAL": r"\$(A)"}


@pytest.mark.parametrize(
    ("line", "expanded"),
    [
        ("$(A)${A}$A $", "aa$A $"),
        ("$(B)", "<a>"),
        ("$(A$(N))", "first"),
        ("$(A=x)$(NO=x)$(NO=)$(EMPTY=x)", "ax"),
        ("$(NO=$(NOR=${A}))", "a"),
        ("$(A=$(NO))", "a"),
        ('"$(NO="two words")"', '"two words"'),
        (r"$(NO=1\,2\))", "1,2)"),
        ("$(NO='${A}')", "${A}"),
        ("${NO=f(x)}", "f(x)"),
        ("$(NO={Ax:X})", "{Ax:X}"),
        ("$(B,A=local) $(B)", "<local> <a>"),
        (r'"\$(A) \" $(A)"', r'"\$(A) \" a"'),
        ("$(LITERAL)", "$(A)"),
    ],
)
def test_expansion(line, expanded):
    assert Macros(GIVEN).expand(line) == expanded


def test_an_inner_scope_hides_but_does_not_change_the_outer():
    outer = Macros(GIVEN)
    assert outer.inner({"A": "b"}).expand("$(B)") == "<b>"
    assert outer.expand("$(B)") == "<a>"


def test_a_name_in_its_own_value_means_the_outer_definition():
    assert Macros(GIVEN).inner({"A": "$(A)b"}).inner({"A": "$(A)c"}).expand("$(A)") == "abc"


def test_an_escaped_reference_in_a_row_gets_what_the_user_gave():
    assert Macros(GIVEN).inner({"A": "row", "C": r"\$(A)"}).expand("$(A) $(C)") == "row a"


def test_the_environment(monkeypatch):
    monkeypatch.setenv("SITE", "env")
    macros = Macros({"P": "$(SITE=default)"})
    assert macros.expand("$(SITE) $(SITE=default) $(P)") == "env default env"
    assert macros.expand_path(r"$(SITE=default)\db") == "env/db"
    assert Macros({"SITE": "given"}).expand_path("$(SITE)") == "given"


@pytest.mark.parametrize(
    ("line", "fault"),
    [
        ("x $(NO) y", ("$(NO)", "undefined macro")),
        ("$(A$(NO))", ("$(NO)", "undefined macro")),
        ("$(X)", ("$(X)", "the macro is defined by itself")),
        ("$(Y", ("$(", "a macro is not closed")),
    ],
)
def test_faults(line, fault):
    assert list(faults(Macros({"X": "$(Y)", "Y": "$(X)"}).expand(line))) == [fault]


@pytest.mark.parametrize(
    ("given", "line", "limit"),
    [
        ({}, "$(" * 2000 + ")" * 2000, "nested"),
        ({f"M{n}": f"$(M{n + 1})" for n in range(100)}, "$(M0)", "nested"),
        ({f"M{n}": f"$(M{n + 1}=)" * 2 for n in range(40)}, "$(M0)", "references"),
        ({"M0": "$(M1)" * 100, "M1": "x" * 1000}, "$(M0)", "characters"),
    ],
    ids=["text", "chain", "doubling", "length"],
)
def test_limits(given, line, limit):
    with pytest.raises(LimitError, match=limit):
        Macros(given).expand(line)


def test_definitions():
    text = r""" A=1, B = two words ,C="x, y",D=,E='$(A)',F=a\,b,G=x=y,H=Bob's,"""
    macros = Macros(parse_definitions(text))
    line = "|".join(f"$({name})" for name in "ABCDEFGH")
    assert macros.expand(line) == "1|two words|x, y||$(A)|a,b|x=y|Bob's"


def test_a_decimal_comma_is_no_definition():
    with pytest.raises(ValueError, match="'5' is not NAME=VALUE; the decimal mark"):
        parse_definitions("VELO=0,5")
