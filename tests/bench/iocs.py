"""The IOCs that are measured."""

import itertools
import json
import os
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.bench.simulators import simulators
from tests.ca_env import LOOPBACK, ca_environment, free_port
from tests.drivers.pairs import PAIRS
from tests.server import serve

FIELDS = {"MRES": 0.001, "VELO": 2, "ACCL": 0.1}
LIGHT = FIELDS | {"ACCL": 0.002}  # as the demo's CAN axis has
BASELINE = {"predict": False, "moving_poll_s": 0.1}

_numbers = itertools.count()
# Two IOCs run at once, each on ports of its own.
_servers = [ca_environment(free_port()) for _ in range(2)]


def client_environment(keep_own):
    """With `keep_own`, the caller's address list stays, so that another IOC can be found."""
    ours = " ".join(f"{LOOPBACK}:{server['EPICS_CA_SERVER_PORT']}" for server in _servers)
    if keep_own:
        return {"EPICS_CA_ADDR_LIST": f"{ours} {os.environ.get('EPICS_CA_ADDR_LIST', '')}"}
    return _servers[-1] | {"EPICS_CA_ADDR_LIST": ours}


def table(heading, keys):
    return "".join([f"[{heading}]\n", *(f"{k} = {json.dumps(v)}\n" for k, v in keys.items())])


@contextmanager
def ioc(name, axes=1, controller_keys=None, fields=FIELDS, more="", arguments=()):
    """Yield an IOC, with `.axes` (their names), `.simulators` and `.start_s`.

    Each has a prefix of its own, so that no client's cache outlives it.
    """
    import aioca  # only now, since libca reads the environment as it loads

    pair, prefix = PAIRS[name], f"B{next(_numbers)}:"
    per_controller = {"smsipc": 6, "sm32": 3}.get(name, 1)
    count = -(-axes // per_controller)
    with ExitStack() as stack:
        # I/O ports cannot be served from another process, so that simulator is inside the IOC.
        process, urls = (
            (None, [None]) if name == "sm32" else stack.enter_context(simulators(name, count))
        )
        text = f'prefix = "{prefix}"\n'
        for number, url in enumerate(urls):
            keys = {"type": pair.type} | pair.settings | ({"url": url} if url else {})
            text += table(f"controllers.c{number}", keys | (controller_keys or {}))
        for number in range(axes):
            controller, channel = divmod(number, per_controller)
            keys = {"controller": f"c{controller}", "channel": channel}
            text += table(f"axes.m{number}", keys | fields | pair.axis_settings)
        config = Path(stack.enter_context(tempfile.TemporaryDirectory()), "bench.toml")
        config.write_text(text + more)
        started = time.monotonic()
        server = _servers.pop()
        stack.callback(_servers.append, server)
        arguments = [*arguments, *["--sim"] * (not process)]
        running = stack.enter_context(serve("run", config, *arguments, env=os.environ | server))
        running.prefix = prefix
        running.start_s, running.started = time.monotonic() - started, started
        running.axes, running.simulators = [f"{prefix}m{n}" for n in range(axes)], process
        stack.callback(aioca.purge_channel_caches)  # or libca reports each lost circuit
        yield running
