"""Look for restarts in the counts of an axis whose driver has no marker.

Whatever a restart would explain is taken for one. A false alarm costs a home search, whereas a
restart that is missed puts every later move in the wrong place.
"""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

from drivers.contract import Axis, AxisStatus, Capabilities, Controller, PowerLost, Profile, Refused
from drivers.links.link import Priority, urgency
from drivers.optional import NO_MARKER


@dataclass
class _Motion:
    target: int | None = None  # of the leg under way
    last_leg: tuple[int, Profile] | None = None
    may_end_at_zero: bool = False
    search: bool = False
    stopped: bool = False


class UnmarkedAxis(Axis):
    """Stands between a poller and the driver's own axis, which keeps the parameters."""

    def __init__(self, axis: Axis, controller: Controller) -> None:
        super().__init__({})
        self._axis, self._controller = axis, controller
        self._last: AxisStatus | None = None
        self._motion: _Motion | None = None

    @property
    def capabilities(self) -> Capabilities:
        return self._axis.capabilities

    def quantise(self, profile: Profile) -> Profile:
        return self._axis.quantise(profile)

    async def status(self) -> AxisStatus:
        motion, status = self._motion, await self._look()
        if status.moving or not motion or not motion.last_leg or motion.stopped:
            return status
        if status.fault or status.cut_short or not self._arrived(motion, status):
            return status
        target, profile = motion.last_leg
        # If this is cancelled, the next sample finds the axis still here, or on its way.
        motion.may_end_at_zero = True
        try:
            await self._start(motion, lambda: self._axis.move(target, profile))
        except Refused:
            return status
        motion.target, motion.last_leg = target, None
        return replace(status, moving=True)

    async def move(self, target: int, profile: Profile) -> None:
        status = await self._look_before_acting()
        motion, first = _Motion(target, may_end_at_zero=self._is_zero(target)), target
        if motion.may_end_at_zero and (status.moving or abs(status.position) > self._clear_of_zero):
            # A restart on the way would look like the arrival, so halt just short of it first.
            first = self._clear_of_zero * (-1 if status.position < 0 else 1)
            motion = _Motion(first, last_leg=(target, profile))
        await self._start(motion, lambda: self._axis.move(first, profile))

    async def jog(self, direction: int, profile: Profile) -> None:
        await self._look_before_acting()
        await self._start(_Motion(), lambda: self._axis.jog(direction, profile))

    async def home(self, direction: int, profile: Profile) -> None:
        await self._look_before_acting()
        await self._start(_Motion(search=True), lambda: self._axis.home(direction, profile))

    async def stop(self) -> None:
        if self._motion:
            self._motion.stopped = True
        await self._axis.stop()

    async def kill(self) -> None:
        if self._motion:
            self._motion.stopped = True
        await self._axis.kill()

    async def enable(self, on: bool) -> None:
        await self._axis.enable(on)

    async def set_position(self, position: int) -> None:
        await self._look_before_acting()
        self._last = None
        await self._axis.set_position(position)

    async def doubt_restart(self, status: AxisStatus) -> str:
        return NO_MARKER

    @property
    def _clear_of_zero(self) -> int:
        """The nearest target whose arrival cannot be taken for zero."""
        return 2 * self.capabilities.tolerance_steps + 2

    def _is_zero(self, count: int) -> bool:
        can = self.capabilities
        return can.zero_at_power_on and abs(count) <= can.tolerance_steps + 1

    def _arrived(self, motion: _Motion, status: AxisStatus) -> bool:
        tolerance = self.capabilities.tolerance_steps
        return motion.target is not None and abs(status.position - motion.target) <= tolerance

    async def _start(self, motion: _Motion, command: Callable[[], Awaitable[None]]) -> None:
        before, self._motion = self._motion, motion
        try:
            # A second attempt might reach a controller that was deaf because it was restarting.
            with urgency(Priority.COMMAND, attempts=1):
                await command()
        except Refused:
            self._motion = before
            raise

    async def _look_before_acting(self) -> AxisStatus:
        status = await self._look()
        leaves_no_trace = self._is_zero(status.position) or not self.capabilities.zero_at_power_on
        if status.moving or not leaves_no_trace:
            return status
        await self._controller.connect()  # a restart here would have taken only the settings
        return await self._look()

    async def _look(self) -> AxisStatus:
        status = await self._axis.status()
        last, motion = self._last, self._motion
        self._last, self._motion = status, (motion or _Motion()) if status.moving else None
        if last and not status.moving and self._suggests_restart(last, status, motion):
            raise PowerLost(
                f"a count went from {last.position} to {status.position}, as after a restart"
            )
        if last and status.moving and not motion:
            return replace(status, doubt=status.doubt or f"it has moved unasked, {NO_MARKER}")
        return status

    def _suggests_restart(
        self, last: AxisStatus, status: AxisStatus, motion: _Motion | None
    ) -> bool:
        can, at_zero = self.capabilities, self._is_zero(status.position)
        if motion is None:
            if can.encoder:
                return at_zero and abs(last.position) > self._clear_of_zero
            return status.position != last.position
        if motion.search and status.homed:
            return False
        if can.zero_at_power_on:
            return at_zero and not motion.may_end_at_zero
        cause = status.high_switch or status.low_switch or status.fault or status.cut_short
        return not (cause or motion.stopped or self._arrived(motion, status))
