"""Have a convoy's motors powered and their brakes released, before any of them starts."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial

from ioc.instruments.members import Member
from ioc.motor import coordinates
from ioc.motor.drive import Preparer
from ioc.motor.fields import Spmg
from ioc.motor.motor import Motor


def preparers_of(member: Member) -> tuple[Preparer, ...]:
    """Another IOC looks after its own motors."""
    return member.preparers if isinstance(member, Motor) else ()


def needs(member: Member, target: float) -> tuple[Preparer, ...]:
    """A real motor that is to stay where it is keeps its brake closed."""
    values = member.values
    steps = coordinates.to_steps(values, coordinates.to_dial(values, target))
    stays = steps == coordinates.to_steps(values, values.dial_readback) and not values.virtual
    return () if stays else preparers_of(member)


class Muster:
    """Calls either `on_ready` or `on_failure`, once, unless it is dismissed first."""

    def __init__(
        self,
        needed: Iterable[tuple[Member, Preparer]],
        on_ready: Callable[[], None],
        on_failure: Callable[[str], None],
    ) -> None:
        self._needed, self._on_ready, self._on_failure = list(needed), on_ready, on_failure
        self._over = False
        self._claims = [p.claim(partial(self._heard, member)) for member, p in self._needed]

    @property
    def awaited(self) -> str:
        names = dict.fromkeys(member.name for member, each in self._needed if not each.ready)
        return f"Waiting for the power or brake of {', '.join(names)}" if names else ""

    def notice(self, member: Member, fields: Sequence[str]) -> None:
        """Any motor of the convoy has changed. Another IOC's shows a stop only in its fields."""
        values = member.values
        if ("STOP" in fields and values["STOP"]) or values.go_mode == Spmg.STOP:
            self._heard(member, "Stopped before the move began")
        elif not values.done:
            self._heard(member, "Taken over by a request of its own")

    def dismiss(self) -> None:
        self._over = True
        for withdraw in self._claims:
            withdraw()

    def _heard(self, member: Member, failure: str) -> None:
        if self._over or not (failure or all(each.ready for _, each in self._needed)):
            return
        self.dismiss()
        if failure:
            self._on_failure(f"{member.name}: {failure}")
        else:
            self._on_ready()
