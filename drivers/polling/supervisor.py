"""Keep one controller connected: bring it up, poll it while idle, and recover it when lost."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

from drivers.clock import next_tick, now
from drivers.contract import Axis, CommError, Controller, DriverError, LinkDown, PowerLost, Refused
from drivers.links.link import Priority, urgency
from drivers.optional import has_marker
from drivers.polling.poller import AxisPoller, PollRates
from drivers.polling.unmarked import UnmarkedAxis

RECONNECT_AFTER_S = (0.1, 0.8)  # the first wait and the longest
SHUT_DOWN_S = 3.0

log = logging.getLogger("motorioc")


class Supervisor:
    def __init__(
        self,
        name: str,
        controller: Controller,
        rates: PollRates,
        save_positions: Callable[[], Awaitable[None]],
    ) -> None:
        self.name, self.controller = name, controller
        self.pollers: list[AxisPoller] = []
        self.online = False
        self.identity = ""
        self.message = "Connecting"
        self.on_change: list[Callable[[], None]] = []
        self.first_try_over = asyncio.Event()
        self._rates, self._save_positions = rates, save_positions
        self._task: asyncio.Task[None] | None = None
        self._feeder: asyncio.Task[None] | None = None
        self._failed = asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._logged: set[object] = set()
        self._cause: object = None

    def add(self, axis: Axis) -> AxisPoller:
        if not has_marker(type(self.controller)):
            axis = UnmarkedAxis(axis, self.controller)
        self.pollers.append(AxisPoller(axis, self.controller.link, self._rates, self.fail))
        return self.pollers[-1]

    def start(self) -> None:
        self._task = asyncio.create_task(self._supervise(), name=self.name)

    def fail(self, error: Exception) -> None:
        """Put every axis out of service until the controller has been brought up again."""
        if isinstance(error, PowerLost):
            reason = f"{self.name} has lost count: {error}"
        elif isinstance(error, CommError):
            reason = f"{self.name} is out of reach: {error}"
        elif isinstance(error, DriverError):
            reason = f"{self.name} cannot be used: {error}"
        else:
            reason = f"The driver of {self.name} has failed: {error!r}"
        # One line for each cause in an outage. A bad line words its one cause in many ways.
        cause = reason if isinstance(error, LinkDown | Refused) else type(error)
        if cause not in self._logged:
            self._logged.add(cause)
            log.error("%s", reason, exc_info=None if isinstance(error, DriverError) else error)
        elif cause == self._cause:
            return
        self._cause = cause
        self._set_state(False, reason)
        self._failed.set()
        for pending in (self._timer, self._feeder):
            if pending:
                pending.cancel()
        for poller in self.pollers:
            poller.suspend(reason)

    def remark(self, message: str) -> None:
        """Show `message`, unless there is a fault to show."""
        if self.online:
            self._set_state(True, message)

    def feed_watchdog(self) -> None:
        """Begin anew, as is needed when `max_silence_s` may have changed."""
        if self._feeder:
            self._feeder.cancel()
        if self.online and math.isfinite(self.controller.max_silence_s):
            self._feeder = asyncio.create_task(self._feed())

    async def shut_down(self) -> None:
        """Wait for the orders under way, deliver the stops still owed, and let it go."""
        if self._timer:
            self._timer.cancel()
        try:
            async with asyncio.timeout(SHUT_DOWN_S):
                while self.online and any(poller.busy for poller in self.pollers):
                    await asyncio.sleep(0.01)
        except TimeoutError:
            log.error("%s: an axis has not come to rest", self.name)
        self.cancel()
        try:
            async with asyncio.timeout(SHUT_DOWN_S):
                await self._deliver_stops()
                if self.online:
                    await self.controller.release()
        except Exception as error:
            log.error("%s could not be stopped and released: %r", self.name, error)

    def cancel(self) -> None:
        for pending in (self._task, self._timer, self._feeder):
            if pending:
                pending.cancel()
        for poller in self.pollers:
            poller.online = False
            poller.cancel("the IOC is shutting down")

    async def _supervise(self) -> None:
        wait_s = RECONNECT_AFTER_S[0]
        while True:
            try:
                await self._bring_up()
            except Exception as error:
                self.fail(error)
                self.first_try_over.set()
                wait_s = min(2 * wait_s, RECONNECT_AFTER_S[1])
            else:
                self.first_try_over.set()
                await self._failed.wait()
                wait_s = RECONNECT_AFTER_S[0]
            owed = any(poller.stop_owed for poller in self.pollers)
            await asyncio.sleep(min(wait_s, 0.25) if owed else wait_s)

    async def _bring_up(self) -> None:
        # Knock only once at a controller that has failed: its neighbours need the line.
        with urgency(Priority.POLL_IDLE, attempts=1 if self._logged else None):
            await self._deliver_stops()
            self.identity = await self.controller.identify()
        await self._deliver_stops()
        with urgency(Priority.POLL_MOVING):
            kept = await self.controller.connect() and has_marker(type(self.controller))
            if kept:
                await self.controller.mark()  # or a restart from now on would go unseen
            for poller in self.pollers:
                await poller.recover(kept)
            if not kept:
                # The marker vouches for the counters, so any doubt about them is saved first.
                await self._save_positions()
                await self.controller.mark()
            statuses = [await poller.axis.status() for poller in self.pollers]
        await self._deliver_stops()
        if self._logged:
            log.info("%s is connected again", self.name)
        self._logged.clear()
        self._failed.clear()
        self._set_state(True, "")
        for poller, status in zip(self.pollers, statuses, strict=True):
            poller.resume(status)
        self.feed_watchdog()
        self._poll_in_turn()

    async def _deliver_stops(self) -> None:
        """One that fails does not keep the others from being tried."""
        failures: dict[AxisPoller, DriverError] = {}
        # Another may be asked for while one is on its way.
        while poller := next((p for p in self.pollers if p.stop_due and p not in failures), None):
            try:
                await poller.deliver_stop()
            except PowerLost:  # a restart has stopped the motor too; `connect` deals with the rest
                poller.forget_stop()
            except LinkDown:
                raise
            except DriverError as error:
                failures[poller] = error
        for failure in failures.values():
            raise failure

    async def _feed(self) -> None:
        try:
            while math.isfinite(period_s := self.controller.max_silence_s / 4):
                await asyncio.sleep(next_tick(now(), period_s) - now())
                with urgency(Priority.COMMAND), suppress(Refused):
                    await self.controller.keep_alive()
        except Exception as error:
            self.fail(error)

    def _poll_in_turn(self, turn: int = 0) -> None:
        """Ask the idle axes one after another, so that each is asked once in `idle_s`."""
        if not self.pollers or not self.online:
            return
        count = len(self.pollers)
        turn_s = self._rates.idle_s / count
        loop = asyncio.get_running_loop()
        self._timer = loop.call_at(next_tick(loop.time(), turn_s), self._poll_in_turn, turn + 1)
        if turn:
            self.pollers[turn % count].poll()

    def _set_state(self, online: bool, message: str) -> None:
        self.online, self.message = online, message
        for callback in self.on_change:
            callback()
