"""The board's one motor, as the contract sees it."""

import math
from dataclasses import replace

from drivers.contract import Axis, AxisStatus, Capabilities, Profile, Refused, Settings, Value
from drivers.prediction import travel_time_s
from drivers.slcan.board import Board
from drivers.slcan.motion import Motion
from drivers.slcan.parameters import (
    MOTOR_REGISTERS,
    SIDES,
    SUPERVISION_PARAMETERS,
    offered,
    require_reachable,
)
from drivers.slcan.protocol import (
    CREEP,
    MAX_POSITION,
    MAX_RATE,
    STEPS_PER_S,
    STEPS_PER_S2,
    Calibration,
    Command,
)
from drivers.slcan.servo import HIGH, LOW, Servo

# What the driver must know, and so reads from the board if it is not configured.
NEEDED = ("in_position_window", "in_position_time", "limit_switches", "low_limit", "high_limit")

CAPABILITIES = Capabilities(
    -MAX_POSITION,
    MAX_POSITION,
    STEPS_PER_S,
    MAX_RATE * STEPS_PER_S,
    # No jog: the manual does not say that velocity mode heeds the limit switches.
    home=True,
    enable=True,
    encoder=True,
    gains=("gain_p", "gain_i", "gain_d"),
)


def _units(rate: float, unit: float) -> int:
    return max(1, round(min(rate / unit, MAX_RATE)))


class SlcanAxis(Axis):
    parameters = offered(SUPERVISION_PARAMETERS, MOTOR_REGISTERS, over_can=False)

    def __init__(self, board: Board, settings: Settings, over_can: bool) -> None:
        super().__init__(settings)
        self.parameters = offered(SUPERVISION_PARAMETERS, MOTOR_REGISTERS, over_can)
        self._board, self._over_can = board, over_can
        self._servo = Servo(board, self.settings)
        self._capabilities = CAPABILITIES
        self._rates: dict[Command, int] = {}  # what the board has
        self._enabled: bool | None = None
        for name, value in self.settings.items():
            require_reachable(MOTOR_REGISTERS, name, over_can)
            self._take_note(name, value)
        if self._capabilities.min_position > self._capabilities.max_position:
            raise Refused("low_limit is above high_limit")

    @property
    def capabilities(self) -> Capabilities:
        return self._capabilities

    def quantise(self, profile: Profile) -> Profile:
        return Profile(
            _units(profile.steps_per_s, STEPS_PER_S) * STEPS_PER_S,
            _units(profile.steps_per_s2, STEPS_PER_S2) * STEPS_PER_S2,
        )

    async def connect(self, kept: bool) -> None:
        self.forget_rates()
        powered = await self._servo.connect(restarted=not kept)
        for name, register in MOTOR_REGISTERS.items():
            if name in self.settings:
                await register.write(self._board, self.settings[name])
            elif name in NEEDED:
                self._take_note(name, await register.read(self._board))
        if self._enabled is None:
            # A marked board whose servo is off was disabled on purpose, under an earlier process.
            self._enabled = powered or not kept
        if self._enabled and not powered:
            await self._servo.hold()

    async def release(self) -> None:
        if self._servo.unregulated:
            await self._servo.let_go()

    def forget_rates(self) -> None:
        self._rates.clear()

    async def status(self) -> AxisStatus:
        status = await self._servo.status(only_if_done=False)
        assert status
        return status

    async def status_if_done(self) -> AxisStatus | None:
        return await self._servo.status(only_if_done=True)

    async def move(self, target: int, profile: Profile) -> None:
        low, high = self._capabilities.min_position, self._capabilities.max_position
        if not low <= target <= high:
            raise Refused(f"{target} is outside the board's range, {low}..{high}")
        await self._servo.require_rest()
        profile = await self._load(profile, Command.SV, Command.SA)
        start = self._servo.position
        distance = 0 if start is None else target - start
        motion = Motion(target, (distance > 0) - (distance < 0), profile.steps_per_s)
        await self._servo.start(Command.MA, target, motion, travel_time_s(distance, profile))

    async def home(self, direction: int, profile: Profile) -> None:
        mode = Calibration[str(self.settings["home_mode"]).upper()]
        side, switch = ("high", HIGH) if direction > 0 else ("low", LOW)
        if mode is not Calibration.INDEX and not self._servo.heeded_switches & switch:
            raise Refused(f"home_mode needs the {side} switch, which limit_switches leaves out")
        await self._servo.require_rest()
        profile = await self._load(profile, Command.SCV, Command.SCA)
        # Time enough for the slowest leg to get up to speed and leave the in-position window.
        slowest = profile.steps_per_s / (1 if mode is Calibration.INDEX else CREEP)
        still_s = (
            profile.steps_per_s / profile.steps_per_s2 + 2 * (self._servo.window + 1) / slowest
        )
        motion = Motion(steps_per_s=profile.steps_per_s, home_still_s=still_s)
        await self._servo.start(Command.CA, mode + (direction > 0), motion, math.inf)

    async def stop(self) -> None:
        await self._servo.stop()

    async def set_position(self, position: int) -> None:
        if abs(position) > MAX_POSITION:
            raise Refused(f"{position} is outside the counter's range, ±{MAX_POSITION}")
        await self._servo.set_position(position)

    async def enable(self, on: bool) -> None:
        self._enabled = on
        await (self._servo.hold() if on else self._servo.let_go())

    async def read(self, name: str) -> Value:
        require_reachable(MOTOR_REGISTERS, name, self._over_can)
        if name in MOTOR_REGISTERS:
            return await MOTOR_REGISTERS[name].read(self._board)
        return self.settings[name]

    async def write(self, name: str, value: Value) -> None:
        require_reachable(MOTOR_REGISTERS, name, self._over_can)
        limits = {"low_limit": self._capabilities.min_position}
        limits |= {"high_limit": self._capabilities.max_position}
        if name in limits:
            limits[name] = int(value)
            if limits["low_limit"] > limits["high_limit"]:
                raise Refused("low_limit would be above high_limit")
        if name in MOTOR_REGISTERS:
            await MOTOR_REGISTERS[name].write(self._board, value)
            self._take_note(name, value)

    def _take_note(self, name: str, value: Value) -> None:
        servo, able = self._servo, self._capabilities
        match name:
            case "in_position_window":
                servo.window = int(value)
                able = replace(able, tolerance_steps=servo.window)
            case "in_position_time":
                servo.dwell_s = int(value) / 1000
                able = replace(able, settle_s=servo.dwell_s)
            case "limit_switches":
                servo.heeded_switches = SIDES.index(value)
            case "low_limit":
                able = replace(able, min_position=max(int(value), -MAX_POSITION))
            case "high_limit":
                able = replace(able, max_position=min(int(value), MAX_POSITION))
            case "pwm":
                servo.unregulated = bool(value)
        self._capabilities = able

    async def _load(self, profile: Profile, speed: Command, ramp: Command) -> Profile:
        """Give the board whichever of the two it does not have."""
        for command, units in (
            (speed, _units(profile.steps_per_s, STEPS_PER_S)),
            (ramp, _units(profile.steps_per_s2, STEPS_PER_S2)),
        ):
            if self._rates.get(command) != units:
                self._rates.pop(command, None)
                await self._board.write(command, units)
                self._rates[command] = units
        return self.quantise(profile)
