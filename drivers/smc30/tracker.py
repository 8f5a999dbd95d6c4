"""Where the motor is, whether it moves, and why it ended where it did."""

from collections.abc import Callable

from drivers.clock import now
from drivers.contract import AxisStatus, CommError, LinkDown
from drivers.smc30.dialogue import LAST_STEP_S, Answer, Busy, Dialogue
from drivers.smc30.memory import LEAVE_PROGRAMMING, Memory
from drivers.smc30.protocol import Code, Shape, is_refusal, user_inputs_in
from drivers.smc30.run import Kind, Run

MAX_STRAYS = 3
PAUSE_S = 0.3  # several steps at the slowest rate
KNOCK_EVERY_S = 0.5  # at a controller that is silent while it moves
SILENCE = (3, 10.0)  # a factor on a move's time, and seconds on top
ABRUPT = "with no ramp, so steps may have been lost"


class Tracker:
    def __init__(self, dialogue: Dialogue, memory: Memory, setup: Callable[[], list[str]]) -> None:
        self.run: Run | None = None
        self.position: int | None = None
        self.home_input = 0
        # What this controller has been seen to do in motion. The manual promises none of it.
        self.answers_in_motion = False
        self.marker_in_motion: bool | None = None
        self._counts_in: set[Kind] = set()
        self.homed = self.at_home = False
        self.fault = self.note = self.doubt = self.jolt = ""
        self.killed = False  # K has been sent since it was last seen at rest
        self.switch = 0  # the direction of the one that is inferred to be active
        self._dialogue, self._memory, self._setup = dialogue, memory, setup
        self._time = 0.0
        self._sensor_read = False

    @property
    def astray(self) -> bool:
        run = self.run
        return bool(run and run.target is not None and run.strays >= MAX_STRAYS and not run.stopped)

    @property
    def may_be_silent(self) -> bool:
        """Whether no reply means motion, not a lost link. It must have answered just before."""
        run = self.run
        if run is None or self.answers_in_motion or not run.vouched or run.stopped:
            return False
        return now() - run.began_at < SILENCE[0] * run.nominal_s + SILENCE[1]

    def require_hearing(self) -> None:
        if self.may_be_silent:
            raise Busy("the controller is busy, and has not been heard to answer while it is")

    def forget(self) -> None:
        """The counter no longer means what it did."""
        if self.run and self.run.kind is not Kind.UNASKED:
            self.switch = 0
        self.run, self.position, self.homed = None, None, False
        self.doubt, self.jolt, self.killed = "", "", False

    def begin(self, run: Run) -> None:
        self.run, self.homed = run, False
        self.fault = self.note = self.doubt = self.jolt = ""

    def bear_silence(self, error: CommError) -> None:
        """Take a request that went unanswered for a sign of motion, or raise its error."""
        run = self.run
        if run is None or not self.may_be_silent or isinstance(error, LinkDown):
            raise error
        run.quiet_until = min(now() + KNOCK_EVERY_S, run.began_at + run.nominal_s)
        self._dialogue.backlog = True

    def snapshot(self, note: str = "") -> AxisStatus:
        if self.position is None:
            raise CommError("it is busy, and has not told its position; a stop ends what it does")
        notes = [note, self.note]
        if self.switch:
            side = "high" if self.switch > 0 else "low"
            notes.append(f"The {side} limit switch is inferred from a move that ended short")
        if self.run and self.run.kind is Kind.PROGRAM:
            notes.append("The controller is running a program, or a move of its own")
        if self.run and self.run.quiet_until is not None and not self.answers_in_motion:
            notes.append("The controller has not answered since it was set going")
        return AxisStatus(
            self.position,
            moving=self.run is not None,
            time=self._time,
            high_switch=self.switch > 0,
            low_switch=self.switch < 0,
            at_home=self.at_home,
            homed=self.homed,
            stalled=bool(self.fault),
            fault=self.fault,
            note="; ".join(filter(None, notes)),
            doubt=self.doubt,
            jolt=self.jolt,
        )

    async def poll(self, *, only_for_end: bool = False) -> Run | None:
        """Bring everything up to date. Return the run that has just ended, if one has."""
        if self.run is None and self.position is not None and await self._still_at_rest():
            return None
        run = self.run = self.run or Run(Kind.UNASKED)
        if (reading := await self._knock(run)) is None:
            return None
        has_position = not is_refusal(reading.text)
        # The counter follows the steps, so at the target the last one has been made.
        arrived = (
            has_position
            and reading.number == run.target
            and await self._dialogue.confirms("V1", Shape.POSITION, reading)
        )
        if only_for_end and has_position and run.target not in (None, reading.number):
            return None  # whether it is late or has ended short, the next full poll will tell
        state = Code.READY if arrived else await self._state(run, reading)
        if state is Code.BUSY:
            run.seen_busy = self.answers_in_motion = True
            if reading.text == Code.BUSY and not reading.doubts:
                self.marker_in_motion = False
            elif has_position and not only_for_end:
                await self._follow(run, reading)
            return None
        try:
            if arrived:
                self._dialogue.free_at = reading.time + LAST_STEP_S
            else:
                reading = await self.read_position()
            await self._conclude(run, reading, overflow=state is Code.OVERFLOW)
        except Busy:
            return None
        self.run = None
        return run

    async def refuses_commands(self) -> bool:
        """F may say busy only for a program. A command that does nothing in standby tells more."""
        answer = await self._dialogue.agreed(LEAVE_PROGRAMMING, Shape.ACKNOWLEDGEMENT)
        return answer.text == Code.BUSY

    async def read_position(self) -> Answer:
        """At rest, where nothing says what it should be."""
        return await self._dialogue.read("V1", Shape.POSITION, extra=1)

    async def read_home_sensor(self) -> bool:
        if self.home_input:
            levels = user_inputs_in((await self._dialogue.read("V2", Shape.USER_IO)).text)
            self.at_home = not levels[self.home_input - 1]
        self._sensor_read = True
        return self.at_home

    def take(self, reading: Answer) -> None:
        if self.position not in (None, reading.number):
            self.switch, self.homed, self.at_home, self._sensor_read = 0, False, False, False
        self.position, self._time = reading.number, reading.time

    async def _knock(self, run: Run) -> Answer | None:
        once = self.may_be_silent and run.quiet_until is not None
        if once and now() < (run.quiet_until or 0):
            return None
        try:
            return await self._dialogue.ask("V1", Shape.POSITION, once=once)
        except CommError as error:
            self.bear_silence(error)
            return None

    async def _still_at_rest(self) -> bool:
        memory = self._memory
        try:
            await memory.catch_up()
            reading = await self._dialogue.ask("V1", Shape.POSITION)
            if is_refusal(reading.text) or reading.number != self.position:
                return False
            due = memory.armed and memory.due
            # A restart zeroes the counter, so any other count shows that there was none.
            if due or self.position == 0:
                await memory.check()
            if due or not self._sensor_read:
                await self.read_home_sensor()
        except Busy:
            return False
        self._time = reading.time
        return True

    async def _state(self, run: Run, reading: Answer) -> Code:
        if run.kind is Kind.UNASKED and not run.seen_busy:
            return await self._dialogue.state()
        # While motion is expected, a false B only puts off the end until the next poll.
        if reading.text == Code.BUSY:
            return Code.BUSY
        answer = await self._dialogue.ask("F", Shape.STATE)
        state = Code.BUSY if answer.text == Code.BUSY else await self._dialogue.state(answer)
        if state is not Code.BUSY and run.kind is not Kind.UNASKED:
            return Code.BUSY if await self.refuses_commands() else state
        return state

    async def _follow(self, run: Run, reading: Answer) -> None:
        """Take a position in motion, unless it is implausible or may be from a restart."""
        position = reading.number
        if run.kind is not Kind.PROGRAM:
            await self._vouch(run)
            if not run.vouched:
                return
        run.strays = 0 if run.on_the_way(position) else run.strays + 1
        if run.kind is Kind.HOME and not reading.doubts:
            run.weigh(position, reading.time)
        if self.position is not None:
            steps = position - self.position
            jumped = run.jumps > run.counted_on
            if run.strays or jumped or not run.could_go(steps, self._time, reading.time):
                return
            if steps:
                run.advanced_at = reading.time
                self._counts_in.add(run.kind)
            elif run.direction and run.kind not in self._counts_in:
                return  # the counter may be brought up to date only at the end
            elif not reading.doubts:
                run.paused |= reading.time - run.advanced_at > PAUSE_S
        self.take(reading)

    async def _vouch(self, run: Run) -> None:
        memory, known = self._memory, self.marker_in_motion
        if run.vouched and known is not None and not (known and memory.due):
            return
        try:
            await memory.check()
        except Busy:
            self.marker_in_motion = False
            return
        run.vouched = True
        # Unless it is still busy, the marker may have been read after the end.
        if known is None and memory.armed and await self.refuses_commands():
            self.marker_in_motion = True

    async def _conclude(self, run: Run, reading: Answer, overflow: bool) -> None:
        memory, position = self._memory, reading.number
        if run.kind is Kind.PROGRAM:
            await memory.mark_again(position)
            if memory.armed:
                memory.owed += self._setup()
            await memory.catch_up()
            if memory.armed and (await self.read_position()).number != position:
                memory.lose("its counter has changed by itself")
        elif memory.due or not (run.self_evident and position == run.target):
            await memory.check()
        if run.kind is Kind.UNASKED and memory.armed and position == 0 and self.position:
            memory.lose("its counter has gone to 0 by itself")
        homed = run.kind is Kind.HOME and await self._found_home(run, reading)
        self.take(reading)
        if run.program:
            self.doubt = run.program.doubt(run.start, position)
        self._judge_end(run, position, overflow=overflow, homed=homed)
        self.jolt = self._jolt(run, position, overflow=overflow) or self.jolt
        if self.killed and self.jolt:
            self.note = self.jolt
        self.killed = False

    def _judge_end(self, run: Run, position: int, *, overflow: bool, homed: bool) -> None:
        if homed:
            self.homed, self.at_home, self.switch = True, True, 0
        elif not run.direction or position == run.target:
            return
        elif self.doubt:  # of a search, whose count then says nothing of its way
            self.switch = run.direction if position and not run.stopped else 0
        elif overflow:
            self.fault = "The controller ended the move with E5; the next move clears this"
        elif not run.on_the_way(position):
            self.fault = (
                f"The move from {run.start} ended at {position}, which is off its way; "
                "the next move clears this"
            )
        elif not run.stopped and (run.accepted or position != run.start):
            self.switch = run.direction

    def _jolt(self, run: Run, position: int, *, overflow: bool) -> str:
        if run.direction and (position == run.start or not run.has_ramp):
            return ""
        if run.paused:
            return f"It was held on its way, as by the input ST, {ABRUPT}"
        if position == run.target:
            return ""
        if self.killed:
            return f"Stopped {ABRUPT}"
        if run.direction and (overflow or not run.stopped or run.ended_before_stop(position)):
            return f"The controller ended the move {ABRUPT}"
        return ""

    async def _found_home(self, run: Run, reading: Answer) -> bool:
        position = reading.number
        if position == 0 and not run.stopped:
            sure = run.accepted or run.start != 0
            if await self.read_home_sensor() if self.home_input else sure:
                return True
            self.doubt = "the home search zeroed the counter off the sensor (see home_input)"
            return False
        # The manual does not say what a search that is cut short does to the counter.
        if position == run.start:
            if run.sent and Kind.HOME not in self._counts_in:
                self.doubt = "the home search was cut short, and may not have counted its steps"
            return False
        followed = run.counted_on >= self._dialogue.needed(reading, 0)
        jumps, counted_on = run.jumps, run.counted_on
        run.weigh(position, reading.time)
        if position == 0 or run.jumps > jumps:
            self.doubt = "the home search was cut short, and has changed the counter"
        elif not (run.start == 0 or followed or run.counted_on > counted_on):
            self.doubt = "the home search was cut short, and may have zeroed the counter"
        return False
