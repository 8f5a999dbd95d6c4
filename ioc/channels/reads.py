"""When one client's read is answered: after its own earlier puts, and with a fresh value."""

import asyncio
from collections.abc import Callable
from typing import Any

from ioc.channels.channel import FETCH_WAIT_S, Channel
from ioc.channels.group import Group, View

# From the put, for a read of the very PV. The rest of its group waits only as long as for a fetch.
OWN_PUT_WAIT_S = 5.0
WAITING_READS = 8192


class Reads:
    def __init__(self) -> None:
        self._waiting = 0
        # The puts that have yet to take effect: where each went, and when.
        self._unsettled: dict[Group, dict[asyncio.Future[None], tuple[Channel, float]]] = {}

    def follow(self, view: View, acted: asyncio.Future[None]) -> None:
        """Hold the reads that come from now on until a put to `view` has acted."""
        puts = self._unsettled.setdefault(view.group, {})
        if acted not in puts:
            acted.add_done_callback(puts.pop)
        puts[acted] = (view.channel, asyncio.get_running_loop().time())

    def when_ready(self, view: View, answer: Callable[[], None]) -> None:
        puts = self._unsettled.get(view.group)
        if not puts or self._waiting >= WAITING_READS:
            self._when_fresh(view.channel, answer)
            return
        deadlines = {
            acted: sent + (OWN_PUT_WAIT_S if channel is view.channel else FETCH_WAIT_S)
            for acted, (channel, sent) in puts.items()
        }
        settled = asyncio.create_task(_settled(deadlines))
        self._after(settled, lambda: self._when_fresh(view.channel, answer))

    def _when_fresh(self, channel: Channel, answer: Callable[[], None]) -> None:
        if channel.fetch is None or self._waiting >= WAITING_READS:
            answer()
        else:
            self._after(channel.refresh(), answer)

    def _after(self, future: asyncio.Future[Any], then: Callable[[], None]) -> None:
        def resume(_: object) -> None:
            self._waiting -= 1
            then()

        self._waiting += 1
        future.add_done_callback(resume)


async def _settled(deadlines: dict[asyncio.Future[None], float]) -> None:
    clock = asyncio.get_running_loop().time
    for acted, deadline in deadlines.items():
        if not acted.done() and deadline > clock():
            await asyncio.wait([acted], timeout=deadline - clock())
