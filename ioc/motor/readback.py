"""Where an axis is: the drive's last status, or an outside encoder, as the record shows it."""

import asyncio
import logging
from dataclasses import replace

from drivers.contract import AxisStatus
from ioc.motor import coordinates
from ioc.motor.drive import Drive
from ioc.motor.position import Position
from ioc.motor.values import Values

log = logging.getLogger("motorioc")


class Readback:
    def __init__(self, values: Values, drive: Drive, position: Position) -> None:
        self.position = position
        self.status = AxisStatus(position.steps or 0, moving=False, time=0.0)
        # While any of these is pending, the controller may yet change its power, or its count.
        self.switchings: set[asyncio.Future[None]] = set()
        self.actions: set[asyncio.Future[None]] = set()
        self._values, self._drive = values, drive
        self._outside_reading: float | None = None
        self.show()

    @property
    def doubt(self) -> str:
        """Why the readback cannot be believed. An outside encoder needs no counter."""
        return "" if self._values.uses_outside_encoder else self.position.doubt

    def is_news(self, status: AxisStatus) -> bool:
        """Most idle samples are not, and this is all that they cost."""
        if (
            self._values.status_update
            or self.position.moving
            or self.position.microsteps != self._drive.capabilities.microsteps
            or status.enabled != self._values.powered
            or status != self.status
        ):
            return True
        self.status = status
        return False

    def observe(self, status: AxisStatus) -> None:
        values, doubted, fault = self._values, self.position.doubt, self.status.fault
        self.position.moving |= bool(self.actions) and status != self.status
        self.position.observe(status, self._drive.capabilities, self.as_user)
        if self.position.doubt and not doubted:
            log.error("%s: position unknown: %s", values.name, self.position.doubt)
        if status.fault and not fault:
            log.error("%s: %s", values.name, status.fault)
        if status.moving and status.position != self.status.position:
            values.travelling_up = status.position > self.status.position
        self.status = status
        self.show()
        self.show_power()

    def anticipate(self, steps: int) -> None:
        """Show a count that the controller is about to take, so that it is never half way."""
        self.position.moving = True
        self.status = replace(self.status, position=steps)
        self.show()

    def take_outside(self, reading: float | None) -> None:
        self._outside_reading = reading
        self.show()

    def show(self) -> None:
        values, status = self._values, self.status
        values.counter = coordinates.as_long(status.position)
        if self._drive.capabilities.encoder:
            values.encoder_counter = values.counter
        if not values.uses_outside_encoder:
            coordinates.set_readback(values, status.position * values.step_size)
        elif self._outside_reading is not None:
            coordinates.set_readback(values, self._outside_reading * values.outside_step_size)
        values.moving = status.moving
        if not status.moving:
            values.raw_velocity = 0
        switches = (status.low_switch, status.high_switch)
        values.raw_low_switch, values.raw_high_switch = switches
        values.low_switch, values.high_switch = switches[:: coordinates.raw_sense(values)]
        values.at_home = status.at_home

    def show_power(self) -> None:
        if not self.switchings:
            self._values.powered = self.status.enabled

    def at_switch(self, direction: int) -> bool:
        return self.status.high_switch if direction > 0 else self.status.low_switch

    def dial_at(self, counts: int) -> float:
        values = self._values
        if values.uses_outside_encoder:  # then the counter is only good for distances
            return values.dial_readback + (counts - self.status.position) * values.step_size
        return counts * values.step_size

    def as_user(self, steps: int) -> str:
        return self._values.show(coordinates.to_user(self._values, steps * self._values.step_size))
