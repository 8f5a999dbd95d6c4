"""The drive of a Soft Channel motor: a target goes to OUT, and DINP and the readback tell the rest.

The links pass through other records, so DINP may fall late or never, and the readback may lag it.
A step therefore ends only after a spell of quiet, unless all agree that it has arrived. The record
itself then judges the readback against RDBD.
"""

import asyncio
from collections.abc import Coroutine, Sequence
from dataclasses import replace
from typing import Any

from drivers.clock import now
from drivers.contract import AxisStatus, Profile
from ioc.channels.errors import Disconnected
from ioc.channels.links import PvLinks
from ioc.channels.loop import wait_at_most
from ioc.motor import coordinates
from ioc.motor.drive import DerivedDrive
from ioc.motor.fields import Condition
from ioc.motor.motor import Motor
from ioc.motor.steps import Cause, Phase, Shortfall
from ioc.runtime.soft_links import ANSWER_S, SoftLinks

SETTLE_S = 0.3  # for the links to catch up, when nothing more is expected
LAG_S = 1.0  # for the readback to arrive after DINP has risen
START_S = 3.0  # for any sign of motion
STUCK_S = 30.0
STOP_S = 10.0
PULSE_S = 1.0  # between reads that show the links to be alive


class SoftDrive(DerivedDrive):
    jog_objection = "a soft motor has no speed of its own to jog at"

    def __init__(self) -> None:
        self._offline = "Connecting"
        self._job: asyncio.Task[None] | None = None
        self._goal: float | None = None  # None while it follows, or stops
        self._ours = self._owes_stop = False
        self._has_fallen = False  # DINP, during this step
        self._was_busy, self._mark = False, 0.0
        self._stirred_at = self._got_on_at = 0.0
        self._stopped_at: float | None = None
        self._failure = ""
        self._news = asyncio.Event()
        self._completion: asyncio.Task[None] | None = None
        self._writes: dict[str, asyncio.Task[None]] = {}

    def attach(self, motor: Motor) -> None:
        self._motor, self._values = motor, motor.values
        self._links = SoftLinks(motor.values, self._links_changed)
        motor.on_stop(lambda *_: self._send_stop() if self._job is None else None)

    def connect(self, links: PvLinks) -> None:
        self._links.connect(links)
        if "RLNK" in self._links:
            self._motor.subscribe(self._record_changed)
            self._record_changed(["RBV"])

    async def shut_down(self) -> None:
        """Once its record has been closed."""
        if stop := self._writes.get("STOO"):
            await asyncio.wait([stop], timeout=ANSWER_S)
        if self._job and self._ours:
            await asyncio.wait([self._job], timeout=ANSWER_S)

    # The record's orders:

    def objection(self, dial: float) -> Shortfall | None:
        if "OUT" not in self._links:
            return Shortfall(Cause.FAULT, "Refused: its OUT names no PV")
        return None

    def move(self, target: int, profile: Profile) -> None:
        values = self._values
        whole_way = abs(coordinates.to_steps(values, values.dial_target) - target) <= 1
        goal = values.dial_target if whole_way else target * values.step_size
        self._begin(goal, ours=True)
        # A second put-callback to one PV would hold up a C IOC's whole connection.
        if self._completion and not self._completion.done():
            self._write("OUT", self._send_goal(goal, wait=False))
        else:
            self._completion = asyncio.create_task(self._send_goal(goal, wait=True))
            self._completion.add_done_callback(lambda _: self._stir())

    def dwell(self, seconds: float) -> None:
        self._replace_job(self._dwell(seconds))

    def follow(self) -> None:
        self._begin(None, ours=False)

    def stop(self) -> None:
        self._begin(None, self._ours)
        self._halt("")

    # One step:

    def _begin(self, goal: float | None, ours: bool) -> None:
        self._goal, self._ours, self._has_fallen = goal, ours, self._links.busy
        self._stopped_at, self._failure = None, ""
        self._stirred_at = self._got_on_at = now()
        self._replace_job(self._await_rest())

    def _replace_job(self, job: Coroutine[Any, Any, None]) -> None:
        if self._job:
            self._job.cancel()
        self._job = asyncio.create_task(job)

    def _halt(self, failure: str) -> None:
        if "STOO" not in self._links:
            failure = failure or "It could not be stopped: its STOO names no PV"
        self._failure = self._failure or failure
        if self._stopped_at is None:
            self._goal, self._stopped_at = None, now()
            self._send_stop()
            self._stir()

    async def _dwell(self, seconds: float) -> None:
        await asyncio.sleep(seconds)
        self._end(moving=False)

    async def _await_rest(self) -> None:
        if self._goal is not None:
            self._motor.reports.started()
        while True:
            self._news.clear()
            wait_s = self._quiet_still_needed_s()
            if wait_s > 0:
                await wait_at_most(self._news, min(wait_s, PULSE_S))
            at_rest = False
            try:
                at_rest = not self._news.is_set() and await self._links.confirm_rest()
            except Disconnected as error:
                self._halt(str(error))
            if at_rest and self._quiet_still_needed_s() <= 0:
                return self._end(moving=False)
            if self._stopped_at is not None and now() > self._stopped_at + STOP_S:
                return self._end(moving=not at_rest)
            if self._ours and now() > self._got_on_at + STUCK_S:
                self._halt(f"Stuck: no progress for {STUCK_S:g} s")
            if wait_s <= 0:
                await asyncio.sleep(SETTLE_S)  # a read has overtaken DINP's event

    def _quiet_still_needed_s(self) -> float:
        is_pending = self._completion is not None and not self._completion.done()
        if self._links.busy or (self._goal is not None and is_pending and not self._has_fallen):
            return PULSE_S
        if self._goal is None:
            needed_s = SETTLE_S
        elif abs(self._dial - self._goal) < self._values.retry_deadband:
            needed_s = 0 if self._has_fallen else SETTLE_S
        else:
            needed_s = LAG_S if self._has_fallen else START_S
        return self._stirred_at + needed_s - now() - 1e-6

    def _end(self, moving: bool) -> None:
        self._job, self._ours, failure, self._failure = None, False, self._failure, ""
        status = replace(self._status, moving=moving)
        self._motor.reports.sampled(status)
        if self._motor.phase is Phase.EXTERNAL:
            self._motor.aim(self._values.dial_readback)
        self._motor.reports.ended(status, failure)

    # What the links show:

    @property
    def _dial(self) -> float:
        values = self._values
        if self._links.source == "RINP":
            return self._links.position * values.step_size
        scale = values.outside_step_size if values.uses_outside_encoder else 1
        return self._links.position * scale

    @property
    def _status(self) -> AxisStatus:
        by_itself = self._links.busy and not self._values["LOCK"]
        steps = coordinates.to_steps(self._values, self._dial)
        sent = self._job is not None and self._motor.phase is not Phase.SETTLING
        return AxisStatus(steps, sent or by_itself, now())

    def _links_changed(self) -> None:
        links, motor = self._links, self._motor
        if fault := links.fault:
            self._lose(fault)
            return
        self._note_activity()
        motor.outside_reading(links.position, "")
        words = f"The link {links.describe(links.source)} is in {links.severity.name} alarm"
        alarm = (Condition.LINK, links.severity, words) if links.severity else (0, 0, "")
        motor.inherit(*alarm, homed=False)
        if not self._offline:
            motor.reports.sampled(self._status)
            return
        if self._owes_stop and (links.busy or "DINP" not in links):
            self._send_stop()
        self._offline, self._owes_stop = "", False
        motor.reports.regained(self._status)

    def _note_activity(self) -> None:
        busy, dial = self._links.busy, self._dial
        self._has_fallen |= busy
        if abs(dial - self._mark) >= self._values.retry_deadband:
            self._mark, self._got_on_at = dial, now()
            # Once DINP has spoken, a readback that is only noisy must not keep the step going.
            if not self._has_fallen:
                self._stir()
            self._news.set()
        if busy != self._was_busy:
            self._was_busy = busy
            self._stir()

    def _stir(self) -> None:
        self._stirred_at = now()
        self._news.set()

    def _lose(self, reason: str) -> None:
        if self._job:
            self._job.cancel()
        if self._ours:
            self._send_stop()
        self._job, self._ours, self._failure = None, False, ""
        if reason != self._offline:
            self._offline = reason
            self._motor.reports.lost(reason)

    # Writing:

    async def _send_goal(self, goal: float, wait: bool) -> None:
        if (failure := await self._links.put("OUT", goal, wait)) and self._goal == goal:
            self._halt(failure)

    def _send_stop(self) -> None:
        async def send() -> None:
            failure = await self._links.put("STOO", 1)
            self._owes_stop = bool(failure and ours and self._offline)
            if self._job:
                self._failure = self._failure or failure

        ours, last = self._ours, self._writes.get("STOO")
        if "STOO" in self._links and (not last or last.done()):  # STOO may lead back to us
            self._owes_stop = ours
            self._write("STOO", send())

    def _record_changed(self, fields: Sequence[str]) -> None:
        async def send() -> None:
            sent = None
            while sent != self._values.readback:
                sent = self._values.readback
                await self._links.put("RLNK", sent)

        last = self._writes.get("RLNK")
        if "RBV" in fields and not self._offline and (not last or last.done()):
            self._write("RLNK", send())

    def _write(self, field: str, work: Coroutine[Any, Any, None]) -> None:
        self._writes[field] = asyncio.create_task(work)
