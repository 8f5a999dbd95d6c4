"""What one client may hold, so that a bad one harms only itself."""

import resource

CHANNELS = 131_072
MONITORS = 131_072
PAYLOAD_BYTES = 64 * 1024
CONNECTIONS_PER_HOST = 256

# Past this much unsent output, events are held back and merged.
CONGESTED_BYTES = 64 * 1024
# Past this much, requests are no longer read either.
UNSENT_BYTES = 1024 * 1024
HELD_BYTES = 32 * 1024 * 1024
HELD_EVENTS_PER_MONITOR = 8

# After this many, the pollers and the other clients get a turn.
REQUESTS_PER_TURN = 128

# Serial ports and the saved state must still open when clients have taken all they may.
_SPARE_FILES = 128


def connections() -> int:
    """The most clients that this process takes."""
    files, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return max(files - _SPARE_FILES, files // 2)
