"""Turn a template into plain database text, and keep the file and line of each line of it.

This does the work of msi: macros, `include` and `substitute`. It drops the comments too, which it
can do only after the macros, since a macro may expand to "#".
"""

import os
import re
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from ioc.config.files import Files, report_faults
from ioc.config.macros import LimitError, Macros, parse_definitions
from ioc.config.problems import Place, Report
from ioc.config.written import DOUBLE_QUOTED, SINGLE_QUOTED

MAX_INCLUDE_DEPTH = 32
MAX_INCLUDES = 100_000  # these two are for one file or row
MAX_INCLUDED_LINES = 1_000_000
MAX_LINES = 10_000_000  # these two are for all files and rows together
MAX_CHARACTERS = 500_000_000

_STRING = f"{DOUBLE_QUOTED}?|{SINGLE_QUOTED}?"  # one that is not closed takes the rest of the line
_STRING_OR_COMMENT = re.compile(f"({_STRING})|#.*")
_SUBSTITUTE = re.compile(rf"substitute\s*({DOUBLE_QUOTED})\s*(?:#.*)?")
_STRING_OR_DIRECTIVE = re.compile(
    rf"""{_STRING}|(?<![^\s{{}})])(include|path|addpath)\s*({DOUBLE_QUOTED}|(?<=\s)[^\s"(){{}},]+)"""
)


class Templates:
    """What all expansions share: each file is read once, and their total size is limited."""

    def __init__(self, files: Files, report: Report) -> None:
        self.files, self.report = files, report
        self.real_name: Callable[[Path], str] = cache(os.path.realpath)
        self._lines: dict[Path, list[tuple[str, Place]] | None] = {}
        self._lines_left, self._characters_left = MAX_LINES, MAX_CHARACTERS

    def add(self, path: Path, text: str) -> None:
        numbered = enumerate(map(str.strip, text.split("\n")), 1)
        self._lines[path] = [
            (line, Place(path, number)) for number, line in numbered if line and line[0] != "#"
        ]

    def lines(self, path: Path, named_at: Place) -> list[tuple[str, Place]] | None:
        if path not in self._lines:
            self._lines[path] = None
            if (text := self.files.read(path, named_at)) is not None:
                self.add(path, text)
        lines = self._lines[path]
        self._lines_left -= len(lines or ())
        if self._lines_left < 0:
            raise LimitError(f"the databases expand past the limit of {MAX_LINES:,} lines")
        return lines

    def spend(self, characters: int) -> None:
        self._characters_left -= characters
        if self._characters_left < 0:
            raise LimitError(
                f"the databases expand past the limit of {MAX_CHARACTERS:,} characters"
            )


class Expansion:
    """One database, or one template for one row of substitutions."""

    def __init__(
        self,
        templates: Templates,
        macros: Macros,
        include_path: Sequence[Path],
        nearby: Sequence[Path],
        row: Place | None = None,
    ) -> None:
        self.lines: list[str] = []
        self.complete = True
        self._origins: list[Place] = []
        self._templates, self._report = templates, templates.report
        self._macros, self._row = macros, row
        self._include_path, self._nearby = include_path, nearby
        self._open: dict[str, Path] = {}  # by real name, the outermost first
        self._includes = self._included_lines = 0

    def place(self, line: int) -> Place:
        """Where a line of the result, counted from 1, was written."""
        return self._for_row(self._origins[line - 1])

    def add_file(self, path: Path, named_at: Place) -> None:
        """Raises LimitError, with a place."""
        place = named_at
        self._open[self._templates.real_name(path)] = path
        try:
            lines = self._templates.lines(path, named_at)
            self.complete &= lines is not None
            if len(self._open) > 1:
                self._count_include(len(lines or ()))
            for line, place in lines or ():
                self._add_line(line, place)
        except LimitError as error:
            error.place = error.place or self._for_row(place)
            raise
        self._open.popitem()

    def _for_row(self, place: Place) -> Place:
        return Place(place.file, place.line, self._row) if self._row else place

    def _add_line(self, line: str, place: Place) -> None:
        if line[0] == "s" and (found := _SUBSTITUTE.fullmatch(line)):
            self._substitute(found[1][1:-1], place)
            return
        if "$" in line:
            line = self._macros.expand(line)
        self._templates.spend(len(line))
        if "#" in line:
            line = _STRING_OR_COMMENT.sub(r"\1", line)
        done = 0
        if "include" in line or "path" in line:
            for found in _STRING_OR_DIRECTIVE.finditer(line):
                if found[1]:
                    self.lines.append(line[done : found.start()])
                    self._origins.append(place)
                    self._obey(found[1], found[2].strip('"'), self._for_row(place))
                    done = found.end()
        self.lines.append(line[done:])
        self._origins.append(place)

    def _substitute(self, definitions: str, place: Place) -> None:
        try:
            # The definitions are inside quotes, so their own quotes come escaped.
            self._macros = self._macros.inner(parse_definitions(definitions.replace('\\"', '"')))
        except ValueError as error:
            self._report.error(self._for_row(place), "substitute", str(error))

    def _obey(self, directive: str, name: str, place: Place) -> None:
        if report_faults(name, place, self._report):
            self.complete = False
        elif directive == "include":
            self._include(name.replace("\\", "/"), place)
        else:
            folders = [base / part for part in name.split(os.pathsep) for base in self._nearby]
            kept = self._include_path if directive == "addpath" else ()
            self._include_path = (*kept, *folders)

    def _count_include(self, lines: int) -> None:
        self._includes += 1
        self._included_lines += lines
        if self._includes > MAX_INCLUDES:
            raise LimitError(f"there are more includes than the limit of {MAX_INCLUDES:,}")
        if self._included_lines > MAX_INCLUDED_LINES:
            raise LimitError(f"includes add more than the limit of {MAX_INCLUDED_LINES:,} lines")

    def _include(self, name: str, place: Place) -> None:
        nearby = (place.file.parent, *self._nearby)
        path = self._templates.files.find(name, self._include_path, nearby, place)
        if path is None:
            self.complete = False
        elif self._templates.real_name(path) in self._open:
            loop = " -> ".join(map(str, (*self._open.values(), path)))
            self._report.error(place, "", f"include loop: {loop}")
            self.complete = False
        elif len(self._open) > MAX_INCLUDE_DEPTH:
            raise LimitError(f"includes are nested past the limit of {MAX_INCLUDE_DEPTH} levels")
        else:
            self.add_file(path, place)
