"""The OWIS SM32, a PCI card for three steppers."""

import math
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from typing import TYPE_CHECKING

from drivers.contract import Controller, Found, Memo, Settings, Value
from drivers.errors import PowerLost, Refused, unless_silent
from drivers.links.io_ports import SYSFS, PortLink, full_address
from drivers.links.link import ATTEMPTS, Links
from drivers.sm32 import evidence, parameters, protocol
from drivers.sm32.axis import Sm32Axis
from drivers.sm32.card import Card, Motor
from drivers.sm32.evidence import ARMED_MS, MARKED, SIGN_OF_USE, keep
from drivers.sm32.protocol import KIND, Command, Power, State

if TYPE_CHECKING:
    from drivers.sim.device import Device

SHORTEST_WATCHDOG_S = 0.2
LONGEST_STORE_S = 35.0  # the manual allows 30
ADDRESS = "pci_address"  # in the memo: where the card with our marker is


class Sm32(Controller):
    title = "OWIS SM32"
    channels = protocol.CHANNELS
    axis_type = Sm32Axis
    parameters = parameters.CONTROLLER
    link: PortLink

    def __init__(self, settings: Settings, links: Links) -> None:
        super().__init__(settings, links)
        _watchdog_ms(self.settings["watchdog_s"])
        self.link = PortLink.claim(links, str(self.settings["sysfs"]), KIND, _place(settings))
        self._card = Card(self.link, float(self.settings["timeout_s"]))
        self._card.auto_clear_watchdog = bool(self.settings["auto_clear_watchdog"])
        self._axes: list[Sm32Axis] = []
        self._witnesses: list[Motor] = []  # those on which `connect` found the marker

    def make_axis(self, channel: int, settings: Settings) -> Sm32Axis:
        self._axes.append(Sm32Axis(settings, self._card.motors[channel]))
        return self._axes[-1]

    async def identify(self) -> str:
        version = await self.read("version")
        return f"SM32 {version} at {self.link.address}"

    async def connect(self) -> bool:
        card = self._card
        card.lost = card.reads_abort_homing = False
        for motor in card.motors:
            motor.marked = motor.homing = False
            motor.forget()
        card.auto_clear_watchdog = bool(self.settings["auto_clear_watchdog"])
        await self._end_endless_runs()
        card.watchdog_ms = await card.messenger().read(Command.WATCHDOG)
        self._witnesses = await self._find_witnesses()
        kept = bool(self._witnesses)
        await card.read_errors()
        signs = [None if kept else await self._look_for_use(axis) for axis in self._axes]
        for axis, sign in zip(self._axes, signs, strict=True):
            await axis.configure(kept, restarted=sign == "")
        await self._arm(self.settings["watchdog_s"])
        return kept

    async def mark(self) -> None:
        for motor in self._witnesses:  # a new marker would hide a restart since `connect`
            motor.marked = True
            await motor.check_marker()
        if not self._witnesses:  # before too: a false marker would outlive this process
            await self._confirm_configuration()
        for motor in self._motors_in_use:
            if not motor.marked:
                await motor.mark()
        if not self._card.watchdog_ms:
            await self._sign()
        await self._confirm_configuration()
        self._card.marker_in_doubt, self._card.watched = False, True
        for axis in self._axes:
            axis.memo.note(MARKED, True)
            axis.memo.note(SIGN_OF_USE, None)
        self.memo.note(ADDRESS, self.link.address)
        await keep(self.memo, ARMED_MS, self._card.watchdog_ms)

    async def release(self) -> None:
        """While a motor runs the watchdog stays armed: nothing else is left to stop it."""
        if all([await motor.read(Command.STATE) == State.REST for motor in self._card.motors]):
            with suppress(PowerLost):  # which the next `connect` will find for itself
                await self._sign()
            await self._change_watchdog(0)

    async def keep_alive(self) -> None:
        """State is the one thing that any motor may be asked, even in a home run."""
        await self._card.motors[0].read(Command.STATE)

    @property
    def max_silence_s(self) -> float:
        return float(self.settings["watchdog_s"]) or math.inf

    async def read(self, name: str) -> Value:
        card = self._card
        match name:
            case "auto_clear_watchdog":
                return card.auto_clear_watchdog
            case "watchdog_s":
                return await card.messenger().read(Command.WATCHDOG) / 1000
            case "version":
                return protocol.describe_version(await card.messenger().read(Command.VERSION))
            case "error_bits":
                return await card.read_errors()
            case "error_text":
                return protocol.describe_errors(await card.read_errors())
        return bool(await card.messenger().read(Command.AUX_IN) >> int(name[-1]) & 1)

    async def write(self, name: str, value: Value) -> None:
        match name:
            case "auto_clear_watchdog":
                self._card.auto_clear_watchdog = bool(value)
            case "watchdog_s":
                if not value:
                    for axis in self._axes:
                        await evidence.note_speed(axis.motor, axis.memo)
                await self._change_watchdog(value)
            case "clear_errors" if value:
                await self._card.clear_errors()
            case "reset" if value:
                await self._reset()
            case "store_config" if value:
                await self._store()

    async def console(self, line: str) -> str:
        from drivers.sm32.commissioning import console

        return await console(line, self._card, self._axes, self._store)

    async def report(self) -> list[tuple[str, str]]:
        from drivers.sm32.commissioning import report

        return await report(self._card)

    @classmethod
    async def probe(
        cls, settings: Settings, links: Links, progress: Callable[[int, int], None]
    ) -> list[Found]:
        from drivers.sm32.commissioning import probe

        return await probe(cls, settings, links, progress)

    @classmethod
    def simulate(cls, settings: Settings, links: Links) -> "Device":
        from drivers.sm32.sim.device import SimBus, Sm32Simulator

        card = Sm32Simulator()
        SimBus.behind(links, str(settings.get("sysfs", SYSFS.default))).plug(card, _place(settings))
        return card

    @property
    def _motors_in_use(self) -> list[Motor]:
        return [axis.motor for axis in self._axes] or self._card.motors[:1]

    @property
    def _is_another_card(self) -> bool:
        return self.memo.get(ADDRESS) not in (None, self.link.address)

    async def _end_endless_runs(self) -> None:
        """No one is left to end a jog or a search, and talking to the card feeds its watchdog."""
        kills = {axis.motor: axis.kill for axis in self._axes}
        bounded = (State.REST, State.POSITIONING)
        endless = [m for m in self._card.motors if await m.read(Command.STATE) not in bounded]
        for motor in endless:  # none waits for another's ramp
            with suppress(Refused):
                await motor.halt()
        for motor in endless:
            await motor.come_to_rest(or_else=kills.get(motor, motor.kill))

    async def _find_witnesses(self) -> list[Motor]:
        """The motors with a marker, if there is reason to think that it is ours."""
        card, armed_ms = self._card, self.memo.get(ARMED_MS)
        if card.marker_in_doubt or self._is_another_card:
            return []
        if any(axis.memo.get(SIGN_OF_USE) for axis in self._axes):
            return []  # the watchdog is that of a `connect` which never came to `mark`
        marked = [motor for motor in card.motors if await motor.has_marker()]
        # With no note of what was left there is only the marker to go by.
        if armed_ms is None or (armed_ms and armed_ms == card.watchdog_ms):
            return marked
        memos = {axis.motor: axis.memo for axis in self._axes}
        signed = [await evidence.is_signed(motor, memos.get(motor, Memo())) for motor in marked]
        return marked if any(signed) else []

    async def _look_for_use(self, axis: Sm32Axis) -> str:
        """What it finds is kept until `mark`, since configuring the card wipes the traces."""
        if self._is_another_card:
            sign = f"the card was at {self.memo.get(ADDRESS)}, and this is at {self.link.address}"
            axis.distrust(sign)
        else:
            sign = await evidence.find_sign_of_use(axis.motor, axis.memo, self._card.watchdog_ms)
        await keep(axis.memo, SIGN_OF_USE, sign)
        return sign

    async def _sign(self) -> None:
        for motor in self._motors_in_use:
            await evidence.sign(motor)

    async def _change_watchdog(self, watchdog_s: Value) -> None:
        await self._arm(watchdog_s)
        if self.memo.get(ARMED_MS) is not None:
            await keep(self.memo, ARMED_MS, self._card.watchdog_ms)

    async def _confirm_configuration(self) -> None:
        for axis in self._axes:
            await axis.confirm_configuration()

    async def _arm(self, watchdog_s: Value) -> None:
        await self._card.messenger(writing=True).assign(Command.WATCHDOG, _watchdog_ms(watchdog_s))
        self._card.watchdog_ms = _watchdog_ms(watchdog_s)

    async def _reset(self) -> None:
        """The next status raises `PowerLost`, and the positions are restored as after any."""
        await self._card.require_rest()
        motor = self._motors_in_use[0]
        for _ in range(ATTEMPTS):
            await motor.write(Command.RESET, protocol.RESET_KEY)
            with unless_silent():
                if await motor.has_marker():
                    continue
            return  # if it is silent, it is starting up
        raise Refused(f"the card ignores {Command.RESET.label}")

    async def _store(self) -> None:
        motors = self._card.motors
        for motor in motors:
            if await motor.read(Command.POWER) != Power.OFF:
                raise Refused(f"channel {motor.channel} is on; all three must be switched off")
        async with AsyncExitStack() as afterwards:
            # F is stored too, and the card starts in the mode in which any F but 0 means "run".
            for motor in motors:
                await afterwards.enter_async_context(motor.without_speed())
            watchdog_ms = await motors[0].read(Command.WATCHDOG)
            afterwards.push_async_callback(motors[0].assign, Command.WATCHDOG, watchdog_ms)
            await motors[0].assign(Command.WATCHDOG, 0)
            await motors[0].write_and_wait(Command.STORE_CFG, protocol.STORE_KEY, LONGEST_STORE_S)
            if result := await motors[0].read(Command.STORE_CFG):
                raise Refused(f"the card did not store its settings: code {result}")


def _place(settings: Settings) -> int | str:
    if "pci_address" not in settings:
        return int(settings.get("index", 0))
    if settings.get("index"):
        raise Refused("give index or pci_address, not both")
    return full_address(str(settings["pci_address"]))


def _watchdog_ms(watchdog_s: Value) -> int:
    if 0 < float(watchdog_s) < SHORTEST_WATCHDOG_S:
        raise Refused(f"watchdog_s: {watchdog_s} is neither 0 nor at least {SHORTEST_WATCHDOG_S}")
    return round(1000 * float(watchdog_s))
