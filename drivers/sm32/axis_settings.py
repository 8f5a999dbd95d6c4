"""One SM32 motor's settings, and what they allow it to do."""

from drivers.contract import Axis, Capabilities, Profile, Refused, Settings, Value
from drivers.sm32.card import Motor
from drivers.sm32.parameters import AXIS_PARAMETERS, REGISTERS
from drivers.sm32.protocol import FINEST_STEP, Command, Mode, Power, State, SwitchMode, name_of

# The registers that motion depends on, with their factory values.
FACTORY = {
    Command.U: 0,
    Command.FMAX: 16000,
    Command.AMAX: 25,
    Command.STEP_WIDTH: FINEST_STEP,
    Command.SWITCH_MODE: 0,
}


class ConfiguredAxis(Axis):
    parameters = AXIS_PARAMETERS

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

    async def enable(self, on: bool) -> None:
        self.card.require_no_loss()
        async with self.card.switching:
            await (self.motor.switch_on() if on else self.motor.switch_off())
        self.settings["power"] = on

    async def configure(self, kept: bool) -> None:
        """Apply the settings, writing only those that differ."""
        motor = self.motor
        self._rest = None
        if await motor.read(Command.STATE) == State.REST:
            await motor.halt()  # a move held by a switch must not outlive its process
        for command in FACTORY:
            self._held[command] = await motor.read(command)
        for command, number in self._wanted(self.settings).items():
            if number != (self._held[command] if command in FACTORY else await motor.read(command)):
                await self._apply(command, number)
        await motor.read_power()
        if self._powered_before is None:
            # A motor that an earlier process left off stays off.
            self._powered_before = motor.powered or not kept
        wanted = self.settings.get("power", self._powered_before)
        if wanted:
            await motor.switch_on()
        elif motor.powered:
            await motor.require_rest()
            await motor.switch_off()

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
            # The count must stand for the same place, whether or not the firmware converts it.
            count = round(count * number / (before or FINEST_STEP))
            if abs(count) < 2**31 and await motor.read(Command.POSITION) != count:
                await motor.assign(Command.POSITION, count)
        self._held[command] = number
