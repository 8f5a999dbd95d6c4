"""p4p answers a get from what was last posted, so values that a read would fetch are polled."""

import asyncio
from collections import Counter

from ioc.channels.channel import Channel

POLL_S = 1.0


class Freshness:
    """One poll for each channel that has clients, unless being monitored keeps it fresh."""

    def __init__(self) -> None:
        self._clients: Counter[Channel] = Counter()
        self._polls: dict[Channel, asyncio.Task[None]] = {}

    def keep(self, channel: Channel) -> None:
        if channel.fetch and not channel.follows_when_watched:
            self._clients[channel] += 1
            if channel not in self._polls:
                self._polls[channel] = asyncio.create_task(_poll(channel))

    def release(self, channel: Channel) -> None:
        if channel in self._polls:
            self._clients[channel] -= 1
            if not self._clients[channel]:
                del self._clients[channel]
                self._polls.pop(channel).cancel()


async def _poll(channel: Channel) -> None:
    while True:
        await asyncio.sleep(POLL_S)
        await asyncio.wait([channel.refresh()])  # which others may share: it is not cancelled
