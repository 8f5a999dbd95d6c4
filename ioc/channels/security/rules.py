"""What an access security file says, and what follows from it for one client. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

from ioc.channels.security.calc import Calc

DEFAULT = "DEFAULT"


class Permission(IntEnum):
    NONE = 0
    READ = 1
    WRITE = 2


class Remark(NamedTuple):
    line: int | None
    text: str


@dataclass(frozen=True, eq=False)
class Rule:
    level: int
    permission: Permission
    trap: bool | None = None  # TRAPWRITE, NOTRAPWRITE or neither
    users: frozenset[str] | None = None  # None: anyone
    hosts: frozenset[str] | None = None  # as written, in lower case; None: anywhere
    calc: Calc | None = None


NO_RULE = Rule(0, Permission.NONE)


@dataclass(frozen=True)
class SecurityGroup:
    inputs: Mapping[str, str] = field(default_factory=dict)  # a letter's PV
    rules: tuple[Rule, ...] = ()


@dataclass(frozen=True)
class Rules:
    groups: Mapping[str, SecurityGroup]  # always has DEFAULT
    hosts: Mapping[str, int]  # each host that is named, and its first line
    notices: tuple[Remark, ...] = ()
    addresses: Mapping[str, frozenset[str]] = field(default_factory=dict)  # once looked up

    @property
    def traps(self) -> bool:
        return any(rule.trap for group in self.groups.values() for rule in group.rules)


class Judge:
    """One security group, with the present values of its inputs."""

    def __init__(self, group: SecurityGroup, addresses: Mapping[str, frozenset[str]]) -> None:
        self.group = group
        self._values: dict[str, float] = {}
        self._unknown = set(group.inputs)
        # As in base, a CALC is false until an input of its own has had a value.
        self._results = {rule: False for rule in group.rules if rule.calc}
        self._holding: set[Rule] = set()
        self._addresses = {
            rule: {address for host in rule.hosts for address in addresses.get(host, ())}
            for rule in group.rules
            if rule.hosts is not None
        }

    def set_input(self, letter: str, value: float | None) -> bool:
        """None is disconnected or INVALID. Returns whether a decision may have changed."""
        if value is None:
            self._unknown.add(letter)
        else:
            self._unknown.discard(letter)
            self._values[letter] = value
        before, self._holding = self._holding, set()
        for rule, result in self._results.items():
            assert rule.calc
            if value is not None and letter in rule.calc.inputs:
                result = 0.99 < rule.calc.evaluate(self._values, result) < 1.01
                self._results[rule] = result
            if result and self._unknown.isdisjoint(rule.calc.inputs):
                self._holding.add(rule)
        return self._holding != before

    def decide(self, level: int, user: str, address: str) -> Rule:
        """The first of the rules that grant the most."""
        best = NO_RULE
        for rule in self.group.rules:
            if (
                rule.permission > best.permission
                and level <= rule.level
                and (rule.users is None or user in rule.users)
                and (rule.hosts is None or address in self._addresses[rule])
                and (rule.calc is None or rule in self._holding)
            ):
                best = rule
        return best
