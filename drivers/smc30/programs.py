"""Upload, run, store and recall the controller's program."""

from contextlib import suppress

from drivers.errors import CommError, DriverError, Refused
from drivers.smc30.dialogue import Dialogue, accepted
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
        self._incomplete = False

    async def upload(self, program: list[Line]) -> None:
        """Replace the working program. If that fails part way, none of it is left to run."""
        dialogue, memory = self._dialogue, self._motion.memory
        async with self._motion.at_rest("taking a program"):
            await memory.check()
            self._incomplete, dialogue.editing = True, True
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
            self._incomplete = False

    async def run(self) -> None:
        self._require_complete()
        await self._motion.run_program()

    async def store(self) -> None:
        self._require_complete()
        await self.use_eeprom("M")

    async def recall(self) -> None:
        await self.use_eeprom("X")
        self._incomplete = False

    async def use_eeprom(self, command: str) -> None:
        async with self._motion.at_rest("working on its EEPROM"):
            await self._motion.memory.check()  # after a restart, there is nothing worth storing
            await self._dialogue.outlast_late_replies()
            await self._dialogue.order_once(command, extra_s=EEPROM_REPLY_S)
            if not await self._dialogue.comes_to_rest(EEPROM_BUSY_S):
                raise CommError(f"{command}: still busy after {EEPROM_BUSY_S:.0f} s")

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
            except CommError:
                if not attempts_left:
                    raise
            else:
                return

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

    def _require_complete(self) -> None:
        if self._incomplete:
            raise Refused("the last upload did not finish; upload or recall a program first")
