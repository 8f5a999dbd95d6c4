"""Works out a formula PV as Phoebus would, for the part of its language that the screens use."""

import math
import operator
import re

_TOKEN = re.compile(r"""\s*('[^']*'|"(?:\\.|[^"\\])*"|[\d.]+(?:e\d+)?|\w+|&&|\|\||[=!<>]=|.)""")
_LEVELS = (
    {"&&": lambda a, b: bool(a and b), "||": lambda a, b: bool(a or b)},
    {"==": operator.eq, ">": operator.gt, "<": operator.lt, ">=": operator.ge},
    {"+": operator.add, "-": operator.sub},
    {"*": operator.mul, "/": lambda a, b: a / b if b else math.nan},
)
_FUNCTIONS = {
    **{name: getattr(math, name) for name in "ceil floor log10 pow sin cos tan".split()},
    **{each.__name__: each for each in (abs, min, max, round)},
    "toRadians": math.radians,
    "strEqual": operator.eq,
    "concat": operator.add,
    "elementAt": lambda array, index: array[int(index)],
}


def names_in(formula):
    return [token[1:-1] for token in _TOKEN.findall(formula) if token.startswith("'")]


def evaluate(formula, find):
    """`find` gives the channel of a name."""
    tokens = [*_TOKEN.findall(formula.removeprefix("=")), "end"]

    def take(*expected):
        assert not expected or tokens[0] in expected, (formula, tokens[0])
        return tokens.pop(0)

    def choice():
        condition = binary(0)
        if tokens[0] != "?":
            return condition
        _, yes, _, no = take(), choice(), take(":"), choice()
        return yes if condition else no

    def binary(level):
        if level == len(_LEVELS):
            return atom()
        value = binary(level + 1)
        while act := _LEVELS[level].get(tokens[0]):
            take()
            value = act(value, binary(level + 1))
        return value

    def listed(item):
        items = [item()]
        while take(",", ")") == ",":
            items.append(item())
        return items

    def atom():
        token = take()
        if token in "!-":
            return (operator.not_ if token == "!" else operator.neg)(atom())
        if token == "(":
            return (choice(), take(")"))[0]
        if token[0] == "'":
            return find(token[1:-1]).value
        if token[0] == '"':
            return token[1:-1].replace("\\", "")
        if token[0].isdigit():
            return float(token)
        take("(")
        if token == "highestSeverity":
            return max(listed(lambda: find(take()[1:-1]).alarm.severity))
        return _FUNCTIONS[token](*listed(choice))

    return (choice(), take("end"))[0]
