"""Start each move exactly once, and find out beyond doubt where it ended.

The only proven way to move is relative, so this keeps the counter of a motor at rest, and never
sends a move again until the card has shown that it did not start.
"""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass, field

from drivers.clock import now
from drivers.errors import CommError, LinkDown, Refused
from drivers.links.link import ATTEMPTS, Priority, urgency
from drivers.smsipc import protocol
from drivers.smsipc.card import Card
from drivers.smsipc.channel import MAX_WRITES, Channel, Reading, describe, rejection
from drivers.smsipc.protocol import LIMITS, SWITCHES, Answer, Codes, Read, Status, Write

START_LAG_S = 0.1  # how long after a start the card may still say that the motor stands
STATUS_EVERY_S = 0.45  # during a move; a counter that stops is looked into at once
STILL_S = 0.3  # the longest that a stopped counter is watched, in case it ramps down after all
RECOUNT_S = 10.0  # at rest, only a restart changes the counter; it is read this often even so
FULL_SPEED = 0.85  # of the nominal one, leaving room for jitter in the sample times
CRAWL_FULL_STEPS_PER_S = 200  # a turn a second: a stepper stops from this within a step
RAMP_MARGIN = 4  # the formula for the ramp is a guess


@dataclass(frozen=True, slots=True)
class Sample:
    status: Status
    counter: int
    time: float
    moving: bool = False


@dataclass
class _Move:
    start: int
    target: int
    codes: Codes
    start_steps_per_s: float
    sent_at: float = field(default_factory=now)
    under_way_by: float = 0.0
    stop_wanted: bool = False
    stopped: bool = False

    def __post_init__(self) -> None:
        self.direction = Status.BACKWARD if self.target < self.start else Status(0)
        self.reached = self.start
        self._last_low: Reading | None = None

    def could_be_at(self, counter: Reading) -> bool:
        low, high = sorted((self.reached, self.target))
        furthest = 2 * self.codes.steps_per_s * (counter.sampled_at - self.sent_at) + 2
        return low <= counter.value <= high and abs(counter.value - self.start) <= furthest

    def speed_at(self, counter: int) -> float:
        """The most that it can have been."""
        ramp_steps = min(abs(counter - self.start), abs(self.target - counter))
        reached = math.sqrt(2 * RAMP_MARGIN * self.codes.steps_per_s2 * ramp_steps)
        return min(reached, self.codes.steps_per_s)

    def stalled(self, counter: Reading, load_is_low: bool) -> bool:
        """The load is low on the ramps too, so it counts only around a stretch at full speed."""
        last, self._last_low = self._last_low, counter if load_is_low else None
        if last is None or not load_is_low:
            return False
        expected_steps = self.codes.steps_per_s * (counter.sampled_at - last.sampled_at)
        return abs(counter.value - last.value) >= FULL_SPEED * expected_steps


class Motion:
    def __init__(self, card: Card, channel: Channel, ignored_bits: int) -> None:
        self._card, self._marker, self._channel = card, card.marker, channel
        self.stall_below = 0
        self.ignored_bits = ignored_bits
        self.microsteps = 1
        self.stall = self.jolt = self.cut_short = ""  # in words, until the next move
        self._unended: _Move | None = None  # unlike the rest, this outlasts a lost link
        self._stopped_stranger = False  # a move that this process did not start
        # Moves near this count could hide a restart, so they do not rely on its silence alone.
        self.power_on_count: int | None = None
        self._status_at = self._settled_at = 0.0
        self.forget()

    def forget(self) -> None:
        self._move: _Move | None = None
        self._rest: Sample | None = None
        self._status: Status | None = None  # the last one believed, or the one to expect
        self._direction: Status | None = None

    def disown(self) -> None:
        """The counter may have nothing to do with the last move."""
        self._unended, self._stopped_stranger = None, False

    async def is_counting(self) -> bool:
        """Whether it says that it moves, and does so, now and a moment later."""
        counts = set()
        for wait_s in (0, STILL_S):
            await asyncio.sleep(wait_s)
            if not await self._channel.value(Read.STATUS) & Status.MOVING:
                return False
            counts.add((await self._channel.read(Read.COUNTER)).value)
        return len(counts) > 1

    async def sample(self) -> Sample:
        return await self._sample_progress() or await self._sample_given(await self._read_status())

    async def sample_if_done(self) -> Sample | None:
        status = await self._read_status()
        if status & Status.MOVING and not self._must_halt(status):
            return None
        return await self._sample_given(status)

    async def counter_at_rest(self, *, ask: bool = False) -> int:
        sample = self._rest if self._rest and not ask else await self.sample()
        if sample.moving:
            raise Refused("the motor is moving")
        return sample.counter

    async def start(self, target: int, codes: Codes, start_steps_per_s: float) -> None:
        start, refusals = await self.counter_at_rest(), list[Answer]()
        if start == target:
            self.stall = ""
            return
        self.stall = self.jolt = self.cut_short = ""
        meaning = describe(self._channel.address, Write.MOVE_BY, abs(target - start))
        for attempt in range(ATTEMPTS):
            await self._face(Status.BACKWARD if target < start else Status(0))
            if attempt or not self._marker.proven:  # a restarted card might go the wrong way
                await self._marker.check()
            await self._recount()
            move = self._move = self._unended = _Move(start, target, codes, start_steps_per_s)
            self._rest, self._status = None, move.direction | Status.MOVING
            answer = await self._send(move)
            if answer is Answer.ACK or await self._has_started(move):
                return
            self._move = self._unended = None
            if answer and isinstance(error := rejection(answer, refusals, meaning), Refused):
                raise error
        raise CommError(f"{meaning}: the motor did not start")

    async def halt(self) -> None:
        move, last, self._status = self._move, self._status, None
        if move:
            move.stop_wanted = True
        with urgency(Priority.STOP):
            if not self._card.identified:  # afterwards nothing would tell whether it was moving
                with suppress(CommError, Refused), urgency(Priority.STOP, attempts=1):
                    last = Status((await self._channel.read(Read.STATUS)).value)
            self._stopped_stranger |= not self._unended and bool(last and last & Status.MOVING)
            await self._channel.insist(Write.STOP)
        if move:
            move.stopped = True

    async def set_counter(self, counter: int) -> None:
        await self.counter_at_rest(ask=True)
        self.forget()
        await self._channel.set(Write.COUNTER, counter, check=True)
        self.stall = self.jolt = self.cut_short = ""
        await self._marker.check()

    async def _recount(self) -> None:
        """A marker that another program has stored outlasts a restart, but the count does not."""
        rest = self._rest
        if rest and self._marker.armed and rest.time < self._marker.gap_at:
            counter = await self._channel.read(Read.COUNTER)
            counter = await self._channel.confirm(counter, expected=counter.value == rest.counter)
            if counter.value != rest.counter:
                raise self._marker.declare_lost()

    async def _face(self, direction: Status) -> None:
        function = Write.BACKWARD if direction else Write.FORWARD
        for _ in range(MAX_WRITES):
            if self._direction == direction:
                return
            self._direction = self._status = None
            if (await self._channel.write(function)).doubts:
                self._direction = Status(await self._channel.value(Read.STATUS) & Status.BACKWARD)
            else:
                self._direction = direction
        if self._direction != direction:
            raise Refused(f"{describe(self._channel.address, function)}: the card ignores it")

    async def _send(self, move: _Move) -> Answer | None:
        """Return the answer, unless there was none or it may well be another's ACK.

        A repeated ACK can at worst hide a move that never began, which the next poll shows.
        """
        distance = abs(move.target - move.start)
        try:
            receipt = await self._channel.write(Write.MOVE_BY, distance, repeatable=False)
        except LinkDown:
            raise
        except CommError:
            return None
        finally:
            move.under_way_by = now() + START_LAG_S
        return None if receipt.answer is Answer.ACK and receipt.after_failure else receipt.answer

    async def _has_started(self, move: _Move) -> bool:
        while True:
            conclusive = now() >= move.under_way_by
            self._status = None
            status = await self._read_status()
            if status & Status.MOVING or _switch_ahead(status):  # a switch may be holding it
                return True
            counter = await self._channel.read(Read.COUNTER)
            if conclusive or counter.value == move.target:
                counter = await self._channel.confirm(counter, expected=not conclusive)
                if conclusive or counter.value == move.target:
                    return counter.value != move.start
            await asyncio.sleep(move.under_way_by - now() + 1e-6)

    async def _read_status(self) -> Status:
        self._marker.raise_if_lost()
        if not self._card.identified:
            await self._card.identify(self._channel)
        reading, last = await self._channel.read(Read.STATUS), self._status
        status = self._decode(reading)
        if status != last:
            arrived = last is not None and status | Status.MOVING == last
            reading = await self._channel.confirm(reading, expected=arrived)
            status = self._status = self._decode(reading)
        self._marker.heard(reading)
        self._status_at = reading.sampled_at
        return status

    def _decode(self, reading: Reading) -> Status:
        return protocol.decode_status(reading.value & ~self.ignored_bits, self._card.firmware)

    def _must_halt(self, status: Status) -> bool:
        move = self._move
        if move and (move.stop_wanted or status & Status.BACKWARD != move.direction):
            return True
        return _switch_ahead(status)

    async def _sample_given(self, status: Status) -> Sample:
        rest = self._rest
        if rest and status == rest.status and self._marker.armed and now() < rest.time + RECOUNT_S:
            return await self._sample_idle(rest)
        if status & Status.MOVING and self._must_halt(status):
            await self.halt()
            status = await self._read_status()
        if status & Status.MOVING:
            return await self._sample_moving(status)
        counter, move = await self._channel.read(Read.COUNTER), self._move
        if move:
            expected = move.direction, move.target
        else:
            expected = (rest.status, rest.counter) if rest else (status, -1)
        if (status, counter.value) == expected:
            counter = await self._channel.confirm(counter)
        if (status, counter.value) != expected:
            return await self._sample_surprise(status, counter)
        self._marker.heard(counter)
        if not move or self._marker.due or self.power_on_count in (move.start, move.target):
            await self._marker.check()
        return self._settle(Sample(status, counter.value, counter.sampled_at))

    async def _sample_progress(self) -> Sample | None:
        """A counter that is still on its way says enough, for a while, and halves the traffic."""
        move, status = self._move, self._status
        if not (move and status and move.reached != move.start and status & Status.MOVING):
            return None
        stale = now() > self._status_at + STATUS_EVERY_S
        if self.stall_below or self._marker.nearly_due or stale:
            return None
        self._marker.raise_if_lost()
        counter = await self._channel.read(Read.COUNTER)
        telling = (move.reached, move.target, self.power_on_count)
        if counter.strays or counter.value in telling or not move.could_be_at(counter):
            return None
        self._marker.heard(counter)
        move.reached = counter.value
        return Sample(status, counter.value, counter.sampled_at, moving=True)

    async def _sample_idle(self, rest: Sample) -> Sample:
        """The counter stands unless the card has restarted. One axis of a round asks for all."""
        marker = self._marker
        if marker.due or marker.read_at <= self._settled_at:
            await marker.check()
        self._settled_at = now()
        return Sample(rest.status, rest.counter, self._status_at)

    async def _sample_surprise(self, status: Status, counter: Reading) -> Sample:
        """The motor stands, but not as or where it should."""
        move = self._move
        cut_short = move is not None and not move.stopped and counter.value != move.target
        if cut_short and move and self._status_at < move.under_way_by:
            return await self._sample_moving(status)
        at_limit = bool(status & LIMITS)
        if cut_short or status & (SWITCHES | LIMITS):
            self._status = None
            if not (status := await self._read_status()) & Status.MOVING:
                await self.halt()  # or the move would resume when the switch releases
                status = await self._read_status()
            if status & Status.MOVING:
                return await self._sample_moving(status)
            counter = await self._channel.read(Read.COUNTER)
        if not await self._has_run_down(counter):
            return await self._sample_moving(status)
        counter = await self._channel.confirm(counter, expected=False)
        await self._marker.check()
        if at_limit and cut_short and not status & SWITCHES:
            self.cut_short = "a card limit ended the move: check CardMin and CardMax"
        await self._weigh_stop(counter.value)
        return self._settle(Sample(status, counter.value, counter.sampled_at))

    async def _has_run_down(self, counter: Reading) -> bool:
        """If a stop has a ramp after all, the status may not show it."""
        move = self._unended
        if move and counter.value not in (move.start, move.target):
            await asyncio.sleep(min(math.sqrt(2 * RAMP_MARGIN / move.codes.steps_per_s2), STILL_S))
        elif self._stopped_stranger:
            await asyncio.sleep(STILL_S)
        else:
            return True
        return (await self._channel.read(Read.COUNTER)).value == counter.value

    async def _weigh_stop(self, counter: int) -> None:
        """A stop has no ramp."""
        if move := self._unended:
            speed, safe_speed = move.speed_at(counter), move.start_steps_per_s
        elif self._stopped_stranger:
            value, has_prescaler = self._channel.value, self._card.has_prescaler
            prescaler = await value(Read.PRESCALER) if has_prescaler else protocol.DEFAULT_PRESCALER
            speed, safe_speed = Codes(prescaler, await value(Read.SPEED)).steps_per_s, 0.0
        else:
            return
        words = f"it stopped from {speed:.0f} steps/s with no ramp, and may have lost steps"
        jolted = speed > max(CRAWL_FULL_STEPS_PER_S * self.microsteps, safe_speed)
        self.jolt = words if jolted else ""

    async def _sample_moving(self, status: Status) -> Sample:
        self._rest, move = None, self._move
        counter, suspect = await self._channel.read(Read.COUNTER), self._marker.nearly_due
        if move:
            for _ in range(counter.strays + 1):
                if move.could_be_at(counter):
                    move.reached = counter.value
                    break
                counter, suspect = await self._channel.read(Read.COUNTER), True
            suspect |= counter.value == self.power_on_count
            if self.power_on_count is not None and self._marker.read_at < move.sent_at:
                # After a restart just before the move, the counts would look right.
                suspect |= abs(self.power_on_count - move.start) <= abs(move.target - move.start)
        if suspect or not move:
            await self._marker.check()
        if move and self.stall_below and not self.stall:
            await self._watch_load(move, counter)
        return Sample(status, counter.value, counter.sampled_at, moving=True)

    async def _watch_load(self, move: _Move, counter: Reading) -> None:
        load = (await self._channel.read(Read.LOAD)).value
        if move.stalled(counter, load < self.stall_below):
            self.stall = (
                f"stalled: the load indicator read {load}, below {self.stall_below}; "
                "steps may be lost. The next move clears this"
            )
            await self.halt()

    def _settle(self, sample: Sample) -> Sample:
        self._move, self._rest, self._settled_at = None, sample, now()
        self.disown()
        if self._direction != sample.status & Status.BACKWARD:
            self._direction = None
        return sample


def _switch_ahead(status: Status) -> bool:
    return (Status.LOW_SWITCH if status & Status.BACKWARD else Status.HIGH_SWITCH) in status
