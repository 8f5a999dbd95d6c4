"""What is known of the controller's programs and registers, none of which can be read back whole.

It is kept in the memo. What is not in it is taken to be unfit to run or to store.
"""

import json
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, field

from drivers.contract import Memo, Refused
from drivers.smc30.program_file import CONFIGURED, Line, left_open
from drivers.smc30.protocol import PowerOn

# In place of a working program, during an upload and after one that did not finish.
_FRAGMENT, _ERASED = "fragment", "erased"


@dataclass(frozen=True)
class Traits:
    """What a program does that concerns the driver. The defaults are for one never seen."""

    seen: bool = False
    currents: list[str] = field(default_factory=list)  # the configured ones that it relies on
    start_rates: list[int] = field(default_factory=list)
    sets_counter: bool = False
    scales: bool = False

    @classmethod
    def of(cls, program: list[Line], currents: list[str]) -> "Traits":
        own = [command for place, command in program if place != CONFIGURED]
        return cls(
            seen=True,
            currents=left_open(currents, own),
            start_rates=sorted({int(m[1]) for c in own if (m := re.fullmatch(r"S=?(\d+)", c))}),
            sets_counter=any(re.fullmatch(r"[Hf][+-]\d*|I[13]", command) for command in own),
            scales=any(command.startswith("con=") for command in own),
        )

    def require_currents(self, configured: list[str], *, vouched_for: bool) -> None:
        if self.seen and not set(self.currents) <= set(configured):
            raise Refused("the currents have changed since the program's upload; upload it again")
        usual = all(int(command[2:]) == PowerOn.CURRENT_MA for command in configured)
        if not (self.seen or usual or vouched_for):
            raise Refused(
                f"a program that sets no currents runs at {PowerOn.CURRENT_MA} mA, and this one "
                "cannot be read; upload it, or see program_sets_currents"
            )

    def doubt(self, start: int, end: int) -> str:
        if self.sets_counter:
            return "the program homes or sets the counter"
        if not self.seen and end == 0 and start != 0:
            return "a program that was not uploaded from here ended at 0, and may have homed"
        return ""


class Ledger:
    def __init__(self, memo: Callable[[], Memo]) -> None:
        self._memo = memo

    @property
    def has_fragment(self) -> bool:
        return self._memo().get("program") == _FRAGMENT

    @property
    def running_from(self) -> int | None:
        """The count at which a program began that has not been seen to end."""
        start = self._memo().get("running_from")
        return None if start is None else int(start)

    @property
    def traits(self) -> Traits:
        noted = str(self._memo().get("program"))
        return Traits(**json.loads(noted)) if noted.startswith("{") else Traits()

    def require_program(self) -> None:
        noted = self._memo().get("program")
        if noted in (_FRAGMENT, _ERASED):
            raise Refused("the last upload did not finish; upload or recall a program first")
        if noted is None:
            raise Refused(
                "the controller is not known to hold a program, and a restart erases it; "
                "upload or recall one first"
            )

    def require_registers(self) -> None:
        if not self._memo().get("registers"):
            raise Refused(
                "the registers may be as empty as a restart leaves them; "
                "recall, clear or write them first"
            )

    def forget_working_memory(self) -> None:
        for key in ("program", "registers", "running_from"):
            self._memo().note(key, None)

    def forget_programs(self) -> None:
        for key in ("program", "stored_program"):
            self._memo().note(key, None)

    def registers_filled(self) -> None:
        self._memo().note("registers", True)

    async def before_upload(self) -> None:
        await self._memo().commit("program", _FRAGMENT)

    def erased(self) -> None:
        self._memo().note("program", _ERASED)

    async def uploaded(self, traits: Traits) -> None:
        await self._memo().commit("program", json.dumps(asdict(traits)))

    async def before_store(self) -> None:
        await self._memo().commit("stored_program", None)

    async def stored(self) -> None:
        await self._memo().commit("stored_program", self._memo().get("program"))

    async def before_recall(self) -> None:
        await self._memo().commit("program", None)

    async def recalled(self) -> None:
        await self._memo().commit("program", self._memo().get("stored_program") or "{}")

    async def before_run(self, start: int) -> None:
        self.registers_filled()
        await self._memo().commit("running_from", start)

    def ran(self) -> None:
        self._memo().note("running_from", None)
