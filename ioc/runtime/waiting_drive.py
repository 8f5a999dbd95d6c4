"""A drive that keeps each order to move until the power is on and the brake released.

The poller is free meanwhile, so it still samples the axis, and can switch its power.
"""

import asyncio
import math
from collections.abc import Callable
from functools import partial

from drivers.contract import Capabilities, Profile
from drivers.polling.poller import AxisPoller
from ioc.runtime.sequence import Sequence


class WaitingDrive:
    sequence: Sequence  # made for the record on this drive, and then given to it

    def __init__(self, poller: AxisPoller) -> None:
        self._poller = poller
        self._kept: Callable[[], None] | None = None  # gives up the order that waits
        # These set nothing going, so they need not wait.
        self.quantise, self.define = poller.quantise, poller.define
        self.follow, self.ensure_stopped = poller.follow, poller.ensure_stopped
        poller.on_contact.append(lambda _: self._drop())

    @property
    def capabilities(self) -> Capabilities:
        return self._poller.capabilities

    def move(self, target: int, profile: Profile) -> None:
        self._when_ready(partial(self._poller.move, target, profile), target, profile)

    def jog(self, direction: int, profile: Profile) -> None:
        self._when_ready(partial(self._poller.jog, direction, profile), math.inf, profile)

    def home(self, direction: int, profile: Profile) -> None:
        self._when_ready(partial(self._poller.home, direction, profile), math.inf, profile)

    def dwell(self, seconds: float) -> None:
        """Not in the poller, where it would hold up the switching of the power."""

        def end() -> None:
            self._kept = None
            if self._poller.online:
                self._poller.dwell(0)

        self._kept = asyncio.get_running_loop().call_later(seconds, end).cancel

    def stop(self) -> None:
        self._poller.stop()
        self._drop()

    def _when_ready(self, order: Callable[[], None], target: float, profile: Profile) -> None:
        def go() -> None:
            self._drop()
            self.sequence.sets_out(target, profile)
            order()

        if self.sequence.ready:
            go()
        else:
            self._drop()
            self._kept = self.sequence.claim(lambda failure: self._drop() if failure else go())

    def _drop(self) -> None:
        if kept := self._kept:
            self._kept = None
            kept()
