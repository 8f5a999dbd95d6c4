"""The board's one motor, as the contract sees it."""

import asyncio
from contextlib import suppress
from dataclasses import replace

from drivers.contract import Axis, AxisStatus, Capabilities, Profile, Refused, Settings, Value
from drivers.slcan.board import Board
from drivers.slcan.heritage import LIMITS, Heritage
from drivers.slcan.monitor import Monitor
from drivers.slcan.motion import Motion, Search, sign
from drivers.slcan.parameters import (
    MOTOR_REGISTERS,
    SIDES,
    SUPERVISION_PARAMETERS,
    offered,
    require_reachable,
)
from drivers.slcan.protocol import (
    CREEP,
    HIGH,
    LONGEST_MOVE,
    LOW,
    MAX_POSITION,
    MAX_RATE,
    STEPS_PER_S,
    STEPS_PER_S2,
    Calibration,
    Command,
    Status,
)
from drivers.slcan.servo import Servo
from drivers.slcan.switch_watch import BOTH_ACTIVE, SwitchWatch

# What the driver must know, and so reads from the board if it is not configured.
NEEDED = ("in_position_window", "in_position_time", "limit_switches")
LEG_PAUSE_S = 0.1  # for a search to turn round in
# The way back for a stage that gave while its counter was being set.
RETURN_S, RETURN_POLL_S, FARTHEST_RETURN = 0.25, 0.02, 2000
TOO_GENTLE = (
    f"the board may be unable to leave its switch below {CREEP * STEPS_PER_S:g} steps/s "
    f"or {CREEP * STEPS_PER_S2:g} steps/s²"
)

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
    counter_range=(-MAX_POSITION, MAX_POSITION),
    longest_move=LONGEST_MOVE,
)


def _units(rate: float, unit: float) -> int:
    return max(1, round(min(rate / unit, MAX_RATE)))


class SlcanAxis(Axis):
    parameters = offered(SUPERVISION_PARAMETERS, MOTOR_REGISTERS, over_can=False)

    def __init__(self, board: Board, settings: Settings, over_can: bool) -> None:
        super().__init__(settings)
        self.parameters = offered(SUPERVISION_PARAMETERS, MOTOR_REGISTERS, over_can)
        self._board, self._over_can = board, over_can
        self._servo = Servo(board, self)
        self._monitor = Monitor(board, self._servo, self)
        self._heritage = Heritage(board, self)
        self._capabilities = CAPABILITIES
        self._rates: dict[Command, int] = {}  # what the board has
        self._narrower: dict[str, int] = {}  # limits that were found and kept, against the settings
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
        await self._servo.take_stock(restarted=not kept)
        await self._heritage.keep(restarted=not kept)
        await self._apply_limits()
        for name, register in MOTOR_REGISTERS.items():
            if name in self.settings and name not in LIMITS:
                await register.write(self._board, self.settings[name])
            elif name in NEEDED:
                self._take_note(name, await register.read(self._board))
        await self._servo.start_up(restarted=not kept)

    async def doubt_restart(self, status: AxisStatus) -> str:
        use = self._board.sign_of_use
        return await super().doubt_restart(status) or (use and f"and since power-on {use}")

    async def release(self) -> None:
        if self._servo.open_loop.driving:
            await self._servo.let_go()

    def forget_rates(self) -> None:
        self._rates.clear()

    async def status(self) -> AxisStatus:
        status = await self._monitor.status(only_if_done=False)
        assert status
        return self._with_limits(status)

    async def status_if_done(self) -> AxisStatus | None:
        status = await self._monitor.status(only_if_done=True)
        return status and self._with_limits(status)

    async def move(self, target: int, profile: Profile) -> None:
        low, high = self._capabilities.min_position, self._capabilities.max_position
        if not low <= target <= high:
            raise Refused(f"{target} is outside the board's range, {low}..{high}")
        await self._servo.require_rest()
        start = self._servo.position
        distance = 0 if start is None else target - start
        if abs(distance) > MAX_POSITION:
            raise Refused(f"a move of {abs(distance)} steps is longer than {LONGEST_MOVE}")
        profile = await self._load(profile, Command.SV, Command.SA)
        self._hint("")
        motion = Motion(target, sign(distance), profile.steps_per_s)
        await self._servo.start(Command.MA, target, motion)

    async def home(self, direction: int, profile: Profile) -> None:
        mode = Calibration[str(self.settings["home_mode"]).upper()]
        side, switch = ("high", HIGH) if direction > 0 else ("low", LOW)
        if mode is not Calibration.INDEX and not self._servo.heeded_switches & switch:
            raise Refused(f"home_mode needs the {side} switch, which limit_switches leaves out")
        await self._servo.require_rest()
        profile = await self._load(profile, Command.SCV, Command.SCA)
        slowest, still_s = profile.steps_per_s, profile.steps_per_s / profile.steps_per_s2
        self._hint("")
        if mode is not Calibration.INDEX:
            # The board may take whole sixteenths of its units.
            speed, ramp = self._rates[Command.SCV], self._rates[Command.SCA]
            slowest = (speed // CREEP or speed / CREEP) * STEPS_PER_S
            still_s += LEG_PAUSE_S
            self._hint(TOO_GENTLE if min(speed, ramp) < CREEP else "")
        # Time enough for the slowest leg to get up to speed, and further than dither goes.
        still_s += 2.5 * (self._servo.window + 1) / slowest
        flags = await self._servo.checked_flags()
        if (switches := flags & self._servo.heeded_switches) == LOW | HIGH:
            raise Refused(BOTH_ACTIVE)
        watch = SwitchWatch(switch, profile, switches, self._servo.position or 0)
        search = Search(mode + (direction > 0), mode is not Calibration.INDEX, watch)
        search.unvouched = bool(flags & Status.CALIBRATED)
        motion = Motion(steps_per_s=profile.steps_per_s, home_still_s=still_s, search=search)
        await self._servo.start(Command.CA, search.mode, motion)

    async def stop(self) -> None:
        await self._servo.stop()

    async def kill(self) -> None:
        await self._servo.kill()

    async def set_position(self, position: int) -> None:
        if abs(position) > MAX_POSITION:
            raise Refused(f"{position} is outside the counter's range, ±{MAX_POSITION}")
        position, given = await self._servo.set_position(position)
        if 0 < abs(given) <= FARTHEST_RETURN:
            speed = max(abs(given) / RETURN_S, CREEP * STEPS_PER_S)
            with suppress(Refused):  # it then stays where it is, with a true count
                await self.move(position, Profile(speed, 10 * speed))
                while (await self.status()).moving:
                    await asyncio.sleep(RETURN_POLL_S)

    async def enable(self, on: bool) -> None:
        self.power_choice = on
        await (self._servo.enable() if on else self._servo.let_go())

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
            await self._write_limit(name, int(value))
            self._heritage.forget(name)
        elif name == "pwm":
            await self._servo.drive(int(value))
        elif name in MOTOR_REGISTERS:
            await MOTOR_REGISTERS[name].write(self._board, value)
            self._take_note(name, value)

    async def _apply_limits(self) -> None:
        """The settings may narrow the board's limits, but widen only what they put there."""
        found = {name: int(await MOTOR_REGISTERS[name].read(self._board)) for name in LIMITS}
        wanted = {name: int(self.settings.get(name, found[name])) for name in LIMITS}
        low, high = (
            wanted[name] if found[name] == self.memo.get(name) else pick(wanted[name], found[name])
            for name, pick in zip(LIMITS, (max, min), strict=True)
        )
        for name, limit in zip(LIMITS, (low, high) if low <= high else found.values(), strict=True):
            self._narrower.pop(name, None)
            if limit != found[name]:
                await self._write_limit(name, limit)
            elif limit != wanted[name]:
                self._narrower[name] = limit
            self._take_note(name, limit)

    async def _write_limit(self, name: str, limit: int) -> None:
        await MOTOR_REGISTERS[name].write(self._board, limit)
        self.memo.note(name, limit)
        self._narrower.pop(name, None)
        self._take_note(name, limit)

    def _with_limits(self, status: AxisStatus) -> AxisStatus:
        if status.note or not self._narrower:
            return status
        kept = " and ".join(f"{name} = {limit}" for name, limit in self._narrower.items())
        return replace(status, note=f"The board was found with {kept}, which is not widened")

    def _hint(self, hint: str) -> None:
        if hint != self._capabilities.stuck_hint:
            self._capabilities = replace(self._capabilities, stuck_hint=hint)

    def _take_note(self, name: str, value: Value) -> None:
        servo, able = self._servo, self._capabilities
        match name:
            case "in_position_window":
                able = replace(able, tolerance_steps=int(value))
            case "in_position_time":
                able = replace(able, settle_s=int(value) / 1000)
            case "limit_switches":
                heeded = servo.heeded_switches = SIDES.index(value)
                able = replace(
                    able, has_low_switch=bool(heeded & LOW), has_high_switch=bool(heeded & HIGH)
                )
            case "low_limit":
                able = replace(able, min_position=max(int(value), -MAX_POSITION))
            case "high_limit":
                able = replace(able, max_position=min(int(value), MAX_POSITION))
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
