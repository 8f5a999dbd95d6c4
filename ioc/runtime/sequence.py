"""The order of power, brake and motion on one axis.

    power on -> release -> confirmation -> on delay -> motion -> off delay -> close -> power off

No step is remembered: each review looks at what is wanted and what is so, and takes the next one.
"""

import asyncio
import logging
import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from drivers.clock import now
from drivers.contract import Axis, AxisStatus, CommError, Profile, Refused
from drivers.polling.poller import AxisPoller
from drivers.polling.prediction import travel_time_s
from ioc.channels.links import PvLinks
from ioc.channels.loop import Soon
from ioc.config.model import PowerConfig
from ioc.motor.motor import Motor
from ioc.motor.steps import Phase
from ioc.runtime.brake import Brake, State

log = logging.getLogger("motorioc")

# In the axis's memo.
BRAKE_OPEN = "ioc_brake_open"  # from before a release until it is known to have closed
KEPT_OFF = "ioc_kept_off"  # why only a client may switch the power on

# A move that is out of sight has ended after so many times its duration, and so many seconds.
UNSEEN_MOVE = (1.5, 1.0)
LEAST_OFF_DELAY_S = 0.05  # for an instrument to pass on a move, or to turn
EXIT_S = 10.0  # for a stop and the power, beyond the brake's own time

_AT_REST = (Phase.IDLE, Phase.PAUSED, Phase.SETTLING)
_OPEN = (State.RELEASING, State.RELEASED)


class Sequence:
    """A `Preparer`."""

    def __init__(self, config: PowerConfig, motor: Motor, poller: AxisPoller, axis: Axis) -> None:
        self.config, self._motor, self._poller, self._axis = config, motor, poller, axis
        self.brake: Brake | None = None
        if config.brake:
            self.brake = Brake(
                config.brake,
                config.on_delay_s,
                self._before_release,
                self._fail,
                lambda: poller.in_motion,
            )
            self.brake.on_change.append(self._brake_changed)
        self._status = AxisStatus(0, moving=False, time=0.0, enabled=False)
        self._claims: dict[object, Callable[[str], None]] = {}
        self._told: set[object] = set()  # the claims that know that it is ready
        self._powered_at = -math.inf
        self._off_at = 0.0  # infinite while it is in use
        self._hurried = True  # no off delay: nothing has been asked for since something went wrong
        self._rests_by = 0.0  # even if the controller is lost
        self._switching = False
        self._cuts = 0  # clients that wait to cut the power, or are doing so
        self._forgiven = ""  # the fault that stood when a client switched the power on
        self._stuck_on = self._alarm = ""
        # Not at once: the record may be between two legs of one move.
        self._look_soon = Soon(self._review)
        self._timer: asyncio.TimerHandle | None = None
        self._reviewed = asyncio.Event()
        motor.prepare_with([self], powers_itself=config.auto_power)
        motor.subscribe(lambda _: self._record_changed())
        poller.on_sample.append(self._sampled)
        poller.on_contact.append(self._contacted)

    def first_choice(self, configured_off: bool) -> bool | None:
        """For `auto_power`. Power that may be all that holds the stage is left as it is found."""
        was_open = self._axis.memo.get(BRAKE_OPEN)
        closed = not self.brake or was_open is False or (was_open is None and configured_off)
        return False if closed or self._axis.memo.get(KEPT_OFF) else None

    def connect(self, links: PvLinks) -> None:
        if self.brake:
            self.brake.connect(links)
            self._look_soon()

    # For motion:

    @property
    def ready(self) -> bool:
        free = not self.brake or self.brake.confirmed
        steady = not (self._switching or self._cuts or self._motor.offline)
        return free and steady and self._status.enabled and now() >= self._ready_at

    def claim(self, on_outcome: Callable[[str], None]) -> Callable[[], None]:
        def withdraw() -> None:
            if self._claims.pop(key, None):
                self._told.discard(key)
                if not self._claims:
                    self._motor.wait_for("")
                self._look_soon()

        key = object()
        self._claims[key], self._hurried, self._stuck_on = on_outcome, False, ""
        if self.brake:
            self.brake.retry()
        if not self.ready:
            self._motor.wait_for(self._awaited)
        self._look_soon()
        return withdraw

    def linger(self) -> None:
        self._off_at, self._hurried = math.inf, False
        self._look_soon()

    def sets_out(self, target: float, profile: Profile) -> None:
        """`target` is infinite for motion that the controller does not end by itself."""
        factor, margin_s = UNSEEN_MOVE
        takes_s = factor * travel_time_s(target - self._status.position, profile) + margin_s
        self._rests_by = max(self._rests_by, now()) + takes_s
        self._forgiven = ""
        self.linger()

    # For clients that switch the power themselves:

    @asynccontextmanager
    async def secured(self, why: str) -> AsyncIterator[None]:
        """Stop and close the brake, so that the power may be cut. Raises `Refused` if not."""
        self._cuts += 1
        try:
            if self._motor.phase not in (Phase.IDLE, Phase.DEFINING):
                self._motor.stop(why)
            self._drop_claims(f"Stopped by {why}")
            if self.brake and self._status.enabled:
                await self._close(self.brake)
            yield
        finally:
            self._cuts -= 1
            self._look_soon()

    def switched_on(self) -> None:
        """By a client, who thereby takes note of any fault."""
        if self._status.enabled:
            self._axis.memo.note(KEPT_OFF, None)
            self._forgiven = self._status.fault
            self.linger()

    async def shut_down(self) -> None:
        """Once the record has been closed, and while the controller and the PVs are still there."""
        self._drop_claims("Stopped by the IOC shutting down")
        brake, wait_s = self.brake, EXIT_S
        if brake:
            brake.retry()
            wait_s += brake.config.timeout_s + self.config.on_delay_s

        def settled() -> bool:
            if brake and brake.state is not State.CLOSED:
                endless = self._motor.offline and self._rests_by == math.inf
                return bool(brake.state is State.FAULT or endless or not brake.connected)
            return not (self._switching or self._owes_cut)

        self._hurried = True
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                await self._until(settled)
        if brake and brake.connected and brake.state is not State.CLOSED:
            reason = brake.fault or "The stage may still be moving, so its brake is left released"
            log.error("%s: at exit: %s", self._motor.name, reason)

    async def _close(self, brake: Brake) -> None:
        def hopeless() -> bool:
            runs_away = self._motor.phase is Phase.IDLE and self._may_move
            return bool(self._motor.offline or runs_away or brake.state is State.FAULT)

        brake.retry()
        await self._until(lambda: (self._closed and not self._in_use) or hopeless())
        if self._motor.offline:
            raise CommError("the controller is not connected")
        if not self._closed:
            raise Refused(f"the power stays on. {brake.fault or 'The stage is still moving'}")

    async def _until(self, condition: Callable[[], bool]) -> None:
        self._look_soon()
        while not condition():
            self._reviewed.clear()
            await self._reviewed.wait()

    # What is so:

    @property
    def _automatic(self) -> bool:
        return self.config.auto_power and self._poller.capabilities.enable

    @property
    def _ready_at(self) -> float:
        freed_at = self.brake.confirmed_at if self.brake else -math.inf
        return max(self._powered_at, freed_at) + self.config.on_delay_s

    @property
    def _closed(self) -> bool:
        return not self.brake or self.brake.state is State.CLOSED

    @property
    def _may_move(self) -> bool:
        if self._motor.offline:
            return now() < self._rests_by
        return self._poller.in_motion or self._status.moving

    @property
    def _in_use(self) -> bool:
        motor = self._motor
        between_legs = motor.phase not in _AT_REST and not motor.redefining
        return bool(self._claims) or between_legs or self._may_move

    @property
    def _owes_cut(self) -> bool:
        on = self._status.enabled and not self._motor.offline
        return self._automatic and on and not self._stuck_on

    @property
    def _fault(self) -> str:
        return "" if self._status.fault == self._forgiven else self._status.fault

    @property
    def _awaited(self) -> str:
        state = self.brake.state if self.brake else None
        if state in (State.UNKNOWN, State.CLOSING, State.FAULT):
            return "Waiting for the brake to close before it is released again"
        if self._switching or self._cuts or not self._status.enabled:
            return "Waiting for the power"
        if self.brake and not self.brake.confirmed:
            config = self.brake.config
            return f"Waiting for the brake to release ({config.released or config.release})"
        return f"Waiting {self.config.on_delay_s:g} s for power_on_delay_s"

    def _record_changed(self) -> None:
        if self._motor.offline:  # at once: the record has dropped its orders
            self._hurried = True
            self._drop_claims(self._motor.offline)
        self._look_soon()

    def _contacted(self, status: AxisStatus) -> None:
        self._status, self._stuck_on, self._hurried = status, "", True
        self._powered_at = now()
        if self.brake:
            self.brake.retry()
        self._look_soon()

    def _sampled(self, status: AxisStatus) -> None:
        before, self._status = self._status, status
        if status == before:
            return
        if status.enabled and not before.enabled:
            self._powered_at = now()
            if not self._switching:
                self.switched_on()
        elif before.enabled and not (status.enabled or self._switching or self._cuts):
            self._keep_off(status.fault or "The power went off by itself")
            if self._in_use and not status.fault and self._motor.phase is not Phase.STOPPING:
                self._fail("The power went off by itself")
        self._look_soon()

    def _brake_changed(self) -> None:
        assert self.brake
        if self.brake.state is State.CLOSED:
            self._axis.memo.note(BRAKE_OPEN, False)
        self._show_alarm()
        self._look_soon()

    async def _before_release(self) -> None:
        await asyncio.shield(self._poller.errand(self._axis.make_ready))
        await self._axis.memo.commit(BRAKE_OPEN, True)

    def _keep_off(self, reason: str) -> None:
        if self._automatic:
            self._axis.memo.note(KEPT_OFF, reason)

    # What to do about it:

    def _review(self) -> None:
        motor = self._motor
        if not (motor.offline or self._poller.in_motion):
            self._rests_by = math.inf if self._status.moving else 0
        if motor.phase is Phase.EXTERNAL:
            self._rests_by = math.inf
            if self.brake and self.brake.state is not State.RELEASED and self._status.enabled:
                self._fail("Stopped: it was moving, and its brake has not been released")
        if self._in_use:
            self._off_at = math.inf
        elif self._off_at == math.inf:
            self._off_at = now() + max(self.config.off_delay_s, LEAST_OFF_DELAY_S)
        if self._claims:
            self._prepare()
        self._secure()
        self._show_alarm()
        self._reviewed.set()
        if self._timer:
            self._timer.cancel()
        times = (self._ready_at, self._off_at, self._rests_by)
        if (due := min((t for t in times if t > now()), default=math.inf)) < math.inf:
            self._timer = asyncio.get_running_loop().call_at(due + 1e-6, self._look_soon)

    def _prepare(self) -> None:
        brake, status = self.brake, self._status
        if brake and brake.state is State.FAULT:
            self._fail(brake.fault)
        elif self._switching or self._cuts or not (self._closed or self._is_open):
            pass
        elif not status.enabled:
            if obstacle := self._why_not_on():
                self._fail(obstacle)
            elif self._closed:
                self._switch(True)
        elif status.fault and not status.stalled:  # a stall is cleared by the next move
            self._fail(f"Refused: {status.fault}")
        elif brake and self._closed:
            brake.release()
        self._motor.wait_for(self._awaited if self._claims and not self.ready else "")
        for key in list(self._claims):
            if key in self._claims and key not in self._told and self.ready:
                self._told.add(key)
                self._claims[key]("")

    @property
    def _is_open(self) -> bool:
        return self.brake is not None and self.brake.state in _OPEN

    def _why_not_on(self) -> str:
        if not self._automatic:
            return "Refused: the motor's power is off (CNEN)"
        if reason := self._axis.memo.get(KEPT_OFF) or self._fault:
            return f"Refused: write 1 to CNEN first. The power is off after a fault: {reason}"
        return ""

    def _secure(self) -> None:
        brake = self.brake
        due = not self._in_use and (self._hurried or self._cuts > 0 or now() >= self._off_at)
        # With no power, the brake is all that holds the stage, moving or not.
        unpowered = not (self._motor.offline or self._status.enabled)
        if brake and (brake.state is State.UNKNOWN or (self._is_open and (due or unpowered))):
            if unpowered or not self._may_move:
                brake.close()
        elif due and self._closed and self._owes_cut and not (self._switching or self._cuts):
            if self._fault:
                self._keep_off(self._fault)
            self._switch(False)

    def _switch(self, on: bool) -> None:
        async def switch() -> None:
            await self._axis.enable(on)
            self._axis.power_choice = on

        def switched(result: asyncio.Future[None]) -> None:
            self._switching, error = False, result.exception()
            if (error or self._status.enabled != on) and not self._motor.offline:
                reason = f"The power has not gone {'on' if on else 'off'}"
                reason += f": {cause}" if (cause := error or self._status.fault) else ""
                if on:
                    self._fail(reason)
                else:
                    self._stuck_on = reason
            self._look_soon()

        self._switching = True
        self._poller.errand(switch).add_done_callback(switched)

    def _fail(self, reason: str) -> None:
        """Whatever needs the axis to be free ends, with an alarm."""
        self._hurried = True
        if self._in_use:
            self._motor.fail(reason)
        self._drop_claims(reason)

    def _drop_claims(self, reason: str) -> None:
        if self._claims:
            claims, self._claims, self._told = self._claims, {}, set()
            for on_outcome in claims.values():
                on_outcome(reason)
            self._motor.wait_for("")
        self._look_soon()

    def _show_alarm(self) -> None:
        reasons = [self.brake.fault if self.brake else "", self._stuck_on]
        if self._motor.offline:
            if self._is_open and self._may_move:
                reasons.append("The brake stays released while the stage may be moving")
        elif self.config.auto_power and not self._automatic:
            reasons.append("The power stays on despite auto_power: the controller cannot switch it")
        if (alarm := "; ".join(filter(None, reasons))) != self._alarm:
            self._alarm = alarm
            if alarm:
                log.error("%s: %s", self._motor.name, alarm)
            self._motor.show_hazard(alarm)
