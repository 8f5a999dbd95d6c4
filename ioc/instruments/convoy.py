"""Send several motors off together, so that they arrive together, or else all stop."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from ioc.channels.sender import Client
from ioc.instruments.members import Member, is_in_place, least_speed
from ioc.instruments.muster import Muster, needs, preparers_of
from ioc.instruments.peers import together
from ioc.motor.fields import Spmg
from ioc.motor.motor import Motor
from ioc.motor.steps import Cause, Shortfall
from ioc.motor.ticket import Ticket

LEAST_RAMP_S = 0.001
# The slower they go, the less far they part if one of them stops. So a rule may slow them down.
SLOWINGS = (1, 2, 4, 8, 16, 32)


class Convoy:
    """`on_change` is called from deep inside a motor, so it should only schedule a look."""

    def __init__(self, name: str, members: Sequence[Member], on_change: Callable[[], None]) -> None:
        self.name, self.members, self._on_change = name, tuple(members), on_change
        self.judge: Callable[[Mapping[Member, Ticket]], str] | None = None  # of the rules
        self.line_up: Callable[[Mapping[Member, Ticket]], None] = lambda _: None  # likewise
        self._tickets: dict[Member, Ticket] = {}
        self._recalled = False
        self.preparers = tuple(each for member in members for each in preparers_of(member))
        self._muster: Muster | None = None  # while it waits for them
        self._setback = ""  # why it did not start after all
        if self.preparers:
            for member in members:
                member.subscribe(partial(self._notice, member))
                if isinstance(member, Motor):
                    member.on_stop(partial(self._stopped, member))

    @property
    def under_way(self) -> bool:
        """From `start` until `disband`."""
        return bool(self._tickets or self._muster or self._setback)

    @property
    def awaited(self) -> str:
        return self._muster.awaited if self._muster else ""

    @property
    def offline(self) -> str:
        """Which motor is out of reach, and why."""
        return next((f"{m.name}: {m.offline}" for m in self.members if m.offline), "")

    @property
    def at_rest(self) -> bool:
        if self._muster:
            return False
        return all(member.values.done and not self._carries(member) for member in self.members)

    @property
    def has_strays(self) -> bool:
        """Whether a motor is busy with something else than our move."""
        return not all(member.values.done or self._carries(member) for member in self.members)

    @property
    def failure(self) -> str:
        """Which motor will not arrive, and why, unless it is because all were recalled."""
        leaders_first = sorted(self._tickets.items(), key=lambda pair: bool(pair[1].leaders))
        failed = (f"{m.name}: {t.failure}" for m, t in leaders_first if t.failure)
        return "" if self._recalled else next(failed, self._setback)

    @property
    def has_fault(self) -> bool:
        return any(ticket.fault for ticket in self._tickets.values())

    def ticket_of(self, member: Member) -> Ticket | None:
        return self._tickets[member] if self._carries(member) else None

    def objection(self, targets: Sequence[float]) -> Shortfall | None:
        try:
            with together(self.members, targets):
                self._require_ready(targets)
            if self.judge:
                self._plan(targets, 0, 0)
        except Shortfall as objection:
            return objection
        return None

    def start(self, targets: Sequence[float], least_s: float = 0, ramp_s: float = 0) -> int:
        """From rest, taking `least_s` and a ramp at least. Raises a `Shortfall`, and moves none.

        Returns the factor by which a rule has slowed them.
        """
        with together(self.members, targets):
            self._require_ready(targets)
            tickets, slowing = self._plan(targets, least_s, ramp_s)
            self.disband()
            movers = tickets.items() if self.preparers else ()
            needed = [(member, each) for member, t in movers for each in needs(member, t.target)]
            if not all(each.ready for _, each in needed):
                again = partial(self._start_again, targets, least_s, ramp_s)
                self._muster = Muster(needed, again, self._stay)
            else:
                for _, each in needed:  # a virtual axis passes its move on only in the next turn
                    each.linger()
                self._send(tickets)
        return slowing

    def _send(self, tickets: Mapping[Member, Ticket]) -> None:
        self.line_up(tickets)
        # Those that trail come first, so that `recall` stops them first.
        self._tickets = dict(sorted(tickets.items(), key=lambda pair: not pair[1].leaders))
        for member, ticket in self._tickets.items():
            ticket.before_stop = partial(self._stop_trailers, member)
            member.carry(ticket)

    def _stop_trailers(self, leader: Member) -> None:
        lead = self._tickets.get(leader)
        for member, ticket in self._tickets.items():
            if lead in ticket.leaders and not (ticket.failure or ticket.over):
                member.recall(f"the stop of {leader.name}, which it must not outrun")

    def _start_again(self, targets: Sequence[float], least_s: float, ramp_s: float) -> None:
        """All is judged anew: limits and other motors may have changed during the wait."""
        try:
            self.start(targets, least_s, ramp_s)
        except Shortfall as refusal:
            self._stay(str(refusal))
        self._on_change()

    def _stay(self, reason: str) -> None:
        if self._muster:
            self._muster.dismiss()
        self._muster, self._setback = None, reason
        self._on_change()

    def _stopped(self, member: Member, why: str, _: Client | None) -> None:
        if self._muster:
            self._stay(f"{member.name}: Stopped by {why}")

    def _notice(self, member: Member, fields: Sequence[str]) -> None:
        if self._muster:
            self._muster.notice(member, fields)

    def recall(self, why: str) -> None:
        """Stop the motors that are still ours. One that a client has sent elsewhere goes on."""
        self._recalled = self.under_way
        if self._muster:
            self._stay(f"Stopped by {why}")
        for member in list(self._tickets):
            held = member.values.go_mode == Spmg.PAUSE and not member.values.done
            if self._carries(member) or held:
                member.recall(why)

    def stop_strays(self, why: str, by: Client | None) -> None:
        """Stop the motors that `recall` would leave alone."""
        for member in self.members:
            if not self._carries(member):
                member.stop(why, by)

    def disband(self) -> None:
        if self._muster:
            self._muster.dismiss()
        self._tickets, self._recalled, self._muster, self._setback = {}, False, None, ""

    def _carries(self, member: Member) -> bool:
        return member in self._tickets and not self._tickets[member].over

    def _require_ready(self, targets: Sequence[float]) -> None:
        def stays(pair: tuple[Member, float]) -> bool:
            return pair[0].values.virtual and is_in_place(*pair)

        # A virtual axis that stays also objects to its peer's target, but is not the one to name.
        for member, target in sorted(zip(self.members, targets, strict=True), key=stays):
            if member.offline:
                raise Shortfall(Cause.UNAVAILABLE, f"Refused by {member.name}: {member.offline}")
            if not (member.values.done or self._carries(member)):
                raise Shortfall(Cause.BLOCKED, f"Refused by {member.name}: it is busy by itself")
            if not member.values.speed > 0:
                raise Shortfall(Cause.BLOCKED, f"Refused by {member.name}: its VELO is 0")
            if objection := member.objection(target):
                limited = objection.cause in (Cause.LIMIT, Cause.COUNTER)
                reason = str(objection).removeprefix("Refused: ")
                if objection.cause is Cause.UNAVAILABLE:
                    reason = member.message or reason
                cause = Cause.LIMIT if limited else Cause.BLOCKED
                raise Shortfall(cause, f"Refused by {member.name}: {reason}")

    def _plan(
        self, targets: Sequence[float], least_s: float, ramp_s: float
    ) -> tuple[dict[Member, Ticket], int]:
        for slowing in SLOWINGS:
            paced = self._tickets_to(targets, least_s, ramp_s, slowing)
            tickets = dict(zip(self.members, paced, strict=True))
            if not (objection := self.judge and self.judge(tickets)):
                return tickets, slowing
        raise Shortfall(Cause.LIMIT, f"Refused by {objection}")

    def _tickets_to(
        self, targets: Sequence[float], least_s: float, ramp_s: float, slowing: int
    ) -> list[Ticket]:
        """One cruising time and one ramp time for all keep them on a straight line."""
        records = [member.values for member in self.members]
        ways = [
            abs(target - values.readback) for values, target in zip(records, targets, strict=True)
        ]
        cruise_s = slowing * max(
            least_s, *(way / v.speed for way, v in zip(ways, records, strict=True))
        )
        speeds = [
            min(max(way / cruise_s if way else math.inf, least_speed(member)), member.values.speed)
            for way, member in zip(ways, self.members, strict=True)
        ]
        ramps = (
            v.ramp_s * s / v.speed for v, s, way in zip(records, speeds, ways, strict=True) if way
        )
        ramp_s = max(ramp_s / slowing, LEAST_RAMP_S, *ramps)
        return [
            Ticket(target, speed, ramp_s if way else values.ramp_s, self._on_change)
            for target, speed, way, values in zip(targets, speeds, ways, records, strict=True)
        ]
