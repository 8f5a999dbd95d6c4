"""The grammar of an access security file: that of EPICS base 7.0.10.

Base skips every word that it does not know. A mistyped ASG would leave its records to DEFAULT,
so here only a word that is like no keyword is taken for one of a later release.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches
from typing import NamedTuple

from ioc.channels.security.calc import LETTERS, Calc, CalcError, compile_calc
from ioc.channels.security.rules import DEFAULT, Permission, Remark, Rule, Rules, SecurityGroup

_TOKEN = re.compile(
    r"""(?P<space>[^\S\n]+|\#.*) | (?P<line>\n) | (?P<mark>[(){},])
    | (?P<word>[A-Za-z0-9_+:.\[\]<>;-]+) | "(?P<quoted>[^"\\\n]*(?:\\.[^"\\\n]*)*)" | (?P<bad>.)""",
    re.VERBOSE,
)
_LEVEL = re.compile(r"\+?[0-9]{1,9}")
_INPUTS = {f"INP{letter}": letter for letter in LETTERS}
_KEYWORDS = ("UAG", "HAG", "ASG", "RULE", "CALC")
_TRAPS = {"TRAPWRITE": True, "NOTRAPWRITE": False}
_CLOSERS = {"(": ")", "{": "}"}


class RulesError(Exception):
    def __init__(self, faults: list[Remark]) -> None:
        super().__init__(faults)
        self.faults = faults


class _Token(NamedTuple):
    kind: str  # word, quoted, mark, bad or end
    text: str
    line: int


def parse_rules(text: str) -> Rules:
    """Raises RulesError, with every fault up to the first one of syntax."""
    return _Parser(text).parse()


def _tokens(text: str) -> Iterator[_Token]:
    line = last_used = 1
    for found in _TOKEN.finditer(text):
        kind = str(found.lastgroup)
        if kind == "line":
            line += 1
        elif kind != "space":
            last_used = line
            yield _Token(kind, found[kind], line)
    while True:
        yield _Token("end", "", last_used)


def _suggestion(word: str, valid: list[str]) -> str:
    by_upper = {each.upper(): each for each in valid}
    like = [each for each in by_upper if sorted(each) == sorted(word.upper())]
    like = like or get_close_matches(word.upper(), by_upper, n=1)
    return f"; did you mean {by_upper[like[0]]}?" if like else ""


class _Parser:
    def __init__(self, text: str) -> None:
        self._tokens = _tokens(text)
        self._next = next(self._tokens)
        self._faults: list[Remark] = []
        self._notices: list[Remark] = []
        self._lines: dict[tuple[str, str], int] = {}  # where each group is defined
        self._members: dict[str, dict[str, frozenset[str]]] = {"UAG": {}, "HAG": {}}
        self._hosts: dict[str, int] = {}
        self._groups = {DEFAULT: SecurityGroup()}

    def parse(self) -> Rules:
        if self._next.kind == "end":
            raise RulesError([Remark(None, "the file is empty, or holds only comments")])
        while self._next.kind != "end":
            keyword = self._name("UAG, HAG or ASG")
            if keyword.text in self._members:
                self._member_group(keyword.text)
            elif keyword.text == "ASG":
                self._security_group()
            else:
                self._skip_unknown(keyword, "UAG, HAG or ASG", "it is skipped")
        if self._faults:
            raise RulesError(self._faults)
        if not self._groups[DEFAULT].rules:
            text = "ASG(DEFAULT) has no rule, so a PV of no other group cannot even be read"
            self._notices.append(Remark(None, text))
        return Rules(self._groups, self._hosts, tuple(self._notices))

    def _take(self) -> _Token:
        token, self._next = self._next, next(self._tokens)
        return token

    def _at(self, mark: str) -> bool:
        return self._next[:2] == ("mark", mark)

    def _accept(self, mark: str) -> bool:
        return self._at(mark) and bool(self._take())

    def _expect(self, mark: str, what: str = "") -> None:
        if not self._accept(mark):
            raise self._unexpected(self._next, what or f"'{mark}'")

    def _unexpected(self, token: _Token, what: str, hint: str = "") -> RulesError:
        if token.kind == "end":
            cause = f"the file ends too soon: expected {what}"
        elif token.kind != "bad":
            cause = f"expected {what} at `{token.text}`{hint}"
        elif token.text == '"':
            cause = "a quote is not closed"
        elif token.text in "'\u201c\u201d\u201e\u2018\u2019":
            cause = f"use straight double quotes, not {token.text}"
        else:
            cause = f"expected {what} at {token.text!r}, which a name may hold only in quotes"
        return RulesError([*self._faults, Remark(token.line, cause)])

    def _fault(self, token: _Token, cause: str) -> None:
        self._faults.append(Remark(token.line, cause))

    def _notice(self, token: _Token, text: str) -> None:
        self._notices.append(Remark(token.line, text))

    def _name(self, what: str = "a name") -> _Token:
        if self._next.kind not in ("word", "quoted"):
            raise self._unexpected(self._next, what)
        return self._take()

    def _argument(self, what: str) -> _Token:
        self._expect("(")
        name = self._name(what)
        self._expect(")")
        return name

    def _names(self, opener: str) -> list[_Token]:
        self._expect(opener)
        names = [self._name()]
        while self._accept(","):
            names.append(self._name())
        self._expect(_CLOSERS[opener], f"',' or '{_CLOSERS[opener]}'")
        return names

    def _body(self, what: str) -> Iterator[_Token]:
        """Each item's keyword. Braces with nothing in them are an error, as in base."""
        if self._accept("{"):
            yield self._name(what)
            while not self._accept("}"):
                yield self._name(f"{what}, or '}}'")

    def _define(self, kind: str, name: _Token) -> None:
        if first := self._lines.get((kind, name.text)):
            self._fault(name, f"{kind}({name.text}) is already defined on line {first}")
        self._lines.setdefault((kind, name.text), name.line)

    def _member_group(self, kind: str) -> None:
        name = self._argument("a name")
        self._define(kind, name)
        members = self._names("{") if self._at("{") else []
        if kind == "HAG":
            members = [host._replace(text=host.text.lower()) for host in members]
            for host in members:
                self._hosts.setdefault(host.text, host.line)
        self._members[kind][name.text] = frozenset(member.text for member in members)

    def _security_group(self) -> None:
        name = self._argument("a name")
        if name.text == DEFAULT and self._groups[DEFAULT] == SecurityGroup():
            self._lines.pop(("ASG", DEFAULT), None)
        self._define("ASG", name)
        inputs: dict[str, str] = {}
        rules: list[tuple[_Token, Rule]] = []
        for keyword in self._body("RULE or INPA to INPU"):
            if letter := _INPUTS.get(keyword.text):
                pv = self._argument("a PV").text
                if pv.split() != [pv]:
                    self._fault(keyword, f"{pv!r} cannot be the name of a PV")
                elif inputs.setdefault(letter, pv) != pv:
                    self._fault(keyword, f"{keyword.text} is already {inputs[letter]}")
            elif keyword.text != "RULE":
                raise self._unexpected(keyword, "RULE, INPA to INPU, or '}'")
            elif rule := self._rule():
                rules.append((keyword, rule))
        for keyword, rule in rules:
            if rule.calc and rule.calc.inputs.isdisjoint(inputs):
                self._notice(keyword, "the rule never applies: its CALC uses none of the inputs")
            elif rule.calc and (missing := min(rule.calc.inputs - set(inputs), default="")):
                self._notice(keyword, f"there is no INP{missing}, so {missing} is 0 in the CALC")
        self._groups[name.text] = SecurityGroup(inputs, tuple(rule for _, rule in rules))

    def _rule(self) -> Rule | None:
        """None for a rule that can grant nothing here."""
        self._expect("(")
        if not _LEVEL.fullmatch(self._next.text):
            raise self._unexpected(self._next, "a level, 0 or 1,")
        level = int(self._take().text)
        self._expect(",")
        granted = self._one_of([*Permission.__members__, "RPC"], "NONE, READ or WRITE")
        trap = None
        if self._accept(","):
            trap = _TRAPS.get(self._one_of([*_TRAPS], "TRAPWRITE or NOTRAPWRITE").text)
        self._expect(")")
        understood = granted.text in Permission.__members__
        if granted.text == "RPC":
            self._notice(granted, "RPC is not supported: the rule never applies")
        rule = Rule(level, Permission[granted.text if understood else "NONE"], trap)
        for keyword in self._body("UAG, HAG or CALC"):
            if keyword.text == "UAG":
                rule = replace(rule, users=self._members_of("UAG").union(rule.users or ()))
            elif keyword.text == "HAG":
                rule = replace(rule, hosts=self._members_of("HAG").union(rule.hosts or ()))
            elif keyword.text == "CALC":
                if rule.calc:
                    self._notice(keyword, "only the last CALC of a rule counts")
                rule = replace(rule, calc=self._calc())
            else:
                self._skip_unknown(keyword, "UAG, HAG, CALC or '}'", "the rule never applies")
                understood = False
        return rule if understood else None

    def _one_of(self, words: list[str], what: str) -> _Token:
        word = self._name(what)
        if word.text not in words:
            self._fault(word, f"expected {what} at `{word.text}`{_suggestion(word.text, words)}")
        return word

    def _members_of(self, kind: str) -> frozenset[str]:
        defined, members = self._members[kind], set[str]()
        for name in self._names("("):
            if name.text not in defined:
                hint = _suggestion(name.text, [*defined])
                self._fault(name, f"no {kind}({name.text}) is defined above{hint}")
            members.update(defined.get(name.text, ()))
        return frozenset(members)

    def _calc(self) -> Calc | None:
        expression = self._argument("an expression in quotes")
        try:
            return compile_calc(expression.text)
        except CalcError as error:
            self._fault(expression, f'CALC("{expression.text}"): {error}')
            return None

    def _skip_unknown(self, keyword: _Token, expected: str, consequence: str) -> None:
        if keyword.text in (*_KEYWORDS, *_INPUTS):
            raise self._unexpected(keyword, expected, "; check the braces")
        hint = _suggestion(keyword.text, [*_KEYWORDS])
        if hint or not self._at("("):
            raise self._unexpected(keyword, expected, hint)
        self._notice(keyword, f"{keyword.text} is not supported: {consequence}")
        self._skip_brackets()
        while self._at("{"):
            self._skip_brackets()

    def _skip_brackets(self) -> None:
        closers = [_CLOSERS[self._take().text]]
        while closers:
            if self._at("(") or self._at("{"):
                closers.append(_CLOSERS[self._take().text])
            elif self._accept(closers[-1]):
                closers.pop()
            elif not self._accept(","):
                self._name(f"'{closers[-1]}'")
