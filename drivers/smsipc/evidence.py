"""What one motor's registers, and the notes on it, say of a restart and of other programs.

The EEPROM does not hold the target register. So on a card where that comes back as zero, any other
value is a witness that no program can store, and that a change of limits or speeds does not erase.
It may instead follow the counter at all times. Then the evidence is the other registers.
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from drivers.memo import Memo
from drivers.smsipc.protocol import Span

DELIVERED_COUNT = 10_000


class Notes:
    """Lists and numbers in the controller's memo."""

    def __init__(self, memo: Callable[[], Memo], prefix: str = "") -> None:
        self._memo, self._prefix = memo, prefix

    def of_motor(self, number: int) -> "Notes":
        return Notes(self._memo, f"{number}.")

    def __getitem__(self, key: str) -> Any:
        value = self._memo().get(self._prefix + key)
        return json.loads(value) if isinstance(value, str) else value

    def __setitem__(self, key: str, value: Any) -> None:
        plain = value is None or isinstance(value, int)
        self._memo().note(self._prefix + key, value if plain else json.dumps(value))

    async def commit(self, key: str, value: Any) -> None:
        self[key] = value
        await self.secure()

    async def secure(self) -> None:
        """Return once all that was noted is on the disk."""
        await self._memo().commit("format", 1)


class Setup(NamedTuple):
    """What any program that moves a motor is apt to change. The defaults are as delivered."""

    speed: int = 100
    ramp: int = 1
    backward: bool = False
    low: int = Span().low
    high: int = Span().high

    @property
    def limits(self) -> Span:
        return Span(self.low, self.high)


class Registers(NamedTuple):
    counter: int
    target: int
    microsteps: int
    moving: bool
    setup: Setup  # its limits are the card's own

    @property
    def target_is_cleared(self) -> bool:
        return self.target == 0 != self.counter


@dataclass(frozen=True)
class Circumstances:
    """What is known of the card as a whole, when it is found with no marker that vouches."""

    restarted: bool  # something has come back that only a restart brings back
    watched: bool  # this process has held the line since it last saw the marker
    fell_silent: bool
    marker_stored: bool  # and this is the first that is seen of it


class Evidence:
    """Its notes:

    - `boot`: count, target and setup after a restart; `sure` if that is more than a first look.
    - `witness`: the target register was left other than zero.
    - `microsteps`: those that the count is in.
    - `left`: count, target and limits at an orderly exit.
    """

    def __init__(self, notes: Notes, origin: int) -> None:
        self._notes, self._origin = notes, origin
        self._setup_at_contact: Setup | None = None
        self._boot_is_current = False  # no other program can have stored since it was noted

    @property
    def boot_count(self) -> int | None:
        return boot[0] if (boot := self._notes["boot"]) else None

    def shows_restart(self, found: Registers) -> bool:
        return bool(self._notes["witness"]) and found.target_is_cleared

    def is_as_left(self, found: Registers) -> bool | None:
        """None if no orderly exit has left it."""
        if not (left := self._notes["left"]):
            return None
        count, target, backward, *limits = left
        if (found.target, found.microsteps) != (target, self._notes["microsteps"]):
            return False
        if (found.counter, found.setup.backward) == (count, backward):
            return not found.moving
        # A witness that no move has touched shows that the card has counted all along.
        untouched = self.has_witness and target != found.counter
        return untouched and Span(*limits) == found.setup.limits

    def objection(self, found: Registers, card: Circumstances) -> str:
        """Say what speaks against a restart with no motion since."""
        boot = self._notes["boot"]
        if found.moving:
            return "and it is moving"
        if found.target and (self._restart_clears_target or found.target != found.counter):
            return "and its target register is not as a restart leaves it"
        if card.marker_stored and not (card.watched and card.restarted):
            return "and another program has stored to its EEPROM, or has moved it"
        usual = () if self._notes["sure"] else (self._origin, DELIVERED_COUNT)
        known = found.counter in (self.boot_count, *usual)
        seen = card.watched and (card.restarted or card.fell_silent)
        if not (known or (seen and (card.marker_stored or not self._boot_is_current))):
            return "which is not the count that a restart is known to leave"
        at_boot = Setup(*boot[2:]) if boot else Setup(low=found.setup.low, high=found.setup.high)
        setups = (at_boot, Setup(), self._setup_at_contact if seen else None)
        if card.restarted or found.setup in setups:
            return ""
        return "and its speed, direction or limits are not as a restart leaves them"

    def note_boot(self, found: Registers, *, sure: bool) -> None:
        self._notes["boot"] = [found.counter, found.target, *found.setup]
        self._notes["sure"] = self._boot_is_current = sure

    def note_stored(self, stored: Registers) -> None:
        target = 0 if self._restart_clears_target else stored.counter
        self.note_boot(stored._replace(target=target), sure=True)

    def note_contact(self, found: Registers, may_be_boot: bool) -> None:
        """Called once what was found has been dealt with, lest it be its own evidence."""
        self._setup_at_contact = found.setup
        self._notes["left"] = None
        plausible = not found.moving and found.target in (0, found.counter)
        if may_be_boot and plausible:
            self.note_boot(found, sure=False)

    def note_target(self, target: int) -> None:
        self._notes["witness"] = bool(target) or None

    async def before_move(self, target: int) -> None:
        """A move may put its goal into the target register, and a zero must not deceive."""
        if target == 0 and self._notes["witness"]:
            await self._notes.commit("witness", None)

    def note_left(self, count: int, target: int, backward: bool, limits: Span) -> None:
        self._notes["left"] = [count, target, backward, *limits]

    def lose_track(self) -> None:
        """The motor is not in use, so nothing noted of its present state will stay true."""
        self._notes["witness"] = self._notes["left"] = None

    @property
    def _restart_clears_target(self) -> bool:
        boot = self._notes["boot"]
        return bool(boot) and boot[1] == 0 != boot[0]

    @property
    def has_witness(self) -> bool:
        return bool(self._notes["witness"]) and self._restart_clears_target
