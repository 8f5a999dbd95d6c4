"""The life of the user's groups: made, served, started and shut down."""

import asyncio
import logging
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from caproto import ChannelData

from ioc.channels.channel import Channel
from ioc.channels.door import Door
from ioc.channels.group import Group
from ioc.channels.links import PvLinks
from ioc.channels.values import Kind
from ioc.config.model import Beamline, GroupConfig
from ioc.config.problems import Problem
from ioc.pvs.channels import update
from ioc.pvs.user.blocking import BlockingWatch
from ioc.pvs.user.channel import HostedChannel
from ioc.pvs.user.making import GroupError, find_class, make_group
from ioc.pvs.user.pvs import Pvs
from ioc.pvs.user.runner import Runner

log = logging.getLogger("motorioc")

CANCEL_WAIT_S = 1.0
SHUTDOWN_WAIT_S = 5.0


class _UserGroup(Group):
    def __init__(self, config: GroupConfig, beamline: Beamline, links: PvLinks) -> None:
        from caproto.asyncio.server import AsyncioAsyncLayer  # most IOCs never need it

        self._async_layer = AsyncioAsyncLayer
        self.runner = Runner(f"groups.{config.name}")
        self._reach = Pvs(beamline.prefix, links, self.runner)
        folder = beamline.source.parent
        self.own = make_group(config, find_class(config, folder), self._reach, folder)
        for name, data in self.own.pvdb.items():
            if not isinstance(data, ChannelData):
                raise GroupError(config, "class", f"{name} in its pvdb is not a ChannelData")
        # A group may put any name into its pvdb.
        prefix = os.path.commonprefix([config.prefix, *self.own.pvdb])  # noqa: RUF071
        super().__init__(prefix, config.asg)
        self._asgs: dict[Channel, Channel] = {}
        for name, data in self.own.pvdb.items():
            make = partial(HostedChannel, name, data, self.runner)
            self.serve(name.removeprefix(self.prefix), make)

    def asg_field(self, record: Channel) -> Channel:
        """A record's own ASG, unless that is empty or the PV is not a record."""
        if record not in self._asgs:
            try:
                own = record.get_field("ASG")
            except KeyError:
                self._asgs[record] = self.asg
            else:
                asg = self._asgs[record] = Channel(Kind.STRING, own.value or self.asg.value)
                own.listen(lambda: update(asg, own.value or self.asg.value))
        return self._asgs[record]

    def source_files(self) -> set[str]:
        groups = (self.own, *self.own.groups.values())
        modules = {each.__module__ for group in groups for each in type(group).__mro__}
        own = (name for name in modules if not name.startswith("caproto.server"))
        return {file for name in own if (file := getattr(sys.modules.get(name), "__file__", ""))}

    def start(self) -> None:
        self._reach._start()
        # What caproto's own examples give to `run` as its `startup_hook`.
        if hook := getattr(self.own, "__ainit__", None):
            self.runner.run("__ainit__", self._call(hook))
        self._run_hooks("startup")
        self._run_hooks("scan")

    async def shut_down(self) -> None:
        self.runner.cancel()
        await self.runner.finish(CANCEL_WAIT_S)
        self._run_hooks("shutdown")
        if not await self.runner.finish(SHUTDOWN_WAIT_S):
            log.warning("%s has not shut down in %g s", self.runner.name, SHUTDOWN_WAIT_S)
            self.runner.cancel()

    def _run_hooks(self, kind: str) -> None:
        for name, data in self._with_fields():
            if hook := getattr(data, f"server_{kind}", None):
                self.runner.run(f"the {kind} hook of {name}", self._call(hook))

    def _with_fields(self) -> Iterator[tuple[str, ChannelData]]:
        for name, data in list(self.own.pvdb.items()):
            yield name, data
            for field, field_data in getattr(data, "fields", {}).items():
                yield f"{name}.{field}", field_data

    async def _call(self, hook: Callable[..., Any]) -> None:
        await hook(self._async_layer())


class UserGroups:
    """Make this in a running loop. It runs the user's code: imports and constructors."""

    def __init__(self, beamline: Beamline, door: Door, links: PvLinks, strict: bool) -> None:
        """Unless `strict`, a group whose constructor fails for want of a device is left out."""
        self.problems: list[Problem] = []
        self._groups: list[_UserGroup] = []
        self._watch: BlockingWatch | None = None
        for config in beamline.groups:
            try:
                self._groups.append(_UserGroup(config, beamline, links))
            except GroupError as error:
                if strict or error.misconfigured:
                    self.problems.append(error.problem)
                else:
                    log.error("%s; the IOC runs without this group", error.problem)
            else:
                door.add(self._groups[-1])

    def start(self) -> None:
        if not self._groups:
            return
        owners = defaultdict(list)
        for group in self._groups:
            group.start()
            for file in group.source_files():
                owners[file].append(group.runner.name)
        self._watch = BlockingWatch({file: " or ".join(names) for file, names in owners.items()})

    async def shut_down(self) -> None:
        if self._watch:  # groups that have not started have nothing to undo
            await asyncio.gather(*(group.shut_down() for group in self._groups))
            self._watch.close()
