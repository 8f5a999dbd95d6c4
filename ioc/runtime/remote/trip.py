"""One move of another IOC's motor, from the first check until it rests and has its VELO back.

A C record completes a put "successfully" after a stop, a switch or a refusal. So the completion
only says when to look.
"""

import asyncio
import math
from collections.abc import Sequence
from contextlib import suppress

from drivers.clock import now
from drivers.contract import Refused
from ioc.channels.errors import Disconnected, PutRefused
from ioc.channels.loop import wait_at_most
from ioc.instruments.members import Member, is_far, tolerance
from ioc.motor import coordinates
from ioc.motor.fields import Condition, Severity, Spmg
from ioc.motor.steps import Phase
from ioc.motor.ticket import Ticket
from ioc.runtime.remote import verdicts
from ioc.runtime.remote.loan import SpeedLoan
from ioc.runtime.remote.mirror import GUARDS, MOTION, SILENT_S, Mirror

IN_STEP = 0.002  # a speed within this share of VELO is not worth a loan
PATIENCE_S = 10.0  # for a brake or a power stage, for any progress, and for a stop to be obeyed
# A C record that is paused forgets its target only at a STOP that finds it still.
STOP_AGAIN_S = 1.0
_JOG_OR_HOME = 0x1B  # in MIP


class Trip:
    """`earlier` is the put of the trip before, which may not have completed."""

    def __init__(
        self,
        motor: Member,
        mirror: Mirror,
        loan: SpeedLoan,
        ticket: Ticket,
        earlier: asyncio.Task[str] | None,
    ) -> None:
        self.ticket, self.put = ticket, earlier
        self.dial = coordinates.to_dial(motor.values, ticket.target)
        self.prepared = asyncio.Event()
        self.under_way = False  # the motor may be moving because of our put
        self.ignores_stop = False
        self._motor, self._values, self._mirror, self._loan = motor, motor.values, mirror, loan
        self._dial_before = self._values.dial_target
        self._alarm_before = (self._values.condition, self._values.severity)
        self._accepted = self._lost = False
        self._stopped_at: float | None = None
        self._news = asyncio.Event()

    async def run(self, companions: Sequence["Trip"]) -> None:
        """It starts when its companions are ready too. The caller closes the ticket."""
        try:
            try:
                await self._prepare()
            finally:
                self.prepared.set()
            for trip in companions:
                await trip.prepared.wait()
            if self._may_start():
                await self._travel()
        except Disconnected as error:
            self.ticket.fail(str(error))
        with suppress(Disconnected, PutRefused):  # the motor keeps trying
            await self._loan.give_back()

    def stop(self, why: str) -> None:
        self.ticket.fail(f"Stopped by {why}")
        if self._stopped_at is None:
            self._stopped_at = now()
            self._news.set()

    def look(self) -> None:
        """The mirror has news. Fail as soon as it is sure not to arrive."""
        self._news.set()
        if self._mirror.offline:
            self._lost = True
            self.ticket.fail(self._mirror.offline)
        elif self.under_way and not self._lost and not self._values.done:
            self.ticket.fail(self._interference())

    async def _prepare(self) -> None:
        values, ticket = self._values, self.ticket
        # A second put-callback to one PV would hold up a C IOC's whole connection, STOP included.
        if self.put and not self.put.done():
            await asyncio.wait([self.put], timeout=SILENT_S)
            if not self.put.done():
                ticket.fail("Refused: the put of its last move has still not completed")
                return
        await self._mirror.refresh(["VELO"])  # it may have been set since the move was planned
        try:
            if is_far(self._motor, ticket.target) and ticket.speed < values.speed * (1 - IN_STEP):
                await self._loan.borrow(ticket.speed)
            else:
                await self._loan.give_back()
        except (PutRefused, Refused) as error:
            ticket.fail(f"Its VELO could not be set to keep it in step: {error}")
        await self._mirror.refresh((*MOTION, *GUARDS))  # in SET mode the put would calibrate it

    def _may_start(self) -> bool:
        values, ticket = self._values, self.ticket
        ticket.fail(str(self._motor.objection(ticket.target) or ""))
        if not values.done:
            ticket.fail("Refused: it is busy by itself")
        if not self._is_ours(coordinates.to_dial(values, ticket.target)):
            ticket.fail("Refused: its offset has just changed")
        return not ticket.failure

    async def _travel(self) -> None:
        values = self._values
        self._dial_before, self.under_way = values.dial_target, True
        put = self.put = asyncio.create_task(self._send())
        put.add_done_callback(lambda _: self._news.set())
        await self._await_rest(put)
        if self.under_way and not self.ignores_stop:
            self.under_way = not put.done()
            self.ticket.fail(self._verdict())

    async def _send(self) -> str:
        try:
            await self._mirror.put("VAL", self.ticket.target, wait=True)
        except (PutRefused, Disconnected) as error:
            return str(error)
        return ""

    async def _await_rest(self, put: asyncio.Task[str]) -> None:
        values = self._values
        began = got_on_at = now()
        mark, stop_sent_at, completed = values.readback, -math.inf, False
        nominal_s = self._nominal_s()
        while self.under_way:
            self._news.clear()
            if put.done() and not completed:
                completed = True
                await self._mirror.refresh(MOTION)
                self.ticket.fail(put.result())
            if self._lost:
                raise Disconnected("not connected")
            if not self.under_way or (completed and values.done):
                return
            if abs(values.readback - mark) > tolerance(self._motor):
                mark, got_on_at = values.readback, now()
            taken_s, still_s = now() - began, now() - got_on_at
            stuck = taken_s > 2 * nominal_s + PATIENCE_S and still_s > PATIENCE_S
            if stuck or taken_s > 10 * nominal_s + 3 * PATIENCE_S:
                due = f"where {nominal_s:.1f} s should do"
                self.ticket.fail(f"Overdue: not complete after {taken_s:.0f} s, {due}")
                self.stop("")
            if self._stopped_at is not None:
                if now() > self._stopped_at + PATIENCE_S + 2 * values.ramp_s + values.settle_s:
                    self.ignores_stop = not values.done
                    return
                if now() >= stop_sent_at + STOP_AGAIN_S:
                    stop_sent_at = now()
                    with suppress(PutRefused):  # then it will be seen not to obey
                        await self._mirror.put("STOP", 1)
            await wait_at_most(self._news, STOP_AGAIN_S)

    def _nominal_s(self) -> float:
        values = self._values
        seconds = abs(self.ticket.target - values.readback) / self.ticket.speed + values.ramp_s
        if values.backlash and values.backlash_speed > 0:
            seconds += abs(values.backlash) * (1 / values.backlash_speed + 1 / self.ticket.speed)
            seconds += values.backlash_ramp_s
        return seconds + values.settle_s * (1 + values.max_retries)

    def _is_ours(self, dial: float) -> bool:
        return abs(dial - self.dial) <= abs(self._values.step_size) / 2

    def _interference(self) -> str:
        values = self._values
        aims_here = self._is_ours(values.dial_target)
        self._accepted |= aims_here
        if not self._accepted and values.dial_target == self._dial_before:
            return ""  # our put has yet to act
        if not aims_here or values.progress & _JOG_OR_HOME:
            self.under_way = False
            return "Stopped, or taken over by a request of its own"
        if values.go_mode == Spmg.PAUSE:
            return "Paused by SPMG"
        if values.progress & Phase.STOPPING.value:
            return f"Stopped in its own IOC, short of {values.show(self.ticket.target)}"
        if abs(values.target - self.ticket.target) > abs(values.step_size):
            return "Its offset has changed"
        if values.severity >= Severity.INVALID or values.condition == Condition.STATE:
            return self._new_alarm()
        return ""

    def _verdict(self) -> str:
        missed = verdicts.shortfall(self._values, self.ticket.target, tolerance(self._motor))
        return self._new_alarm() or missed

    def _new_alarm(self) -> str:
        values = self._values
        is_new = (values.condition, values.severity) != self._alarm_before
        return self._motor.message if is_new and values.severity >= Severity.MAJOR else ""
