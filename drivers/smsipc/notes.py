"""Lists and numbers in the controller's memo."""

import json
from collections.abc import Callable
from typing import Any

from drivers.memo import Memo


class Notes:
    def __init__(self, memo: Callable[[], Memo], prefix: str = "") -> None:
        self._memo, self._prefix = memo, prefix

    def of_motor(self, number: int) -> "Notes":
        return Notes(self._memo, f"{number}.")

    def __getitem__(self, key: str) -> Any:
        value = self._memo().get(self._prefix + key)
        return json.loads(value) if isinstance(value, str) else value

    def __setitem__(self, key: str, value: Any) -> None:
        plain = value is None or isinstance(value, int)
        self._memo().note(self._prefix + key, value if plain else json.dumps(value))

    async def commit(self, key: str, value: Any) -> None:
        self[key] = value
        await self.secure()

    async def secure(self) -> None:
        """Return once all that was noted is on the disk."""
        await self._memo().commit("format", 1)
