"""What a driver must still know after the IOC has crashed."""

from collections.abc import Awaitable, Callable, Mapping

from drivers.parameter import Value


async def _nowhere() -> None:
    """In a plain script a memo lasts as long as the process."""


class Memo:
    """A few named values, which the IOC keeps with its saved state.

    They are loaded before the first call that does I/O. The controller may have been used by
    others, or exchanged, since they were noted, so check them against it where that is possible.
    """

    def __init__(
        self,
        notes: Mapping[str, Value] | None = None,
        changed: Callable[[], None] = lambda: None,
        secure: Callable[[], Awaitable[None]] = _nowhere,
    ) -> None:
        self._notes, self._changed, self._secure = dict(notes or {}), changed, secure

    @property
    def notes(self) -> dict[str, Value]:
        return dict(self._notes)

    def get(self, key: str) -> Value | None:
        return self._notes.get(key)

    def note(self, key: str, value: Value | None) -> None:
        """It reaches the disk within a moment. None forgets the key."""
        if value != self._notes.get(key):
            if value is None:
                del self._notes[key]
            else:
                self._notes[key] = value
            self._changed()

    async def commit(self, key: str, value: Value | None) -> None:
        """As `note`, but return once it is on the disk, or raise `Refused`."""
        self.note(key, value)
        await self._secure()
