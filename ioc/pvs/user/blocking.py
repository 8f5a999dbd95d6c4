"""Names the group that holds up the loop. A thread looks, so that it can tell at once."""

import asyncio
import logging
import sys
import threading
import time
from collections.abc import Mapping
from types import FrameType

from ioc.pvs.user.runner import REPEAT_AFTER_S, Runner

log = logging.getLogger("motorioc")

LOOK_EVERY_S = 0.05
BLOCKED_LOOKS = 4


class BlockingWatch:
    """Make this in the loop. `owners` says which groups have their classes in each file."""

    def __init__(self, owners: Mapping[str, str]) -> None:
        self._owners = owners
        self._loop, self._loop_thread = asyncio.get_running_loop(), threading.get_ident()
        self._ended = threading.Event()
        self._logged_at: dict[str, float] = {}
        threading.Thread(target=self._run, name="groups", daemon=True).start()

    def close(self) -> None:
        self._ended.set()

    def _run(self) -> None:
        answered = threading.Event()
        answered.set()
        suspect, looks = "", 0
        while not self._ended.wait(LOOK_EVERY_S):
            if answered.is_set():
                answered.clear()
                suspect, looks = "", 0
                try:
                    self._loop.call_soon_threadsafe(answered.set)
                except RuntimeError:  # the loop has closed
                    return
                continue
            # A loop that is merely busy is not found in the same group every time.
            name, place = self._culprit(sys._current_frames().get(self._loop_thread))
            suspect, looks = name, looks + 1 if name == suspect else 1
            if name and looks == BLOCKED_LOOKS:
                self._blame(name, place)

    def _culprit(self, frame: FrameType | None) -> tuple[str, str]:
        name = place = ""
        innermost = frame and f"{frame.f_code.co_filename}:{frame.f_lineno}"
        while frame:
            if frame.f_code is Runner.guard.__code__:
                return frame.f_locals["self"].name, place or str(innermost)
            if not name and (name := self._owners.get(frame.f_code.co_filename, "")):
                place = f"{frame.f_code.co_filename}:{frame.f_lineno}"
            frame = frame.f_back
        return name, place  # a task or a callback that a group has started by itself

    def _blame(self, name: str, place: str) -> None:
        now = time.monotonic()
        if name not in self._logged_at or now > self._logged_at[name] + REPEAT_AFTER_S:
            self._logged_at[name] = now
            log.warning(
                "%s blocks the event loop at %s, and no motor is polled or stopped meanwhile;"
                " use asyncio.sleep or asyncio.to_thread",
                name,
                place,
            )
