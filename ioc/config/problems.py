"""What is wrong with a configuration, and where."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from ioc.channels.text import printable

_CLOSE = 0.75  # one wrong letter in four


class Place(NamedTuple):
    file: Path
    line: int | None = None
    row: "Place | None" = None  # the row that a template was expanded for, or the heir of defaults

    def __str__(self) -> str:
        here = f"{self.file}:{self.line}" if self.line else str(self.file)
        return f"{here} (for {self.row})" if self.row else here


@dataclass(frozen=True)
class Problem:
    file: Path
    line: int | None
    key: str  # a TOML key, RECORD.FIELD or $(MACRO); empty for a fault of syntax or of a file
    cause: str
    nearest: str | None = None  # the valid key or name most like the one that was given
    row: Place | None = None

    def __str__(self) -> str:
        parts = (str(Place(self.file, self.line)), _cut(self.key), _cut(self.cause))
        text = ": ".join(part for part in parts if part)
        if self.nearest:
            text += f"; did you mean {self.nearest}?"
        if self.row:
            text += f" (for the {'axis' if self.row.file == self.file else 'row'} at {self.row})"
        return printable(text.replace("\t", " "))


class ConfigError(Exception):
    """A configuration cannot be used. `problems` holds every reason."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class Report:
    """Gathers errors and notices, so that one run tells all."""

    def __init__(self) -> None:
        self.notices: list[str] = []
        self._problems: dict[tuple[Path, int | None, str, str], Problem] = {}

    def error(self, place: Place, key: str, cause: str, nearest: str | None = None) -> None:
        # A mistake in a template is told once, not for every row.
        problem = Problem(place.file, place.line, key, cause, nearest, place.row)
        self._problems.setdefault((place.file, place.line, key, cause), problem)

    def notice(self, place: Place, text: str) -> None:
        self.notices.append(printable(f"{place}: note: {text}"))

    def notice_alike(self, notices: Sequence[tuple[Place, str]]) -> None:
        """A template says the same of every row, so give the first and count the rest."""
        if notices:
            (place, text), more = notices[0], len(notices) - 1
            self.notice(place, f"{text} (and {more} more like it)" if more else text)

    def raise_errors(self) -> None:
        if problems := self._problems.values():
            files = list(dict.fromkeys(problem.file for problem in problems))
            raise ConfigError(sorted(problems, key=lambda p: (files.index(p.file), p.line or 0)))


def nearest(word: str, valid: Iterable[str]) -> str | None:
    """Return the valid word that `word` is most likely a slip for, whatever its case, if any."""
    from difflib import SequenceMatcher  # only a faulty configuration pays for this import

    word = word.lower()

    def likeness(candidate: str) -> float:
        other = candidate.lower()
        shorter, longer = sorted((word, other), key=len)
        ratio = SequenceMatcher(None, word, other).ratio()
        # Swapped letters are a common slip that difflib ranks poorly in short words.
        if sorted(word) == sorted(other) and sum(map(str.__ne__, word, other)) <= 2:
            return max(ratio, 0.95)
        return max(ratio, _CLOSE) if len(shorter) > 2 and longer.startswith(shorter) else ratio

    best = max(valid, key=likeness, default=None)
    return best if best is not None and likeness(best) >= _CLOSE else None


def syntax_hint(line: str) -> str:
    """Name a likely cause in a line that cannot be parsed, ready to append to a message."""
    if any(quote in line for quote in "\u201c\u201d\u201e\u2018\u2019"):
        return "; use straight quotes, not typographic ones"
    if "\xa0" in line:
        return "; the line holds a no-break space"
    if has_decimal_comma(line):
        return "; the decimal mark is a point, not a comma"
    return ""


def has_decimal_comma(text: str) -> bool:
    return any(
        text[at] == "," and text[at - 1].isdigit() and text[at + 1].isdigit()
        for at in range(1, len(text) - 1)
    )


def excerpt(text: str) -> str:
    return f"`{_cut(text.strip(), 80)}`"


def _cut(text: str, length: int = 1000) -> str:
    """Leave out the middle of a long text."""
    half = length // 2
    return text if len(text) <= length else f"{text[:half]}...{text[-half:]}"
