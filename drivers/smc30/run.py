"""One stretch of activity of the controller, and what its counts say about it. No I/O."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto

from drivers.clock import now
from drivers.polling.prediction import travel_time_s
from drivers.smc30.ledger import Traits
from drivers.smc30.protocol import MAX_TOP_RATE, Rates

TIMING_SLACK_S = 0.05
SAMPLING_SLACK_S = 0.01  # by which a count may be younger than its reply seems
SPEED_SLACK = 1.1
# A move within both is over by the first poll, even at the power-on rates.
BRIEF_STEPS, BRIEF_S = 25, 0.3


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
    program: Traits | None = None
    began_at: float = field(default_factory=now)
    sent: bool = False
    accepted_at: float | None = None
    stopped: bool = False
    stop_heard_at: float | None = None  # when the first one that got through was sent
    reconnected: bool = False  # the link was lost meanwhile
    seen_busy: bool = False
    quiet_until: float | None = None  # it has gone unanswered, and is left alone until then
    vouched: bool = False  # the marker has been seen since the last moment of rest
    self_evident: bool = False  # a restarted counter could not come to the target
    strays: int = 0  # readings in a row that were off the way
    advanced_at: float = math.inf  # when the count was last seen to change
    paused: bool = False  # the count stood still on the way
    # Of a search: readings that only a count from `start` explains, and those that it does not.
    counted_on: int = 0
    jumps: int = 0

    @property
    def accepted(self) -> bool:
        return self.accepted_at is not None

    @property
    def has_ramp(self) -> bool:
        return self.rates is not None and self.rates.ramp_steps is not None

    @property
    def nominal_s(self) -> float:
        if self.target is None or self.rates is None:
            return math.inf
        return travel_time_s(self.target - self.start, self.rates.profile)

    @property
    def brief(self) -> bool:
        near = self.target is not None and abs(self.target - self.start) <= BRIEF_STEPS
        return near and self.nominal_s <= BRIEF_S

    def on_the_way(self, position: int) -> bool:
        past_target = self.target is not None and (position - self.target) * self.direction > 0
        return (position - self.start) * self.direction >= 0 and not past_target

    def could_go(
        self, steps: int, since: float, until: float, slack_s: float = TIMING_SLACK_S
    ) -> bool:
        speed = MAX_TOP_RATE
        if self.rates:
            speed = self.rates.start if self.kind is Kind.HOME else self.rates.top
        reach = SPEED_SLACK * speed * (until - max(since, self.began_at) + slack_s) + 1
        return steps * self.direction >= 0 and abs(steps) <= reach

    def weigh(self, position: int, time: float) -> None:
        """A search may zero the counter as it begins. Take a reading as evidence on that."""
        if not self.could_go(position - self.start, self.began_at, time):
            self.jumps += 1
        elif position != self.start and not self.could_go(
            position, self.began_at, time, SAMPLING_SLACK_S
        ):
            self.counted_on += 1

    def ended_before_stop(self, position: int) -> bool:
        """Whether it must have been standing at `position` when the stop arrived."""
        if self.rates is None or self.accepted_at is None or self.stop_heard_at is None:
            return False
        latest_s = travel_time_s(position - self.start, self.rates.profile)
        if not self.reconnected:  # the shape of a ramp is not known, so be slow to suspect
            latest_s = SPEED_SLACK * latest_s + 2 * self.rates.ramp_s + 0.3
        return self.stop_heard_at - self.accepted_at > latest_s
