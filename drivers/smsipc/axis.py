"""One motor of an SMSIPC card."""

import asyncio
from functools import lru_cache

from drivers.contract import Axis, AxisStatus, Capabilities, Profile, Refused, Settings, Value
from drivers.smsipc import parameters
from drivers.smsipc.alarms import fault_words
from drivers.smsipc.card import Card
from drivers.smsipc.channel import Channel
from drivers.smsipc.marker import TOP_COUNT
from drivers.smsipc.motion import Motion, Sample
from drivers.smsipc.protocol import MICROSTEPS, VALUES, Firmware, Read, Status, Write
from drivers.smsipc.speeds import DEFAULT_PRESCALER, MAX_SPEED_CODE, Codes, choose_codes


class SmsipcAxis(Axis):
    parameters = parameters.AXIS

    def __init__(self, card: Card, channel: Channel, settings: Settings) -> None:
        super().__init__(settings)
        self._card = card
        self.channel = channel
        self.motion = Motion(card, channel)
        self.motion.stall_below = int(self.settings["stall_below"])
        self.lock = asyncio.Lock()  # held for all but a stop, so that the card can be had alone
        self._powered = True
        self._codes: dict[Write, int] = {}  # what the card is known to have
        self._microsteps = int(self.settings.get("microsteps", 1))
        self._minimum, self.maximum = self._limits_given(self.settings, 0, TOP_COUNT)

    @property
    def capabilities(self) -> Capabilities:
        origin, enable = self._card.origin, self._card.firmware >= Firmware.POWER_SWITCH
        low, high = self._minimum - origin, self.maximum - origin
        return _capabilities(low, high, self._prescalers, enable, self._microsteps)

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
            await self.motion.counter_at_rest()
            codes = self._codes_for(profile)
            if self._card.has_prescaler:
                await self._ensure(Write.PRESCALER, codes.prescaler)
            await self._ensure(Write.SPEED, codes.speed)
            await self._ensure(Write.RAMP, codes.ramp)
            await self.motion.start(target + self._card.origin, codes.steps_per_s)

    async def stop(self) -> None:
        await self.motion.halt()

    async def set_position(self, position: int) -> None:
        async with self.lock:
            await self.motion.set_counter(self._count("position", position))

    async def enable(self, on: bool) -> None:
        async with self.lock:
            if not self.capabilities.enable:
                raise Refused(f"firmware {self._card.firmware} cannot switch its power stages")
            if not on:
                self._powered = False
                await self.motion.halt()  # or the counter would run on without the motor
            await self.channel.insist(Write.POWER_ON if on else Write.POWER_OFF)
            self._powered = on

    async def read(self, name: str) -> Value:
        match name:
            case "prescaler" | "stall_below":
                return self.settings[name]
            case "microsteps":
                return await self._read_microsteps()
            case "card_min":
                return await self.channel.value(Read.MINIMUM) - self._card.origin
            case "card_max" if self._hosts_marker:
                return self.maximum - self._card.origin
            case "card_max":
                return min(await self.channel.value(Read.MAXIMUM), TOP_COUNT) - self._card.origin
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
        self.motion.forget()

    async def configure(self, found_maximum: int) -> None:
        """Apply the settings, and learn those that are left as the card has them."""
        self._require_prescaler(int(self.settings["prescaler"]))
        found = await self.channel.value(Read.MINIMUM), min(found_maximum, TOP_COUNT)
        wanted = self._limits_given(self.settings, *found)
        self._minimum, self.maximum = found
        await self._set_limits(*wanted)
        self._microsteps = await self._read_microsteps()
        if (microsteps := int(self.settings.get("microsteps", 0))) not in (0, self._microsteps):
            if await self.channel.value(Read.STATUS) & Status.MOVING:
                raise Refused("microsteps cannot be set until the motor has stopped")
            await self._write_at_rest("microsteps", microsteps)
        await self.apply_power()

    async def apply_power(self) -> None:
        """The power stage cannot be read, so the only way to know its state is to set it."""
        if self.capabilities.enable:
            await self.channel.insist(Write.POWER_ON if self._powered else Write.POWER_OFF)

    @property
    def _hosts_marker(self) -> bool:
        return self._card.marker.host is self.channel

    @property
    def _prescalers(self) -> range:
        fixed = int(self.settings["prescaler"]) if self._card.has_prescaler else DEFAULT_PRESCALER
        return range(fixed, fixed + 1) if fixed else VALUES[Write.PRESCALER]

    def _codes_for(self, profile: Profile) -> Codes:
        max_ramp_code = 30 if self._card.firmware >= Firmware.FAST_RAMPS else 15
        return choose_codes(profile, self._prescalers, max_ramp_code)

    async def _ensure(self, function: Write, code: int) -> None:
        if self._codes.get(function) != code:
            self._codes.pop(function, None)
            await self.channel.set(function, code)
            self._codes[function] = code

    async def _read_microsteps(self) -> int:
        code = await self.channel.value(Read.MICROSTEPS)
        if code >= len(MICROSTEPS):
            raise Refused(f"the card reports the unknown microstep code {code}")
        return MICROSTEPS[code]

    async def _write_at_rest(self, name: str, value: int) -> None:
        if name == "microsteps":
            await self.channel.set(Write.MICROSTEPS, MICROSTEPS.index(value), check=True)
            self._microsteps = value
            self.forget()
        elif name == "user_value":
            if await self.channel.value(Read.USER_VALUE) != value:
                await self.channel.set(Write.USER_VALUE, value, check=True)
        else:
            await self._set_limits(*self._limits_given({name: value}, self._minimum, self.maximum))

    async def _set_limits(self, minimum: int, maximum: int) -> None:
        """In an order in which the two never cross or meet."""
        writes = [(Write.MINIMUM, minimum)] if minimum != self._minimum else []
        if maximum != self.maximum and not self._hosts_marker:
            writes.insert(0 if maximum > self.maximum else 1, (Write.MAXIMUM, maximum))
        for function, count in writes:
            await self.channel.set(function, count, check=True)
        self._minimum, self.maximum = minimum, maximum

    def _limits_given(self, settings: Settings, minimum: int, maximum: int) -> tuple[int, int]:
        if not settings.keys() & {"card_min", "card_max"}:
            return minimum, maximum
        origin = self._card.origin
        low = int(settings.get("card_min", minimum - origin))
        high = int(settings.get("card_max", maximum - origin))
        limits = self._count("card_min", low), self._count("card_max", high)
        if low >= high:
            raise Refused(f"card_min ({low}) must be below card_max ({high})")
        return limits

    def _count(self, name: str, position: int) -> int:
        origin = self._card.origin
        if not 0 <= position + origin <= TOP_COUNT:
            raise Refused(
                f"{name} {position} is outside the counter's {-origin}..{TOP_COUNT - origin} steps"
            )
        return position + origin

    def _require_prescaler(self, prescaler: int) -> None:
        if not self._card.has_prescaler and prescaler not in (0, DEFAULT_PRESCALER):
            raise Refused(f"prescaler: firmware {self._card.firmware} has none; leave it at 0")

    def _require_reachable(self, target: int) -> None:
        low, high = self._minimum - self._card.origin, self.maximum - self._card.origin
        if low >= high:
            raise Refused("with equal limits the card ignores directions: set card_min, card_max")
        if not low <= target <= high:
            raise Refused(f"{target} is outside the card's limits of {low}..{high} steps")
        if not self._powered:
            raise Refused("the power stage is off")

    def _describe(self, sample: Sample) -> AxisStatus:
        fault, note = fault_words(sample.status, self._powered), ""
        if sample.hit_limit and not fault:
            fault = "a card limit ended the move: check CardMin and CardMax, and move again"
        if self._card.marker.in_eeprom:
            note = "the card's EEPROM holds a restart marker: write 1 to its Store"
        elif not self._minimum < sample.counter < self.maximum:
            note = f"at the card's {'lower' if sample.counter <= self._minimum else 'upper'} limit"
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
        )


@lru_cache(maxsize=256)  # asked for several times at every poll
def _capabilities(
    low: int, high: int, prescalers: range, enable: bool, microsteps: int
) -> Capabilities:
    return Capabilities(
        min_position=low,
        max_position=high,
        min_steps_per_s=Codes(prescalers[-1]).steps_per_s,
        max_steps_per_s=Codes(prescalers[0], MAX_SPEED_CODE).steps_per_s,
        enable=enable,
        zero_at_power_on=False,
        microsteps=microsteps,
    )
