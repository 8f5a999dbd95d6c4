"""What every protocol shares: the names, who may write, and the put log."""

from collections.abc import Sequence
from enum import Enum, auto
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path

from ioc.channels.group import Directory, Group, View
from ioc.channels.put_log import PutLog
from ioc.channels.sender import Client


class Rights(Enum):
    READ = auto()
    WRITE = auto()  # and read


class Door:
    """`writers` are the networks whose clients may write; None means all. Raises ServerError."""

    def __init__(
        self, writers: Sequence[IPv4Network] | None = None, put_log: Path | None = None
    ) -> None:
        self.directory = Directory()
        self.clients: set[Client] = set()
        self.put_log = PutLog(put_log) if put_log else None
        self._writers = writers

    def add(self, group: Group, aliases: Sequence[str] = ()) -> None:
        """Serve a group, also under other prefixes. ValueError if a name is already served."""
        group.list_in(self.directory, aliases)

    def rights(self, client: Client, view: View) -> Rights:
        """The one place that decides. It is asked when a channel opens, and again at each put."""
        listed = (
            self._writers is None
            or not client.address
            or any(IPv4Address(client.address) in network for network in self._writers)
        )
        return Rights.WRITE if listed and view.channel.writable else Rights.READ

    async def close(self) -> None:
        if self.put_log:
            await self.put_log.close()
