"""Read a substitutions file into rows, each a template and the macros to expand it with."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lark import Token

from ioc.config import syntax
from ioc.config.macros import Macros
from ioc.config.problems import Place, Report, excerpt, has_decimal_comma
from ioc.config.written import DOUBLE_QUOTED, unquote

_START = re.compile(r"(?:\s|#.*\n)*(?:(?:file|global|pattern)\b|\{)")
_EMPTY_COLUMN = re.compile(r"[{,]\s*,")


@dataclass(frozen=True)
class Row:
    template: str
    template_place: Place
    outer: Macros  # what the template's name is expanded with
    macros: Macros
    place: Place
    # Why its values may be in the wrong columns. That matters only if it makes a motor.
    doubt: str = ""


def is_substitutions(text: str) -> bool:
    return bool(_START.match(text))


class Substitutions:
    def __init__(self, path: Path, text: str, macros: Macros, report: Report) -> None:
        self.complete = True
        self._path, self._text, self._macros, self._report = path, text, macros, report

    def rows(self) -> Iterator[Row]:
        tree: Any = syntax.parse(
            syntax.SUBSTITUTIONS, self._text, lambda line: Place(self._path, line), self._report
        )
        if tree is None:
            self.complete = False
            return
        for statement in tree.children:
            if statement.data == "globals":
                self._add_globals(statement.children)
            else:
                yield from self._file(statement.children)

    def _file(self, statements: list[Any]) -> Iterator[Row]:
        for statement in statements:
            if statement.data == "template":  # always the first
                template, outer, names = statement.children[0], self._macros, None
            elif statement.data == "globals":
                self._add_globals(statement.children)
            elif statement.data == "pattern":
                names = [unquote(name) for name in statement.children]
            else:
                opener, *items = statement.children
                if names is None:
                    values, doubt = self._definitions(items), ""
                else:
                    values = dict(zip(names, map(unquote, items), strict=False))
                    doubt = self._doubt(opener, items, len(names))
                if values is None:
                    continue
                name, macros = unquote(template), self._macros.inner(values)
                yield Row(name, self._place(template), outer, macros, self._place(opener), doubt)

    def _add_globals(self, items: list[Token]) -> None:
        """They last to the end of the file, even from inside a `file` block."""
        self._macros = self._macros.inner(self._definitions(items) or {})

    def _definitions(self, items: list[Token]) -> dict[str, str] | None:
        values = {}
        for index, item in enumerate(items):
            if found := syntax.DEFINITION.fullmatch(item):
                values[found[1]] = unquote(found[2] or "")
                continue
            hint = syntax.hint(self._source(items[max(index - 1, 0)], item))
            hint = (
                hint or "; quote a value that holds a space, and put a pattern before bare values"
            )
            self._report.error(self._place(item), "", f"{excerpt(item)} is not NAME=VALUE{hint}")
            self.complete = False
            return None
        return values

    def _doubt(self, opener: Token, items: list[Token], columns: int) -> str:
        if len(items) == columns or not items:
            return ""
        source = re.sub(DOUBLE_QUOTED, '""', self._source(opener, items[-1]))
        count = f"the row has {len(items)} values and its pattern has {columns} names"
        if len(items) < columns:
            shifted = _EMPTY_COLUMN.search(source)
            return f'{count}; write an empty value as "", or the rest move left' if shifted else ""
        if has_decimal_comma(source):
            return f"{count}; the decimal mark is a point, not a comma"
        return f"{count}; quote a value that holds a space or a comma"

    def _source(self, first: Token, last: Token) -> str:
        return self._text[first.start_pos : last.end_pos]

    def _place(self, token: Token) -> Place:
        return Place(self._path, token.line)
