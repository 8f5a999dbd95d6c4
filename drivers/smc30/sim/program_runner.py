"""The simulator's programs: what a line takes in memory, and in which order the lines run."""

import asyncio
import re
from collections.abc import Callable

PROGRAM_BYTES = 7000
LINE_S = 0.002  # to execute one line
WAIT_S = 0.01

# Lines that a program may hold, and that have no effect on the simulated hardware.
PASSIVE = re.compile(
    r"(G?[+-]A|[rstUWLN]|NA|DA|J[CS]|[AC]O|PRINT|IF |con=|[RSTDL]=|R[\d(].*=|G?[+-]\().+|RET"
)
_FLOW = re.compile(r"(JS?|L)(\d+)")
# The first pattern that matches the start of a line gives its size. Any other line takes 3 bytes.
_LINE_BYTES = (
    (r"con=", 5),
    (r"JC", 4),
    (r"[gH]|RET", 1),
    (r"IF", 17),
    (r".*INPUT", 12),
    (r"PRINT|.+=[^-+*/]+$", 10),
    (r"[RSTDL].*=", 14),
    (r"NA", 7),
    (r"DA|G?[+-]A", 6),
    (r"[fG+-]", 4),
    (r"[ACI]\d|[rstUWLJ]", 2),
)


def fits_in_memory(program: list[str]) -> bool:
    return sum(map(_size, program)) <= PROGRAM_BYTES


class ProgramRunner:
    """Follows jumps, subroutines and loops, and hands every other line to `execute`."""

    def __init__(self, execute: Callable[[str], object], must_wait: Callable[[], bool]) -> None:
        self._execute, self._must_wait = execute, must_wait
        self._task: asyncio.Task[None] | None = None

    @property
    def running(self) -> bool:
        return self._task is not None and not self._task.done()

    def start(self, program: list[str]) -> None:
        self._task = asyncio.get_running_loop().create_task(self._run(program))

    def stop(self) -> None:
        if self._task:
            self._task.cancel()
            self._task = None

    async def _run(self, program: list[str]) -> None:
        following = loop_start = repeats = 0
        returns: list[int] = []
        await self._wait()
        while following < len(program):
            line, following = program[following], following + 1
            flow = _FLOW.fullmatch(line)
            if line == "RET" and returns:
                following = returns.pop()
            elif not flow:
                self._execute(line)
            elif flow[1] != "L":
                returns += [following] * (flow[1] == "JS")
                following = int(flow[2])
            elif int(flow[2]) == 0:
                loop_start = following
            elif repeats < int(flow[2]):
                following, repeats = loop_start, repeats + 1
            else:
                repeats = 0
            await asyncio.sleep(LINE_S)
            await self._wait()

    async def _wait(self) -> None:
        while self._must_wait():
            await asyncio.sleep(WAIT_S)


def _size(line: str) -> int:
    return next((size for pattern, size in _LINE_BYTES if re.match(pattern, line)), 3)
