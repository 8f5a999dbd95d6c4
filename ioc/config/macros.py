"""EPICS macros: $(NAME), ${NAME}, $(NAME=default) and $(NAME,A=B), nested too.

A reference that cannot be expanded leaves a mark in the text. Whether that is an error depends on
where the mark lands: in a comment it is nothing, and in a motor's field it is.
"""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from ioc.config.problems import Place, has_decimal_comma

MAX_NESTING = 50
MAX_REFERENCES = 10_000  # followed to expand one reference
MAX_VALUE_LENGTH = 65_536

# No text file and no value holds these control characters.
MARK, _MARK_END = "\x01", "\x02"
_UNCLOSED = "a macro is not closed"
_MARKED = re.compile(f"{MARK}([0-9a-f]*){_MARK_END}")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f]")
_ESCAPE_OR_REFERENCE = re.compile(r"\\.|\$[({]")
_PLAIN_REFERENCE = re.compile(
    r"\$(?:\(([\w:]+)(?:=([\w .:+-]*))?\)|\{([\w:]+)(?:=([\w .:+-]*))?\})"
)
_DEFINITION = re.compile(r"""(?:"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|\\.|\$\([^()]*\)|[^,])+""")
_QUOTED = re.compile(r"""\\.|"((?:[^"\\]|\\.)*)"|'((?:[^'\\]|\\.)*)'""")


class LimitError(Exception):
    """The input is past a limit on size or nesting, so reading ends at once."""

    place: Place | None = None  # filled in by whoever knows it


class _Definition(NamedTuple):
    value: str
    given: bool  # on the command line or in TOML, where a shell would have expanded it
    hidden: "_Definition | None"  # the definition of this name in an outer scope


class _Reference(NamedTuple):
    name: "_Parts"
    default: "_Parts | None"
    local: "tuple[tuple[_Parts, _Parts], ...]"
    plain: tuple[str, str | None] | None = None  # the name and default, if they are mere text


_Parts = tuple[str | _Reference, ...]


class _Unclosed(Exception):
    pass


@dataclass
class _Trail:
    """The state of one expansion."""

    active: Counter[str] = field(default_factory=Counter)
    references: int = 0


class Macros:
    """A scope of definitions. It never changes; an inner scope is a new object."""

    def __init__(self, given: Mapping[str, str] = {}) -> None:
        self._definitions: dict[str, _Definition] = {}
        self._outermost = self
        self._expanded: dict[_Reference, str] = {}
        self._define(given, given=True)

    def given(self, values: Mapping[str, str]) -> "Macros":
        """Add what the user gave for the whole of a load."""
        scope = Macros()
        scope._definitions.update(self._definitions)
        scope._define(values, given=True)
        return scope

    def inner(self, values: Mapping[str, str]) -> "Macros":
        """Add the definitions of a row, a `global` or a `substitute`."""
        scope = self.given({})
        scope._outermost = self._outermost
        scope._define(values, given=False)
        return scope

    def expand(self, line: str) -> str:
        """Expand a line of a database. Its own quotes and backslashes stay."""
        line = self._expand_once(line)
        # What msi leaves of an escaped reference at build time is expanded when the IOC loads it.
        if "$" in line and self._outermost is not self:
            line = self._outermost._expand_once(line)
        return line

    def expand_path(self, name: str) -> str:
        """Expand a file's name. As in EPICS, the environment comes before a default here."""
        return self._evaluate_text(name.replace("\\", "/"), _Trail(), 0, shell=True)

    def _define(self, values: Mapping[str, str], given: bool) -> None:
        for name, value in values.items():
            if given:
                value = _CONTROL.sub(" ", value)
            self._definitions[name] = _Definition(value, given, self._definitions.get(name))

    def _expand_once(self, line: str) -> str:
        return "".join(
            [part if isinstance(part, str) else self._value(part) for part in _split(line)]
        )

    def _value(self, reference: _Reference) -> str:
        if reference.plain:  # nearly every reference takes this short cut
            name, default = reference.plain
            definition = self._definitions.get(name)
            if definition is None and default is not None:
                return default
            if definition and _is_plain(definition.value):
                return definition.value
        if reference not in self._expanded:
            self._expanded[reference] = self._evaluate((reference,), _Trail(), 0, shell=False)
        return self._expanded[reference]

    def _evaluate_text(self, text: str, trail: _Trail, depth: int, shell: bool) -> str:
        if _is_plain(text):
            return text
        try:
            return self._evaluate(_parse_value(text), trail, depth, shell)
        except _Unclosed:
            return _mark(text, _UNCLOSED)

    def _evaluate(self, parts: _Parts, trail: _Trail, depth: int, shell: bool) -> str:
        pieces, length = [], 0
        for part in parts:
            piece = part if isinstance(part, str) else self._follow(part, trail, depth + 1, shell)
            pieces.append(piece)
            length += len(piece)
            if length > MAX_VALUE_LENGTH:
                raise LimitError(f"a macro expands past the limit of {MAX_VALUE_LENGTH} characters")
        return "".join(pieces)

    def _follow(self, reference: _Reference, trail: _Trail, depth: int, shell: bool) -> str:
        _check_nesting(depth)
        trail.references += 1
        if trail.references > MAX_REFERENCES:
            raise LimitError(f"a macro is past the limit of {MAX_REFERENCES} references")

        def evaluate(parts: _Parts) -> str:
            return self._evaluate(parts, trail, depth, shell)

        name = evaluate(reference.name)
        if MARK in name:
            return name
        scope = self
        if reference.local:
            scope = self.inner({evaluate(key): evaluate(value) for key, value in reference.local})
        # Within its own value a name means the definition that it hides, as in P=$(P)slit:
        definition = scope._definitions.get(name)
        for _ in range(trail.active[name]):
            definition = definition.hidden if definition else None
        if definition:
            trail.active[name] += 1
            value = scope._evaluate_text(definition.value, trail, depth, definition.given)
            trail.active[name] -= 1
            return value
        # In a database a default beats the environment: templates do use $(HOME=...).
        if name in os.environ and (shell or reference.default is None):
            return _CONTROL.sub(" ", os.environ[name])
        if reference.default is not None:
            return scope._evaluate(reference.default, trail, depth, shell)
        cause = "the macro is defined by itself" if trail.active[name] else "undefined macro"
        return _mark(f"$({name})", cause)


def faults(text: str) -> Iterator[tuple[str, str]]:
    """Each reference that could not be expanded in `text`, and why."""
    for found in _MARKED.finditer(text):
        reference, _, cause = bytes.fromhex(found[1]).decode().rpartition("\n")
        yield reference, cause


def unmarked(text: str) -> str:
    """`text` for a message, with each mark shown as the reference that it stands for."""
    return _MARKED.sub(lambda found: next(faults(found[0]))[0], text)


def parse_definitions(text: str) -> dict[str, str]:
    """Read "A=B,C=D", or raise ValueError. Quotes protect commas and spaces."""
    definitions = {}
    for item in filter(str.strip, _DEFINITION.findall(text)):
        name, equals, value = (part.strip() for part in item.partition("="))
        if not name or not equals:
            hint = "; the decimal mark is a point" if has_decimal_comma(text) else ""
            raise ValueError(f"{item.strip()!r} is not NAME=VALUE{hint}")
        definitions[name] = _QUOTED.sub(_unquote, value)
    return definitions


def _unquote(found: re.Match[str]) -> str:
    if found[2] is not None:  # single quotes keep a reference from being expanded
        return re.sub(r"\\.|\$", lambda it: it[0] if len(it[0]) == 2 else r"\$", found[2])
    return found[0] if found[1] is None else found[1]


def _is_plain(text: str) -> bool:
    return "$" not in text and "\\" not in text


def _mark(reference: str, cause: str) -> str:
    # In hexadecimal, so that a mark is one word to the grammar whatever it holds.
    return MARK + f"{reference}\n{cause}".encode(errors="replace").hex() + _MARK_END


def _check_nesting(depth: int) -> None:
    if depth > MAX_NESTING:
        raise LimitError(f"macros are nested past the limit of {MAX_NESTING} levels")


@lru_cache(maxsize=4096)
def _split(line: str) -> _Parts:
    """Cut a line of a database into references and the text between, which stays as it is."""
    parts: list[str | _Reference] = []
    done = at = 0
    while found := _ESCAPE_OR_REFERENCE.search(line, at):
        start, at = found.span()
        if found[0][0] == "$":
            try:
                reference, at = _parse_reference(line, start, 0)
            except _Unclosed:
                return (*parts, line[done:start], _mark(found[0], _UNCLOSED), line[at:])
            parts += (line[done:start], reference)
            done = at
    return (*parts, line[done:])


@lru_cache(maxsize=4096)
def _parse_value(text: str) -> _Parts:
    return _parse(text, 0, "", 0)[0]


def _parse_reference(text: str, at: int, depth: int) -> tuple[_Reference, int]:
    """Read the reference that starts at `at`, and return it with the index after its end."""
    _check_nesting(depth)
    if found := _PLAIN_REFERENCE.match(text, at):
        word, default = found.group(1, 2) if found[1] else found.group(3, 4)
        return _Reference(
            (word,), None if default is None else (default,), (), (word, default)
        ), found.end()
    closer = ")" if text[at + 1] == "(" else "}"
    items = []
    at += 1
    while text[at] != closer:
        name, at = _parse(text, at + 1, "=," + closer, depth + 1)
        value = None
        if text[at] == "=":
            value, at = _parse(text, at + 1, "," + closer, depth + 1)
        items.append((name, value))
    local = tuple((name, value) for name, value in items[1:] if value is not None)
    return _Reference(*items[0], local), at + 1


def _parse(text: str, at: int, stops: str, depth: int) -> tuple[_Parts, int]:
    """Read up to one of `stops`, which there are only inside a reference. There, quotes go."""
    parts: list[str | _Reference] = []
    quote = ""
    while at < len(text) and (char := text[at]) not in stops:
        if text.startswith(("$(", "${"), at) and quote != "'":
            reference, at = _parse_reference(text, at, depth)
            parts.append(reference)
            continue
        if char == "\\" and at + 1 < len(text):
            at += 1
            parts.append(text[at])
        elif stops and char in "\"'" and quote in ("", char):
            quote = "" if quote else char
        else:
            parts.append(char)
        at += 1
    if stops and at == len(text):
        raise _Unclosed
    return tuple(parts), at
