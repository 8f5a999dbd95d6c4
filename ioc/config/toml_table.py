"""TOML tables whose keys know their lines, which tomllib does not keep."""

import re
import tomllib
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from drivers.parameter import Parameter, Value
from ioc.config.problems import Place, Report, excerpt, nearest, syntax_hint

MAX_SYNTAX_ERRORS = 20

KeyPath = tuple[str | int, ...]

_STRING = r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'"""
_LONG_STRING = r'''"""(?:[^\\]|\\[\s\S])*?"{3,5}''' + r"""|'''[\s\S]*?'{3,5}"""
_TOKEN = re.compile(rf"{_LONG_STRING}|{_STRING}|#.*|[\w-]+|[\[\]{{}}=,\n]")
_ONE_LINE_ENTRY = re.compile(r"""\s*[\w."' -]+=(?!\s*(?:\[[^]]*$|\"\"\"|'''))""")
_ERROR = re.compile(r"(.*) \(at (?:line (\d+), column \d+|end of document)\)", re.DOTALL)
# Stands in for a value whose syntax error has been reported, so that the rest can be checked.
_REPORTED, _REPORTED_AS_TOML = "\0", r'"\u0000"'


@dataclass(frozen=True)
class Table:
    entries: dict[str, Any]
    path: KeyPath
    file: Path
    lines: dict[KeyPath, int]
    report: Report
    layers: tuple["Table", ...] = ()  # where the entries are written, if in several; the first wins

    @property
    def name(self) -> str:
        return str(self.path[-1])

    def over(self, *others: "Table") -> "Table":
        """This table, with the keys that it lacks taken from the first of `others` to have them."""
        layers = (self, *others)
        entries = {key: value for layer in layers[::-1] for key, value in layer.entries.items()}
        return replace(self, entries=entries, layers=layers)

    def place(self, *keys: str | int) -> Place:
        """The line of a key, or else that of the nearest table around it."""
        if (home := self._home(keys)).path != self.path:
            return home.place(*keys)._replace(row=self.place())
        path = (*self.path, *keys)
        while path and path not in self.lines:
            path = path[:-1]
        return Place(self.file, self.lines.get(path))

    def key(self, *keys: str | int) -> str:
        return ".".join(part for part in (*self._home(keys).path, *keys) if isinstance(part, str))

    def error(self, key: str, cause: str, nearest: str | None = None) -> None:
        if self.entries.get(key) != _REPORTED:
            self.report.error(self.place(key), self.key(key), cause, nearest)

    def refuse(self, cause: str) -> None:
        """An error of the table as a whole."""
        self.report.error(self.place(), self.key(), cause)

    def refuse_unknown(self, valid: Collection[str], keys: Iterable[str] | None = None) -> None:
        for key in self.entries if keys is None else keys:
            if key not in valid:
                self.error(key, "unknown key", nearest(key, valid))

    def get(self, parameter: Parameter) -> Value | None:
        """The checked value of a key, or None if it is absent or wrong."""
        name = parameter.name
        if name not in self.entries:
            if parameter.required:
                self.error(name, f"missing ({parameter.help})")
            return None
        value = self.entries[name]
        if value == _REPORTED:
            return None
        try:
            if parameter.path and isinstance(value, str) and value:
                value = str(self.resolve(value).absolute())
            return parameter.check(value)
        except (ValueError, OverflowError) as error:
            choices = map(str, parameter.choices)
            if isinstance(value, str):
                hint = "" if parameter.type is str else "; write it without quotes"
                self.error(name, f"{error}{hint}", nearest(value, choices))
            else:
                self.error(name, str(error))
            return None

    def text(self, parameter: Parameter) -> str:
        return str(self.get(parameter) or "")

    def settings(self, parameters: Iterable[Parameter]) -> tuple[dict[str, Value], bool]:
        """The values that are given and right, and whether none is wrong or missing."""
        wanted = [p for p in parameters if p.required or p.name in self.entries]
        values = {p.name: value for p in wanted if (value := self.get(p)) is not None}
        return values, len(values) == len(wanted)

    def resolve(self, name: str) -> Path:
        """A path is relative to the TOML file, not to wherever the IOC was started."""
        return Path.home() / name[2:] if name.startswith("~/") else self.file.parent / name

    def texts(self, key: str) -> Iterator[tuple[str, Place]]:
        """Each item of a list of strings, with its place."""
        items = self.entries.get(key, [])
        if not isinstance(items, list) or not all(isinstance(item, str) for item in items):
            self.error(key, f'{items!r} is not a list of text, such as ["a", "b"]')
            return
        for index, item in enumerate(items):
            yield item, self.place(key, index)

    def inner(self, key: str, example: str) -> "Table | None":
        """The table that a key holds, or None if it holds something else."""
        if not isinstance(entries := self.entries[key], dict):
            self.error(key, f"{entries!r} is not a table, such as {example}")
            return None
        return self._home((key,))._child(entries, key)

    def without(self, keys: Collection[str]) -> "Table":
        return replace(self, entries={k: v for k, v in self.entries.items() if k not in keys})

    def named_tables(self, key: str) -> Iterator["Table"]:
        tables = self.entries.get(key, {})
        if not isinstance(tables, dict):
            self.error(key, f"write each as a table, [{key}.NAME]")
            return
        parent = self._child(tables, key)
        for name, entries in tables.items():
            if isinstance(entries, dict):
                yield self._child(entries, key, name)
            else:
                parent.error(name, f"belongs in a table, [{key}.NAME]")

    def listed_tables(self, key: str) -> Iterator["Table"]:
        tables = self.entries.get(key, [])
        if not isinstance(tables, list) or not all(isinstance(item, dict) for item in tables):
            self.error(key, f"write each as a table in double brackets, [[{key}]]")
            return
        for index, entries in enumerate(tables):
            yield self._child(entries, key, index)

    def _home(self, keys: KeyPath) -> "Table":
        return next((layer for layer in self.layers if keys and keys[0] in layer.entries), self)

    def _child(self, entries: dict[str, Any], *keys: str | int) -> "Table":
        return Table(entries, (*self.path, *keys), self.file, self.lines, self.report)


def parse_toml(text: str, file: Path, report: Report) -> Table | None:
    """Return the top-level table, going on past each syntax error that is confined to a line."""
    lines, mended = text.split("\n"), set()
    for _ in range(MAX_SYNTAX_ERRORS):
        text = "\n".join(lines)
        try:
            return Table(tomllib.loads(text), (), file, _key_lines(text), report)
        except RecursionError:
            report.error(Place(file), "", "lists or tables are nested too deeply")
            break
        except ValueError as error:
            found = _ERROR.fullmatch(str(error))
            if not found:
                report.error(Place(file), "", str(error))
                break
        number = int(found[2] or text.rstrip().count("\n") + 1)
        if number in mended:
            break
        line = lines[number - 1]
        entry = _ONE_LINE_ENTRY.match(line)
        repeated = found[1].startswith("Cannot overwrite")
        cause = "given twice" if repeated else found[1][0].lower() + found[1][1:]
        key = entry[0].strip(" \t=") if entry else ""
        report.error(Place(file, number), key, f"{cause} in {excerpt(line)}{_hint(line)}")
        if not entry:
            break
        lines[number - 1] = "" if repeated else entry[0] + _REPORTED_AS_TOML
        mended.add(number)
    return None


def _hint(line: str) -> str:
    if re.search(r"=\s*[-+]?(\.\d|\d+\.(?!\d))", line):
        return "; TOML wants a digit on each side of the point"
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return "; write true or false in lower case"
    if re.search(r"=\s*(?!true|false)[/A-Za-zµ°]", line):
        return "; text goes in quotes"
    return syntax_hint(line)


def _key_lines(text: str) -> dict[KeyPath, int]:
    """The line on which each table, key and list item of a valid document first appears."""
    lines: dict[KeyPath, int] = {}
    table: KeyPath = ()
    lengths: Counter[KeyPath] = Counter()  # of each list so far
    inside: list[tuple[str, KeyPath]] = []  # the open brackets of a value
    words: list[str] = []
    value: KeyPath | None = None  # None while a key or a header is read
    header_brackets, line = 0, 1

    def note(path: KeyPath) -> KeyPath:
        for end in range(1, len(path) + 1):
            lines.setdefault(path[:end], line)
        return path

    for token in _TOKEN.findall(text):
        if token == "\n":
            if not inside:
                value, header_brackets = None, 0
        elif token[0] == "#":
            pass
        elif token in ("]", "}") and inside:
            value = inside.pop()[1]
        elif value is None:
            if token == "[":
                header_brackets += 1
            elif token == "=":
                value, words = note((*(inside[-1][1] if inside else table), *words)), []
            elif token != "]":
                words.append(tomllib.loads(f"k={token}")["k"] if token[0] in "\"'" else token)
            elif words:
                table = _header_path(words, lengths, is_list=header_brackets == 2)
                note(table)
                words = []
        elif token == ",":
            bracket, owner = inside[-1]
            lengths[owner] += 1
            value = (*owner, lengths[owner]) if bracket == "[" else None
        else:
            note(value)
            if token in ("[", "{"):
                inside.append((token, value))
                value = (*value, 0) if token == "[" else None
        line += token.count("\n")
    return lines


def _header_path(words: list[str], lengths: Counter[KeyPath], is_list: bool) -> KeyPath:
    path: KeyPath = ()
    for count, word in enumerate(words, 1):
        path = (*path, word)
        if is_list and count == len(words):
            lengths[path] += 1
        if lengths[path]:
            path = (*path, lengths[path] - 1)
    return path
