"""Run `motorioc` and its clients as real processes, on loopback."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.ca_env import ca_environment, free_port

ROOT = Path(__file__).parent.parent
MOTORIOC = (sys.executable, "-m", "ioc")
PATIENCE_S = 60


def wait_until(condition, what="the condition", timeout_s=PATIENCE_S):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def motorioc(*arguments, **options):
    """Run a command to its end."""
    command = [*MOTORIOC, *map(str, arguments)]
    options.setdefault("env", os.environ | ca_environment(free_port()))
    return subprocess.run(command, capture_output=True, text=True, timeout=100, **options)


@dataclass
class Running:
    process: subprocess.Popen
    env: dict
    log: Path

    @property
    def output(self):
        return self.log.read_text()

    def wait_for(self, text, count=1):
        def seen():
            found = self.output.count(text) >= count
            assert found or self.process.poll() is None, f"it has ended:\n{self.output}"
            return found

        wait_until(seen, repr(text))

    def client(self, *arguments, timeout_s=110):
        """Run Python with these arguments as a client, and return its output.

        libca reads its environment only once, so each server needs client processes of its own.
        """
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            env=self.env,
            cwd=ROOT,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=timeout_s,
        )
        assert done.returncode == 0, f"{done.stdout}\nThe server said:\n{self.output[-4000:]}"
        return done.stdout


@contextmanager
def running(command, ready, env=None, cwd=None):
    env = env or os.environ | ca_environment(free_port())
    with tempfile.NamedTemporaryFile() as log:
        process = subprocess.Popen(
            list(map(str, command)),
            env=env,
            cwd=cwd,
            stdout=log,
            stderr=log,
            stdin=subprocess.DEVNULL,
        )
        try:
            started = Running(process, env, Path(log.name))
            started.wait_for(ready)
            yield started
        finally:
            process.terminate()
            try:
                process.wait(20)
            finally:
                process.kill()


def serve(*arguments, env=None):
    """`with serve("demo") as ioc:` or `with serve("run", config) as ioc:`."""
    return running([*MOTORIOC, *arguments], "Serving ", env)


@contextmanager
def simulator(kind, *arguments):
    """Yield a running `motorioc sim`, and its url."""
    with running([*MOTORIOC, "sim", kind, *arguments], "Ready") as sim:
        yield sim, sim.output.split('url = "')[1].split('"')[0]
