"""The PVs of one rule."""

from functools import partial

from ioc.channels.channel import Alarm, Channel
from ioc.channels.group import Group
from ioc.channels.sender import Put
from ioc.instruments.rules import Rule
from ioc.motor.fields import Condition, Kind, Severity
from ioc.pvs.channels import OFF_ON, fit, show, text_channel

_QUIET = (0, 0)


class RulePvs(Group):
    def __init__(self, prefix: str, rule: Rule, asg: str) -> None:
        super().__init__(f"{prefix}{rule.name}:", asg)
        self._rule = rule
        for suffix in ("Holds", "Override", "Message"):
            self.serve(suffix, partial(self._make, suffix))
        rule.on_change.append(self._changed)

    def _states(self) -> dict[str, tuple[int | str, int, int]]:
        rule = self._rule
        alarm = (Condition.STATE, Severity.MAJOR) if rule.breach else _QUIET
        alarm = (Condition.LINK, Severity.INVALID) if rule.unknown else alarm
        lifted = (Condition.STATE, Severity.MAJOR) if rule.overridden else _QUIET
        words = (rule.unknown and f"It cannot be checked: {rule.unknown}") or rule.breach
        words = "; ".join(filter(None, ("Overridden" * rule.overridden, words)))
        return {
            "Holds": (int(not (rule.breach or rule.unknown)), *alarm),
            "Override": (int(rule.overridden), *lifted),
            "Message": (fit(words), *max(alarm, lifted, key=lambda alarm: alarm[1])),
        }

    def _make(self, suffix: str) -> Channel:
        value, *alarm = self._states()[suffix]
        if isinstance(value, str):
            return text_channel(value, Alarm(*alarm))
        if suffix == "Holds":
            return Channel(Kind.ENUM, value, choices=("No", "Yes"), alarm=Alarm(*alarm))
        return Channel(Kind.ENUM, value, choices=OFF_ON, alarm=Alarm(*alarm), put=self._override)

    def _override(self, value: int, put: Put) -> None:
        self._rule.override(bool(value), str(put.sender.client))

    def _changed(self) -> None:
        if self.pvdb:
            for suffix, state in self._states().items():
                show(self.live(suffix), *state)
