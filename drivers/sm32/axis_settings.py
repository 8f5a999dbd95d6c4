"""One SM32 motor's settings, and what they allow it to do."""

import logging

from drivers.contract import Axis, Capabilities, Profile, Refused, Settings, Value
from drivers.sm32.card import Motor
from drivers.sm32.parameters import AXIS, REGISTERS
from drivers.sm32.protocol import FINEST_STEP, Command, Mode, Power, State, SwitchMode, name_of

# The registers that motion depends on, with their factory values.
FACTORY = {
    Command.U: 0,
    Command.UHOLD: 0,
    Command.FMAX: 16000,
    Command.AMAX: 25,
    Command.STEP_WIDTH: FINEST_STEP,
    Command.SWITCH_MODE: 0,
}
CEILINGS = (Command.U, Command.FMAX, Command.AMAX)
# Keys of the memo, besides the registers' labels
DOUBT = "doubt"  # why the count cannot be believed
KEPT_OFF = "kept_off"  # why the motor stays off until someone switches it on


log = logging.getLogger("motorioc")


class ConfiguredAxis(Axis):
    parameters = AXIS

    def __init__(self, settings: Settings, motor: Motor) -> None:
        super().__init__(settings)
        self.motor, self.card = motor, motor.card
        self._held = dict(FACTORY)
        self._held |= self._wanted(self.settings)
        self._powered_before: bool | None = None
        self._rest: int | None = None  # where the motor is known to stand

    @property
    def capabilities(self) -> Capabilities:
        microsteps = self._microsteps
        # So that no distance overflows 32 bits, even in the card's own units.
        reach = 2**30 // FINEST_STEP * microsteps - 1
        return Capabilities(
            min_position=-reach,
            max_position=reach,
            min_steps_per_s=microsteps,
            max_steps_per_s=self._held[Command.FMAX] * microsteps,
            retarget=True,
            ramped_stop=True,
            jog=True,
            home=self._switch_mode.in_use,
            enable=True,
            microsteps=microsteps,
            has_high_switch=bool(self._switch_mode.switch(1)),
            has_low_switch=bool(self._switch_mode.switch(-1)),
            stuck_hint="check that SwitchMode fits the wiring",
        )

    def quantise(self, profile: Profile) -> Profile:
        hz, hz_per_ms = self._in_full_steps(profile)
        return Profile(hz * self._microsteps, hz_per_ms * 1000 * self._microsteps)

    async def read(self, name: str) -> Value:
        motor = self.motor
        motor.spare_homing(writing=False)
        match name:
            case "power":
                return await motor.read(Command.POWER) == Power.ON
            case "microsteps":
                return abs(await motor.read(Command.STEP_WIDTH))
            case "switch_mode":
                return str(SwitchMode(await motor.read(Command.SWITCH_MODE)))
            case "normally_closed":
                return self.settings.get(name, False)
            case "mode":
                return name_of(Mode, await motor.read(Command.POS_MODE))
            case "state":
                return name_of(State, await motor.read(Command.STATE))
        command, per_unit = REGISTERS[name]
        return self.parameter(name).type(await motor.read(command) / per_unit)

    async def write(self, name: str, value: Value) -> None:
        self.motor.spare_homing(writing=True)
        if self.parameter(name).at_rest:
            await self.motor.require_rest()
        if name == "power":
            await self.enable(bool(value))
        for command, number in self._wanted({name: value}).items():
            await self._apply(command, number)
            if command in FACTORY:
                self.memo.note(command.label, number)

    async def configure(self, kept: bool, restarted: bool) -> None:
        """Apply the settings, writing only those that differ."""
        motor = self.motor
        self._rest = None
        found = {command: await motor.read(command) for command in FACTORY}
        lost = self._lost_in_restart(found) if restarted else {}
        self._held = found | lost
        changes = {
            command: number
            for command, number in (lost | self._wanted(self.settings)).items()
            if number != (found[command] if command in found else await motor.read(command))
        }
        await motor.read_power()
        if self._powered_before is None:
            # A motor that an earlier process left off stays off.
            self._powered_before = motor.powered or restarted or not (kept or self._known)
        to_be_off = motor.powered and not self._to_be_on
        if changes or to_be_off or await motor.read(Command.STATE) == State.REST:
            # At rest too: a move held by a switch must not outlive its process.
            await motor.come_to_rest(or_else=self.kill)
        if to_be_off:
            await motor.switch_off()
        for command, number in changes.items():
            await self._apply(command, number)
        self._compare_step_width()
        for command in FACTORY:
            self.memo.note(command.label, self._held[command])
        if self._to_be_on and self.card.fault:
            motor.powered = True  # clearing the error will do it
        elif self._to_be_on:
            await motor.switch_on()

    def distrust(self, reason: str) -> None:
        self.memo.note(DOUBT, self.memo.get(DOUBT) or reason)

    @property
    def _to_be_on(self) -> bool:
        choice = self.power_choice
        if choice is None:
            choice = bool(self.settings.get("power", self._powered_before))
        return choice and not self.memo.get(KEPT_OFF)

    @property
    def _known(self) -> bool:
        return self._noted(Command.STEP_WIDTH) is not None

    def _noted(self, command: Command) -> int | None:
        number = self.memo.get(command.label)
        return None if number is None else int(number)

    def _lost_in_restart(self, found: dict[Command, int]) -> dict[Command, int]:
        """What had been set but not stored. A ceiling is put back only where that lowers it."""
        lost, configured = {}, self._wanted(self.settings)
        for command, number in found.items():
            before = self._noted(command)
            if before is None or before == number:
                continue
            if before < number if command in CEILINGS else number == FACTORY[command]:
                lost[command] = before
                if command not in configured:
                    log.warning("Channel %d: %s is put back", self.motor.channel, command.label)
        return lost

    def _compare_step_width(self) -> None:
        before, width = self._noted(Command.STEP_WIDTH) or 0, self._held[Command.STEP_WIDTH]
        if before * width < 0:
            self.distrust("the motor's sense of rotation has been reversed")
        elif before and before != width and "microsteps" not in self.settings:
            self.distrust(f"the microsteps went from {abs(before)} to {abs(width)}")

    @property
    def _microsteps(self) -> int:
        return abs(self._held[Command.STEP_WIDTH]) or FINEST_STEP

    @property
    def _switch_mode(self) -> SwitchMode:
        return SwitchMode(self._held[Command.SWITCH_MODE])

    def _in_full_steps(self, profile: Profile) -> tuple[int, int]:
        """Return F in Hz and A in Hz/ms."""
        hz = min(profile.steps_per_s / self._microsteps, self._held[Command.FMAX])
        hz_per_ms = min(profile.steps_per_s2 / self._microsteps / 1000, self._held[Command.AMAX])
        return max(round(hz), 1), max(round(hz_per_ms), 1)

    def _wanted(self, settings: Settings) -> dict[Command, int]:
        """Return the registers that these settings ask for."""
        wanted = {
            command: round(float(settings[name]) * per_unit)
            for name, (command, per_unit) in REGISTERS.items()
            if name in settings
        }
        if "switch_mode" in settings:
            try:
                wanted[Command.SWITCH_MODE] = SwitchMode.parse(str(settings["switch_mode"])).value
            except ValueError as error:
                raise Refused(f"switch_mode: {error}") from None
        if "microsteps" in settings or "reverse" in settings:
            reverse = self.settings.get("reverse", self._held[Command.STEP_WIDTH] < 0)
            microsteps = int(settings.get("microsteps", self._microsteps))
            wanted[Command.STEP_WIDTH] = -microsteps if reverse else microsteps
        return wanted

    async def _apply(self, command: Command, number: int) -> None:
        motor = self.motor
        if command in (Command.FMAX, Command.AMAX):
            motor.ramp.clear()  # they may clip F and A
        if command is not Command.STEP_WIDTH:
            await motor.assign(command, number)
        elif number != (before := await motor.read(command)):
            await motor.require_rest()
            self._rest = None
            count = await motor.read(Command.POSITION)
            await motor.assign(command, number)
            await self._convert_count(count, before or FINEST_STEP, number)
        self._held[command] = number

    async def _convert_count(self, count: int, old_width: int, new_width: int) -> None:
        """The count must stand for the same place, whether or not the firmware converts it."""
        converted = round(count * new_width / old_width)
        if converted == count or await self.motor.read(Command.POSITION) != count:
            return
        if self._noted(Command.STEP_WIDTH) not in (None, old_width):
            self.distrust("another program has changed the microsteps")
        elif abs(converted) < 2**31:
            await self.motor.assign(Command.POSITION, converted)
