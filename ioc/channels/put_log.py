"""The put log. A thread writes it, so that a slow or full disk never holds up a motor."""

import asyncio
import json
import logging
import os
import threading
import time
from collections import deque
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np

from ioc.channels.errors import ServerError
from ioc.channels.sender import Client

log = logging.getLogger(__name__)

QUEUED_LINES = 10_000
_GATHER_S = 0.05
_CLOSE_WAIT_S = 2.0
_TEXT_CHARACTERS = 256
_ELEMENTS = 8


class Outcome(StrEnum):
    DONE = "done"
    STARTED = "started"
    REFUSED = "refused"
    DENIED = "denied"
    FAILED = "failed"


class PutLog:
    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._append("")
        except OSError as error:
            raise ServerError(f"cannot write the put log {path}: {error.strerror}") from None
        self._queue: deque[tuple[float, str]] = deque()
        self._overflowed = 0  # only the loop adds to this
        self._wake = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="put log", daemon=True)
        self._thread.start()

    def record(
        self, client: Client, pv: str, old: object, new: object, outcome: Outcome, reason: str
    ) -> None:
        if len(self._queue) >= QUEUED_LINES:
            self._overflowed += 1
            return
        who = f"{client} user={_show(client.user)} host={_show(client.host)}"
        line = f"{who} pv={_show(pv)} old={_show(old)} new={_show(new)} {outcome}"
        self._queue.append((time.time(), f"{line} {_show(reason)}" if reason else line))
        if not self._wake.is_set():
            self._wake.set()

    async def close(self) -> None:
        self._closing.set()
        self._wake.set()
        await asyncio.to_thread(self._thread.join, _CLOSE_WAIT_S)

    def _run(self) -> None:
        unwritten = admitted = 0
        failing = closing = False
        while not closing:
            if not self._closing.is_set():
                self._wake.wait()
            closing = self._closing.wait(_GATHER_S)
            self._wake.clear()
            entries = [self._queue.popleft() for _ in range(len(self._queue))]
            lost = unwritten + self._overflowed
            gap = [(time.time(), f"lost {lost - admitted} lines")] if lost > admitted else []
            text = "".join(f"{_stamp(when)} {line}\n" for when, line in gap + entries)
            try:
                # A write that failed may have left half a line.
                self._append("\n" * failing + text)
            except OSError as error:
                if not failing:
                    log.error("cannot write the put log %s: %s", self._path, error.strerror)
                unwritten, failing = unwritten + len(entries), True
            else:
                admitted, failing = lost, False

    def _append(self, text: str) -> None:
        """Opens the file each time, so that it can be rotated under a running IOC."""
        # Without O_NONBLOCK, opening a pipe that has no reader would hang.
        flags = os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK
        with os.fdopen(os.open(self._path, flags, 0o666), "w", encoding="ascii") as file:
            os.set_blocking(file.fileno(), True)
            file.write(text)


def _stamp(when: float) -> str:
    return datetime.fromtimestamp(when, UTC).astimezone().isoformat(timespec="milliseconds")


def _show(value: Any) -> str:
    """One word of printable ASCII, or a quoted JSON string: a client cannot forge a line."""
    if isinstance(value, str):
        return json.dumps(value[:_TEXT_CHARACTERS])
    if isinstance(value, list | tuple | np.ndarray):
        more = ["..."] * (len(value) > _ELEMENTS)
        return f"[{','.join([*map(_show, value[:_ELEMENTS]), *more])}]"
    if value is None:
        return "?"
    return str(int(value)) if isinstance(value, int) else str(value)
