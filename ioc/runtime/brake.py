"""A brake or an air pad, worked through any two PVs. Others decide when."""

import asyncio
import math
from collections.abc import Awaitable, Callable, Coroutine
from enum import IntEnum
from functools import partial
from typing import Any

from drivers.clock import now
from drivers.contract import DriverError, Refused
from ioc.channels.errors import Disconnected, PutRefused
from ioc.channels.links import PvLinks
from ioc.channels.loop import Callbacks, wait_at_most
from ioc.channels.reading import Reading
from ioc.channels.sender import Client
from ioc.channels.values import Condition
from ioc.config.model import BrakeConfig
from ioc.runtime.tasks import spawn

# A driver's input posts only when it is read, so this IOC's own PVs are asked.
ASK_CHANGING_S, ASK_RELEASED_S = 0.02, 0.1
LATE_ANSWER_S = 0.5  # for a read that was made in motion


class State(IntEnum):
    CLOSED = 0
    RELEASING = 1
    RELEASED = 2
    CLOSING = 3
    FAULT = 4  # it has been told to close, and is not known to have
    UNKNOWN = 5  # it has yet to be told to close


class Brake:
    """It is released only from CLOSED, so a confirmation counts only if it was absent before."""

    def __init__(
        self,
        config: BrakeConfig,
        settle_s: float,
        before_release: Callable[[], Awaitable[None]],
        on_failure: Callable[[str], None],
        in_motion: Callable[[], bool],
    ) -> None:
        self.config, self.state = config, State.UNKNOWN
        self.connected = False
        self.fault = ""  # why it has not closed, until it has
        self.confirmed_at = -math.inf  # of the last release
        self.on_change = Callbacks()
        self._settle_s, self._before_release = settle_s, before_release
        self._on_failure, self._in_motion = on_failure, in_motion
        self.on_own_controller: set[str] = set()  # of its PVs
        self._unread: set[str] = set()  # those that the controller was too busy to read
        self._moved_at = -math.inf
        self._client = Client()  # its own, so that its puts queue behind no one else's
        self._levels: dict[str, bool | None] = dict.fromkeys(
            filter(None, (config.release, config.released))
        )
        self._released_at: float | None = None  # until it has closed again
        self._news = asyncio.Event()
        self._task: asyncio.Task[None] | None = None

    @property
    def confirmed(self) -> bool:
        """Released, and seen to be since the last motion that kept its controller from telling."""
        return self.state is State.RELEASED and (not self._unread or self._in_motion())

    def connect(self, links: PvLinks) -> None:
        self._links, self.connected = links, True
        for name in self._levels:
            links.watch(name, partial(self._take, name))

    def release(self) -> None:
        assert self.state is State.CLOSED
        self._released_at = now()
        self._enter(State.RELEASING, self._release())

    def close(self) -> None:
        if self.connected:
            self._enter(State.CLOSING, self._close(self._blind_s))

    @property
    def _blind_s(self) -> float:
        """The time that it is given to close, if no change of the confirmation will show that."""
        if not self.config.released:
            return self._settle_s
        if self._released_at is None or self._levels[self.config.released] is not False:
            return 0
        # It may be half open, or the sensor broken.
        return self._settle_s + min(now() - self._released_at, self.config.timeout_s)

    def retry(self) -> None:
        if self.state is State.FAULT:
            self._enter(State.UNKNOWN)

    def _enter(self, state: State, work: Coroutine[Any, Any, None] | None = None) -> None:
        if self._task and self._task is not asyncio.current_task():
            self._task.cancel()
        self._unread.clear()
        self.state, self._task = state, spawn(work) if work else None
        self.on_change()

    def _take(self, name: str, reading: Reading | None) -> None:
        if self._in_motion():
            self._moved_at = now()
        busy = reading and reading.status == Condition.READ and name in self.on_own_controller
        if busy and self.state is State.RELEASED and now() < self._moved_at + LATE_ANSWER_S:
            self._unread.add(name)
            return
        if name in self._unread:
            self._unread.remove(name)
            self.on_change()
        number = reading.number if reading and reading.valid else None
        level = None if number is None else bool(number)
        if level == self._levels[name]:
            return
        self._levels[name] = level
        self._news.set()
        if self.state is State.RELEASED:
            self._enter(State.UNKNOWN)
            self._on_failure(f"The brake is no longer known to be released: {self._dissent(True)}")
        elif self.state in (State.CLOSED, State.FAULT):
            self._enter(State.UNKNOWN)

    def _dissent(self, released: bool) -> str:
        for name, level in self._levels.items():
            if level is None:
                return f"{name} is disconnected or INVALID"
            if level != released:
                return f"{name} is {'on' if level else 'off'}"
        return ""

    async def _release(self) -> None:
        try:
            await self._before_release()
            await self._set(released=True)
        except DriverError as refusal:
            self._enter(State.UNKNOWN)
            self._on_failure(f"The brake has not released: {refusal}")
        else:
            self.confirmed_at = now()
            self._enter(State.RELEASED, self._keep_asking())

    async def _close(self, settle_s: float) -> None:
        try:
            await self._set(released=False)
            await asyncio.sleep(settle_s)
            if dissent := self._dissent(False):
                raise Refused(dissent)
        except Refused as refusal:
            self.fault = f"The brake is not known to be closed: {refusal}"
            self._enter(State.FAULT)
        else:
            self.fault, self._released_at = "", None
            self._enter(State.CLOSED)

    async def _set(self, released: bool) -> None:
        name, timeout_s = self.config.release, self.config.timeout_s
        try:
            async with asyncio.timeout(timeout_s):
                await self._links.put(name, int(released), True, 2 * timeout_s, self._client)
                while self._dissent(released):
                    self._news.clear()
                    for each, level in self._levels.items():
                        if level != released:
                            await self._ask(each)
                    await wait_at_most(self._news, ASK_CHANGING_S)
        except TimeoutError:
            reason = self._dissent(released) or f"the put to {name} is not complete"
            raise Refused(f"{reason} after {timeout_s:g} s") from None
        except (PutRefused, Disconnected) as error:
            raise Refused(str(error)) from None

    async def _keep_asking(self) -> None:
        sensor = self.config.released or self.config.release
        while any(map(self._links.serves, self._levels)):
            await asyncio.sleep(ASK_RELEASED_S)
            for name in {sensor, *self._unread}:
                await self._ask(name)

    async def _ask(self, name: str) -> None:
        if self._links.serves(name):
            try:
                self._take(name, await self._links.get(name, self.config.timeout_s))
            except Disconnected:
                self._take(name, None)
