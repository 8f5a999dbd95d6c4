"""Read an access security file: its text, its macros and its hosts."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from drivers.parameter import Access, Parameter
from drivers.text import TextError, read_text
from ioc.channels.security.hosts import resolve_hosts
from ioc.channels.security.parser import RulesError, parse_rules
from ioc.channels.security.rules import Rules
from ioc.config.files import report_faults
from ioc.config.macros import LimitError, Macros
from ioc.config.problems import Place, Report, nearest

MAX_BYTES = 2**22
ASG = Parameter("ASG", str, Access.CONFIG, "The access security group of its PVs", length=28)

_BEFORE_COMMENT = re.compile(r'(?:"(?:[^"\\]|\\.)*+"?|[^"#])*+')


@dataclass(frozen=True)
class AccessFile:
    path: Path
    macros: Macros

    def read(self, report: Report) -> Rules | None:
        """Report what is wrong, and then return None. May wait for a name server."""
        try:
            lines = list(self._expand(read_text(self.path, MAX_BYTES), report))
            if None in lines:
                return None
            rules = resolve_hosts(parse_rules("\n".join(map(str, lines))))
        except TextError as error:
            report.error(Place(self.path, error.line), "", error.cause)
        except RulesError as error:
            for line, cause in error.faults:
                report.error(Place(self.path, line), "", cause)
        else:
            for line, text in sorted(rules.notices, key=lambda notice: notice.line or 0):
                report.notice(Place(self.path, line), text)
            return rules
        return None

    def _expand(self, text: str, report: Report) -> Iterator[str | None]:
        """Each line without its comment; None for one with a fault."""
        size = 0
        for number, line in enumerate(text.split("\n"), 1):
            place = Place(self.path, number)
            try:
                found = _BEFORE_COMMENT.match(self.macros.expand(line))
                assert found
                if (size := size + len(found[0])) > MAX_BYTES:
                    raise LimitError(f"the macros expand past the limit of {MAX_BYTES:,} bytes")
            except LimitError as error:
                report.error(place, "", str(error))
                yield None
                return
            yield None if report_faults(found[0], place, report) else found[0]


def note_groups(named: list[tuple[str, Place]], rules: Rules | None, report: Report) -> None:
    """Say once of each ASG that a PV names, if it will not do what it seems to."""
    first_places = {asg: place for asg, place in reversed(named) if asg}
    for asg, place in reversed(first_places.items()):
        if rules is None:
            report.notice(place, f"ASG {asg!r} has no effect, since there is no access_file")
        elif asg not in rules.groups:
            like = nearest(asg, rules.groups)
            hint = f"; did you mean {like}?" if like else ""
            report.notice(place, f"the access file has no ASG({asg}), so DEFAULT applies{hint}")
