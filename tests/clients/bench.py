"""One IOC with an axis for each case, a process for each client library, and an operator."""

import json
import subprocess
import sys
import threading
from collections import defaultdict
from concurrent.futures import Future
from contextlib import contextmanager
from itertools import product
from typing import NamedTuple

from tests.clients.causes import FAR, FIELDS, LIBRARIES
from tests.server import PATIENCE_S, ROOT, wait_until

PREFIX = "T:"


class Protocol(NamedTuple):
    """How the clients reach their axes. The operator always uses Channel Access."""

    libraries: tuple
    flags: tuple = ()  # for `motorioc run`


PROTOCOLS = {"ca": Protocol(LIBRARIES), "pva": Protocol(("ophyd_async",), ("--pva",))}


class Case(NamedTuple):
    protocol: str
    cause: str
    library: str
    strict: bool

    @property
    def name(self):
        return f"{self.cause}-{self.library}-{'strict' if self.strict else 'lax'}"

    @property
    def axis(self):
        return PREFIX + self.name


class Seen(NamedTuple):
    outcome: str
    message: str
    severity: int
    position: float


def cases_of(protocol, name, cause):
    libraries = [each for each in cause.libraries if each in PROTOCOLS[protocol].libraries]
    return [Case(protocol, name, *rest) for rest in product(libraries, (True, False))]


def configuration(protocol, causes):
    """A card for each cause. A servo has one axis, and a gate is an axis that links can name."""
    tables = {}

    def add_axis(name, rack, channel, keys, servo=False):
        url = f"can://virtual/{rack}" if servo else f"/dev/tty-{rack}"
        tables[f'controllers."{rack}"'] = {"type": "slcan" if servo else "smsipc", "url": url}
        tables[f'axes."{name}"'] = {"controller": rack, "channel": channel} | keys

    for name, cause in causes.items():
        keys = json.loads(json.dumps(FIELDS | cause.keys).replace("{gate}", _gate(name)))
        if keys != FIELDS | cause.keys:
            add_axis(_gate(name).removeprefix(PREFIX), f"{name}-gates", 0, FIELDS | {"HIGH": -1})
        for channel, case in enumerate(cases_of(protocol, name, cause)):
            place = (f"{name}{channel}", 0) if cause.servo else (name, channel)
            add_axis(case.name, *place, keys | {"strict": case.strict}, cause.servo)
    return f'prefix = "{PREFIX}"\n' + "".join(
        f"[{table}]\n" + "".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items())
        for table, keys in tables.items()
    )


def _gate(name):
    return f"{PREFIX}{name}-gate"


class Mover:
    """A running scripts/mover.py."""

    def __init__(self, process):
        self._process, self._lock = process, threading.Lock()
        self._reports = defaultdict(Future)
        threading.Thread(target=self._listen, daemon=True).start()

    def tell(self, *words):
        with self._lock:
            print(*words, file=self._process.stdin, flush=True)

    def report_on(self, name):
        with self._lock:
            return self._reports[name]

    def _listen(self):
        for line in self._process.stdout:
            if line.startswith("= "):
                _, name, outcome = line.split()
                self.report_on(name).set_result(outcome)


@contextmanager
def mover(ioc, library, protocol, axes):
    command = [sys.executable, "-m", "tests.clients.scripts.mover", library, protocol, *axes]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=ioc.env, cwd=ROOT, **pipes) as process:
        try:
            yield Mover(process)
        finally:
            process.kill()


class Bench:
    """The axes of one cause. Whatever is done is done to them all."""

    def __init__(self, protocol, name, cause, ioc, operator, movers):
        self._name, self._cause, self._cases = name, cause, cases_of(protocol, name, cause)
        self._ioc, self._operator, self._movers = ioc, operator, movers
        self._ended = False

    def play(self):
        self.until(".MOVN", 0)
        self._cause.play(self)
        return {case: self._look(case, self._outcome(case)) for case in self._cases}

    def move(self, target):
        for case in self._cases:
            self._movers[case.library].tell("move", case.axis, target)

    def set_off(self):
        self.move(FAR)
        self.until(".MOVN", 1)

    def stop(self):
        for case in self._cases:
            self._movers[case.library].tell("stop", case.axis)

    def put(self, name, value, wait=True):
        shared = name.format(rack=PREFIX + self._name, gate=_gate(self._name), prefix=PREFIX)
        names = [shared] if shared != name else [case.axis + name for case in self._cases]
        data_type = 0 if isinstance(value, str) else None
        completions = []
        for pv in map(self._operator.pv, names):
            completions.append(completion := Future())
            callback = completion.set_result if wait else None
            pv.write(value, data_type=data_type, wait=False, callback=callback)
        for completion in completions if wait else ():
            completion.result(PATIENCE_S)

    def put_together(self, *puts):
        """Put-callbacks, back to back."""
        for case in self._cases:
            pvs = {name: self._operator.pv(case.axis + name) for name, _ in puts}
            for name, value in puts:
                pvs[name].write(value, wait=False, notify=True)
            self._operator.get(case.axis)  # they have all arrived

    def until(self, name, value):
        for case in self._cases:
            self._operator.until(case.axis + name, value)

    def until_said(self, text):
        for case in self._cases:
            wait_until(lambda case=case: text in self._message(case), f"{case.axis}: {text}")

    def end_the_ioc(self):
        self._ended = True
        self._ioc.process.terminate()
        self._ioc.process.wait(PATIENCE_S)

    def _outcome(self, case):
        try:
            return self._movers[case.library].report_on(case.axis).result(PATIENCE_S)
        except TimeoutError:
            return "hung"

    def _message(self, case):
        return self._operator.text(f"{case.axis}-MsgTxt")

    def _look(self, case, outcome):
        if self._ended:
            log = [line for line in self._ioc.output.splitlines() if f" {case.axis}: " in line]
            return Seen(outcome, "\n".join(log), None, None)
        if self._cause.ends_at is not None:
            self._operator.until(f"{case.axis}.DMOV", 1)
        severity = self._operator.severity(f"{case.axis}.RBV")
        return Seen(outcome, self._message(case), severity, self._operator.get(f"{case.axis}.RBV"))
