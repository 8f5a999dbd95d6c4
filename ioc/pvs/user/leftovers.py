"""Python would wait for ever for a group's thread, or for a task that ignores its cancellation."""

import logging
import os
import threading

log = logging.getLogger("motorioc")

WAIT_S = 5.0


def exit_despite_leftovers() -> None:
    """Call this last, once the axes are stopped and the state is saved."""
    timer = threading.Timer(WAIT_S, _exit)
    timer.daemon = True
    timer.start()


def _exit() -> None:
    log.warning("A thread or a task of a group is still running; exiting without it")
    logging.shutdown()
    os._exit(0)
