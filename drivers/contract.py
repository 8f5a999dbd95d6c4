"""What every driver provides. Drivers speak steps, steps/s and steps/s².

A directional argument is +1 toward higher counts and -1 toward lower ones. Any coroutine here
may raise `CommError`, `Refused` or `PowerLost`; nothing that was not done returns normally.
Only the abstract methods must be written. Each of the others is safe as it stands.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from drivers.errors import CommError, DriverError, LinkDown, PowerLost, Refused
from drivers.links.link import Link, Links
from drivers.memo import Memo
from drivers.parameter import Access, Parameter, Value

if TYPE_CHECKING:
    from drivers.sim.device import Device

__all__ = [
    "Access",
    "Axis",
    "AxisStatus",
    "Capabilities",
    "CommError",
    "Configurable",
    "Controller",
    "DriverError",
    "Found",
    "LinkDown",
    "Memo",
    "Parameter",
    "PowerLost",
    "Profile",
    "Refused",
    "Settings",
    "Value",
]

Settings = Mapping[str, Value]


@dataclass(frozen=True, slots=True)
class Profile:
    """The speeds of one move. All are magnitudes."""

    steps_per_s: float
    steps_per_s2: float
    start_steps_per_s: float = 0.0


@dataclass(frozen=True, slots=True)
class Capabilities:
    """What an axis does natively. The rest is made up for above the drivers, or refused."""

    min_position: int
    max_position: int
    min_steps_per_s: float
    max_steps_per_s: float
    retarget: bool = False  # `move` may be called during a move
    ramped_stop: bool = False
    jog: bool = False
    home: bool = False
    readable_switches: bool = True  # if not, the status holds what the driver inferred
    enable: bool = False
    encoder: bool = False  # the position is measured, so it may change with no move
    gains: tuple[str, ...] = ()  # the axis parameters behind PCOF, ICOF and DCOF
    tolerance_steps: int = 0  # how far from its target a good move may end
    settle_s: float = 0.0  # from the end of the ramp until the controller says done
    zero_at_power_on: bool = True  # if not, no count tells that the controller has restarted
    microsteps: int = 1  # when this changes, so does the meaning of a count
    marker_in_doubt: bool = False  # it may have outlived a restart, so a saved count must agree
    has_high_switch: bool = True  # one that the controller heeds, as far as its settings tell
    has_low_switch: bool = True
    counter_range: tuple[int, int] | None = None  # if it holds more than a move may aim at
    longest_move: int | None = None  # in steps; a longer one is made in parts
    stuck_hint: str = ""  # the likely cause, on this hardware, of a move that does not get on

    def holds(self, count: int) -> bool:
        """Whether the counter can be set to this."""
        low, high = self.counter_range or (self.min_position, self.max_position)
        return low <= count <= high

    def toward(self, here: int, goal: int) -> int:
        """The target nearest to `goal` that one move from `here` may have."""
        goal = min(max(goal, self.min_position), self.max_position)
        reach = self.longest_move or abs(goal - here)
        return min(max(goal, here - reach), here + reach)


@dataclass(frozen=True, slots=True)
class AxisStatus:
    position: int
    moving: bool
    time: float = field(compare=False)  # when the position was sampled, by `drivers.clock.now`
    high_switch: bool = False
    low_switch: bool = False
    at_home: bool = False
    homed: bool = False  # the last `home` ended at its mark, and nothing has moved since
    enabled: bool = True
    stalled: bool = False  # `fault` gives the figures
    fault: str = ""  # a hardware fault, in words; the axis is stopped and alarmed for it
    note: str = ""  # worth telling the operator, but no alarm
    settling: bool = False  # `moving` only until the driver is sure of the end, which it bounds
    # Each of these is a reason in words, which stands until the next motion or `set_position`.
    doubt: str = ""  # the count cannot be believed: the position becomes unknown
    jolt: str = ""  # a stop with no ramp may have cost steps: the axis is no longer homed
    cut_short: str = ""  # the controller ended the motion: an alarm, and no retry


@dataclass(frozen=True)
class Found:
    """A controller that answered a probe."""

    settings: Settings  # as they go into its TOML table
    channels: tuple[int, ...]
    identity: str
    axis_settings: Settings | None = None  # what each of its axes needs, if anything


class Configurable(ABC):  # noqa: B024 (its subclasses have the abstract methods)
    """Has `Parameter`s. `settings` holds the configured ones and those written since."""

    # An instance may narrow these to what its link can reach.
    parameters: tuple[Parameter, ...] = ()

    def __init__(self, settings: Settings) -> None:
        self.memo = Memo()  # the IOC puts a saved one in its place, so keep no reference to it
        self.settings: dict[str, Value] = {
            p.name: p.default for p in self.parameters if p.configurable and p.default is not None
        }
        for name, value in settings.items():
            if not self.parameter(name).configurable:
                raise Refused(f"{name} cannot be configured")
            self.settings[name] = self._checked(name, value)
        for parameter in self.parameters:
            if parameter.required and parameter.name not in self.settings:
                raise Refused(f"{parameter.name} is required")

    @classmethod
    def parameter(cls, name: str) -> Parameter:
        for parameter in cls.parameters:
            if parameter.name == name:
                return parameter
        raise Refused(f"there is no parameter {name}")

    async def get(self, name: str) -> Value:
        access = self.parameter(name).access
        if access is Access.ACTION:
            raise Refused(f"{name} cannot be read")
        if access is not Access.CONFIG:
            return await self.read(name)
        if name not in self.settings:
            raise Refused(f"{name} is not configured")
        return self.settings[name]

    async def set(self, name: str, value: Value) -> None:
        parameter = self.parameter(name)
        if not parameter.writable:
            raise Refused(f"{name} cannot be written")
        value = self._checked(name, value)
        await self.write(name, value)
        if parameter.access is Access.SETTING:
            self.settings[name] = value

    async def read(self, name: str) -> Value:
        """Fetch a parameter. This may run beside a move, and must not disturb it."""
        raise Refused(f"this driver cannot read {name}")

    async def write(self, name: str, value: Value) -> None:
        """Apply a parameter whose value has been checked against its declaration."""
        raise Refused(f"this driver cannot write {name}")

    def _checked(self, name: str, value: Value) -> Value:
        try:
            return self.parameter(name).check(value)
        except ValueError as error:
            raise Refused(f"{name}: {error}") from None


class Axis(Configurable):
    """One motor.

    Its motion methods are called one at a time. `status` and `status_if_done` may be cancelled at
    any await; so may `move`, `jog` and `home`, and then `stop` comes next. An exchange that is
    already on the wire still runs to its end.
    """

    # What the site has chosen for the power stage, if anything. The IOC sets it before the first
    # `Controller.connect`, which must then not switch on, even for a moment, what is to be off.
    power_choice: bool | None = None

    @property
    @abstractmethod
    def capabilities(self) -> Capabilities:
        """Known without I/O, from the settings. May be refined by `Controller.connect`."""

    def quantise(self, profile: Profile) -> Profile:
        """Return the nearest profile that the controller can run. No I/O."""
        can = self.capabilities
        speed = min(max(profile.steps_per_s, can.min_steps_per_s), can.max_steps_per_s)
        return Profile(speed, profile.steps_per_s2, min(profile.start_steps_per_s, speed))

    @abstractmethod
    async def status(self) -> AxisStatus:
        """Ask the controller.

        With `moving` false, the position was read after the motion ended, and is beyond doubt:
        not garbled, not a late reply, and not from a controller that has restarted since
        `Controller.mark`, which raises `PowerLost` instead.
        """

    async def status_if_done(self) -> AxisStatus | None:
        """As `status`, but may return None at the first sign that the axis has not arrived."""
        return await self.status()

    @abstractmethod
    async def move(self, target: int, profile: Profile) -> None:
        """Start a move to `target`, exactly once however bad the line, and return at once."""

    @abstractmethod
    async def stop(self) -> None:
        """End any motion for good, holding position. Works even before `Controller.connect`.

        The controller is always told, whatever the axis is thought to be doing.
        """

    async def kill(self) -> None:
        """Stop by the hardest means there is. Called when `stop` has not been enough."""
        await self.stop()

    @abstractmethod
    async def set_position(self, position: int) -> None:
        """Redefine the counter of an axis at rest, without moving it."""

    async def doubt_restart(self, status: AxisStatus) -> str:
        """Asked when `Controller.connect` has found no marker, which alone proves nothing.

        Return "" on positive evidence that the controller has restarted, and that nothing has
        moved this axis since. Only then is a saved count written to it. Otherwise say what speaks
        against that, as a clause that can follow "it was at 5, the controller says 7,".
        """
        can = self.capabilities
        if can.zero_at_power_on:
            return (
                "" if abs(status.position) <= can.tolerance_steps + 1 else "which is not near zero"
            )
        if self.memo.get("first_count") is None:
            self.memo.note("first_count", status.position)
        if status.position == self.memo.get("first_count"):
            return ""
        return "which is not the count that a restart is known to leave"

    async def jog(self, direction: int, profile: Profile) -> None:
        """Run until stopped, or until a limit switch."""
        raise Refused("this controller cannot jog")

    async def home(self, direction: int, profile: Profile) -> None:
        """Start the search for the home mark. The caller defines the position afterwards."""
        raise Refused("this controller cannot home")

    async def enable(self, on: bool) -> None:
        """Switch the power stage. The choice is applied again by `Controller.connect`."""
        raise Refused("this controller cannot switch its power stage")

    async def make_ready(self) -> None:
        """Called with the power on, before a brake is released.

        Do now what the next move would do that lets go of the motor. Refuse if it has no torque.
        """


class Controller(Configurable):
    """One card or board. Making it and its axes does no I/O and needs no event loop.

    A constructor raises `Refused` for settings that contradict each other.
    """

    title: ClassVar[str]
    channels: ClassVar[int]
    axis_type: ClassVar[type[Axis]]
    link: Link

    def __init__(self, settings: Settings, links: Links) -> None:
        super().__init__(settings)
        self.axes: dict[int, Axis] = {}

    def add_axis(self, channel: int, settings: Settings | None = None) -> Axis:
        if not 0 <= channel < self.channels:
            raise Refused(f"channel {channel} is not in 0..{self.channels - 1}")
        if channel in self.axes:
            raise Refused(f"channel {channel} is already in use")
        axis = self.axes[channel] = self.make_axis(channel, settings or {})
        return axis

    @property
    def addresses(self) -> dict[str, str]:
        """What it takes on its link, in words and by key. No two controllers may take the same."""
        address = self.settings.get("address")
        return {"address": "" if address is None else f"address {address}"}

    @abstractmethod
    def make_axis(self, channel: int, settings: Settings) -> Axis: ...

    async def identify(self) -> str:
        """Say what answers at this address, with the fewest reads and no write."""
        with suppress(PowerLost):  # that is an answer too
            await (next(iter(self.axes.values()), None) or self.make_axis(0, {})).status()
        return f"Answers like {self.title}"

    async def connect(self) -> bool:
        """Forget all that is cached, and apply the settings of the controller and its axes.

        Return whether the marker of `mark` is still there, from this process or an earlier one,
        in which case the counters have been kept. This never moves a motor, disturbs a position,
        widens a limit or writes EEPROM. It disturbs a move under way only where a setting cannot
        be applied otherwise. Until the next `mark`, nothing raises `PowerLost`.

        As it stands, this writes each `Access.SETTING` that has a value, switches off what is to
        be off, and finds no marker.
        """
        for axis in self.axes.values():
            if axis.power_choice is False and axis.capabilities.enable:
                await axis.enable(False)
        for owner in (self, *self.axes.values()):
            for parameter in owner.parameters:
                if parameter.access is Access.SETTING and parameter.name in owner.settings:
                    await owner.write(parameter.name, owner.settings[parameter.name])
        return False

    async def mark(self) -> None:
        """Leave a marker that a restart erases. Called once the counters have been dealt with.

        Unless a driver has both this and `connect`, the IOC never restores a count, and takes
        whatever a restart would explain for one: the position is then unknown.
        """

    async def release(self) -> None:
        """At an orderly exit, give back what was borrowed, and disarm what needs the IOC.

        The next `connect` should still be able to tell whether the counters have been kept.
        """

    @property
    def max_silence_s(self) -> float:
        """How long the controller may go unpolled, as when it has a watchdog."""
        return float("inf")

    async def keep_alive(self) -> None:
        """Called four times in `max_silence_s`, whatever the axes are doing."""
        await self.identify()

    async def console(self, line: str) -> str:
        """Send one command, typed in the manual's terms, once; return the reply in words."""
        raise Refused(f"the driver of {self.title} has no console")

    async def report(self) -> list[tuple[str, str]]:
        """Make every read whose answer is unconfirmed; return each question and raw answer."""
        raise Refused(f"the driver of {self.title} has no report")

    @classmethod
    async def probe(
        cls, settings: Settings, links: Links, progress: Callable[[int, int], None]
    ) -> list[Found]:
        """Look for controllers on the link that `settings` names, reading only.

        `progress` is told how many places have been tried, and how many there are.
        """
        raise Refused(f"the driver of {cls.title} has no probe")

    @classmethod
    def simulate(cls, settings: Settings, links: Links) -> "Device":
        """Put a simulator where a controller made with the same arguments will look for it.

        Every axis is at 0. Call this first, in a running event loop.
        """
        raise Refused(f"the driver of {cls.title} has no simulator")
