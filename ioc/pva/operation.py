"""One put, as p4p hands it over."""

from collections.abc import Callable

from p4p.server import ServerOperation

from ioc.pva.threads import Threads

_NAME_CHARACTERS = 64
# A monitor holds this many updates, unless its client asks for more.
_QUEUED_UPDATES = 4


class Operation:
    """Made on p4p's thread, and from then on the loop's."""

    def __init__(self, raw: ServerOperation, threads: Threads) -> None:
        self.value = raw.value()
        self.user: str = raw.account()[:_NAME_CHARACTERS]
        request = raw.pvRequest()
        # A text from some clients, and a boolean from others.
        block, process = (
            str(request.get(f"record._options.{name}")).lower() for name in ("block", "process")
        )
        self.blocks = block in ("true", "1")
        self.forbids_processing = process in ("false", "0")
        self.answered = False
        self.on_cancel: Callable[[], None] | None = None
        self._wanted = True  # or else the answer might be taken for that to the client's next put
        self._raw, self._threads = raw, threads

    def heed_cancel(self) -> None:
        """On p4p's thread, before that can read the client's next message."""
        self._raw.onCancel(lambda: self._threads.to_loop(self._cancelled))

    def _cancelled(self) -> None:
        if not self.answered and self.on_cancel:
            self._wanted = False
            self.on_cancel()

    def answer(self, error: str = "") -> None:
        """Only the first answer counts."""
        if not self.answered:
            self.answered, self.on_cancel = True, None
            self._threads.to_p4p(self._send, error)

    def _send(self, error: str) -> None:
        raw, self._raw = self._raw, None  # freeing it waits for p4p's thread too
        if not self._wanted:
            return
        # That thread sends one update of each monitor in a turn, so a reply could overtake the
        # last of them. Each of these calls waits for a turn.
        for _ in range(_QUEUED_UPDATES if self.blocks else 1):
            raw.onCancel(None)
        raw.done(error=error or None)
