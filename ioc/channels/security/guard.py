"""The rules in force: their inputs, and who must hear when a decision may have changed."""

import logging
from collections.abc import Callable
from functools import partial

from ioc.channels.channel import Channel
from ioc.channels.loop import Callbacks
from ioc.channels.reading import Reading
from ioc.channels.security.rules import DEFAULT, Judge, Rule, Rules
from ioc.channels.sender import Client

log = logging.getLogger(__name__)

Cancel = Callable[[], None]
# Reports a PV now and at each event, and None while it is disconnected.
Monitor = Callable[[str, Callable[[Reading | None], None]], Cancel]


class _Member:
    """Those who watch the PVs that share one ASG field."""

    def __init__(self, field: Channel) -> None:
        self._field = field
        self.asg = field.value
        self.watchers: dict[Callable[[], None], None] = {}
        self.cancel = field.listen(self._posted)

    def _posted(self) -> None:
        if self._field.value != self.asg:
            self.asg = self._field.value
            self.tell()

    def tell(self) -> None:
        for watcher in list(self.watchers):
            if watcher in self.watchers:
                watcher()


class Guard:
    """Until `connect`, every input counts as disconnected."""

    def __init__(self, rules: Rules) -> None:
        self.on_inputs = Callbacks()  # told when one gains or loses its value
        self._members: dict[Channel, _Member] = {}
        self._monitor: Monitor | None = None
        self._monitored: dict[str, Cancel] = {}
        self._values: dict[str, float | None] = {}
        self.enforce(rules)

    @property
    def unknown_inputs(self) -> list[str]:
        return [pv for pv, value in self._values.items() if value is None]

    def decide(self, asg: str, level: int, client: Client) -> Rule:
        return self._judge(asg).decide(level, client.user, client.address)

    def _judge(self, asg: str) -> Judge:
        if asg and asg not in self._judges and asg not in self._undefined:
            self._undefined.add(asg)
            log.warning("the access file has no ASG %r, so DEFAULT applies to its PVs", asg)
        return self._judges.get(asg) or self._judges[DEFAULT]

    def watch(self, field: Channel, watcher: Callable[[], None]) -> Cancel:
        """Call back when the rules of the ASG that `field` names may decide otherwise."""
        member = self._members.get(field) or self._members.setdefault(field, _Member(field))
        member.watchers[watcher] = None

        def cancel() -> None:
            if watcher in member.watchers:
                del member.watchers[watcher]
                if not member.watchers:
                    self._members.pop(field).cancel()

        return cancel

    def enforce(self, rules: Rules) -> None:
        """An input that the old rules had too keeps its value, so that no right flickers."""
        self.rules = rules
        self._undefined: set[str] = set()  # those of which the log has told
        self._judges = {name: Judge(each, rules.addresses) for name, each in rules.groups.items()}
        self._uses: dict[str, list[tuple[Judge, str]]] = {}
        for judge in self._judges.values():
            for letter, pv in judge.group.inputs.items():
                self._uses.setdefault(pv, []).append((judge, letter))
                judge.set_input(letter, self._values.get(pv))
        self._values = {pv: self._values.get(pv) for pv in self._uses}
        self._quiet = True  # clients hear nothing until the new inputs of this IOC have values
        try:
            self._follow_inputs()
        finally:
            self._quiet = False
        for member in list(self._members.values()):
            member.tell()

    def connect(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._follow_inputs()

    def _follow_inputs(self) -> None:
        for pv in self._monitored.keys() - self._uses.keys():
            self._monitored.pop(pv)()
        for pv in self._uses:
            if self._monitor and pv not in self._monitored:
                self._monitored[pv] = self._monitor(pv, partial(self._set_input, pv))

    def _set_input(self, pv: str, reading: Reading | None) -> None:
        value = reading.number if reading and reading.valid else None
        before, self._values[pv] = self._values[pv], value
        changed = {judge for judge, letter in self._uses[pv] if judge.set_input(letter, value)}
        if changed and not self._quiet:
            for member in list(self._members.values()):
                if self._judge(member.asg) in changed:
                    member.tell()
        if (before is None) != (value is None):
            self.on_inputs()
