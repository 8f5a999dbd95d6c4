"""One SM32 motor's motion and status."""

import asyncio
import math
from dataclasses import dataclass

from drivers.clock import now
from drivers.contract import AxisStatus, CommError, Profile, Refused, Settings
from drivers.links.link import ATTEMPTS, Priority, urgency
from drivers.polling.prediction import travel_time_s
from drivers.sm32.axis_settings import DOUBT, FACTORY, KEPT_OFF, ConfiguredAxis
from drivers.sm32.card import Motor
from drivers.sm32.evidence import LAST_HZ, MARKED, SIGN_OF_USE, keep
from drivers.sm32.mailbox import QUICKEST_S, Sample
from drivers.sm32.protocol import Command, Error, Mode, State, describe_errors

AUDIT_EVERY_S = 2.0
ERRORS_EVERY_S = 0.9
BRIEF_S = 0.005  # a move this short is waited out, so that one read shows its start and its end
RETARGET_WRITES = 3
SAFE_HZ = 100  # the lowest corner frequency: below it a motor follows any stop
SWITCH_LATCH_S = 0.0001
DROPPED = "the motor was switched off, and not by the IOC"
KILLED = "the motor would not stop, and was switched off"
NO_VOLTAGE = "the motor voltage is still 0: set Voltage"
WRONG_SWITCH = "the search met the switch of the other direction: check SwitchMode"
NO_POLARITY = "with a switch mode of 100 or more, set NormallyClosed to say how the switches act"


@dataclass
class _Run:
    """Motion that we have started, and not yet seen to its end."""

    state: State
    direction: int
    target: int | None = None
    hz: int = 0
    hz_per_ms: int = 0
    origin: int = 0
    watchdog_trips: int = 0  # of the card, before the start
    left_switch: bool = False  # the one behind it has been seen released
    ask_after_s: float = 0.0
    stopped: bool = False  # on request
    halted: bool = False  # the card has taken a Break, so it cannot go on


class Sm32Axis(ConfiguredAxis):
    def __init__(self, settings: Settings, motor: Motor) -> None:
        super().__init__(settings, motor)
        self._run: _Run | None = None
        self._last = Sample(0, 0.0)
        self._homed = False
        self._jolt = self._cut_short = ""
        self._audited_at = self._moved_at = -math.inf

    async def configure(self, kept: bool, restarted: bool) -> None:
        self._run, self._homed, self._moved_at = None, False, -math.inf
        await super().configure(kept, restarted)

    async def doubt_restart(self, status: AxisStatus) -> str:
        sign = self.memo.get(SIGN_OF_USE)
        if sign and self.memo.get(MARKED):  # even a count that agrees may do so by chance
            self.distrust(f"another program has used the card ({sign}), maybe after a restart")
        if status.position:
            return "which is not the zero that a restart leaves"
        return f"but {sign}, which a restart does not explain" if sign else ""

    async def confirm_configuration(self) -> None:
        """A restart between `connect` and `mark` would be vouched for by the new marker."""
        motor, was_powered = self.motor, self.motor.powered
        registers = self._wanted(self.settings) | {c: self._held[c] for c in FACTORY}
        await motor.read_power()
        if (
            motor.powered < was_powered
            or not all([await motor.holds(*register) for register in registers.items()])
            or (self._rest and await motor.read(Command.POSITION) == 0)
        ):
            self.card.lose()

    async def status(self) -> AxisStatus:
        return await self._status(await self._state())

    async def status_if_done(self) -> AxisStatus | None:
        state = await self._state()
        return None if state else await self._status(state)

    async def move(self, target: int, profile: Profile) -> None:
        self._require_in_range(target)
        run = self._run
        if run and run.state is State.POSITIONING and not (run.stopped or run.halted):
            # State cannot show that a second Go was taken, but an absolute one can be repeated.
            self._last, writes = await self.motor.sample(Command.POSITION), RETARGET_WRITES
        else:
            await self._settle()
            writes = 1
        hz, hz_per_ms = self._in_full_steps(profile)
        direction = (target > self._last.value) - (target < self._last.value)
        run = _Run(State.POSITIONING, direction, target, hz, hz_per_ms)
        travel_s = travel_time_s(target - self._last.value, self.quantise(profile))
        if travel_s < BRIEF_S:
            run.ask_after_s = travel_s + QUICKEST_S / 2
        await self._start(run, Command.GO, target, {Command.A: hz_per_ms, Command.F: hz}, writes)

    async def jog(self, direction: int, profile: Profile) -> None:
        await self._settle()
        hz, hz_per_ms = self._in_full_steps(profile)
        run = _Run(State.RUNNING, direction, None, hz, hz_per_ms)
        await self._start(run, Command.F, direction * hz, {Command.A: hz_per_ms})

    async def home(self, direction: int, profile: Profile) -> None:
        if not self._switch_mode.switch(direction):
            raise Refused("homing needs a limit switch in that direction: set SwitchMode")
        await self._settle()
        hz, _ = self._in_full_steps(profile)
        run = _Run(State.HOMING, direction, None, hz, self._held[Command.AMAX])
        run.left_switch = -direction not in await self._active_switches()
        await self._start(run, Command.GO_HOME, direction * hz, {})
        if not self.card.reads_abort_homing:
            # The manual has any command but State abort the search. See whether a read does.
            await self.motor.read(Command.POSITION)
            if await self.motor.read(Command.STATE) != State.HOMING:
                self.card.reads_abort_homing = True
                await self.home(direction, profile)

    async def stop(self) -> None:
        run, self._rest = self._run, None
        if run:
            run.stopped = True
        with urgency(Priority.STOP):
            await self.motor.halt()
        if run:
            run.halted = True

    async def kill(self) -> None:
        if self._run:
            self._run.stopped = True
        self._rest = None
        with urgency(Priority.STOP):
            if await self.motor.kill():
                self.distrust(KILLED)
                await keep(self.memo, KEPT_OFF, KILLED)

    async def enable(self, on: bool) -> None:
        if self._run and not on:
            self._run.stopped = True
        self.card.require_no_loss()
        async with self.card.switching:
            await (self.motor.switch_on() if on else self.motor.switch_off())
            self.settings["power"] = self.power_choice = on
        self.memo.note(KEPT_OFF, None)

    async def set_position(self, position: int) -> None:
        self._require_in_range(position)
        self.card.require_no_loss()
        await self.motor.require_rest()
        if self._run:
            await self.status()
        self._rest = None
        await self.motor.assign(Command.POSITION, position)
        await self.motor.check_marker()
        self._rest, self._last = position, Sample(position, now())
        self._moved_at = -math.inf
        self._forget_reasons()

    def forget_position(self) -> None:
        self._rest, self._audited_at = None, -math.inf

    def _forget_reasons(self) -> None:
        self._jolt = self._cut_short = ""
        self.memo.note(DOUBT, None)

    def _require_in_range(self, position: int) -> None:
        if abs(position) > (reach := self.capabilities.max_position):
            raise Refused(f"{position} is beyond the counter's range of ±{reach}")

    async def _settle(self) -> None:
        """Be at rest, at a known count. After a status that saw that, this costs nothing."""
        self.card.require_no_loss()
        if self._rest is None:
            if self._run:
                self._run.stopped = True
            await self.motor.come_to_rest()
            self._last = await self.motor.sample(Command.POSITION)

    async def _start(
        self, run: _Run, command: Command, value: int, ramp: dict[Command, int], writes: int = 1
    ) -> None:
        """Send a command that is harmless to repeat, until the motor is seen to obey."""
        motor, origin = self.motor, self._last.value
        mode = Mode.POSITION if run.state is State.POSITIONING else Mode.VELOCITY
        for _ in range(ATTEMPTS):
            await self.make_ready()
            await motor.set_ramp(mode, ramp)
            self._run, self._rest, self._homed = run, None, False
            run.origin, run.watchdog_trips = origin, self.card.watchdog_trips
            self._forget_reasons()
            if not self.card.watchdog_ms:
                self.memo.note(LAST_HZ, ramp.get(Command.F, 0))
            motor.hurried, motor.homing = True, run.state is State.HOMING
            for _ in range(writes):
                await motor.write(command, value)
            await asyncio.sleep(run.ask_after_s)
            state = await motor.read(Command.STATE)
            if state == run.state or (motor.homing and state != State.REST):
                return
            motor.homing = False
            self._last = await motor.sample(Command.POSITION)
            position = self._last.value
            if state == State.REST and position == run.target:
                self._rest = position
                return
            if state == State.BRAKING or (position != origin and writes == 1):
                await motor.check_marker()
                return  # it has set off, and met a switch or an error
            await self._audit()
            if run.state is not State.HOMING and run.direction in await self._active_switches():
                await self.stop()
                raise Refused("the limit switch in that direction is active")
            motor.mode = None
        await self.stop()
        raise CommError(f"motor {motor.channel + 1} ignores {command.label}")

    async def make_ready(self) -> None:
        card = self.card
        card.require_no_loss()
        if card.halted or not self.motor.powered:
            await self._audit()
        if refusal := self._fault or ("" if self._held[Command.U] else NO_VOLTAGE):
            raise Refused(refusal)
        if not self.motor.powered:
            raise Refused("the motor is switched off")
        if card.halted:
            await card.clear_errors()

    async def _state(self) -> int | None:
        """None stands for a motor that was at rest, and has been given no reason to move."""
        self.card.require_no_loss()
        return await self.motor.read(Command.STATE) if self._rest is None else None

    async def _status(self, state: int | None) -> AxisStatus:
        motor, card, run = self.motor, self.card, self._run
        # Whether State still says so while the motor turns round at the switch is unknown.
        searching = run is not None and run.state is State.HOMING and not run.halted
        motor.homing = state == State.HOMING or (searching and bool(state))
        if motor.homing and card.reads_abort_homing:
            note = "this card cannot tell the position during a home search"
            return AxisStatus(self._last.value, True, self._last.time, note=note)
        moving = bool(state)
        just_arrived = run and state is None and now() - self._last.time < 2 * BRIEF_S
        sample = self._last if just_arrived else await motor.sample(Command.POSITION)
        expected = run.target if run and state is not None else self._rest
        surprise = not moving and sample.value != expected
        if surprise and state is None:
            self._rest, self._homed = None, False
            return await self.status()

        if moving or (run and sample.value != run.origin):
            self._moved_at = sample.time
        if surprise or now() - self._audited_at > AUDIT_EVERY_S:
            await self._audit(0 if surprise else ERRORS_EVERY_S)
        else:
            if moving or not run:
                await card.read_errors(ERRORS_EVERY_S)
            # A restart zeroes the counter and switches the motor off, so no other count follows.
            if sample.value == 0:
                await motor.check_marker()
        active = await self._active_switches()

        if run and not run.halted:
            held = run.direction in active and state == run.state and not searching
            if searching and run.left_switch and active == [-run.direction]:
                self._cut_short, run.stopped, held = WRONG_SWITCH, True, True
            run.left_switch |= -run.direction not in active
            if surprise or held:
                await motor.halt()  # or the card might go on when the switch lets go
                run.halted = True
                return await self.status()
        if card.errors & Error.SUPPLY and self._moved_at > card.supplied_at:
            self.distrust("the supply may have failed while the motor ran")
        if not moving:
            if run and sample.value != run.target:
                self._explain_end(run, sample.value)
            if run and run.state is State.HOMING:
                self._homed = await self._found_home(run, sample.value, active)
            self._run, self._rest, motor.hurried = None, sample.value, False
        self._last = sample
        return AxisStatus(
            sample.value,
            moving,
            sample.time,
            high_switch=1 in active,
            low_switch=-1 in active,
            homed=self._homed,
            enabled=motor.powered,
            fault=self._fault,
            note=self._note,
            doubt=str(self.memo.get(DOUBT) or ""),
            jolt=self._jolt,
            cut_short=self._cut_short,
        )

    def _explain_end(self, run: _Run, position: int) -> None:
        """Of motion that has been braked, rather than come to a target."""
        if self.card.watchdog_trips != run.watchdog_trips:
            self._cut_short = f"{describe_errors(Error.WATCHDOG)}, as the IOC had fallen silent"
        if position == run.origin:
            return
        if self.memo.get(KEPT_OFF):
            self.distrust("the motor was switched off while it ran")
        braking = self._held[Command.AMAX]
        if braking > run.hz_per_ms and run.hz > SAFE_HZ and "max_acceleration" not in self.settings:
            self._jolt = (
                f"it was braked at {braking} Hz/ms, not {run.hz_per_ms}: "
                "set MaxAcceleration to what the motor can follow"
            )

    async def _audit(self, errors_if_older_s: float = 0.0) -> None:
        await self.card.read_errors(errors_if_older_s)
        await self.motor.read_power()
        dropped = self._to_be_on and not self.motor.powered
        await self.motor.check_marker()
        if dropped and self.motor.marked:
            self.memo.note(KEPT_OFF, DROPPED)
        self._audited_at = now()

    async def _active_switches(self) -> list[int]:
        mode = self._switch_mode
        if not mode.in_use or self._polarity_unknown:
            return []
        levels = await self.motor.read(Command.SWITCHES)
        closed = mode.has_option and bool(self.settings["normally_closed"])
        return [direction for direction in (1, -1) if mode.active(direction, levels, closed)]

    async def _found_home(self, run: _Run, position: int, active: list[int]) -> bool:
        """The card does not say. A good search ends just off a switch that has just let go."""
        if self._cut_short:
            return False
        if run.stopped or self.card.halted or not self.motor.powered or run.direction in active:
            return False
        braking_full_steps = run.hz**2 / (2000 * self._held[Command.AMAX])
        clearance = (await self.motor.read(Command.SWI_POS) - position) * run.direction
        latch_full_steps = run.hz * SWITCH_LATCH_S
        return -latch_full_steps <= clearance / self._microsteps <= braking_full_steps + 2

    @property
    def _polarity_unknown(self) -> bool:
        return self._switch_mode.has_option and "normally_closed" not in self.settings

    @property
    def _fault(self) -> str:
        if fault := self.card.fault or (NO_POLARITY if self._polarity_unknown else ""):
            return fault
        reason = self.memo.get(KEPT_OFF)
        return f"{reason}: it stays off until CNEN is written" if reason else ""

    @property
    def _note(self) -> str:
        card, notes = self.card, [] if self._held[Command.U] else [NO_VOLTAGE]
        if card.errors:
            concern = Error.CURRENT_LIMIT | Error.OVERCURRENT_0 << self.motor.channel
            concern |= 0 if card.fault else Error.WATCHDOG
            notes.append(describe_errors(card.errors & concern))
        return "; ".join(filter(None, notes))
