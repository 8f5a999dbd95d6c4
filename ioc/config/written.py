"""A record as the site's files give it, whatever its type."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from ioc.config.problems import Place
from ioc.motor.fields import linked_pv

DOUBLE_QUOTED = r'"[^"\\\n]*(?:\\.[^"\\\n]*)*"'
SINGLE_QUOTED = r"'[^'\\\n]*(?:\\.[^'\\\n]*)*'"
WORD = rf"""{DOUBLE_QUOTED}|{SINGLE_QUOTED}|[^\s"'(){{}},]+"""
ITEM_HEAD = re.compile(rf"(field|info)\s*\(\s*({WORD})\s*,")
ITEM = re.compile(rf"{ITEM_HEAD.pattern}\s*(?:({WORD})\s*)?\)")

_LINK_FIELD = re.compile(r"FLNK|SDIS|(?:INP|OUT|DOL|LNK)[0-9A-U]?")
_DEVICES_OF_BASE = (
    *("", "Soft Channel", "Raw Soft Channel", "Async Soft Channel", "Soft Timestamp"),
    *("General Time", "Db State", "stdio", "getenv"),
)


class Item(NamedTuple):
    keyword: str  # field or info
    name: str
    text: str  # without its quotes, and with its escapes
    is_json: bool = False


@dataclass
class Written:
    kind: str
    name: str
    place: Place
    aliases: dict[str, Place] = field(default_factory=dict)
    # Runs of items stay text until they are wanted, which most never are.
    parts: list[str | Item] = field(default_factory=list)

    @cached_property
    def items(self) -> dict[tuple[str, str], Item]:
        """By keyword and name. Ask only when all files have been read."""
        items = []
        for part in self.parts:
            if isinstance(part, Item):
                items.append(part)
            else:
                items += (Item(k, unquote(n), unquote(v)) for k, n, v in ITEM.findall(part))
        return {(item.keyword, item.name): item for item in items}

    def get(self, name: str) -> str:
        item = self.items.get(("field", name))
        return item.text.strip() if item else ""

    @property
    def links(self) -> dict[str, str]:
        """The PV behind each field that names one."""
        fields = (name for _, name in self.items if _LINK_FIELD.fullmatch(name))
        targets = {name: linked_pv(self.get(name)) for name in fields}
        return {name: pv for name, pv in targets.items() if pv and pv[0] not in "@#"}

    @property
    def needs_driver(self) -> bool:
        return self.get("DTYP") not in _DEVICES_OF_BASE


def unquote(word: str) -> str:
    return word[1:-1] if len(word) > 1 and word[0] in "\"'" and word[-1] == word[0] else word
