"""What every protocol shares: the names, who may read and write, and the put log."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from ipaddress import IPv4Network, ip_address
from pathlib import Path

from ioc.channels.group import Directory, Group, View
from ioc.channels.put_log import PutLog
from ioc.channels.security.guard import Cancel, Guard
from ioc.channels.security.rules import Permission, Rule, Rules
from ioc.channels.sender import Client


class Rights(Enum):
    NONE = auto()
    READ = auto()
    WRITE = auto()  # and read


_UNGUARDED = Rule(1, Permission.WRITE)


class Door:
    """`writers` are the networks whose clients may write; None means all. Raises ServerError."""

    def __init__(
        self,
        writers: Sequence[IPv4Network] | None = None,
        put_log: Path | None = None,
        rules: Rules | None = None,
    ) -> None:
        self.directory = Directory()
        self.clients: set[Client] = set()
        self.put_log = PutLog(put_log) if put_log else None
        self.guard = Guard(rules) if rules else None
        self._writers = writers

    def add(self, group: Group, aliases: Sequence[str] = ()) -> None:
        """Serve a group, also under other prefixes. ValueError if a name is already served."""
        group.list_in(self.directory, aliases)

    def rights(self, client: Client, view: View) -> Rights:
        """The one place that decides. Ask at each read and put, or else `watch_rights`."""
        permission = self._rule(client, view).permission
        if permission is Permission.NONE or not view.channel.lets_read(client):
            return Rights.NONE
        writes = (
            permission is Permission.WRITE
            and view.channel.lets_write(client)
            and self._listed(client)
        )
        return Rights.WRITE if writes else Rights.READ

    def logs_success(self, client: Client, view: View) -> bool:
        """Whether a put that is accepted belongs in the put log: all do but for NOTRAPWRITE."""
        return self._rule(client, view).trap is not False

    def watch_rights(self, view: View, recheck: Callable[[], None]) -> Cancel | None:
        """Call back whenever rights to the view may have changed. None if they never can."""
        return self.guard.watch(view.group.asg_field(view.record), recheck) if self.guard else None

    def _rule(self, client: Client, view: View) -> Rule:
        if self.guard is None or not client.address:
            return _UNGUARDED
        asg = view.group.asg_field(view.record).value
        return self.guard.decide(asg, view.channel.level, client)

    def _listed(self, client: Client) -> bool:
        return (
            self._writers is None
            or not client.address
            or any(ip_address(client.address) in network for network in self._writers)
        )

    async def close(self) -> None:
        if self.put_log:
            await self.put_log.close()
