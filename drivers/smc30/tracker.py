"""Where the motor is, whether it moves, and why it ended where it did."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from drivers.clock import now
from drivers.contract import AxisStatus
from drivers.errors import CommError
from drivers.smc30.dialogue import LAST_STEP_S, Answer, Busy, Dialogue
from drivers.smc30.memory import Memory
from drivers.smc30.protocol import MAX_TOP_RATE, Code, Shape, is_refusal, user_inputs_in
from drivers.smc30.rates import Rates

TIMING_SLACK_S = 0.05
MAX_STRAYS = 3


class Kind(Enum):
    MOVE = auto()
    BACK_OFF = auto()  # a move off the home sensor, which a search follows
    HOME = auto()
    PROGRAM = auto()  # or anything else that may have changed the rates and the counter
    UNASKED = auto()  # the controller is busy, or has moved, for no known reason


@dataclass
class Run:
    """What the controller has been doing since it was last seen at rest."""

    kind: Kind
    start: int = 0
    direction: int = 0
    target: int | None = None
    rates: Rates | None = None
    began_at: float = field(default_factory=now)
    accepted: bool = False
    stopped: bool = False
    seen_busy: bool = False
    vouched: bool = False  # the marker has been seen since the last moment of rest
    self_evident: bool = False  # a restarted counter could not come to the target
    strays: int = 0  # readings in a row that were off the way

    def on_the_way(self, position: int) -> bool:
        past_target = self.target is not None and (position - self.target) * self.direction > 0
        return (position - self.start) * self.direction >= 0 and not past_target


class Tracker:
    def __init__(self, dialogue: Dialogue, memory: Memory, setup: Callable[[], list[str]]) -> None:
        self.run: Run | None = None
        self.position: int | None = None
        self.home_input = 0
        self.marker_needs_rest = False  # the controller gives its position in motion, but no rate
        self.homed = self.at_home = False
        self.fault = self.note = ""
        self.switch = 0  # the direction of the one that is inferred to be active
        self._dialogue, self._memory, self._setup = dialogue, memory, setup
        self._time = 0.0
        self._sensor_read = False

    @property
    def astray(self) -> bool:
        return self.run is not None and self.run.strays >= MAX_STRAYS and not self.run.stopped

    def forget(self) -> None:
        """The counter no longer means what it did."""
        if self.run and self.run.kind is not Kind.UNASKED:
            self.switch = 0
        self.run, self.position, self.homed = None, None, False

    def begin(self, run: Run) -> None:
        self.run, self.homed, self.fault, self.note = run, False, "", ""

    def snapshot(self, note: str = "") -> AxisStatus:
        if self.position is None:
            raise CommError("it is busy, and has not told its position; a stop ends what it does")
        notes = [note, self.note]
        if self.switch:
            side = "high" if self.switch > 0 else "low"
            notes.append(f"The {side} limit switch is inferred from a move that ended short")
        if self.run and self.run.kind is Kind.PROGRAM:
            notes.append("The controller is running a program, or a move of its own")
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
        )

    async def poll(self, *, only_for_end: bool = False) -> Run | None:
        """Bring everything up to date. Return the run that has just ended, if one has."""
        if self.run is None and self.position is not None and await self._still_at_rest():
            return None
        run = self.run = self.run or Run(Kind.UNASKED)
        reading = await self._dialogue.ask("V1", Shape.POSITION)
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
            run.seen_busy = True
            if has_position and not only_for_end:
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
        return Code.BUSY if answer.text == Code.BUSY else await self._dialogue.state(answer)

    async def _follow(self, run: Run, reading: Answer) -> None:
        """Take a position in motion, unless it is implausible or may be from a restart."""
        if run.kind is not Kind.PROGRAM:
            if not run.vouched or (self._memory.due and not self.marker_needs_rest):
                try:
                    await self._memory.check()
                    run.vouched = True
                except Busy:
                    self.marker_needs_rest = True
            if not run.vouched:
                return
        run.strays = 0 if run.on_the_way(reading.number) else run.strays + 1
        if self.position is not None:
            steps = reading.number - self.position
            elapsed_s = reading.time - max(self._time, run.began_at) + TIMING_SLACK_S
            speed = run.rates.top if run.rates else MAX_TOP_RATE
            if run.strays or steps * run.direction < 0 or abs(steps) > 1.1 * speed * elapsed_s + 1:
                return
        self.take(reading)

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
        homed = run.kind is Kind.HOME and await self._found_home(run, position)
        self.take(reading)
        if homed:
            self.homed, self.at_home, self.switch = True, True, 0
        elif not run.direction or position == run.target:
            return
        elif overflow:
            self.fault = "The controller ended the move with E5; the next move clears this"
        elif not run.on_the_way(position):
            self.fault = (
                f"The move from {run.start} ended at {position}, which is off its way; "
                "the next move clears this"
            )
        elif not run.stopped and (run.accepted or position != run.start):
            self.switch = run.direction

    async def _found_home(self, run: Run, position: int) -> bool:
        ran_its_course = run.accepted and not run.stopped
        if position == 0 and (await self.read_home_sensor() if self.home_input else ran_its_course):
            return True
        # The manual does not say what a search that is cut short does to the counter.
        uncounted = position == run.start and (run.seen_busy or (run.accepted and run.stopped))
        if self._memory.armed and (position == 0 or uncounted):
            self._memory.lose(
                "the home search ended off the sensor (see home_input), and the count is lost"
            )
        return False
