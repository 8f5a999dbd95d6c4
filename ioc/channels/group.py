"""Names. A PV is only a name and a function until somebody asks for it."""

import logging
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from caproto.server import PVGroup

from ioc.channels.channel import Channel
from ioc.channels.filters import NO_FILTERS, Filters, parse_filters
from ioc.channels.values import Kind

log = logging.getLogger(__name__)

_FIELD_BEFORE_FILTERS = re.compile(r"\.\w*+\$?(?=[\[{])")


class Group(PVGroup):  # type: ignore[misc]
    """The PVs whose names start with one prefix. `pvdb` holds those that have been made.

    `asg` is their access security group. A post to `self.asg` moves them to another.
    """

    def __init__(self, prefix: str, asg: str = "") -> None:
        if self._pvs_:
            raise TypeError(f"{type(self).__name__} must use serve(), not pvproperty")
        # PVGroup would take the braces of XF:31IDA{Tbl-Ax:X1} for a macro.
        super().__init__(prefix.replace("{", "{{").replace("}", "}}"))
        self.asg = Channel(Kind.STRING, asg)
        self._makers: dict[str, Callable[[], Channel]] = {}
        self._listings: list[tuple[Directory, Sequence[str]]] = []

    def asg_field(self, record: Channel) -> Channel:
        """The channel whose text names the access security group of a record of this group."""
        return self.asg

    def serve(self, suffix: str, make: Callable[[], Channel]) -> None:
        """Serve prefix + suffix. `make` is called once, on first use."""
        if suffix in self._makers:
            raise ValueError(f"{self.prefix}{suffix} is served twice")
        for directory, prefixes in self._listings:
            directory.enter(self, prefixes, [suffix])
        self._makers[suffix] = make

    def live(self, suffix: str) -> Channel | None:
        """The channel, if it has been made."""
        channel: Channel | None = self.pvdb.get(self.prefix + suffix)
        return channel

    def channel(self, suffix: str) -> Channel:
        """The channel, made now if need be."""
        channel = self.live(suffix)
        if channel is None:
            channel = self.pvdb[self.prefix + suffix] = self._makers[suffix]()
            channel.name = channel.name or self.prefix + suffix
        return channel

    def list_in(self, directory: "Directory", aliases: Sequence[str]) -> None:
        """Enter every name, present and future, under the prefix and under each alias."""
        prefixes = (self.prefix, *aliases)
        directory.enter(self, prefixes, list(self._makers))
        self._listings.append((directory, prefixes))


@dataclass(slots=True, eq=False)
class View:
    """A channel as one name shows it: `$` turns a string into an array of characters."""

    group: Group
    record: Channel
    channel: Channel
    kind: Kind
    count: int
    filters: Filters = NO_FILTERS
    uncut: "View | None" = None  # if the filters cut an array: the view that puts go to

    def filtered(self, filters: Filters) -> "View":
        filters, count = filters.for_capacity(self.count)
        return replace(self, count=count, filters=filters, uncut=self if filters.spans else None)

    @property
    def part(self) -> Any:
        """What the filters leave of an array; of a text, bytes."""
        assert self.uncut
        value = self.channel.value
        if not isinstance(value, str):
            return self.filters.cut(value)[: self.count]
        if self.channel.kind is not Kind.STRING:
            return self.filters.cut(value.encode() + b"\0")[: self.count]
        # As in base, `$` shows the field's whole room, and the last of several characters is a NUL.
        part = self.filters.cut(value.encode().ljust(self.uncut.count, b"\0"))
        return part if len(part) < 2 else part[:-1].partition(b"\0")[0] + b"\0"


class Clash(NamedTuple):
    name: str
    holder: str  # the prefix of the group that has the name
    claimant: str  # and of the one that wanted it too


class Directory:
    def __init__(self) -> None:
        self._names: dict[str, tuple[Group, int]] = {}  # the group, and where the suffix starts
        self._clashes: list[Clash] | None = None

    @property
    def names(self) -> Collection[str]:
        return self._names.keys()

    @contextmanager
    def noting_clashes(self) -> Iterator[list[Clash]]:
        """Meanwhile a name that is taken is skipped and noted, so that all can be told at once."""
        self._clashes = []
        try:
            yield self._clashes
        finally:
            self._clashes = None

    def enter(self, group: Group, prefixes: Sequence[str], suffixes: Sequence[str]) -> None:
        """Enter all of these names, or raise a ValueError and enter none."""
        names: dict[str, tuple[Group, int]] = {}
        for prefix in prefixes:
            entry = (group, len(prefix))
            for suffix in suffixes:
                name = prefix + suffix
                if (held := self._names.get(name) or names.get(name)) is None:
                    names[name] = entry
                elif self._clashes is None:
                    raise ValueError(f"{name} is served twice")
                else:
                    self._clashes.append(Clash(name, name[: held[1]], prefix))
        self._names.update(names)

    def view(self, name: str) -> View:
        """Resolve NAME, NAME.FIELD, NAME.FIELD$ or NAME.$. A channel filter is a KeyError too."""
        record_name, field = name, ""
        if name not in self._names:
            record_name, dot, field = name.rpartition(".")
            if not dot or record_name not in self._names:
                raise KeyError(name)
        group, start = self._names[record_name]
        record = group.channel(record_name[start:])
        try:
            channel = record.get_field(field.removesuffix("$") or "VAL")
        except KeyError:
            raise KeyError(name) from None
        if not field.endswith("$") or (channel.kind is Kind.CHAR and channel.max_length > 1):
            return View(group, record, channel, channel.kind, channel.max_length)
        if not channel.text_bytes:
            raise KeyError(name)
        return View(group, record, channel, Kind.CHAR, channel.text_bytes + 1)

    def look_up(self, name: str) -> View | None:
        """As `view`, for a client: a PV that cannot be made is one that does not exist."""
        try:
            return self.view(name)
        except KeyError:
            return None
        except Exception:
            log.exception("cannot make %r", name)
            return None

    def look_up_filtered(self, name: str) -> View | None:
        """As `look_up`, for a protocol that honours the view's filters."""
        found = None if name in self._names else _FIELD_BEFORE_FILTERS.search(name)
        if found is None:
            return self.look_up(name)
        view = self.look_up(name[: found.end()])
        try:
            return view and view.filtered(parse_filters(name[found.end() :]))
        except ValueError as error:
            log.debug("%r does not connect: %s", name, error)
            return None
