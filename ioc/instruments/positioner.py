"""Named places of one motor or several."""

import asyncio
from collections.abc import Mapping, Sequence

from ioc.channels.loop import Callbacks, Soon
from ioc.channels.sender import Client
from ioc.instruments.convoy import Convoy
from ioc.instruments.members import Member, worst_alarm
from ioc.motor.fields import Condition, Severity
from ioc.motor.motor import PutError
from ioc.motor.steps import Shortfall

BETWEEN, UNKNOWN = "Between", "Unknown"


class Positioner:
    def __init__(
        self,
        name: str,
        members: Sequence[Member],
        tolerances: Sequence[float],
        places: Mapping[str, tuple[float, ...]],
    ) -> None:
        self.members, self.places = tuple(members), dict(places)
        self.selected = next(iter(places))
        self._look_soon = Soon(self._review)
        self.convoy = Convoy(name, members, self._look_soon)
        self.on_change = Callbacks()
        self._name, self._tolerances = name, tolerances
        self._arrivals: list[asyncio.Future[None]] = []  # of the puts for `selected`
        self._running = False  # the convoy is heading for `selected`
        self._failure = ""  # of the last request, until the next one is accepted
        for member in members:
            member.subscribe(lambda _: self._look_soon())

    @property
    def done(self) -> bool:
        return self.convoy.at_rest and not self._arrivals

    @property
    def position(self) -> str:
        """By the readbacks alone. Of places that overlap, the selected one comes first."""
        if any(m.offline or m.values.severity == Severity.INVALID for m in self.members):
            return UNKNOWN
        return next(filter(self._is_at, (self.selected, *self.places)), BETWEEN)

    @property
    def alarm(self) -> tuple[int, int, str]:
        condition, severity, words = worst_alarm(self.members)
        if self._failure and severity < Severity.INVALID:
            return Condition.SOFT, Severity.MAJOR, self._failure
        return condition, severity, words

    def select(self, place: str) -> asyncio.Future[None]:
        """Raises `PutError`, as the future does if the motors do not arrive."""
        if objection := self.convoy.objection(self.places[place]):
            raise self._refuse(f"{place}: {objection}")
        if place != self.selected or self._failure:
            self._complete(f"Taken over by a move to {place}")
            self._running = False
            self.convoy.recall(f"a new place for {self._name}")
        self.selected, self._failure = place, ""
        self._arrivals.append(asyncio.get_running_loop().create_future())
        self._look_soon()
        self.on_change()
        return self._arrivals[-1]

    def teach(self, place: str) -> None:
        if not self.done or self.position == UNKNOWN:
            state = "moving" if not self.done else "at an unknown position"
            raise self._refuse(f"{place} cannot be taught while a motor is {state}")
        self.places[place] = tuple(member.values.readback for member in self.members)
        self.selected, self._failure = place, ""
        self.on_change()

    def stop_all(self, why: str, by: Client | None) -> None:
        self.convoy.stop_strays(why, by)
        self.give_up(why)

    def give_up(self, why: str) -> None:
        """Stop the move to a place, if there is one."""
        if self._arrivals:
            self._fail(f"Stopped by {why}, short of {self.selected}", why)

    def _is_at(self, place: str) -> bool:
        limits = zip(self.members, self.places[place], self._tolerances, strict=True)
        return all(abs(m.values.readback - at) <= near * (1 + 1e-9) for m, at, near in limits)

    def _refuse(self, reason: str) -> PutError:
        if not self._arrivals:  # or the move under way would be taken to have failed
            self._failure = reason
            self.on_change()
        return PutError(reason)

    def _fail(self, reason: str, why: str) -> None:
        self._failure, self._running = self._failure or reason, False
        self.convoy.recall(why)
        self._look_soon()

    def _review(self) -> None:
        convoy, lost = self.convoy, self.convoy.offline
        if self._arrivals and (failure := convoy.failure or lost):
            self._fail(failure, f"the failure of another motor of {self._name}")
        if convoy.at_rest or (lost and self._arrivals):
            convoy.disband()
            if self._arrivals and not (self._running or self._failure):
                self._set_out()
            else:
                self._come_to_rest()
        self.on_change()

    def _set_out(self) -> None:
        try:
            self.convoy.start(self.places[self.selected])
            self._running = True
        except Shortfall as refusal:
            self._fail(f"{self.selected}: {refusal}", "")

    def _come_to_rest(self) -> None:
        if self._running and not self._is_at(self.selected):
            self._failure = f"The motors have ended outside the tolerance of {self.selected}"
        self._running = False
        if self.position in self.places:
            self.selected = self.position
        self._complete(self._failure)

    def _complete(self, failure: str) -> None:
        arrivals, self._arrivals = self._arrivals, []
        for arrival in (arrival for arrival in arrivals if not arrival.done()):
            arrival.set_exception(PutError(failure)) if failure else arrival.set_result(None)
