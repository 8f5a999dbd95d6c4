"""When each put to an axis acts: one client's in the order sent, and put-callbacks one by one."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial

from ioc.channels.loop import complete
from ioc.channels.sender import Client, Put
from ioc.motor.fields import FieldValue
from ioc.motor.outcomes import Completion, Outcomes
from ioc.motor.settings import PutError

log = logging.getLogger("motorioc")

MAX_REQUESTS = 100
MAX_PUTS = 1000


class QueueFull(PutError):
    pass


class Purpose(Enum):
    SETTING = auto()
    CALIBRATION = auto()
    MOTION = auto()


@dataclass(slots=True, eq=False)
class Turn:
    """A put, ready to act. `act` may raise `PutError`, once it has made the reason known."""

    field: str
    value: FieldValue
    put: Put
    purpose: Purpose
    act: Callable[[], Completion]

    def __str__(self) -> str:
        return f"{self.field}={self.value}"

    @property
    def client(self) -> Client:
        return self.put.sender.client

    @property
    def is_request(self) -> bool:
        return self.purpose is not Purpose.SETTING


@dataclass(slots=True, eq=False)
class _Place:
    turn: Turn
    completion: asyncio.Future[None]
    acted: asyncio.Future[None]
    # A client that has sent a plain put takes it for done, and may well leave. So only a
    # put-callback goes with its channel, and a request that was sent behind one.
    lapses: bool
    has_yielded: bool = False


class Turns:
    def __init__(self, name: str, outcomes: Outcomes) -> None:
        self._name, self._outcomes = name, outcomes
        self._queue: list[_Place] = []
        self._busy: set[Client] = set()  # whose last put is still on its way to the controller
        self._advancing = False

    def submit(self, turn: Turn) -> Completion:
        """Act now if nothing is in the way. Raises `QueueFull`, or what the act does."""
        behind_own = turn.client in self._busy or bool(self.sent_by(turn.client))
        requests = [place.turn for place in self._queue if place.turn.is_request]
        owes_alarm = turn.is_request and self._outcomes.alarm_owed_s(turn.client)
        if not (behind_own or owes_alarm or self._must_wait(turn, bool(requests))):
            return self._act(turn)
        if len(self._queue) >= MAX_PUTS or (turn.is_request and len(requests) >= MAX_REQUESTS):
            raise QueueFull(f"{len(self._queue)} puts are waiting already")
        behind_callback = any(t.put.waits and t.client is turn.client for t in requests)
        loop, sender = asyncio.get_running_loop(), turn.put.sender
        lapses = turn.put.waits or (turn.is_request and behind_callback)
        place = _Place(turn, loop.create_future(), loop.create_future(), lapses)
        place.completion.add_done_callback(asyncio.Future.exception)  # no one need be waiting
        self._queue.append(place)
        sender.when_gone(self.advance)
        if not (behind_callback or (turn.is_request and turn.put.waits)):
            sender.acts_later(place.acted)  # the others may wait for as long as a move takes
        self.advance()
        return place.completion

    def overtake(self, turn: Turn) -> Completion:
        """Act ahead of the queue. What the client wrote to the field earlier must not undo it."""
        self.drop(lambda held: held.client is turn.client and held.field == turn.field)
        try:
            return self._act(turn, holds_up=False)
        finally:
            self.advance()

    def sent_by(self, client: Client) -> list[Turn]:
        """Its puts that have yet to act, oldest first."""
        return [place.turn for place in self._queue if place.turn.client is client]

    def drop(self, unwanted: Callable[[Turn], bool]) -> list[Turn]:
        """Complete these puts without their acting. Call `advance` afterwards."""
        return self._remove([place for place in self._queue if unwanted(place.turn)])

    def advance(self) -> None:
        """Let every put act that can."""
        if self._advancing:
            return  # a request that is over at once would otherwise recurse
        self._advancing = True
        try:
            gone = [place for place in self._queue if place.lapses and place.turn.put.sender.gone]
            for turn in self._remove(gone):
                log.warning("%s: dropped the queued %s: %s has gone", self._name, turn, turn.client)
            while place := self._next():
                self._queue.remove(place)
                self._take(place)
        finally:
            self._advancing = False
        turns = (place.turn for place in self._queue)
        self._outcomes.expect_request(any(t.is_request and not t.put.waits for t in turns))

    def _remove(self, places: list[_Place]) -> list[Turn]:
        for place in places:
            self._queue.remove(place)
            complete(place.acted, place.completion)
        return [place.turn for place in places]

    def _must_wait(self, turn: Turn, behind_request: bool) -> bool:
        if not turn.is_request:
            return False
        return (turn.put.waits and behind_request) or not self._outcomes.is_free_for(turn.put)

    def _next(self) -> _Place | None:
        held, behind_request = set(self._busy), False
        for place in self._queue:
            turn = place.turn
            blocked = turn.client in held or self._must_wait(turn, behind_request)
            if not (blocked or self._yields(place)):
                return place
            held.add(turn.client)
            behind_request |= turn.is_request
        return None

    def _yields(self, place: _Place) -> bool:
        """A request clears the alarm, which another client may be about to read. It waits once."""
        client, loop = place.turn.client, asyncio.get_running_loop()
        if place.has_yielded or not place.turn.is_request:
            return False
        if wait_s := self._outcomes.alarm_owed_s(client):
            place.has_yielded = True
            self._busy.add(client)
            loop.call_later(wait_s, self._release, client)
        return place.has_yielded

    def _take(self, place: _Place) -> None:
        turn, completion = place.turn, None
        try:
            completion = self._act(turn)
        except PutError as error:
            place.completion.set_exception(error)
        except Exception as error:  # as for a put that acts at once, only that put fails
            log.exception("%s: the queued %s failed", self._name, turn)
            place.completion.set_exception(error)
        if completion:
            completion.add_done_callback(partial(_pass_on, place))
        else:
            complete(place.completion)
        if turn.is_request or not completion:
            place.acted.set_result(None)

    def _act(self, turn: Turn, holds_up: bool = True) -> Completion:
        completion = turn.act()
        if completion and not turn.is_request:
            turn.put.sender.acts_later(completion)
            if holds_up:
                self._busy.add(turn.client)
                completion.add_done_callback(lambda _: self._release(turn.client))
        return completion

    def _release(self, client: Client) -> None:
        self._busy.discard(client)
        self.advance()


def _pass_on(place: _Place, completion: asyncio.Future[None]) -> None:
    error = PutError("it was abandoned") if completion.cancelled() else completion.exception()
    if error:
        place.completion.set_exception(error)
    else:
        place.completion.set_result(None)
    complete(place.acted)
