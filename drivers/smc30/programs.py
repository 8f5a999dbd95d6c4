"""Upload, run, store and recall the controller's program, and its registers."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from drivers.errors import CommError, DriverError, Refused
from drivers.smc30.dialogue import Dialogue, accepted
from drivers.smc30.ledger import Traits
from drivers.smc30.memory import LEAVE_PROGRAMMING
from drivers.smc30.motion import Motion
from drivers.smc30.program_file import Line
from drivers.smc30.protocol import Code, Shape, describe

UPLOAD_ATTEMPTS = 5
EEPROM_REPLY_S = 1.0
EEPROM_BUSY_S = 90.0  # 7000 bytes at 10 ms each


class Programs:
    def __init__(self, dialogue: Dialogue, motion: Motion) -> None:
        self._dialogue, self._motion = dialogue, motion
        self._ledger = motion.ledger

    async def upload(self, program: list[Line], currents: list[str]) -> None:
        """Replace the working program. If that fails part way, none of it is left to run."""
        dialogue, memory = self._dialogue, self._motion.memory
        async with self._motion.at_rest("taking a program"):
            await memory.check()
            stops = self._motion.stops
            await self._ledger.before_upload()
            dialogue.editing = self._motion.stops == stops
            memory.owed.append(LEAVE_PROGRAMMING)
            try:
                await self._send(program)
                await dialogue.order(LEAVE_PROGRAMMING, editing=True)
            except DriverError:
                await self._erase()
                raise
            finally:
                dialogue.editing = False
            memory.owed.clear()
            await memory.check()
            await self._ledger.uploaded(Traits.of(program, currents))

    async def erase_fragment(self) -> None:
        """Of an upload that a lost link or a crash has cut short."""
        if self._ledger.has_fragment and self._motion.tracker.run is None:
            self._motion.memory.owed += ["PO", LEAVE_PROGRAMMING]
            await self._motion.memory.catch_up()
            self._ledger.erased()

    async def run(self, currents: list[str], *, sets_currents: bool) -> None:
        def require_fit() -> None:
            self._ledger.require_program()
            traits = self._ledger.traits
            traits.require_currents(currents, vouched_for=sets_currents)
            if traits.scales and not self._motion.memory.can_unscale:
                raise Refused(
                    "the program's con= could go on scaling every move: "
                    "this controller refuses con=1 in standby"
                )

        await self._motion.run_program(require_fit)

    async def store(self) -> None:
        async with self._at_eeprom():
            self._ledger.require_program()
            await self._ledger.before_store()
            await self._transfer("M")
            await self._ledger.stored()

    async def recall(self) -> None:
        async with self._at_eeprom():
            await self._ledger.before_recall()
            await self._transfer("X")
            await self._ledger.recalled()

    async def store_registers(self) -> None:
        async with self._at_eeprom():
            self._ledger.require_registers()
            await self._transfer("I6")

    async def recall_registers(self) -> None:
        async with self._at_eeprom():
            await self._transfer("I7")
            self._ledger.registers_filled()

    async def clear_registers(self) -> None:
        await self._dialogue.order("I5")
        self._ledger.registers_filled()

    async def read_register(self, number: int) -> int:
        return (await self._dialogue.read(f"VR{number}", Shape.NUMBER)).number

    async def write_register(self, number: int, value: int) -> None:
        async with self._motion.at_rest():
            await self._motion.memory.check()
            self._motion.memory.forget_ramp()  # in standby R9=1 may be taken for R9
            await self._dialogue.order(f"R{number}={value}")
            await self._motion.memory.renew_ramp()
            if (found := await self.read_register(number)) != value:
                raise Refused(f"register {number} reads {found} after it was set to {value}")
            self._ledger.registers_filled()

    @asynccontextmanager
    async def _at_eeprom(self) -> AsyncIterator[None]:
        async with self._motion.at_rest("working on its EEPROM"):
            await self._motion.memory.check()  # after a restart, there is nothing worth storing
            yield

    async def _transfer(self, command: str) -> None:
        await self._dialogue.outlast_late_replies()
        await self._dialogue.order_once(command, extra_s=EEPROM_REPLY_S)
        if not await self._dialogue.comes_to_rest(EEPROM_BUSY_S):
            raise CommError(f"{command}: still busy after {EEPROM_BUSY_S:.0f} s")
        await self._motion.memory.check()

    async def _send(self, program: list[Line]) -> None:
        """After any error on the line, begin again.

        A program cannot be read back to see whether a line was stored; and E1 may come from a
        controller that has restarted, which would execute the lines that follow.
        """
        for attempts_left in reversed(range(UPLOAD_ATTEMPTS)):
            await self._dialogue.order("PO", editing=True)
            await self._dialogue.outlast_late_replies()
            try:
                for line in program:
                    await self._send_line(line)
                return
            except CommError:
                if not attempts_left:
                    raise

    async def _send_line(self, line: Line) -> None:
        place, command = line
        try:
            answer = await self._dialogue.ask(
                command, Shape.ACKNOWLEDGEMENT, once=True, editing=True
            )
            if answer.text == Code.GARBLED:
                raise CommError(f"{command}: {describe(answer.text)}")
            accepted(command, answer)
        except (CommError, Refused) as error:
            raise type(error)(f"{place}: {error}") from None

    async def _erase(self) -> None:
        self._dialogue.editing = True
        with suppress(DriverError):
            await self._dialogue.order("PO", editing=True)
            await self._dialogue.order(LEAVE_PROGRAMMING, editing=True)
            self._ledger.erased()
