"""Write changed state to the store soon, in batches, and off the event loop."""

import asyncio
import logging
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

from drivers.contract import Memo, Refused, Settings
from ioc.channels.loop import Callbacks, Tasks
from ioc.state.store import Saved, Store, StoreError

BATCH_S = 0.1
RETRY_S = 2.0
SLOW_DISK_S = 5.0

log = logging.getLogger("motorioc")


class Keeper:
    """With no store nothing is kept. With no executor writes block, as a virtual clock needs."""

    def __init__(self, store: Store | None = None, executor: Executor | None = None) -> None:
        self.problem = ""
        self.on_change = Callbacks()
        self._store, self._executor = store, executor
        self._snapshots: dict[str, Callable[[], Saved]] = {}
        self._dirty: set[str] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._writing = asyncio.Lock()
        self._writes = Tasks()
        self._next_write: asyncio.Task[None] | None = None  # until it takes its snapshots

    def saved(self, owner: str) -> Saved:
        return (self._store.state.get(owner) if self._store else None) or Saved()

    def track(self, owner: str, snapshot: Callable[[], Saved]) -> None:
        self._snapshots[owner] = snapshot

    def memo(self, owner: str, notes: Settings) -> Memo:
        return Memo(notes, partial(self.touch, owner), self.secure)

    def touch(self, owner: str, within_s: float = BATCH_S) -> None:
        if self._store:
            self._dirty.add(owner)
            if not self._timer:
                self._timer = asyncio.get_running_loop().call_later(within_s, self._begin)

    async def flush(self) -> None:
        """Return when all that was touched is on the disk, or `problem` says why it is not."""
        await asyncio.shield(self._begin())

    async def secure(self) -> None:
        """As `flush`, but raise `Refused` if the next start would believe what is out of date."""
        try:
            async with asyncio.timeout(SLOW_DISK_S):
                await self.flush()
        except TimeoutError:
            raise Refused(f"The state could not be saved within {SLOW_DISK_S:g} s") from None
        if self.problem and self._store and not self._store.is_stale:
            raise Refused(self.problem)

    def note_restart(self) -> None:
        """A controller is about to get a new marker. It must not vouch for an axis left out."""
        for owner, saved in dict(self._store.state if self._store else {}).items():
            if saved.position and owner not in self._snapshots:
                position = replace(saved.position, imported=True)
                self.track(owner, partial(replace, saved, position=position))
                self.touch(owner)

    def _begin(self) -> "asyncio.Task[None]":
        if self._timer:
            self._timer.cancel()
            self._timer = None
        # Shared, or a hundred axes that set off together would queue for the lock one by one.
        if not self._next_write or self._next_write.done():
            self._next_write = self._writes.spawn(self._write())
        return self._next_write

    async def _write(self) -> None:
        async with self._writing:
            self._next_write = None
            owners, self._dirty, store = self._dirty, set(), self._store
            if not store or not owners:
                return
            snapshots = ((owner, self._snapshots[owner]()) for owner in owners)
            changes = {o: s for o, s in snapshots if s != self.saved(o)}
            if not changes and not self.problem:
                return
            try:
                if self._executor:
                    loop = asyncio.get_running_loop()
                    await loop.run_in_executor(self._executor, store.write, changes)
                else:
                    store.write(changes)
            except StoreError as error:
                self._set_problem(f"State is not being saved: {error}")
                for owner in owners:
                    self.touch(owner, RETRY_S)
            else:
                self._set_problem("")

    def _set_problem(self, problem: str) -> None:
        if problem != self.problem:
            self.problem = problem
            log.log(logging.ERROR if problem else logging.INFO, problem or "State is saved again")
            self.on_change()
