"""Start and stop the motor, each exactly once."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from drivers.clock import now
from drivers.contract import AxisStatus, CommError, DriverError, Memo, PowerLost, Profile, Refused
from drivers.smc30 import protocol
from drivers.smc30.dialogue import LAST_STEP_S, Busy, Dialogue, accepted
from drivers.smc30.ledger import Ledger
from drivers.smc30.memory import LEAVE_PROGRAMMING, WRITE_ATTEMPTS, Memory
from drivers.smc30.protocol import MAX_POSITION, POSITION_DIGITS, Code, Shape, is_refusal
from drivers.smc30.run import Kind, Run
from drivers.smc30.stopping import RAMP_DOWN_S, Stopper
from drivers.smc30.tracker import Tracker

START_ATTEMPTS = 10


class Motion:
    def __init__(
        self, dialogue: Dialogue, setup: Callable[[], list[str]], memo: Callable[[], Memo]
    ) -> None:
        """`setup` gives the commands that undo what a program may have set."""
        self.memory, self.ledger = Memory(dialogue, memo), Ledger(memo)
        self.tracker = Tracker(dialogue, self.memory, setup)
        self._dialogue, self._setup = dialogue, setup
        self._lock = asyncio.Lock()
        self._occupation = ""
        self._stopper = Stopper(dialogue, self.tracker)
        self.stops = 0
        self._found_busy = False  # since the last connection

    async def connect(self, also: list[str]) -> bool:
        """Set the controller up, with the commands of `also` too; return whether it was marked."""
        memory, tracker = self.memory, self.tracker
        async with self._lock:
            memory.owed = [LEAVE_PROGRAMMING]
            if tracker.run:
                tracker.run.reconnected = True
            busy = not await self._dialogue.comes_to_rest(RAMP_DOWN_S if memory.lost else 0)
            try:
                if not busy:
                    await memory.catch_up()
                kept = await memory.find() or (not busy and await self._outlived_program())
            except Busy:
                # A run that we started will be checked for a restart when it ends.
                kept = tracker.run is not None and tracker.position is not None and not memory.lost
                busy = True
            if busy and not kept:
                self._found_busy = True
                raise CommError("it is busy with a move or a program of its own; a stop ends that")
            if not kept:
                await self._begin_anew()
            elif (start := self.ledger.running_from) is not None and tracker.run is None:
                tracker.begin(Run(Kind.PROGRAM, start, program=self.ledger.traits))
            self._found_busy = False
            memory.owed = [*self._setup(), *also]
            if not busy:
                await memory.catch_up()
            elif tracker.run is None:
                tracker.begin(Run(Kind.PROGRAM))
            return kept

    async def _outlived_program(self) -> bool:
        """A program of this process may have overwritten the marker while the link was down."""
        run, memory = self.tracker.run, self.memory
        if not run or run.kind is not Kind.PROGRAM or not run.accepted or memory.lost:
            return False
        if await memory.has_power_on_rates():
            return False
        await memory.renew_ramp()
        return True

    async def _begin_anew(self) -> None:
        await self.memory.begin_anew("and it has been busy by itself" * self._found_busy)
        self.tracker.forget()
        if self.ledger.running_from is not None:
            self.tracker.doubt = "a program was not seen to end, and a restart cannot be ruled out"
        self.ledger.forget_working_memory()

    async def status(self, *, only_for_end: bool = False) -> AxisStatus:
        self.memory.require_intact()
        if self._occupation:
            return self.tracker.snapshot(f"The controller is {self._occupation}")
        async with self._lock:
            await self._poll(only_for_end)
            return self.tracker.snapshot()

    async def move(self, target: int, profile: Profile) -> None:
        protocol.require_in_range(target)
        stops = self.stops
        async with self.at_rest() as start:
            self.tracker.fault = ""
            if target != start:
                rates = protocol.rates_for(profile, self._dialogue.framing)
                direction = 1 if target > start else -1
                await self._move(Run(Kind.MOVE, start, direction, target, rates), stops)

    async def home(self, direction: int, profile: Profile, clearance: int) -> None:
        rates, stops = protocol.homing_rates(profile, self._dialogue.framing), self.stops
        async with self.at_rest() as start:
            # A search that begins on the sensor ends at once, wherever on the sensor that is.
            if self.tracker.home_input and await self.tracker.read_home_sensor():
                target = start - direction * clearance
                protocol.require_in_range(target)
                await self._move(Run(Kind.BACK_OFF, start, -direction, target, rates), stops)
            else:
                await self._search(Run(Kind.HOME, start, direction, rates=rates), stops)

    async def stop(self, *, smoothly: bool = True) -> None:
        self.stops += 1
        self._dialogue.editing = False
        if self.tracker.run:
            self.tracker.run.stopped = True
        await (self._stopper.stop() if smoothly else self._stopper.kill())

    async def set_position(self, position: int) -> None:
        protocol.require_in_range(position)
        async with self.at_rest():
            self.tracker.position = None
            for _ in range(WRITE_ATTEMPTS):
                await self._dialogue.order(f"f{position:+}")
                reading = await self.tracker.read_position()
                await self.memory.check()
                if reading.number == position:
                    self.tracker.take(reading)
                    self.tracker.doubt = self.tracker.jolt = ""
                    return
            raise CommError(f"the counter reads {reading.number} after it was set to {position}")

    async def run_program(self, require_fit: Callable[[], None]) -> None:
        stops, tracker = self.stops, self.tracker
        async with self.at_rest() as start:
            await self.memory.check()
            require_fit()
            program = self.ledger.traits
            await self.memory.expect_start_rates(program.start_rates)
            await self.ledger.before_run(start)
            if self.stops != stops:
                self.ledger.ran()
                raise Refused("the program was stopped before it began")
            run = Run(Kind.PROGRAM, start, program=program, vouched=True)
            tracker.begin(run)
            try:
                await self._dialogue.order_once("E")
            except CommError:
                # A short program may have run to its end, so E is never sent again.
                if await self._dialogue.state() is not Code.BUSY:
                    raise
            except Refused:
                run.program = None
                raise
            finally:
                await self._repeat_overtaking_stop(stops)
            run.accepted_at = now()

    async def by_hand(self) -> None:
        """Prepare for a command that may do anything."""
        if self.tracker.run is None:
            with suppress(Busy):
                await self.memory.check()
        self.tracker.begin(Run(Kind.PROGRAM))

    @asynccontextmanager
    async def at_rest(self, occupation: str = "") -> AsyncIterator[int]:
        """Have the controller alone, at rest, and give its position.

        During an `occupation`, which may be long, polls get the last status and orders a refusal.
        """
        self.memory.require_intact()
        if self._occupation:
            raise Refused(f"the controller is {self._occupation}")
        tracker, self._occupation = self.tracker, occupation
        try:
            async with self._lock:
                if tracker.run or tracker.position is None:
                    await self._poll()
                if tracker.run or tracker.position is None:
                    raise Refused("the motor is moving, or a program is running")
                await self.memory.catch_up()
                yield tracker.position
        finally:
            if occupation:
                self._occupation = ""

    async def _poll(self, only_for_end: bool = False) -> None:
        tracker = self.tracker
        run = tracker.run
        try:
            ended = await tracker.poll(only_for_end=only_for_end)
        except PowerLost:
            if run and run.kind is not Kind.UNASKED:
                with suppress(DriverError):
                    await self.stop()
            raise
        if ended and ended.kind is Kind.PROGRAM:
            self.ledger.ran()
        if ended and ended.direction and tracker.switch == ended.direction:
            await self._stopper.stop()  # in case the controller would go on when the input lets go
        elif ended and ended.kind is Kind.BACK_OFF and not ended.stopped:
            await self._search_after(ended)
        elif tracker.astray and not self._dialogue.framing.checksum:
            await self.stop()  # the distance was garbled on its way to the controller

    async def _search_after(self, back_off: Run) -> None:
        tracker, stops = self.tracker, self.stops
        if back_off.target is None or tracker.position != back_off.target:
            return
        tracker.run = back_off  # so that an interrupted poll comes back here
        on_sensor = await tracker.read_home_sensor()
        tracker.run = None
        if on_sensor:
            tracker.note = "The home sensor is still active after home_clearance steps"
        elif self.stops == stops:
            search = Run(Kind.HOME, back_off.target, -back_off.direction, rates=back_off.rates)
            await self._search(search, stops)

    async def _search(self, run: Run, stops: int) -> None:
        run.vouched = True
        await self.memory.check()
        await self._start("H+" if run.direction > 0 else "H-", run, stops)

    async def _move(self, run: Run, stops: int) -> None:
        """Go by the distance: then a restart just before cannot send the stage somewhere else."""
        assert run.target is not None
        distance = run.target - run.start
        command = f"{distance:+}"
        relative = abs(distance) <= MAX_POSITION and self._dialogue.framing.fits(
            command, POSITION_DIGITS
        )
        # A restarted counter would run from 0 to the distance, and stay at 0 after a later restart.
        run.self_evident = relative and not 0 <= run.target * run.direction <= abs(distance)
        # After a restart the move would run at the power-on rates and currents until that is seen.
        in_motion = self.tracker.marker_in_motion
        if not relative or not (run.brief if in_motion is None else in_motion):
            await self.memory.check()
            run.vouched = True
        await self._start(command if relative else f"G{run.target:+}", run, stops)

    async def _start(self, command: str, run: Run, stops: int) -> None:
        """`stops` is their number when the run was asked for. Any since then cancels it."""
        assert run.rates
        await self.memory.set_rates(run.rates)
        self.tracker.begin(run)
        run.began_at, run.stopped = now(), self.stops != stops
        try:
            await self._deliver(command, run)
        finally:
            await self._repeat_overtaking_stop(stops)

    async def _deliver(self, command: str, run: Run) -> None:
        dialogue = self._dialogue
        tally: Counter[str] = Counter()
        doubts: int | None = None
        for _ in range(START_ATTEMPTS):
            if run.stopped:
                return
            sure, run.sent = False, True
            with suppress(CommError):
                answer = await dialogue.ask(command, Shape.ACKNOWLEDGEMENT, once=True)
                doubts = answer.doubts if doubts is None else doubts
                tally[answer.text] += 1
                sure = tally[answer.text] >= dialogue.needed(answer, doubts)
                if sure and not is_refusal(answer.text):
                    run.accepted_at = now()
                    return
                if answer.text == Code.BUSY:
                    await asyncio.sleep(LAST_STEP_S)
            try:
                if await self._has_begun(run):
                    run.accepted_at = now()
                    return
            except CommError as error:
                if any(map(is_refusal, tally)):
                    raise
                self.tracker.bear_silence(error)  # it may acknowledge only at the end
                run.accepted_at = run.began_at if tally else None
                return
            if sure and answer.text not in (Code.BUSY, Code.GARBLED):
                self.tracker.run = None
                accepted(command, answer)
        raise CommError(f"{command}: not accepted in {START_ATTEMPTS} attempts")

    async def _has_begun(self, run: Run) -> bool:
        if await self._dialogue.state() is Code.BUSY or await self.tracker.refuses_commands():
            return True
        if (await self.tracker.read_position()).number != run.start:
            return True
        if run.start == 0:
            await self.memory.check()
        return False

    async def _repeat_overtaking_stop(self, stops: int) -> None:
        """A stop goes to the head of the queue, so it may have come before the start."""
        if self.stops != stops:
            await self.stop()
