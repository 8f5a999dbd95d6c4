"""CNEN: the power stage of one axis, and what has been chosen for it."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import nullcontext

from drivers.contract import Axis, AxisStatus, DriverError, Value
from drivers.polling.poller import AxisPoller
from ioc.motor.motor import Completion, Motor
from ioc.runtime.sequence import Sequence
from ioc.runtime.tasks import spawn


class Power:
    """`axis` is the driver's own, which must see the choice. The poller may hold a wrapper."""

    def __init__(
        self,
        motor: Motor,
        poller: AxisPoller,
        axis: Axis,
        choice: Value | None,
        save: Callable[[], None],
        sequence: Sequence | None,
    ) -> None:
        self._motor, self._poller, self._axis, self._save = motor, poller, axis, save
        self._sequence, self._in_turn = sequence, asyncio.Lock()
        self._automatic = bool(sequence and sequence.config.auto_power)
        if sequence and self._automatic:
            self._axis.power_choice, choice = sequence.first_choice(choice == 0), None
        self._chosen = self._owed = choice is not None
        if self._chosen:
            self._axis.power_choice = bool(choice)
        motor.on_put(["CNEN"], lambda _: self._switch(bool(motor.values.powered)))
        poller.on_contact.append(self._enforce)

    @property
    def choice(self) -> int | None:
        """None until someone has chosen. A driver's own parameter may change it too."""
        return int(bool(self._axis.power_choice)) if self._chosen and not self._automatic else None

    def _enforce(self, status: AxisStatus) -> None:
        """For a driver that does not heed `power_choice`. One that is off for a fault stays off."""
        tripped = status.fault and not status.enabled
        if self._owed and status.enabled != self.choice and not tripped:
            self._switch(bool(self.choice))
        self._owed = False

    def _switch(self, on: bool) -> Completion:
        if not self._axis.capabilities.enable:
            return None
        if self._sequence:
            self._motor.show_power()
            return spawn(self._confirm(on, self._switch_in_order(on, self._sequence)))
        switched = self._poller.errand(lambda: self._axis.enable(on))
        self._motor.expect_power(on, switched)
        return spawn(self._confirm(on, switched))

    async def _switch_in_order(self, on: bool, sequence: Sequence) -> None:
        """A put of 1 must not overtake a put of 0 that waits for the brake."""
        async with self._in_turn, nullcontext() if on else sequence.secured("CNEN"):
            await self._poller.errand(lambda: self._axis.enable(on))
        if on:
            sequence.switched_on()
        self._motor.show_power()

    async def _confirm(self, on: bool, switched: Awaitable[None]) -> None:
        try:
            await switched
        except DriverError as error:
            raise self._motor.complain("CNEN", str(error)) from None
        self._chosen, self._axis.power_choice = True, on
        self._save()
