"""Tell a record's observers which of its fields have changed."""

from collections.abc import Callable, Sequence

from ioc.channels.text import cut, printable
from ioc.motor.health import Health
from ioc.motor.values import Values

MESSAGE = "message"  # stands among the changed fields when the message has changed

Observer = Callable[[Sequence[str]], None]


class Poster:
    def __init__(self, values: Values, health: Health) -> None:
        self.message = ""
        self._values, self._health = values, health
        self._observers: tuple[Observer, ...] = ()

    def subscribe(self, observer: Observer, first: bool) -> None:
        self._observers = (observer, *self._observers) if first else (*self._observers, observer)

    def begin(self) -> None:
        """Show that a request is under way."""
        self._values.done = False
        self.publish()

    def publish(self) -> None:
        """DMOV goes first if it fell, and last if it rose."""
        values, health = self._values, self._health
        values.status_bits = health.status_bits()
        values.condition, values.severity = health.alarm()
        message = printable(health.message())
        if message != self.message:
            self.message = message
            values["AMSG"] = cut(message, 39)
            values.repost(MESSAGE)
        if "RBV" in values.changed:
            for deadband, last in (("MDEL", "MLST"), ("ADEL", "ALST")):
                if values[deadband] <= 0 or abs(values.readback - values[last]) > values[deadband]:
                    values[last] = values.readback
                    values.repost(last)
        if not values.changed:
            return
        changed, values.changed = list(values.changed), {}
        if "DMOV" in changed:
            changed.remove("DMOV")
            changed.insert(len(changed) if values.done else 0, "DMOV")
        for observer in self._observers:
            observer(changed)
