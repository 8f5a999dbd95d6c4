"""Where the log goes."""

import logging
import os
import queue
import sys
import threading
from contextlib import suppress
from typing import TextIO

from ioc.channels.text import printable

QUEUED_LINES = 10_000
LAST_WORDS_S = 2.0
LINK_LIBRARIES = {"can", "seeedbus", "usb", "pySerial"}  # their loggers
REPEAT_AFTER_S = 3600.0


def start_logging(trace: bool, handler: logging.Handler | None = None) -> None:
    handler = handler or logging.StreamHandler()
    handler.addFilter(_NoRepeats())
    handler.setFormatter(Lines("%(asctime)s %(levelname)s %(message)s"))
    logging.basicConfig(handlers=[handler])
    logging.getLogger("motorioc").setLevel(logging.INFO)
    logging.getLogger("motorioc.trace").setLevel(logging.DEBUG if trace else logging.INFO)


class _NoRepeats(logging.Filter):
    """A library complains at each bad frame and each try to open. The link reports the outage."""

    def __init__(self) -> None:
        super().__init__()
        self._passed_at: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.name.partition(".")[0] not in LINK_LIBRARIES:
            return True
        place = record.pathname, record.lineno
        if place in self._passed_at and record.created < self._passed_at[place] + REPEAT_AFTER_S:
            return False
        self._passed_at[place] = record.created
        return True


class Lines(logging.Formatter):
    """An entry is one line, with any traceback indented below: no text can forge another."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))

    def format(self, record: logging.LogRecord) -> str:
        return "\n  ".join(map(printable, super().format(record).split("\n")))


class Terminal(logging.Handler):
    """A thread writes the output, so that a closed or unread one never holds up a motor."""

    def __init__(self) -> None:
        super().__init__()
        self._queue: queue.SimpleQueue[tuple[int, bytes] | None] = queue.SimpleQueue()
        self._lost = 0
        self._thread = threading.Thread(target=self._run, name="terminal", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._queue.qsize() >= QUEUED_LINES:
            self._lost += 1
            return
        if self._lost:
            self.print(f"{self._lost} lines are lost, since the log was not read", sys.stderr)
            self._lost = 0
        self.print(self.format(record), sys.stderr)

    def print(self, text: str, stream: TextIO | None) -> None:
        """Python has None for a stream that was closed when it started."""
        if stream:
            self._queue.put((stream.fileno(), f"{text}\n".encode(stream.encoding, "replace")))

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(LAST_WORDS_S)
        super().close()

    def _run(self) -> None:
        # Not through the stream, whose lock would keep the interpreter from exiting.
        for descriptor, data in iter(self._queue.get, None):
            with suppress(OSError):
                while data:
                    data = data[os.write(descriptor, data) :]
