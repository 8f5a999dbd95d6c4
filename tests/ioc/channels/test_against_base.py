"""Our CALC and our access decisions beside those of EPICS base, on generated input."""

import json
import math
import platform
import random
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

from ioc.channels.security.calc import LETTERS, CalcError, compile_calc
from ioc.channels.security.hosts import resolve_hosts
from ioc.channels.security.parser import RulesError, parse_rules
from ioc.channels.security.rules import DEFAULT, Judge

pytestmark = pytest.mark.skipif(
    platform.machine() != "x86_64", reason="base's overflows differ between processors"
)

INFIX = "|| | OR XOR && & AND << >> >>> = == # != < <= > >= + - * / % ^ **".split()
PREFIX = (
    "- ! ~ NOT ABS CEIL FLOOR NINT ISINF SQR SQRT LN LOGE LOG ACOS ASIN ATAN EXP SIN COS TAN SINH"
    " COSH TANH"
).split()
NUMBERS = "0 1 2 3 .5 1. 0.995 1e2 2E-1 31 0x10 0xffffffff 4e9 PI D2R R2D INF NAN VAL".split()
VALUES = [0, 1, 1, 2, -2, 0.5, -0.5, 0.99, 1.005, 1.01, 7, 1e3, 3e9, -3e9, 1e300]
USERS = ["ann", "Ann", "bob", "op-1", "a b", "role/ops", ""]
# Addresses only: base would ask a name server about anything else.
ADDRESSES = ["127.0.0.1", "127.0.0.2", "127.0.0.10", "127.0.1.1"]
GROUPS = [DEFAULT, "default", "Motors", "slit:1", "two words"]
PVS = ["bl:key", "bl:m1.DMOV", "XF{Sh:1}Pos", "ring[2]"]


def ask_base(function, questions):
    script = Path(__file__).with_name("base_engine.py")
    done = subprocess.run(
        [sys.executable, script, function],
        input=json.dumps(questions),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return json.loads(done.stdout.splitlines()[-1])


def expression(dice, letters, depth):
    def inner():
        return expression(dice, letters, depth - 1)

    space = dice.choice(["", " "])
    match dice.randrange(9) if depth else dice.randrange(2):
        case 0:
            return dice.choice(letters)
        case 1:
            return dice.choice([*letters, *dice.sample(NUMBERS, 3)])
        case 2 | 3 | 4:
            name = dice.choice(INFIX)
            if name == "%":  # base crashes on the lowest integer modulo -1
                return f"({inner()} % {dice.choice([0, 2, 3, -5, 2.5])})"
            return f"{inner()}{space}{name}{space}{inner()}"
        case 5:
            return f"({inner()})"
        case 6:
            return dice.choice(PREFIX) + dice.choice([f"({inner()})", f" {inner()}"])
        case 7:
            return f"{inner()}?{inner()}{space}:{inner()}"
    name = dice.choice(["MAX", "MIN", "FINITE", "ISNAN", "ATAN2", "FMOD"])
    count = 2 if name in ("ATAN2", "FMOD") else dice.randint(1, 3)
    return f"{name}({','.join(inner() for _ in range(count))})"


def calculate(text, values, previous):
    try:
        return compile_calc(text).evaluate(values, previous)
    except CalcError:
        return None


def test_calc_gives_the_results_of_base():
    dice, questions = random.Random(1), []
    for _ in range(10_000):
        letters = dice.sample(LETTERS, 3)
        text = expression(dice, letters, dice.randint(1, 4))
        if dice.random() < 0.1 and "%" not in text:
            at = dice.randrange(len(text))
            text = text[:at] + text[at + 1 :]
        values = {each: dice.choice([*VALUES, math.nan, math.inf, -math.inf]) for each in letters}
        questions.append((dice.choice([text, text.lower()]), values, dice.randint(0, 1)))
    answers = ask_base("calculate", questions)
    differences = [
        (question, ours, theirs)
        for question, theirs in zip(questions, answers, strict=True)
        if repr(ours := calculate(*question)) != repr(theirs)
    ]
    assert not differences[:10]
    assert 200 < answers.count(None) < 1500


class Writer:
    """Writes one file, in any of the ways in which it may be laid out."""

    def __init__(self, dice):
        self.dice = dice
        self.defined = {"UAG": [], "HAG": []}

    def name(self, text):
        bare = re.fullmatch(r"[\w+:.\[\]-]+", text) and self.dice.random() < 0.7
        return text if bare else f'"{text}"'

    def names(self, choices):
        chosen = self.dice.choices(choices, k=self.dice.randint(1, 3))
        return self.dice.choice([",", ", ", " ,\n\t"]).join(map(self.name, chosen))

    def block(self, head, items):
        gap = self.dice.choice([" ", "\n", "\r\n  ", '  # RULE(1,WRITE) "\n'])
        return f"{head}{gap}{{{gap.join(items)}{gap}}}" if items else head

    def file(self):
        dice, blocks = self.dice, []
        for kind, members in (("UAG", USERS), ("HAG", [*ADDRESSES, "127.0.0.010"])):
            for name in dice.sample(["ops", "Ops", "staff", "x.y"], dice.randint(1, 3)):
                self.defined[kind].append(name)
                listed = [self.names(members)] * (dice.random() < 0.9)
                blocks.append(self.block(f"{kind}({self.name(name)})", listed))
        if dice.random() < 0.1:
            blocks.append('AUTHORITY(site, "Site CA") { AUTHORITY(inner, "Inner CA") }')
        dice.shuffle(blocks)
        blocks += [self.group(name) for name in dice.sample(GROUPS, dice.randint(2, 5))]
        return "\n".join(blocks) + "\n"

    def group(self, name):
        dice = self.dice
        letters = dice.sample(LETTERS, 3)
        items = [
            f"INP{each}({self.name(dice.choice(PVS))})" for each in letters[: dice.randint(0, 3)]
        ]
        items += [self.rule(letters) for _ in range(dice.randint(0, 6))]
        dice.shuffle(items)
        return self.block(f"ASG({self.name(name)})", items)

    def rule(self, letters):
        dice, conditions = self.dice, []
        for kind in dice.choices(
            ["UAG", "HAG", "CALC", "METHOD"], [4, 4, 6, 0.3], k=dice.randint(0, 3)
        ):
            if kind in self.defined:
                conditions.append(f"{kind}({self.names(self.defined[kind])})")
            elif kind == "METHOD":
                conditions.append('METHOD("x509")')
            else:
                a, b = dice.sample(letters, 2)
                usual = [a, f"{a}=1", f"{a}#{b}", f"{a}>0&&{b}<5", f"{a}>5||VAL&&{a}>0", "1"]
                text = dice.choice([*usual, *[expression(dice, letters, 2)] * 3])
                conditions.append(f'CALC("{text}")')
        permission = dice.choice(["NONE", "READ", "READ", "WRITE", "WRITE", '"WRITE"'])
        trap = dice.choice(["", "", ",TRAPWRITE", ", NOTRAPWRITE"])
        return self.block(f"RULE({dice.choice([0, 0, 1, 1, 1, 2])},{permission}{trap})", conditions)


def spoil(dice, text):
    """One slip that base does not let pass."""
    slips = [
        *((mark, "") for mark in "(){}"),
        ("RULE(1,", "RULE(-1,"),
        ("RULE(1,", "RULE("),
        ("TRAPWRITE", "TRAP"),
        ('CALC("', 'CALC("A:=1;'),
        ('CALC("', 'CALC("*'),
        ("\nASG(", "\nASG(x) {RULE(1,READ) {UAG(nobody)}}\nASG("),
        ("\nASG(", "\nHAG(twice) HAG(twice)\nASG("),
        ("\nASG(", "\nASG(x) {}\nASG("),
        ("\nASG(", "\nASG(x) {INPV(pv)}\nASG("),
        ("\nASG(", "\nUAG(x) {a b}\nASG("),
        ("\nASG(", "\nUAG(x) {a@b}\nASG("),
    ]
    return text.replace(*dice.choice(slips), 1)


def decisions(text, asg, clients, changes):
    try:
        rules = resolve_hosts(parse_rules(text))
    except RulesError:
        return None
    judge = Judge(rules.groups.get(asg, rules.groups[DEFAULT]), rules.addresses)

    def decide():
        deciding = [judge.decide(*client) for client in clients]
        return [[int(rule.permission), int(bool(rule.trap))] for rule in deciding]

    answers = [decide()]
    for pv, value in changes:
        letters = [letter for letter, name in judge.group.inputs.items() if name == pv]
        changed = [judge.set_input(letter, value) for letter in letters]
        answers.append(decide())
        assert any(changed) or answers[-1] == answers[-2], "clients would not have been told"
    return answers


def test_decisions_are_those_of_base():
    dice, questions = random.Random(2), []
    clients = [(level, u, a) for level in (0, 1) for u in [*USERS, "eve"] for a in ADDRESSES]
    for number in range(1200):
        text = Writer(dice).file()
        changes = [(pv, dice.choice(VALUES)) for pv in PVS]
        changes += [(dice.choice(PVS), dice.choice([None, None, *VALUES])) for _ in range(8)]
        asg = dice.choice([*GROUPS, "", "unknown"])
        text = text if number < 1030 else spoil(dice, text)
        questions.append((text, asg, dice.sample(clients, 16), changes))
    answers = ask_base("decisions", questions)
    for question, theirs in zip(questions, answers, strict=True):
        assert decisions(*question) == theirs, f"for ASG {question[1]!r} in\n{question[0]}"
    # The files must ask something of both.
    read = [answer for answer in answers if answer]
    assert len(read) >= 1000
    assert answers.count(None) > 150
    seen = Counter(tuple(each) for answer in read for step in answer for each in step)
    assert min(seen[each] for each in [(0, 0), (1, 0), (2, 0), (2, 1)]) > 5000
    assert sum(answer[0] != answer[-1] for answer in read) > 50
