"""Carry out one axis's orders, one at a time, and decide when to ask it how it is doing."""

import asyncio
import math
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import Protocol

from drivers.clock import next_tick, now
from drivers.contract import Axis, AxisStatus, Capabilities, CommError, Profile, Refused
from drivers.links.link import Link, Priority, urgency
from drivers.polling.prediction import Predictor, travel_time_s

# Both count from twice the time that the ramp should take.
ESCALATE_STOP_S = 1.0
GIVE_UP_STOP_S = 5.0
UNKNOWN_RAMP_S = 1.0  # of motion that this process has not started
JUST_ENDED_S = 0.05
OVERDUE_FRACTION = 0.1  # of the time that a move is overdue, waited before asking again

Action = Callable[[], Awaitable[object]]


@dataclass(frozen=True)
class PollRates:
    idle_s: float = 1.0
    moving_s: float = 0.1
    predict: bool = True


class Listener(Protocol):
    """Whoever gives the orders."""

    def started(self) -> None:
        """The controller has accepted a move, jog or home."""

    def sampled(self, status: AxisStatus) -> None: ...

    def ended(self, status: AxisStatus, refusal: str) -> None:
        """The latest order is over, with the axis at rest; or failed, for the reason given."""

    def lost(self, reason: str) -> None:
        """The controller is out of reach or has restarted. All orders are dropped."""

    def recover(self, status: AxisStatus, kept: bool, objection: str) -> int | None:
        """The controller is back. Return the position to put in its counter, if any.

        `kept` is from `Controller.connect`, and `objection` from `Axis.doubt_restart`.
        """

    def regained(self, status: AxisStatus) -> None:
        """Orders may be given again."""


class _Yields(Enum):
    """What may cut short the order under way."""

    TO_ANY = auto()
    TO_STOP = auto()
    TO_NONE = auto()


@dataclass
class _Order:
    run: Action
    yields: _Yields = _Yields.TO_ANY  # once it has begun
    moves: bool = False
    result: "asyncio.Future[None] | None" = None  # of an errand


class AxisPoller:
    def __init__(
        self, axis: Axis, link: Link, rates: PollRates, fail: Callable[[Exception], None]
    ) -> None:
        self.axis = axis
        self.listener: Listener
        self.before_motion: list[Action] = []  # and before a new count. Each may raise `Refused`
        self.before_end: list[Action] = []  # between an order's last sample and its end
        self.on_contact: list[Callable[[AxisStatus], None]] = []
        self.on_sample: list[Callable[[AxisStatus], None]] = []
        self.online = False
        self.stop_owed = False
        self.in_motion = False  # from an order to move until its end
        self._link, self._rates, self._fail = link, rates, fail
        self._predictor = Predictor()
        self._orders: deque[_Order] = deque()
        self._job: asyncio.Task[object] | None = None
        self._yields = _Yields.TO_ANY
        self._ramp_s = UNKNOWN_RAMP_S
        self._stops_sent: tuple[float, float] | None = None  # first and last, until rest is seen
        self._position = 0
        self._ended_at = -math.inf

    @property
    def capabilities(self) -> Capabilities:
        return self.axis.capabilities

    def quantise(self, profile: Profile) -> Profile:
        return self.axis.quantise(profile)

    @property
    def busy(self) -> bool:
        return self._job is not None

    @property
    def stop_due(self) -> bool:
        """One has been asked for, or the last has had its time and rest has not been seen."""
        sent = self._stops_sent
        return self.stop_owed or (sent is not None and now() - sent[1] > self._stopping_s)

    @property
    def _stopping_s(self) -> float:
        return ESCALATE_STOP_S + 2 * self._ramp_s

    def move(self, target: int, profile: Profile) -> None:
        self._drive(lambda: self.axis.move(target, profile), profile, target)

    def jog(self, direction: int, profile: Profile) -> None:
        self._drive(lambda: self.axis.jog(direction, profile), profile)

    def home(self, direction: int, profile: Profile) -> None:
        self._drive(lambda: self.axis.home(direction, profile), profile)

    def follow(self) -> None:
        """Watch motion that something else has started, to its end; or see its stop through."""
        self.in_motion = True
        if not self._stops_sent:
            self._ramp_s = UNKNOWN_RAMP_S
        self._submit(_Order(self._await_rest if self._stops_sent else self._follow))

    def stop(self) -> None:
        """Stop ahead of everything else, and report the end."""
        self._stop_first(_Order(self._stop))

    def ensure_stopped(self) -> None:
        """Send a stop to an axis that is thought to be at rest. Reports no end."""

        async def run() -> None:
            await self.deliver_stop()
            if not self._orders:
                self._yields = _Yields.TO_ANY
                self._note(await self.axis.status())

        self._stop_first(_Order(run, _Yields.TO_NONE))

    def define(self, position: int) -> None:
        run = partial(self._attempt, lambda: self.axis.set_position(position), self._check)
        self._submit(_Order(run, _Yields.TO_NONE))

    def dwell(self, seconds: float) -> None:
        async def run() -> None:
            await asyncio.sleep(seconds)
            await self._check()

        self._submit(_Order(run, _Yields.TO_STOP))

    def poll(self, priority: Priority = Priority.POLL_IDLE) -> None:
        """Take one sample, unless an order is under way: that will take its own."""

        async def run() -> None:
            with urgency(priority):
                self._note(await self.axis.status())
            if self.stop_due and not self._orders:
                await self.deliver_stop()

        # Between the points of a scan it would tell nothing new, and delay the next move.
        needless = priority is Priority.POLL_IDLE and now() < self._ended_at + JUST_ENDED_S
        if self.online and not self.busy and (self.stop_due or not needless):
            self._submit(_Order(run))

    def errand(self, action: Action) -> "asyncio.Future[None]":
        """Run `action` between orders, then take a sample. A move is followed again afterwards."""
        result: asyncio.Future[None] = asyncio.get_running_loop().create_future()

        async def run() -> None:
            try:
                await action()
            except Refused as refusal:
                result.set_exception(refusal)
            self._note(await self.axis.status())
            if not result.done():
                result.set_result(None)
            if self.in_motion:
                await self._follow()

        if self.online:
            self._submit(_Order(run, _Yields.TO_NONE, result=result))
        else:
            result.set_exception(CommError("the controller is not connected"))
        return result

    async def deliver_stop(self) -> None:
        """If an earlier one has not been enough, this one is as hard as can be."""
        first = self._stops_sent[0] if self._stops_sent else now()
        hard = now() - first > self._stopping_s
        with urgency(Priority.STOP):
            try:
                await (self.axis.kill() if hard else self.axis.stop())
            except Refused:
                await self.axis.kill()
        self.stop_owed, self._stops_sent = False, (first if self._stops_sent else now(), now())

    def forget_stop(self) -> None:
        self.stop_owed, self._stops_sent = False, None

    async def recover(self, kept: bool) -> None:
        """Have the counter of a controller that has just been connected put right."""
        status = await self.axis.status()
        self._see(status)
        objection = "" if kept else await self.axis.doubt_restart(status)
        position = self.listener.recover(status, kept, objection)
        if position is not None:
            await self.axis.set_position(position)

    def resume(self, status: AxisStatus) -> None:
        self.online, self.in_motion = True, False
        self._see(status)
        self.listener.regained(status)
        for callback in self.on_contact:
            callback(status)

    def suspend(self, reason: str) -> None:
        self.online = False
        self.stop_owed |= self.in_motion
        self.cancel(reason)
        self.listener.lost(reason)

    def cancel(self, reason: str) -> None:
        while self._orders:
            _abandon(self._orders.popleft(), reason)
        if self._job:
            self._job.cancel()

    def _stop_first(self, order: _Order) -> None:
        self.stop_owed = True
        if self.online:
            self._orders = deque([order, *(o for o in self._orders if not o.moves)])
            self._dispatch(interrupt=self._yields is not _Yields.TO_NONE)

    def _submit(self, order: _Order) -> None:
        self._orders.append(order)
        self._dispatch(interrupt=self._yields is _Yields.TO_ANY)

    def _dispatch(self, interrupt: bool) -> None:
        if self._job is None:
            if self._orders:
                order = self._orders.popleft()
                # Until it has begun, an order could be lost by cancelling it.
                self._yields = _Yields.TO_STOP if order.moves else _Yields.TO_NONE
                self._job = asyncio.get_running_loop().create_task(self._carry_out(order))
                self._job.add_done_callback(lambda job: self._job_done(job, order))
        elif interrupt and self._job is not asyncio.current_task():
            self._job.cancel()

    async def _carry_out(self, order: _Order) -> None:
        self._yields = order.yields
        await order.run()

    def _job_done(self, job: "asyncio.Task[object]", order: _Order) -> None:
        self._job = None
        error = None if job.cancelled() else job.exception()
        _abandon(order, str(error or "the controller is not connected"))
        if isinstance(error, Exception):
            self._fail(error)
        self._dispatch(interrupt=False)

    def _drive(self, command: Action, profile: Profile, target: int | None = None) -> None:
        from_rest = not self.in_motion

        async def follow() -> None:
            nominal_s = math.inf
            if target is not None and self._rates.predict:
                nominal_s = travel_time_s(target - self._position, profile)
            self._stops_sent = None
            self.listener.started()
            await self._follow(nominal_s, target if from_rest else None)

        ramp_s = profile.steps_per_s / profile.steps_per_s2
        self.in_motion, self._ramp_s = True, ramp_s if from_rest else max(ramp_s, self._ramp_s)
        self._submit(_Order(lambda: self._attempt(command, follow), _Yields.TO_STOP, moves=True))

    async def _attempt(self, command: Action, afterwards: Action) -> None:
        try:
            for prepare in self.before_motion:
                await prepare()
            await command()
        except Refused as refusal:
            status = await self.axis.status()
            if status.moving:
                await self._stop(str(refusal))
            else:
                await self._end(status, str(refusal))
        else:
            await afterwards()

    async def _check(self) -> None:
        status = await self.axis.status()
        await (self._follow() if status.moving else self._end(status))

    async def _follow(self, nominal_s: float = math.inf, target: int | None = None) -> None:
        """Sample at the moving rate, and more eagerly from the predicted end on."""
        self._yields = _Yields.TO_ANY
        round_trip_s = self._link.health.round_trip_s
        nominal_s += self.axis.capabilities.settle_s
        nominal_end = due = now() + nominal_s
        sample_at = now() + self._rates.moving_s
        if nominal_s < math.inf:
            due += self._predictor.correction_s(nominal_s, round_trip_s)
        last_moving_s: float | None = None
        while not self._orders:
            time = now()
            end_at = due if time < due else time + OVERDUE_FRACTION * (time - due)
            # A sample just before the end would be in the way of the poll that matters.
            for_end = end_at < sample_at + 3 * round_trip_s if time < due else end_at < sample_at
            await asyncio.sleep((end_at if for_end else sample_at) - time)
            asked_at = now()
            eager = for_end and asked_at < due + 3 * round_trip_s
            with urgency(Priority.COMMAND if eager else Priority.POLL_MOVING):
                status = await (self.axis.status_if_done() if for_end else self.axis.status())
            if status and not status.moving:
                if nominal_s < math.inf and self._arrived(status, target):
                    self._predictor.learn(nominal_s, last_moving_s, asked_at - nominal_end)
                await self._end(status)
                return
            if for_end or asked_at >= due:
                last_moving_s = asked_at - nominal_end
            if status:
                sample_at = next_tick(asked_at, self._rates.moving_s)
                self._note(status)

    def _arrived(self, status: AxisStatus, target: int | None) -> bool:
        tolerance = self.axis.capabilities.tolerance_steps
        return target is not None and abs(status.position - target) <= tolerance

    async def _stop(self, refusal: str = "") -> None:
        self._yields = _Yields.TO_NONE
        await self.deliver_stop()
        await self._await_rest(refusal)

    async def _await_rest(self, refusal: str = "") -> None:
        self._yields, began = _Yields.TO_STOP, now()
        while (status := await self.axis.status()).moving:
            self._note(status)
            waited_s = now() - began
            if self.stop_due and not status.settling:
                await self.deliver_stop()
            if waited_s > GIVE_UP_STOP_S + 2 * self._ramp_s and not status.settling:
                refusal = f"The controller still reports motion {waited_s:.0f} s after a stop"
                break
            await asyncio.sleep(min(0.01 + OVERDUE_FRACTION * waited_s, self._rates.moving_s))
        await self._end(status, refusal)

    async def _end(self, status: AxisStatus, refusal: str = "") -> None:
        self._note(status)
        for conclude in self.before_end:
            await conclude()
        # A later move or stop has taken this one's place, and will report the end.
        if not self.stop_owed and not any(order.moves for order in self._orders):
            self.in_motion, self._ended_at = False, now()
            self.listener.ended(status, refusal)

    def _note(self, status: AxisStatus) -> None:
        self._see(status)
        self.listener.sampled(status)
        for callback in self.on_sample:
            callback(status)

    def _see(self, status: AxisStatus) -> None:
        self._position = status.position
        if not status.moving:
            self._stops_sent = None


def _abandon(order: _Order, reason: str) -> None:
    if order.result and not order.result.done():
        order.result.set_exception(CommError(reason))
