"""Keeps the copy from which p4p answers one client's gets and monitors of one name."""

import logging
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from p4p._p4p import SharedPV

from ioc.channels.channel import ANY_POST, Channel, Event
from ioc.channels.group import View
from ioc.channels.subscription import Subscription
from ioc.pva.shapes import Fields, Shape
from ioc.pva.threads import Threads

log = logging.getLogger(__name__)

_READING = int(Event.VALUE | Event.ALARM)
_PROPERTY = int(Event.PROPERTY)
_ALARM_TEXT = ANY_POST << 1


class Mirror(Subscription):
    def __init__(self, view: View, shape: Shape, pv: SharedPV, threads: Threads) -> None:
        # A get must see even a change that is too small for the owner's deadband. A client that
        # has put a filter in the name has asked not to.
        unannounced = 0 if view.filters.gates else ANY_POST
        super().__init__(view, _READING | _PROPERTY | unannounced, readable=True)
        self._shape, self._pv, self._threads = shape, pv, threads
        self._events = 0
        self._sent: object = None
        self._described_as: object = None
        self._handed_over: Future[None] | None = None
        self._description: Channel | None = None
        self._unlisten: list[Callable[[], None]] = []
        self._alarm_text = ""

    def start(self) -> None:
        record = self.view.record
        with suppress(KeyError):
            self._description = record.get_field("DESC")
            self._unlisten.append(self._description.listen(self._follow_description))
        with suppress(KeyError):
            self._unlisten.append(record.get_field("AMSG").listen(self._follow_alarm_text))
        self.view.channel.attach(self)

    def _follow_description(self) -> None:
        if self._description and self._description.value != self._described_as:
            self._post(_PROPERTY)

    def _follow_alarm_text(self) -> None:
        if self.view.channel.alarm_text != self._alarm_text:
            self._post(_ALARM_TEXT)

    def stop(self) -> None:
        self.view.channel.detach(self)
        while self._unlisten:
            self._unlisten.pop()()

    def deliver(self, events: int) -> None:
        self._events = events
        super().deliver(events)

    def _passes(self, events: int) -> bool:
        """The first value counts as one for `dec`, although the properties come with it."""
        return super()._passes(events if self._handed_over else events & ~_PROPERTY)

    def send(self) -> None:
        self._post(self._events)

    def deny(self) -> None:
        """pvAccess has no such message, so the client is disconnected from this name."""
        self._threads.to_p4p(self._pv.close)

    def _post(self, events: int) -> None:
        try:
            if not (fields := self._changes(events)):
                return
            value = self._shape.pack(fields)
            if self._handed_over is None:
                self._handed_over = self._threads.to_p4p(self._pv.open, value)
            elif self._handed_over.done():
                self._pv.post(value)
            else:
                self._handed_over = self._threads.to_p4p(self._pv.post, value)
        except Exception:
            log.exception("cannot serve %s over pvAccess", self.view.channel.name)

    def _changes(self, events: int) -> Fields:
        fields: Fields = {}
        value = self.view.channel.value
        if events & _READING or (events & ANY_POST and _differs(value, self._sent)):
            self._sent = value
            fields |= self._shape.reading()
        elif events & _ALARM_TEXT:
            fields |= self._shape.alarm()
        if fields:
            self._alarm_text = self.view.channel.alarm_text
        if events & _PROPERTY:
            text = self._described_as = self._description.value if self._description else ""
            fields |= self._shape.properties(text if isinstance(text, str) else "")
        return fields


def _differs(new: object, old: object) -> bool:
    """Only numbers have deadbands. NaN is the same as NaN."""
    return isinstance(new, int | float) and new != old and (new == new or old == old)
