"""One motor of an SMSIPC card."""

import asyncio
import logging
from contextlib import suppress
from functools import lru_cache

from drivers.contract import Axis, AxisStatus, Capabilities, Profile, Refused, Settings, Value
from drivers.smsipc import parameters, protocol
from drivers.smsipc.card import Card, Custody
from drivers.smsipc.evidence import Registers
from drivers.smsipc.marker import ROOM, has_room
from drivers.smsipc.motion import Motion, Sample
from drivers.smsipc.protocol import MASKABLE, TOP_COUNT, Codes, Firmware, Read, Span, Status, Write

LIMITS = ("card_min", "card_max")  # in the order of a `Span`

log = logging.getLogger("motorioc")


class SmsipcAxis(Axis):
    parameters = parameters.AXIS

    def __init__(self, card: Card, number: int, settings: Settings) -> None:
        super().__init__(settings)
        self._card = card
        self.custody = Custody(card, number)
        self.channel, self._fence = self.custody.channel, self.custody.fence
        ignored = int(self.settings["ignored_bits"])
        if ignored & ~MASKABLE:
            raise Refused(f"ignored_bits: only the bits of 0x{MASKABLE:04X} can be ignored")
        self.motion = Motion(card, self.channel, ignored)
        self.motion.stall_below = int(self.settings["stall_below"])
        self.motion.microsteps = int(self.settings.get("microsteps", 1))
        self.lock = asyncio.Lock()  # held for all but a stop, so that the card can be had alone
        self.objection = "but the card has not been connected"  # to restoring its count
        self._codes: dict[Write, int] = {}  # what the card is known to have
        self._marker_in_doubt = False
        self._lasting = Span()
        self._fence.wanted = self._given(self.settings)

    @property
    def capabilities(self) -> Capabilities:
        enable = self._card.firmware >= Firmware.POWER_SWITCH
        microsteps, origin = self.motion.microsteps, self._card.origin
        return _capabilities(
            self._reach, origin, self._prescalers, enable, microsteps, self._marker_in_doubt
        )

    def quantise(self, profile: Profile) -> Profile:
        codes = self._codes_for(profile)
        return Profile(codes.steps_per_s, codes.steps_per_s2)

    async def status(self) -> AxisStatus:
        async with self.lock:
            return self._describe(await self.motion.sample())

    async def status_if_done(self) -> AxisStatus | None:
        async with self.lock:
            sample = await self.motion.sample_if_done()
            return self._describe(sample) if sample else None

    async def move(self, target: int, profile: Profile) -> None:
        async with self.lock:
            self._card.marker.raise_if_lost()
            self._require_reachable(target)
            count = target + self._card.origin
            await self.motion.counter_at_rest()
            await self._card.marker.make_way(self.custody.number, count)
            codes = self._codes_for(profile)
            await self._ensure_prescaler(codes.prescaler)
            await self._ensure(Write.SPEED, codes.speed)
            await self._ensure(Write.RAMP, codes.ramp)
            await self.custody.evidence.before_move(count)
            self._doubt = ""
            rounding = max(codes.steps_per_s - profile.steps_per_s, 0)
            await self.motion.start(count, codes, profile.start_steps_per_s + rounding)

    async def stop(self) -> None:
        await self.motion.halt()

    async def kill(self) -> None:
        """The stop has no ramp as it is. If the card does not heed it, the current goes."""
        await self.stop()
        if not self.capabilities.enable or not await self.motion.is_counting():
            return
        self._doubt = "it did not stop, so its power stage was switched off while it counted"
        with suppress(Refused):  # before `connect`, the firmware is a guess
            await self.channel.insist(Write.POWER_OFF)
            self.power_choice = False

    async def set_position(self, position: int) -> None:
        async with self.lock:
            count = self._count("position", position)
            await self.motion.set_counter(count)
            self._doubt = ""
            if self._card.marker.armed:
                await self.custody.leave_witness()

    async def doubt_restart(self, status: AxisStatus) -> str:
        if status.position + self._card.origin == self.custody.evidence.boot_count:
            return self.objection
        return self.objection or "which is not the count that the restart left"

    async def enable(self, on: bool) -> None:
        async with self.lock:
            if not self.capabilities.enable:
                raise Refused(f"firmware {self._card.firmware} cannot switch its power stages")
            if not on:
                self.power_choice = False
                await self.motion.halt()  # or the counter would run on without the motor
            await self.channel.insist(Write.POWER_ON if on else Write.POWER_OFF)
            self.power_choice = on

    async def read(self, name: str) -> Value:
        match name:
            case "prescaler" | "stall_below":
                return self.settings[name]
            case "microsteps":
                return await self.custody.read_microsteps()
            case "card_min" | "card_max":
                limit = await self._read_limit(LIMITS.index(name))
                return min(limit, TOP_COUNT) - self._card.origin
            case "counter" | "load":  # these never hold still in a move
                return (await self.channel.read(parameters.REGISTERS[name])).value
        return await self.channel.value(parameters.REGISTERS[name])

    async def write(self, name: str, value: Value) -> None:
        number = int(value)
        if name == "stall_below":
            self.motion.stall_below = number
        elif name == "prescaler":
            self._require_prescaler(number)
        else:
            async with self.lock:
                await self.motion.counter_at_rest(ask=True)
                await self._write_at_rest(name, number)

    def forget(self) -> None:
        self._codes.clear()
        self._card.prescalers.pop(self.channel, None)
        self.motion.forget()

    def plan(self, found: Registers, kept: bool, displaced: bool) -> None:
        """Decide on the limits and microsteps. `displaced`: an old marker hides the upper limit."""
        self._require_prescaler(int(self.settings["prescaler"]))
        own, given, restarted = self._fence.own, self._given(self.settings), not self.objection
        if displaced:
            own = own._replace(high=given.high)
        # Limits that only the RAM held go on protecting the stage after a restart.
        self._lasting = own.narrowed(self._lasting) if restarted or kept else own
        self.custody.want(own, self._lasting.narrowed(given))
        for name, asked, held in zip(LIMITS, given, self._fence.wanted, strict=True):
            if name in self.settings and asked != held:
                log.warning(
                    "0x%02X: %s would widen the card's own limit of %d steps, which stays",
                    *(self.channel.address, name, held - self._card.origin),
                )

        self._marker_in_doubt = not self.custody.evidence.has_witness
        before, configured = self.custody.notes["microsteps"], self.settings.get("microsteps")
        self.motion.microsteps = int(configured or (restarted and before) or found.microsteps)
        if before not in (None, found.microsteps) and not restarted and (kept or not configured):
            self._doubt = f"the microsteps went from {before} to {found.microsteps}"
        if (origin := self.custody.notes["origin"]) not in (None, self._card.origin):
            self._doubt = f"the card's origin was edited from {origin} to {self._card.origin}"
        self.motion.power_on_count = self.custody.evidence.boot_count
        if not kept:
            self.motion.disown()
            self.motion.power_on_count = found.counter

    async def configure(self, found: Registers) -> None:
        if self.motion.microsteps != found.microsteps:
            if await self.channel.value(Read.STATUS) & Status.MOVING:
                raise Refused("microsteps cannot be set until the motor has stopped")
            await self._write_microsteps(self.motion.microsteps)
        if self._powered and not await self.channel.value(Read.STATUS) & self._trips:
            await self.apply_power()

    def note_scale(self) -> None:
        """What a count means."""
        self.custody.notes["origin"] = self._card.origin
        self.custody.notes["microsteps"] = self.motion.microsteps

    async def apply_power(self) -> None:
        """The power stage cannot be read, so the only way to know its state is to set it."""
        if self.capabilities.enable:
            await self.channel.insist(Write.POWER_ON if self._powered else Write.POWER_OFF)

    @property
    def _doubt(self) -> str:
        """In the memo, lest a crash come between noticing and saving it."""
        return self.custody.notes["doubt"] or ""

    @_doubt.setter
    def _doubt(self, doubt: str) -> None:
        self.custody.notes["doubt"] = doubt or None

    @property
    def _powered(self) -> bool:
        return self.power_choice is not False or self._card.firmware < Firmware.POWER_SWITCH

    @property
    def _trips(self) -> int:
        return int(protocol.LATCHING) & ~self.motion.ignored_bits

    @property
    def _reach(self) -> Span:
        """In counts."""
        return self._fence.wanted.within(Span(0, TOP_COUNT))

    @property
    def _prescalers(self) -> range:
        card, usual = self._card, protocol.DEFAULT_PRESCALER
        fixed = int(self.settings["prescaler"]) if card.has_prescaler else usual
        if card.shares_prescaler:  # or a move would change the speed of another under way
            fixed = fixed or usual
        return range(fixed, fixed + 1) if fixed else protocol.VALUES[Write.PRESCALER]

    def _codes_for(self, profile: Profile) -> Codes:
        max_ramp_code = 30 if self._card.firmware >= Firmware.FAST_RAMPS else 15
        return protocol.choose_codes(profile, self._prescalers, max_ramp_code)

    async def _ensure(self, function: Write, code: int) -> None:
        if self._codes.get(function) != code:
            self._codes.pop(function, None)
            await self.channel.set(function, code)
            self._codes[function] = code

    async def _ensure_prescaler(self, code: int) -> None:
        card = self._card
        if card.has_prescaler and card.prescalers.get(self.channel) != code:
            card.prescalers.pop(self.channel, None)
            await self.channel.set(Write.PRESCALER, code)
            await card.note_prescaler(self.channel, code)

    async def _read_limit(self, side: int) -> int:
        limit = await self.channel.value(protocol.LIMIT_READS[side])
        is_marker = self._card.marker.mark == (self.custody.number, side, limit)
        return self._fence.wanted[side] if is_marker else limit

    async def _write_microsteps(self, microsteps: int) -> None:
        await self.custody.write_microsteps(microsteps)
        self.motion.microsteps = microsteps
        self.forget()

    async def _write_at_rest(self, name: str, value: int) -> None:
        if name == "microsteps":
            await self._write_microsteps(value)
            self.note_scale()
        elif name == "user_value":
            if await self.channel.value(Read.USER_VALUE) != value:
                await self.channel.set(Write.USER_VALUE, value, check=True)
        else:
            await self._write_limit(name, value)

    async def _write_limit(self, name: str, position: int) -> None:
        """Whoever asks for a limit beyond the card's own has changed that too."""
        fence, marker, number = self._fence, self._card.marker, self.custody.number
        side, count = LIMITS.index(name), self._count(name, position)
        wanted = fence.wanted.with_side(side, count)
        self._require_ordered(wanted)
        if marker.mark and marker.mark.motor == number and not has_room(wanted):
            raise Refused(f"this motor's limits must stay over {ROOM} steps apart, for the marker")
        await fence.read()
        await marker.check()
        self._lasting = self._lasting.around(wanted)
        self.custody.want(fence.own.around(wanted), wanted)
        await marker.put_up(number)

    def _given(self, settings: Settings) -> Span:
        given = Span()
        for side, name in enumerate(LIMITS):
            if name in settings:
                given = given.with_side(side, self._count(name, int(settings[name])))
        self._require_ordered(given)
        return given

    def _require_ordered(self, span: Span) -> None:
        if span.low >= span.high:
            low, high = (count - self._card.origin for count in span)
            raise Refused(f"card_min ({low}) must be below card_max ({high})")

    def _count(self, name: str, position: int) -> int:
        origin = self._card.origin
        if not 0 <= position + origin <= TOP_COUNT:
            raise Refused(
                f"{name} {position} is outside the counter's {-origin}..{TOP_COUNT - origin} steps"
            )
        return position + origin

    def _require_prescaler(self, prescaler: int) -> None:
        if not self._card.has_prescaler and prescaler not in (0, protocol.DEFAULT_PRESCALER):
            raise Refused(f"prescaler: firmware {self._card.firmware} has none; leave it at 0")

    def _require_reachable(self, target: int) -> None:
        low, high = (count - self._card.origin for count in self._reach)
        if low >= high:
            raise Refused("with equal limits the card ignores directions: set card_min, card_max")
        if not low <= target <= high:
            raise Refused(f"{target} is outside the card's limits of {low}..{high} steps")
        given = self._given(self.settings)
        if not given.low <= target + self._card.origin <= given.high:
            raise Refused(f"card_min..card_max lie outside the card's own {low}..{high} steps")
        if not self._powered:
            raise Refused("the power stage is off")

    def _describe(self, sample: Sample) -> AxisStatus:
        fault, (low, high) = protocol.fault_words(sample.status, self._powered), self._reach
        note = ""
        if self._card.marker.in_eeprom:
            note = "the card's EEPROM holds a restart marker: write 1 to its Store"
        elif not low < sample.counter < high:
            note = f"at the card's {'lower' if sample.counter <= low else 'upper'} limit"
        return AxisStatus(
            position=sample.counter - self._card.origin,
            moving=sample.moving,
            time=sample.time,
            high_switch=Status.HIGH_SWITCH in sample.status,
            low_switch=Status.LOW_SWITCH in sample.status,
            enabled=self._powered,
            stalled=bool(self.motion.stall) and not fault,
            fault=fault or self.motion.stall,
            note=note,
            doubt="" if sample.moving else self._doubt,
            jolt=self.motion.jolt,
            cut_short=self.motion.cut_short,
        )


@lru_cache(maxsize=256)  # asked for several times at every poll
def _capabilities(
    reach: Span, origin: int, prescalers: range, enable: bool, microsteps: int, in_doubt: bool
) -> Capabilities:
    return Capabilities(
        min_position=reach.low - origin,
        max_position=reach.high - origin,
        counter_range=(-origin, TOP_COUNT - origin),
        min_steps_per_s=Codes(prescalers[-1]).steps_per_s,
        max_steps_per_s=Codes(prescalers[0], protocol.MAX_SPEED_CODE).steps_per_s,
        enable=enable,
        zero_at_power_on=False,
        microsteps=microsteps,
        marker_in_doubt=in_doubt,
    )
