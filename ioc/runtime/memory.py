"""Keep one axis's saved state true, without a disk write in the way of every move.

Before an axis moves, the store says that it is moving. That stays true of a whole scan: only when
the axis has rested for `REST_S` is its position written, and the flag cleared.
"""

import asyncio
from collections.abc import Callable, Iterable

from drivers.contract import Axis
from ioc.motor.fields import SAVED
from ioc.motor.motor import MESSAGE, Motor
from ioc.motor.steps import Phase
from ioc.state.keeper import Keeper
from ioc.state.store import Saved, Setting

REST_S = 0.7

_WORTH_SAVING = frozenset((*SAVED, MESSAGE))


class Memory:
    def __init__(
        self,
        motor: Motor,
        axis: Axis,
        keeper: Keeper,
        settings: Callable[[], dict[str, Setting]],
        binding: str,
        unit: str,
    ) -> None:
        self._motor, self._keeper, self._settings = motor, keeper, settings
        self._name, self._axis, self._binding, self._unit = motor.name, axis, binding, unit
        self._in_use = False
        self._flag_is_saved = False
        self._defined = False
        self._rest: asyncio.TimerHandle | None = None
        keeper.track(self._name, self._snapshot)
        motor.subscribe(self._changed)

    async def before_motion(self) -> None:
        self._in_use = True
        if self._rest:
            self._rest.cancel()
            self._rest = None
        self._defined = self._motor.phase is Phase.DEFINING
        if self._flag_is_saved and not self._defined and not self._motor.searching:
            return
        self._keeper.touch(self._name)
        await self._keeper.secure()
        self._flag_is_saved = True

    async def before_action(self) -> None:
        """A controller's own action, such as a program, may set a resting axis in motion."""
        try:
            await self.before_motion()
        finally:
            self._await_rest()

    def touch(self) -> None:
        self._keeper.touch(self._name)

    def rested(self) -> None:
        self._rest = None
        if not self._motor.has_left_position:
            self._in_use = self._flag_is_saved = False
        self.touch()

    def _changed(self, fields: Iterable[str]) -> None:
        motor = self._motor
        unflagged_motion = motor.has_left_position and not self._in_use
        if unflagged_motion or self._defined or not _WORTH_SAVING.isdisjoint(fields):
            self._in_use |= motor.has_left_position
            self._defined &= motor.has_left_position
            self.touch()
        self._await_rest()

    def _await_rest(self) -> None:
        if not self._motor.has_left_position and not self._rest:
            self._rest = asyncio.get_running_loop().call_later(REST_S, self.rested)

    def _snapshot(self) -> Saved:
        motor, before = self._motor, self._keeper.saved(self._name).position
        position = motor.position
        position.moving |= self._in_use
        defining = motor.phase is Phase.DEFINING
        if before and before.steps is not None and not (before.moving or defining):
            dither = abs(before.steps - (position.steps or 0))
            if dither <= self._axis.capabilities.tolerance_steps:
                position.steps = before.steps  # a servo's dither is no reason to wear the disk
        memo, step_size = self._axis.memo.notes, motor.values.step_size
        unit = position.counted_on or self._unit
        return Saved(
            self._settings(), position, step_size, memo=memo, binding=self._binding, unit=unit
        )
