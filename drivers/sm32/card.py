"""What the three motors of a card share: its errors, and the knowledge that it has restarted.

The marker of `Controller.mark` is a motor's pair of modes. Neither can be stored, and the card
starts with mmMove and mmAbs. A motor that we position is in mmPos; one that we run by velocity
is in mmRel, which means nothing there. `evidence` tells our marker from another program's modes.
"""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import NoReturn

from drivers.clock import now
from drivers.errors import PowerLost, Refused
from drivers.links.io_ports import PortLink
from drivers.links.link import ATTEMPTS
from drivers.sm32.mailbox import Mailbox
from drivers.sm32.protocol import (
    CHANNELS,
    LASTING,
    AbsRel,
    Command,
    Error,
    Mode,
    Power,
    State,
    describe_errors,
)

RESTARTED = "the card's modes are back at their power-on values"
LONGEST_BRAKING_S = 17.0  # from 16000 Hz at 1 Hz/ms
SLOWING_S = 0.02  # in which the gentlest ramp takes 20 Hz off

log = logging.getLogger("motorioc")


class Card:
    def __init__(self, link: PortLink, timeout_s: float) -> None:
        self.motors = [Motor(self, link, channel, timeout_s) for channel in range(CHANNELS)]
        self.errors = 0
        self.watchdog_trips = 0  # seen so far, since another axis may clear one
        self.supplied_at = -math.inf  # when the error word last showed a good supply
        self.watchdog_ms = 0
        self.lost = False  # until the next `connect`
        self.marker_in_doubt = False  # until the next `mark`
        self.watched = False  # this process has marked it, and has had it since
        self.reads_abort_homing = False
        self.auto_clear_watchdog = True
        self.switching = asyncio.Lock()  # held while motors are off only to clear an error
        self._errors_read_at = -math.inf
        self._name = link.name

    @property
    def halted(self) -> bool:
        return bool(self.errors and self.errors & LASTING)

    @property
    def fault(self) -> str:
        """The lasting errors, unless the next move will clear them."""
        lasting = self.errors and self.errors & LASTING
        if not lasting or (lasting == Error.WATCHDOG and self.auto_clear_watchdog):
            return ""
        return f"{describe_errors(lasting)}: remove the cause, then write ClearErrors"

    def lose(self) -> NoReturn:
        self.lost = self.marker_in_doubt = True
        raise PowerLost(RESTARTED)

    def require_no_loss(self) -> None:
        if self.lost:
            raise PowerLost(RESTARTED)

    def messenger(self, writing: bool = False) -> "Motor":
        """Any motor can carry a command for the whole card, but not in the midst of a home run."""
        motor = min(self.motors, key=lambda motor: motor.homing)
        motor.spare_homing(writing)
        return motor

    async def read_errors(self, if_older_s: float = 0.0) -> int:
        if now() - self._errors_read_at >= if_older_s:
            errors, time = await self.messenger().sample(Command.ERROR)
            if new := errors & LASTING & ~self.errors:
                log.warning("%s: %s", self._name, describe_errors(new))
                self.watchdog_trips += bool(new & Error.WATCHDOG)
            if not errors & Error.SUPPLY:
                self.supplied_at = time
            self.errors, self._errors_read_at = errors, now()
        return self.errors

    async def require_rest(self) -> None:
        for motor in self.motors:
            await motor.require_rest()

    async def clear_errors(self) -> None:
        """Only switching all three motors off does that. Those that were on come on again."""
        clearing = asyncio.ensure_future(self._clear_errors())
        clearing.add_done_callback(lambda task: task.cancelled() or task.exception())
        await asyncio.shield(clearing)  # a cancelled move must not leave the motors off

    async def _clear_errors(self) -> None:
        async with self.switching:
            await self.read_errors()
            if not self.halted:
                return
            await self.require_rest()
            on = [m for m in self.motors if m.powered or await m.read(Command.POWER) == Power.ON]
            log.warning("%s: switching all motors off briefly, to clear its errors", self._name)
            for _ in range(ATTEMPTS):
                for motor in self.motors:
                    await motor.assign(Command.POWER, Power.OFF)
                if not await self.read_errors() & LASTING:
                    break
            for motor in on:
                await motor.switch_on()
            if lasting := await self.read_errors() & LASTING:
                raise Refused(f"the error is still there: {describe_errors(lasting)}")


class Motor(Mailbox):
    """One channel, whether or not an axis uses it."""

    def __init__(self, card: Card, link: PortLink, channel: int, timeout_s: float) -> None:
        super().__init__(link, channel, timeout_s)
        self.card = card
        self.marked = self.powered = self.homing = False
        self.forget()

    def forget(self) -> None:
        self.mode: Mode | None = None
        self.ramp: dict[Command, int] = {}  # F and A, where they are known

    def spare_homing(self, writing: bool) -> None:
        if self.homing and (writing or self.card.reads_abort_homing):
            raise Refused("that would abort the home search")

    async def require_rest(self) -> None:
        if await self.read(Command.STATE) != State.REST:
            raise Refused(f"channel {self.channel} is moving")

    async def assign(self, command: Command, value: int) -> None:
        try:
            await super().assign(command, value)
        except Refused:
            await self.check_marker()  # a restart brings back limits that clip the value
            raise

    async def has_marker(self) -> bool:
        return _is_marker(*await self.modes())

    async def check_marker(self) -> None:
        self.card.require_no_loss()
        if not self.marked:
            return
        if self.mode is Mode.VELOCITY:
            seen = await self.read(Command.ABS_REL) == AbsRel.RELATIVE
        else:
            seen = await self.read(Command.POS_MODE) == Mode.POSITION
        if not seen:
            self.forget()
            if not await self.has_marker():
                self.card.lose()

    async def mark(self) -> None:
        if not await self.has_marker():
            if await self.read(Command.STATE) == State.REST:
                await self.enter(Mode.POSITION)
            else:
                await self.assign(Command.ABS_REL, AbsRel.RELATIVE)  # PosMode would brake it
        self.marked = True

    async def enter(self, mode: Mode) -> None:
        """Change the mode of a motor at rest, handing the marker from one register to the other.

        The old one is read after the new one is written, which would otherwise hide a restart.
        """
        self.mode = None
        found, abs_rel = await self.modes()
        if self.marked and not _is_marker(found, abs_rel):
            self.card.lose()
        if found != mode:
            self.ramp.clear()  # PosMode overwrites F
        steps = [
            (Command.POS_MODE, found, mode),
            (Command.ABS_REL, abs_rel, AbsRel(mode is Mode.VELOCITY)),
        ]
        if mode is Mode.VELOCITY:
            steps.reverse()
        (new, new_was, new_value), (old, old_was, old_value) = steps
        if new_was != new_value:
            await self.assign(new, new_value)
            if self.marked and await self.read(old) != old_was:
                self.card.lose()
        if old_was != old_value:
            await self.assign(old, old_value)
        self.mode = mode

    async def set_ramp(self, mode: Mode, ramp: dict[Command, int]) -> None:
        if self.mode is mode and ramp.items() <= self.ramp.items():
            return
        # Never trust the cache before writing F: in the wrong mode that starts the motor.
        await self.enter(mode)
        for command, value in ramp.items():
            if self.ramp.pop(command, None) != value:
                await self.assign(command, value)
            self.ramp[command] = value

    async def halt(self) -> None:
        """Brake, and leave nothing that could start the motor again."""
        for _ in range(ATTEMPTS):
            await self.write(Command.BREAK)
            state = await self.read(Command.STATE)
            if await self._runs_by_velocity():
                await self.assign(Command.F, 0)
            if state in (State.REST, State.BRAKING):
                self.homing = False
                return
        if not await self._slowing():
            raise Refused(f"motor {self.channel + 1} does not obey {Command.BREAK.label}")

    async def kill(self) -> bool:
        """Switch off a motor that does not even slow down. Return whether it came to that."""
        with suppress(Refused):
            await self.halt()
        if await self.read(Command.STATE) == State.REST or await self._slowing():
            return False
        self.powered = self.homing = False
        await self.assign(Command.POWER, Power.OFF)
        return True

    @asynccontextmanager
    async def without_speed(self) -> AsyncIterator[None]:
        """Have F at 0 for a while, which mmPos does not allow. The motor must be off."""
        (mode, abs_rel), hz = await self.modes(), await self.read(Command.F)
        if mode != Mode.POSITION:
            await self.assign(Command.F, 0)
            yield
            return
        was_marked, self.marked = self.marked, True  # or the modes put back could hide a restart
        try:
            await self.enter(Mode.VELOCITY)
            try:
                await self.assign(Command.F, 0)
                yield
            finally:
                await self.set_ramp(Mode.POSITION, {Command.F: hz})
                if abs_rel != AbsRel.ABSOLUTE:
                    self.forget()
                    await self.assign(Command.ABS_REL, abs_rel)
        finally:
            self.marked = was_marked

    async def come_to_rest(self, or_else: Callable[[], Awaitable[object]] | None = None) -> None:
        try:
            await self.halt()
            give_up_at = now() + LONGEST_BRAKING_S
            while await self.read(Command.STATE) != State.REST:
                if now() > give_up_at:
                    raise Refused(f"motor {self.channel + 1} does not come to rest")
                await asyncio.sleep(0.005)
        except Refused:
            if or_else is None:
                raise
            await or_else()

    async def switch_on(self) -> None:
        if await self.read(Command.POWER) != Power.ON:
            await self.halt()  # in mmMove, a stored or leftover F might start the motor
            await self.check_marker()
            try:
                await self.assign(Command.POWER, Power.ON)
            except Refused:
                await self.card.read_errors()
                if not self.card.halted:  # otherwise, clearing the error will do it
                    raise
        self.powered = True

    async def switch_off(self) -> None:
        await self.come_to_rest()
        await self.assign(Command.POWER, Power.OFF)
        self.powered = False

    async def read_power(self) -> None:
        async with self.card.switching:
            on = await self.read(Command.POWER) == Power.ON
            if self.powered and not on:
                await self.card.read_errors()
            # If an error has switched the motor off, clearing it will switch it on again.
            self.powered = on or (self.powered and self.card.halted)

    async def modes(self) -> tuple[int, int]:
        return await self.read_both(Command.POS_MODE, Command.ABS_REL)

    async def _runs_by_velocity(self) -> bool:
        return self.mode is not Mode.POSITION and await self.read(Command.POS_MODE) != Mode.POSITION

    async def _slowing(self) -> bool:
        hz = abs(await self.read(Command.FACT))
        await asyncio.sleep(SLOWING_S)
        return (
            abs(await self.read(Command.FACT)) < hz or await self.read(Command.STATE) == State.REST
        )


def _is_marker(mode: int, abs_rel: int) -> bool:
    return mode == Mode.POSITION or abs_rel == AbsRel.RELATIVE
