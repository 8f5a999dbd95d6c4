"""What an instrument needs of each of its motors, whichever IOC it is in."""

from collections.abc import Callable, Sequence
from typing import Protocol

from ioc.channels.sender import Client
from ioc.motor import coordinates
from ioc.motor.fields import Severity
from ioc.motor.steps import Shortfall
from ioc.motor.ticket import Ticket
from ioc.motor.values import Values


class Member(Protocol):
    """A `Motor` is one. Positions and speeds are in its user coordinates."""

    name: str
    values: Values

    @property
    def message(self) -> str: ...

    @property
    def offline(self) -> str:
        """Why it is out of reach, if it is."""

    @property
    def may_be_moving(self) -> bool:
        """Its stop is undelivered or not obeyed, or it was lost in motion."""

    @property
    def sample_time(self) -> float: ...

    @property
    def travel(self) -> tuple[float, float]:
        """Where it could be sent if it had no soft limits."""

    @property
    def slowest(self) -> float: ...

    def subscribe(self, observer: Callable[[Sequence[str]], None]) -> None: ...

    def objection(self, target: float) -> Shortfall | None:
        """Why it could not go there, leaving aside that it may be moving."""

    def carry(self, ticket: Ticket) -> None: ...

    def recall(self, why: str) -> None:
        """Stop a move that `carry` has started."""

    def stop(self, why: str, by: Client | None = None) -> None: ...


def tolerance(member: Member) -> float:
    """How far from its target a good move may end."""
    values = member.values
    return max(values.retry_deadband, values.target_deadband, abs(values.step_size))


def is_far(member: Member, target: float) -> bool:
    """Whether the way is long enough for its speed to matter."""
    return abs(target - member.values.readback) > 2 * tolerance(member)


def is_in_place(member: Member, target: float) -> bool:
    values = member.values
    error = max(abs(values.readback - target), abs(values.target - target))
    return error <= abs(values.step_size) / 2 and not values.severity


def least_speed(member: Member) -> float:
    return max(member.slowest, member.values.base_speed)


def open_range(member: Member) -> tuple[float, float]:
    """The targets that its soft limits and its counter allow, with room for the backlash."""
    values, (low, high) = member.values, member.travel
    if not coordinates.has_limits(values):
        return low, high
    backlash = values.backlash * coordinates.direction(values)
    backlash *= abs(backlash) >= abs(values.step_size)
    return (
        max(low, values.low_limit + max(backlash, 0)),
        min(high, values.high_limit + min(backlash, 0)),
    )


def worst_alarm(members: Sequence[Member]) -> tuple[int, int, str]:
    """Its condition, its severity, and words that name the motor."""
    worst = max(members, key=lambda member: (member.values.severity, member.may_be_moving))
    if not (severity := worst.values.severity):
        return 0, 0, ""
    words = worst.message or f"in {Severity(severity).name} alarm"
    return worst.values.condition, severity, f"{worst.name}: {words}"
