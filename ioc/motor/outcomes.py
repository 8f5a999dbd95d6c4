"""Whose requests an axis is serving, and how each client learns what became of its own.

ophyd waits for DMOV to rise and ophyd-async for its put to complete, and then both go by the
readback's alarm. Neither notices a put that fails. The alarm is one for all, so it must stay
until whoever has been let down has seen it.
"""

import asyncio
from typing import NamedTuple

from drivers.clock import now
from ioc.channels.loop import complete
from ioc.channels.sender import Client, Put, Sender
from ioc.motor.fields import JOGS, Condition
from ioc.motor.motion import Motion
from ioc.motor.parts import Part, State
from ioc.motor.settings import PutError
from ioc.motor.steps import Cause, Phase, Shortfall

# For a client to read the alarm after its put has completed.
READ_ALARM_S = 1.0
# For ophyd to work through a calibration's events, which it does in another thread. Until then it
# has the old limits, and would take the pulse of DMOV for the end of its next move.
HEAR_CALIBRATION_S = 0.25

Completion = asyncio.Future[None] | None


class _Claim(NamedTuple):
    sender: Sender
    waits: bool
    goal: object  # equal for requests that one motion serves; None for a jog or a calibration


class _Verdict(NamedTuple):
    sender: Sender
    message: str
    alarm: Condition | None


class Outcomes(Part):
    def __init__(self, state: State, motion: Motion) -> None:
        super().__init__(state)
        self._motion = motion
        self._claims: dict[Client, _Claim] = {}  # on the motion under way
        self._callbacks: dict[asyncio.Future[None], Put] = {}  # which complete when it ends
        self._owed_at_dmov: dict[Client, _Verdict] = {}
        self._owed_until: dict[Sender, float] = {}
        self._request_expected = False

    def is_free_for(self, put: Put) -> bool:
        return not (self._motion.redefining or (put.waits and self._callbacks))

    def alarm_owed_s(self, client: Client) -> float:
        """How much longer the alarm must stay, for the sake of other clients than this one."""
        if not self._owed_until:
            return 0
        time = now()
        self._owed_until = {s: t for s, t in self._owed_until.items() if s.listens and t > time}
        others = (t - time for s, t in self._owed_until.items() if s.client is not client)
        return max(others, default=0)

    def accept(self, put: Put, goal: object) -> None:
        """Take on a request, in place of any other."""
        client, values = put.sender.client, self._values
        self._claims.pop(client, None)
        self._owed_until = {s: t for s, t in self._owed_until.items() if s.client is not client}
        self._owed_at_dmov = {
            c: v for c, v in self._owed_at_dmov.items() if c is not client and v.sender.listens
        }
        verdict = next(iter(self._owed_at_dmov.values()), None)
        self._health.outcome = verdict.message if verdict else ""
        self._health.outcome_alarm = verdict.alarm if verdict else None
        claims = {c: v for c, v in self._claims.items() if v.sender.listens and v.goal is not None}
        self._claims = {c: v for c, v in claims.items() if v.goal == goal}
        self._claims[client] = _Claim(put.sender, put.waits, goal)
        if ousted := [claim.sender for claim in claims.values() if claim.goal != goal]:
            self._oust(ousted, f"Taken over by {client}, short of {values.show(values.target)}")

    def displace(self, field: str, client: Client) -> None:
        """This client has given the target another number, which is not what others asked for."""
        others = [v.sender for c, v in self._claims.items() if c is not client and v.sender.listens]
        if others:
            target = self._values.show(self._values.target)
            self._oust(others, f"{client} has changed {field}, and so the target to {target}")

    def _oust(self, senders: list[Sender], reason: str) -> None:
        self._health.fall_short(Shortfall(Cause.HALTED, reason))
        for sender in senders:
            for completion, put in self._callbacks.items():
                if self._health.strict and put.sender.client is sender.client:
                    self.let_down(put)
                    complete(completion)  # it keeps its place, so those queued behind it still wait
            self.let_down(Put(False, sender))

    def completion_for(self, put: Put) -> Completion:
        """Of a request that has just been accepted."""
        if not put.waits:
            return None
        if self._motion.phase is Phase.IDLE:
            self.let_down(put)
            return self.completed(put)
        completion = asyncio.get_running_loop().create_future()
        self._callbacks[completion] = put
        return completion

    @staticmethod
    def completed(put: Put) -> Completion:
        if not put.waits:
            return None
        completion: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        completion.set_result(None)
        return completion

    def recall(self, client: Client) -> bool:
        """This client stops the axis. Return whether it gives up its own request, and no other."""
        others = (v.sender.listens for c, v in self._claims.items() if c is not client)
        if client not in self._claims or any(others) or self._motion.aborting:
            return False
        self._claims.clear()
        return True

    def decline(self, put: Put, shortfall: Shortfall, pulse: bool) -> None:
        self._health.fall_short(shortfall)
        self._turn_away(put, pulse)

    def refuse(self, field: str, reason: str, put: Put) -> PutError:
        """For a request that the C record does not so much as look at, so DMOV stays if it can."""
        if self._health.strict:
            error = PutError(f"{field} refused: {reason}")
            self._health.report(str(error), Condition.SOFT)
        else:
            error = self._health.complain(field, reason)
        self._turn_away(put, field not in JOGS and (self._health.strict or not put.waits))
        return error

    def _turn_away(self, put: Put, pulse: bool) -> None:
        self.let_down(put)
        if pulse and self._values.done:
            self._poster.begin()  # ophyd would wait for ever
        self._show_done()

    def let_down(self, put: Put) -> None:
        """Keep what has just been reported, if anything, until this put's sender has seen it."""
        sender, health = put.sender, self._health
        if not sender.listens:
            return
        if not put.waits:
            verdict = _Verdict(sender, health.outcome, health.outcome_alarm)
            if verdict.message:
                self._owed_at_dmov[sender.client] = verdict
        elif health.outcome_alarm:
            self._owed_until[sender] = now() + READ_ALARM_S

    def finish(self, shortfall: Shortfall | None) -> None:
        callbacks, self._callbacks = self._callbacks, {}
        if shortfall and shortfall.cause is not Cause.RECALLED:
            for claim in self._claims.values():
                self.let_down(Put(False, claim.sender))
            for put in callbacks.values():
                self.let_down(put)
        # With a plain put, a client takes the place where DMOV rises for the one that it asked for.
        self._claims = {c: v for c, v in self._claims.items() if not (shortfall or v.waits)}
        self._show_done()
        complete(*callbacks)

    def expect_request(self, expected: bool) -> None:
        """DMOV is 0 while a plain put waits, or its sender would take another's end for its own."""
        was_expected, self._request_expected = self._request_expected, expected
        if expected:
            self._poster.begin()
        elif was_expected:
            self._show_done()

    def _show_done(self) -> None:
        if self._motion.phase is Phase.IDLE and not self._request_expected:
            self._values.done = True
            self._claims.clear()
            self._owed_at_dmov.clear()
        self._poster.publish()


async def once_heard(calibrated: asyncio.Future[None]) -> None:
    await calibrated
    await asyncio.sleep(HEAR_CALIBRATION_S)
