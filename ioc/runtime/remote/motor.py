"""A motor record of another IOC, as a `Member`."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress

from ioc.channels.errors import Disconnected, PutRefused
from ioc.channels.links import PvLinks
from ioc.channels.loop import Tasks
from ioc.channels.sender import Client
from ioc.channels.text import printable
from ioc.motor import coordinates
from ioc.motor.drive import FAR_STEPS
from ioc.motor.fields import FIELDS, Condition, Msta, Severity, Spmg
from ioc.motor.motor import MESSAGE
from ioc.motor.steps import Cause, Shortfall
from ioc.motor.ticket import Ticket
from ioc.motor.values import Values
from ioc.runtime.remote import verdicts
from ioc.runtime.remote.loan import SpeedLoan
from ioc.runtime.remote.mirror import AUTO_POWER, WORDS, Mirror
from ioc.runtime.remote.trip import Trip
from ioc.state.keeper import Keeper

RETURN_AGAIN_S = 5.0
EXIT_S = 5.0

log = logging.getLogger("motorioc")


class StartingLine:
    """The trips that are ordered in one turn of the loop set out together."""

    def __init__(self) -> None:
        self._trips: list[Trip] = []

    def join(self, trip: Trip) -> Sequence[Trip]:
        if not self._trips:
            asyncio.get_running_loop().call_soon(self._close)
        self._trips.append(trip)
        return self._trips

    def _close(self) -> None:
        self._trips = []


class RemoteMotor:
    def __init__(self, name: str, keeper: Keeper, line: StartingLine) -> None:
        self.name, self.values, self._line = name, Values(), line
        self.values.name = name
        self.message = self.offline = ""
        self._mirror = Mirror(name, self._mirror_changed)
        self._loan = SpeedLoan(self._mirror, keeper)
        self._observers: list[Callable[[Sequence[str]], None]] = []
        self._trip: Trip | None = None
        self._put: asyncio.Task[str] | None = None
        self._unwanted: float | None = None  # the dial target of a motion that is owed a stop
        self._ignores_stop = self._closing = self._connected = False
        self._tasks = Tasks()
        self._returning: asyncio.Task[None] | None = None
        self._publish()

    def connect(self, links: PvLinks) -> None:
        self._mirror.connect(links)

    def close(self) -> None:
        """Stop it if we have set it going. From here on, any other motion is left alone."""
        self._closing = True
        self.recall_trip("the IOC shutting down")

    async def shut_down(self) -> None:
        """After `close`. What cannot be given back now is given back at the next start."""
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=EXIT_S)
        with suppress(Disconnected, PutRefused):
            await self._loan.give_back()
        if self.may_be_moving:
            log.error("%s: it may still be moving: its stop is undelivered", self.name)

    def disconnect(self) -> None:
        self._connected = False  # its IOC is not about to restart
        for task in (*self._tasks, self._put, self._returning):
            if task:
                task.cancel()
        self._mirror.close()

    @property
    def sample_time(self) -> float:
        return self._mirror.sample_time

    @property
    def may_be_moving(self) -> bool:
        ours = self._unwanted is not None or bool(self._trip and self._trip.under_way)
        return bool(self.offline) and (ours or not self.values.done)

    @property
    def travel(self) -> tuple[float, float]:
        """The record does not tell the size of its controller's counter."""
        far = FAR_STEPS * abs(self.values.step_size)
        return self.values.offset - far, self.values.offset + far

    @property
    def slowest(self) -> float:
        """Many drivers send whole steps a second."""
        return abs(self.values.step_size)

    def subscribe(self, observer: Callable[[Sequence[str]], None]) -> None:
        self._observers.append(observer)

    def objection(self, target: float) -> Shortfall | None:
        if reason := self.offline or "the IOC is shutting down" * self._closing:
            return Shortfall(Cause.UNAVAILABLE, f"Refused: {reason}")
        return verdicts.objection(self.values, target)

    def carry(self, ticket: Ticket) -> None:
        if self._trip:  # another instrument's, so new that DMOV does not show it
            ticket.fail("Refused: it is busy by itself")
            ticket.close()
            return
        trip = self._trip = Trip(self, self._mirror, self._loan, ticket, self._put)
        self._tasks.spawn(self._make(trip, self._line.join(trip)))

    def recall(self, why: str) -> None:
        """Our connection asked for the move, so to a motorioc its stop is no failure."""
        if self._trip:
            self._trip.stop(why)
        elif self.values.go_mode == Spmg.PAUSE:
            self.stop(why)

    def recall_trip(self, why: str) -> None:
        """Stop it only if we have set it going."""
        if self._trip:
            self._trip.stop(why)

    def stop(self, why: str, by: Client | None = None) -> None:
        self.recall_trip(why)
        if self._closing or (self._trip and self._trip.under_way):
            return
        if not self._mirror.offline:
            self._tasks.spawn(self._send_stop(self.values.dial_target))
        elif self._unwanted is None and not self.values.done:
            self._unwanted = self.values.dial_target

    async def _make(self, trip: Trip, companions: Sequence[Trip]) -> None:
        try:
            await trip.run(companions)
        except Exception as error:
            log.exception("%s: the move failed", self.name)
            trip.ticket.fail(f"internal error: {error!r}")
        self._trip, self._put, self._ignores_stop = None, trip.put, trip.ignores_stop
        if trip.under_way:
            self._unwanted = trip.dial
        trip.ticket.close()
        self._mirror_changed()
        self._return_speed()

    async def _send_stop(self, dial: float) -> None:
        try:
            await self._mirror.put("STOP", 1)
        except Disconnected:
            self._unwanted = dial
        except PutRefused as error:
            log.error("%s: its stop was refused: %s", self.name, error)

    def _mirror_changed(self) -> None:
        was_connected, self._connected = self._connected, not self._mirror.offline
        if self._connected:
            self._copy()
            self._deliver_stop()
            if not was_connected:
                log.info("%s: connected", self.name)
                self._return_speed()
        elif was_connected:
            log.error("%s: %s", self.name, self._mirror.offline)
            self._loan.connection_lost()
        self._publish()

    def _copy(self) -> None:
        values, fields = self.values, self._mirror.fields
        # CNEN means nothing without support for it, nor where a move switches the power on.
        switched = int(fields["MSTA"]) & Msta.GAIN_SUPPORT and not fields.get(AUTO_POWER)
        meant = {"VELO": self._loan.own_speed, "CNEN": fields["CNEN"] if switched else 1}
        for field, value in ({"SPDB": 0, "IGSET": 0, "FRAC": 1} | fields | meant).items():
            if field in FIELDS:
                values[field] = value
        values.dial_readback = coordinates.to_dial(values, values.readback)
        self._ignores_stop &= not values.done

    def _deliver_stop(self) -> None:
        values, dial = self.values, self._unwanted
        if dial is None:
            return
        if not values.done and abs(values.dial_target - dial) <= abs(values.step_size) / 2:
            self._unwanted = None
            self._tasks.spawn(self._send_stop(dial))
        elif not self._put or self._put.done():  # or else it may yet start
            self._unwanted = None

    def _return_speed(self) -> None:
        if self._returning:
            self._returning.cancel()
        if self._loan.outstanding and self._connected:
            self._returning = asyncio.create_task(self._keep_returning())

    async def _keep_returning(self) -> None:
        told = False
        while self._loan.outstanding and self._connected and not self._trip:
            try:
                await self._loan.give_back()
            except Disconnected:
                return
            except PutRefused as error:
                if not told:
                    log.error("%s: its VELO cannot be given back yet: %s", self.name, error)
                told = True
                await asyncio.sleep(RETURN_AGAIN_S)

    def _publish(self) -> None:
        values, before = self.values, (self.message, self.offline)
        self.offline = self._mirror.offline or "it does not obey a stop" * self._ignores_stop
        if self._mirror.offline:
            values.condition, values.severity = Condition.COMM, Severity.INVALID
        self.message = printable(self._explanation())
        if (self.message, self.offline) != before:
            values.repost(MESSAGE)
        if self._trip:
            self._trip.look()
        changed, values.changed = list(values.changed), {}
        if changed:
            for observer in self._observers:
                observer(changed)

    def _explanation(self) -> str:
        values = self.values
        if self.offline:
            return self.offline + "; it may still be moving" * self.may_be_moving
        words = str(self._mirror.fields.get(WORDS, "")).strip()
        if words or not values.severity:
            return words
        condition = FIELDS["STAT"].choices[values.condition : values.condition + 1]
        severity = Severity(min(values.severity, Severity.INVALID)).name
        on_switch = values.high_switch or values.low_switch
        return " ".join(("in", *condition, severity, "alarm")) + ", on a limit switch" * on_switch
