"""Load databases and substitutions files, in order, into one set of records."""

import gc
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lark import Token

from ioc.config import syntax
from ioc.config.draft import Draft
from ioc.config.expansion import Expansion, Templates
from ioc.config.files import Files
from ioc.config.macros import MARK, LimitError, Macros, unmarked
from ioc.config.problems import Place, Report, excerpt, nearest
from ioc.config.records import Records
from ioc.config.substitutions import Substitutions, is_substitutions
from ioc.config.written import ITEM, ITEM_HEAD, Item, unquote


class Database:
    def __init__(self, folder: Path, report: Report) -> None:
        """`folder` stands in for the folder that a C IOC would run in."""
        self.files = Files(report)
        self.records = Records(report)
        self.breaktables: dict[str, None] = {}  # their texts, in order
        self.complete = True  # false once an error may have cost a record
        self._folder, self._report = folder, report
        self._templates = Templates(self.files, report)

    def load(self, name: str, place: Place, macros: Macros, include_path: Sequence[Path]) -> None:
        expanded = self.files.expand_name(name, macros, place)
        path = self._find(expanded, (self._folder, *include_path), (), place)
        text = self.files.read(path, place) if path else None
        if path is None or text is None:
            self.complete = False
        elif not text.strip():
            self._report.error(place, "", f"{path}: the file is empty")
            self.complete = False
        else:
            self.load_text(path, text, macros, include_path)

    def load_text(
        self, path: Path, text: str, macros: Macros, include_path: Sequence[Path]
    ) -> None:
        nearby = (path.parent, self._folder)
        # Nearly all that is made here is kept, so collecting would only add a third to the time.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            if is_substitutions(text):
                substitutions = Substitutions(path, text, macros, self._report)
                self._load_rows(substitutions, include_path, nearby)
            else:
                self._templates.add(path, text)
                self._read(
                    Expansion(self._templates, macros, include_path, nearby), path, Place(path)
                )
        except LimitError as error:
            self._report.error(error.place or Place(path), "", str(error))
            self._report.raise_errors()
        finally:
            if was_collecting:
                gc.enable()

    def motors(self, source: Path) -> list[Draft]:
        motors = self.records.finish(source, self.complete)
        self.complete &= len(motors) == len(self.records.motors)
        return motors

    def _find(
        self, name: str | None, include_path: Sequence[Path], nearby: Sequence[Path], place: Place
    ) -> Path | None:
        return None if name is None else self.files.find(name, include_path, nearby, place)

    def _load_rows(
        self, substitutions: Substitutions, include_path: Sequence[Path], nearby: Sequence[Path]
    ) -> None:
        for row in substitutions.rows():
            name = self.files.expand_name(row.template, row.outer, row.template_place)
            path = self._find(name, include_path, nearby, row.template_place)
            if path is None:
                self.complete = False
                continue
            before = self.records.motor_definitions
            expansion = Expansion(self._templates, row.macros, include_path, nearby, row.place)
            self._read(expansion, path, row.template_place)
            if row.doubt and self.records.motor_definitions > before:
                self._report.error(row.place, "", row.doubt)
        self.complete &= substitutions.complete

    def _read(self, expansion: Expansion, path: Path, named_at: Place) -> None:
        expansion.add_file(path, named_at)
        text = "\n".join(expansion.lines)
        tree: Any = syntax.parse(syntax.DATABASE, text, expansion.place, self._report)
        self.complete &= expansion.complete and tree is not None
        for statement in tree.children if tree else ():
            first, second, *rest = statement.children
            place = expansion.place(first.line)
            if statement.data == "breaktable":
                self.breaktables[text[first.start_pos : second.end_pos]] = None
                continue
            if statement.data == "alias":
                self.records.alias(unquote(first), unquote(second), place)
                continue
            name = self.records.define(unquote(second), unquote(rest[0]), place)
            for item in rest[1:]:
                self._read_item(name, item, expansion, text)

    def _read_item(self, record: str, item: Any, expansion: Expansion, text: str) -> None:
        motor = self.records.motors.get(record)
        first: Any = item if isinstance(item, Token) else item.children[0]
        place = expansion.place(first.line)
        if first.type == "ITEMS":
            self.records.keep(record, str(item))
        if first.type == "BAD_ITEM":
            self._report_bad_item(unmarked(item), place)
            if motor:
                motor.sound = False
        elif first.type == "WORD":
            if record:
                self.records.alias(record, unquote(first), place)
        elif first.type == "JSON_HEAD":
            ((keyword, name),) = ITEM_HEAD.findall(first)
            value = " ".join(text[first.end_pos : item.children[-1].start_pos].split("\n")).strip()
            self.records.keep(record, Item(keyword, unquote(name), value, is_json=True))
            self._set(motor, keyword, name, value, place)
        elif motor or MARK in item:
            line, at, items = first.line, 0, str(item)
            for found in ITEM.finditer(items):
                line += items.count("\n", at, found.start())
                at = found.start()
                keyword, name, value = found.groups("")
                self._set(motor, keyword, name, unquote(value), expansion.place(line))

    def _set(self, motor: Draft | None, keyword: str, name: str, value: str, place: Place) -> None:
        if motor and keyword == "field":
            self.records.set_field(motor, unquote(name), value, place)
        else:
            self.records.skip_text(name + value, place)

    def _report_bad_item(self, item: str, place: Place) -> None:
        keyword = item.split("(")[0].strip()
        if keyword in ("field", "info"):
            cause = f'{excerpt(item)} is not {keyword}(NAME, "value"){syntax.hint(item)}'
            self._report.error(place, "", cause)
        else:
            like = nearest(keyword, ("field", "info", "alias"))
            self._report.error(place, "", f"{excerpt(item)} has no place in a record", like)
