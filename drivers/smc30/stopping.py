"""Get a stop through: Z if the controller takes it, and otherwise K, which has no ramp."""

from contextlib import suppress

from drivers.clock import now
from drivers.errors import CommError, DriverError, LinkDown, Refused, unless_silent
from drivers.links.link import Priority, urgency
from drivers.smc30.dialogue import LAST_STEP_S, Busy, Dialogue
from drivers.smc30.protocol import Code
from drivers.smc30.tracker import Tracker

RAMP_DOWN_S = 2.0  # where the rates are not known
UNANSWERED_S = 1.0  # beyond the ramp, before K follows a Z that gets no reply


class Stopper:
    def __init__(self, dialogue: Dialogue, tracker: Tracker) -> None:
        self._dialogue, self._tracker = dialogue, tracker
        self._unanswered_since: float | None = None

    async def stop(self) -> None:
        tracker, asked_at = self._tracker, now()
        try:
            with urgency(Priority.STOP):
                taken = await self._outlast_silence()
        except LinkDown:
            raise
        except CommError as error:
            if tracker.answers_in_motion or not self._may_be_moving:
                raise
            await self._kill_blindly(asked_at)
            if tracker.run and tracker.run.quiet_until is not None:
                raise CommError(
                    f"{error}; it has been silent since it was set going (see the cable and ST)"
                ) from None
            raise
        if taken:
            self._heard(asked_at)
        else:
            await self.kill()

    async def kill(self) -> None:
        asked_at = now()
        self._tracker.killed |= self._may_be_moving
        with urgency(Priority.STOP):
            try:
                await self._dialogue.order("K")
            except Refused:
                if await self._dialogue.state() is Code.BUSY:
                    raise
        self._heard(asked_at)

    @property
    def _may_be_moving(self) -> bool:
        return self._tracker.run is not None or self._tracker.position is None

    @property
    def _ramp_s(self) -> float:
        run = self._tracker.run
        return 3 * run.rates.ramp_s + LAST_STEP_S if run and run.rates else RAMP_DOWN_S

    def _heard(self, asked_at: float) -> None:
        self._unanswered_since = None
        if (run := self._tracker.run) and run.stop_heard_at is None:
            run.stop_heard_at = asked_at

    async def _kill_blindly(self, asked_at: float) -> None:
        """A controller that is silent while busy never confirms a Z that ST holds up."""
        if self._unanswered_since is None:
            self._unanswered_since = asked_at
        if now() - self._unanswered_since > self._ramp_s + UNANSWERED_S:
            with suppress(DriverError), urgency(Priority.STOP, attempts=1):
                await self.kill()

    async def _outlast_silence(self) -> bool:
        """A controller that is silent while busy confirms only a Z that follows its ramp."""
        run, give_up_at = self._tracker.run, now() + min(self._ramp_s, RAMP_DOWN_S)
        while run and run.vouched and not self._tracker.answers_in_motion and now() < give_up_at:
            with unless_silent():
                return await self._ramp_down()
            self._dialogue.backlog = True
        return await self._ramp_down()

    async def _ramp_down(self) -> bool:
        dialogue = self._dialogue
        try:
            if not dialogue.framing.ends_early("Z"):
                await dialogue.order("Z")
                return True
            # At address 3 the checksum of Z is CR, and Z has no number to put a zero on.
            with suppress(CommError), urgency(Priority.STOP, attempts=2):
                await dialogue.order("Z")
                return True
        except Busy:  # which may be its answer to a Z that it obeys
            return await dialogue.comes_to_rest(min(self._ramp_s, RAMP_DOWN_S))
        except Refused:
            return await dialogue.state() is not Code.BUSY
        return False
