"""The PVs that read the access file again, and say how its rules stand."""

import asyncio
import logging

from ioc.channels.channel import Alarm, Channel
from ioc.channels.errors import PutRefused
from ioc.channels.group import Group
from ioc.channels.security.guard import Guard
from ioc.channels.sender import Put
from ioc.channels.values import Condition, Kind, Severity
from ioc.config.access import AccessFile
from ioc.config.problems import ConfigError, Report
from ioc.pvs.channels import fit, show, text_channel
from ioc.runtime.tasks import spawn

log = logging.getLogger(__name__)


class AccessPvs(Group):
    def __init__(self, prefix: str, file: AccessFile, guard: Guard) -> None:
        super().__init__(prefix)
        self._file, self._guard = file, guard
        self._failure = ""
        self._reading = asyncio.Lock()
        self._message = text_channel("", Alarm())
        self._button = Channel(
            Kind.ENUM, 0, choices=("Done", "Reload"), put=self._press, pulses=True
        )
        self.serve("AccessReload", lambda: self._button)
        self.serve("AccessMessage", lambda: self._message)
        guard.on_inputs.append(self._show)
        self._show()

    def _press(self, value: int, _: Put) -> "asyncio.Future[None] | None":
        return spawn(self._reload(), expected=(PutRefused,)) if value else None

    async def _reload(self) -> None:
        async with self._reading:
            self._button.post(1)
            try:
                await self._read()
            finally:
                self._show()
                self._button.post(0)

    async def _read(self) -> None:
        report = Report()
        rules = await asyncio.to_thread(self._file.read, report)  # a disk, and a name server
        try:
            report.raise_errors()
        except ConfigError as error:
            for problem in error.problems:
                log.error("The old access rules stay: %s", problem)
            first = error.problems[0]
            self._failure = f"The old rules stay: {self._where(first.line)}: "
            self._failure += ": ".join(filter(None, (first.key, first.cause)))
            raise PutRefused(self._failure) from None
        assert rules
        self._failure = ""
        self._guard.enforce(rules)
        log.info("Read the access rules again from %s", self._file.path)
        for notice in report.notices:
            log.warning("%s", notice)

    def _where(self, line: int | None) -> str:
        """Without the folder, which could leave no room for the cause."""
        return self._file.path.name + (f":{line}" if line else "")

    def _show(self) -> None:
        rules, text, alarm = self._guard.rules, "", (0, 0)
        if self._failure:
            text, alarm = self._failure, (Condition.READ, Severity.MAJOR)
        elif inputs := self._guard.unknown_inputs:
            text = f"Disconnected, INVALID or not a number: {', '.join(inputs)}"
            alarm = (Condition.LINK, Severity.MINOR)
        elif hosts := [host for host in rules.hosts if not rules.addresses.get(host)]:
            text, alarm = f"No address for {', '.join(hosts)}", (Condition.SOFT, Severity.MINOR)
        show(self._message, fit(text), *alarm)
