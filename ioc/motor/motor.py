"""One motor record. All that others may know of it, or do to it, is here."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from drivers.contract import Refused
from ioc.channels.sender import Client, Put, Sender
from ioc.motor import coordinates, derived, settings, speeds
from ioc.motor.drive import Drive, Preparer
from ioc.motor.fields import FieldValue
from ioc.motor.guard import Guard
from ioc.motor.motion import Motion
from ioc.motor.options import AxisOptions
from ioc.motor.outcomes import READ_ALARM_S, Completion
from ioc.motor.parts import Part, State
from ioc.motor.position import Position
from ioc.motor.poster import MESSAGE, Observer
from ioc.motor.puts import MOMENTARY, Puts
from ioc.motor.reports import Reports
from ioc.motor.requests import INSTRUMENTS
from ioc.motor.settings import PutError
from ioc.motor.steps import Cause, Define, Phase, Shortfall
from ioc.motor.ticket import Ticket
from ioc.motor.values import Values

__all__ = ["MESSAGE", "MOMENTARY", "READ_ALARM_S", "Completion", "Motor", "PutError"]


class Motor(Part):
    """`values` and `drive` are for reading. `reports` is for the drive."""

    def __init__(
        self, values: Values, drive: Drive, options: AxisOptions, position: Position
    ) -> None:
        state = State(values, drive, options, position)
        super().__init__(state)
        self.name, self.values, self.drive = values.name, values, drive
        self.preparers: tuple[Preparer, ...] = ()  # its own, or those of the motors beneath it
        motion = self._motion = Motion(state)
        self._puts = Puts(state, motion)
        self.reports = Reports(state, motion)
        self.trace = self.reports.trace
        motion.when_finished(lambda _: self.trace.end())
        coordinates.sync_target(values)
        self._poster.publish()

    # What it knows:

    @property
    def message(self) -> str:
        return self._poster.message

    @property
    def offline(self) -> str:
        return self._health.offline

    @property
    def phase(self) -> Phase:
        return self._motion.phase

    @property
    def position(self) -> Position:
        """A copy, as it would have to be believed if the IOC ended now."""
        position = replace(self._position)
        if isinstance(self._motion.step, Define):
            position.distrust("the IOC ended while its position was being set")
        return position

    @property
    def has_left_position(self) -> bool:
        """It may no longer be where it last rested."""
        return self._position.moving

    @property
    def may_be_moving(self) -> bool:
        """Although no request is under way."""
        return self._health.may_be_moving

    @property
    def bar(self) -> str:
        """Why nothing may set it going, be it through the record or past it."""
        if self.values.barred:
            return f"{self.name} is disabled"
        return self.values.hold and f"{self.name}.{self.values.hold}"

    @property
    def waiting(self) -> str:
        """For its power or its brake, in words, if a request has yet to set out."""
        return self._health.waiting

    @property
    def lacks_power(self) -> bool:
        """Its power is off, and a request would not switch it on."""
        return self._health.lacks_power

    @property
    def redefining(self) -> bool:
        return self._motion.redefining

    @property
    def sample_time(self) -> float:
        """When the readback was sampled, by the event loop's clock."""
        return self.reports.sample_time

    @property
    def actual_speed(self) -> float:
        """VELO as the drive would run it."""
        return self.speed_at(self.values.speed, self.values.ramp_s)

    def speed_at(self, speed: float, ramp_s: float) -> float:
        if not speed:
            return 0.0
        profile = self._drive.quantise(speeds.ramped(self.values, speed, ramp_s))
        return profile.steps_per_s * abs(self.values.step_size)

    def subscribe(self, observer: Observer, first: bool = False) -> None:
        self._poster.subscribe(observer, first)

    # What clients do:

    def put(
        self, field: str, value: object, waits: bool = False, sender: Sender | None = None
    ) -> Completion:
        """Apply a put, or raise `PutError`. Return a future if it may still be under way."""
        return self._puts.put(field, value, Put(waits, sender or Sender()))

    def set_position(self, user: float, put: Put) -> Completion:
        """Call the present position `user`, whatever SET is. Raises `PutError`."""
        return self._puts.set_position(user, put)

    def refuse(self, field: str, value: object, put: Put, reason: str) -> PutError:
        """Make it known that a put has failed, in every way that its sender may go by."""
        return self._puts.refuse(field, value, put, reason)

    def make_way(self, sender: Sender, written: asyncio.Future[None]) -> asyncio.Future[None]:
        """For a put to another PV that bears on this axis, such as a driver's parameter.

        Return when the client's earlier puts have acted. Its later ones wait until `written`.
        """
        return self._puts.make_way(sender, written)

    def stop(self, why: str, by: Client | None = None) -> None:
        """`by` is the client that wrote the stop. It fails every request but that client's own."""
        self._puts.stop(why, by)

    def set_able(self, disabled: bool, by: Client) -> None:
        """Bar or allow both puts and motion, as the motor module's `_able` record does."""
        values = self.values
        self._puts.supersede(by, ("DISP", "DISA"))
        values.puts_disabled = disabled
        if not values.interlock:
            values.disable_input = values.disable_value if disabled else not values.disable_value
        if disabled:
            self._puts.stop_if_busy("being disabled")
        self._poster.publish()

    def close(self) -> None:
        """Stop, and take no more puts."""
        self._puts.close()

    # What an instrument asks of its motors:

    @property
    def travel(self) -> tuple[float, float]:
        """The user positions that the counter can be sent to."""
        can, values = self._drive.capabilities, self.values
        ends = map(self._readback.dial_at, (can.min_position, can.max_position))
        low, high = sorted(coordinates.to_user(values, end) for end in ends)
        return low, high

    @property
    def slowest(self) -> float:
        return self._drive.capabilities.min_steps_per_s * abs(self.values.step_size)

    def objection(self, target: float) -> Shortfall | None:
        return self._puts.requests.objection(target)

    def carry(self, ticket: Ticket) -> None:
        """Start a move that has just met no objection."""
        self._puts.requests.carry(ticket)

    def recall(self, why: str) -> None:
        self.stop(why, INSTRUMENTS)

    # What the rules need:

    def guard(self, guard: Guard) -> None:
        self._motion.planner.clearance.guard = guard

    @property
    def guarded_by(self) -> str:
        """What forbids driving it past the record."""
        guard = self._motion.planner.clearance.guard
        return guard.in_force if guard else ""

    @property
    def itinerary(self) -> list[float]:
        """User positions between which it stays until it rests. Empty if that cannot be told."""
        return [coordinates.to_user(self.values, dial) for dial in self._motion.itinerary]

    @property
    def wander(self) -> float:
        """How far it may stray from where it has been sent."""
        if self.values.uses_outside_encoder:
            return self.values.retry_deadband
        return self._drive.capabilities.tolerance_steps * abs(self.values.step_size)

    @property
    def searching(self) -> bool:
        """The controller's own search is under way."""
        return self._position.searching

    @property
    def moves_unbidden(self) -> bool:
        return self._motion.moves_unbidden

    async def before_order(self) -> None:
        """For its drive, before each order to move. Raises `Refused`."""
        if (ticket := self._motion.planner.ticket) and not await ticket.may_set_out():
            raise Refused("the motor that must lead it has failed")
        self._motion.ordered()

    def interrupt(self, shortfall: Shortfall) -> None:
        if not (self.redefining or self._motion.aborting):
            self._motion.abort(shortfall)
            self._poster.publish()

    # What its power and its brake need:

    def prepare_with(self, preparers: Iterable[Preparer], powers_itself: bool = False) -> None:
        """With `powers_itself`, a request is accepted while CNEN is 0."""
        self.preparers, self._health.powers_itself = tuple(preparers), powers_itself

    def wait_for(self, words: str) -> None:
        """Say why it has not set out yet; with no words, that nothing holds it up."""
        if words != self._health.waiting:
            self._health.waiting = words
            self._poster.publish()

    def fail(self, reason: str) -> None:
        """Stop, with an alarm that lasts until the next request."""
        if self.phase is Phase.IDLE:
            self._health.fall_short(Shortfall(Cause.FAULT, reason))
        elif not self.redefining:
            self._motion.abort(Shortfall(Cause.FAULT, reason))
        self._poster.publish()

    def show_hazard(self, reason: str) -> None:
        """An alarm that lasts until this is called with no reason."""
        self._health.hazard = reason
        self._poster.publish()

    def show_power(self) -> None:
        """Undo a put to CNEN that has yet to reach the power stage."""
        self._readback.show_power()
        self._poster.publish()

    # What an instrument tells its virtual axes:

    def on_stop(self, callback: Callable[[str, Client | None], None]) -> None:
        """It is called first, with the arguments of `stop`."""
        self._puts.on_stop.append(callback)

    def aim(self, dial: float) -> None:
        """Show a target that its motors have been given by someone else."""
        if self.phase is Phase.IDLE or self._motion.only_follows:
            coordinates.set_target(self.values, dial)
            self._poster.publish()

    def inherit(self, condition: int, severity: int, message: str, homed: bool) -> None:
        """The worst alarm of its motors, and whether all are homed."""
        alarm, position = (condition, severity, message), self._position
        if (self._health.inherited, position.homed) != (alarm, homed):
            self._health.inherited, position.homed = alarm, homed
            self._poster.publish()

    def suggest(self, fields: Mapping[str, FieldValue]) -> None:
        """Values for the settings that no one has chosen. `reaches` must follow."""
        derived.suggest(self.values, fields)

    def reaches(self, low: float, high: float) -> None:
        """The dial range that its motors' limits leave it."""
        self.values.reach = (low, high)
        derived.show_limits(self.values)
        self.drive_changed()

    # What the rest of the IOC tells it:

    def on_put(self, fields: Iterable[str], act: Callable[[str], Completion]) -> None:
        """Have `act` carry a setting beyond the record, once it has been written."""
        self._puts.on_put(fields, act)

    def interlock(self, value: int | None, link: str) -> None:
        """Take the value behind SDIS; None if it is not to be had, which disables the axis."""
        values = self.values
        values.interlock = link
        values.disable_input = values.disable_value if value is None else value
        lost = f"Disabled: the interlock SDIS '{link}' is not connected" if value is None else ""
        self._health.interlock_lost = lost
        if values.disabled:
            self._puts.stop_if_busy(f"the interlock {link}")
        self._poster.publish()

    def outside_reading(self, reading: float | None, link: str) -> None:
        """Take the value of the outside encoder; None if it is not to be had."""
        health, was_lost = self._health, self._health.encoder_lost
        lost = self.values.uses_outside_encoder and reading is None
        health.encoder_lost = f"The readback link RDBL '{link}' is lost" if lost else ""
        if lost:
            self._motion.abort(Shortfall(Cause.UNAVAILABLE, health.encoder_lost))
        self._readback.take_outside(reading)
        if was_lost and not lost and self.phase is Phase.IDLE:
            coordinates.sync_target(self.values)
        self._poster.publish()

    def expect_power(self, on: bool, switched: asyncio.Future[None]) -> None:
        """CNEN shows `on` until the controller has been told, and then what it says."""

        def ended(_: object) -> None:
            self._readback.switchings.discard(switched)
            if not self._health.offline:
                self._readback.show_power()
            self._poster.publish()

        self._readback.switchings.add(switched)
        switched.add_done_callback(ended)
        self.show("CNEN", on)

    def expect_action(self, done: asyncio.Future[None], drives: bool) -> None:
        """The controller is being told something that may change its count, or set it going."""
        self._position.moving |= drives
        self._readback.actions.add(done)
        done.add_done_callback(self._readback.actions.discard)

    def drive_changed(self) -> None:
        settings.follow_tolerance(self.values, self._drive.capabilities)
        self._poster.publish()

    def show(self, field: str, value: FieldValue) -> None:
        """For a field that mirrors something beyond the record, such as a gain."""
        self.values[field] = value
        self._poster.publish()

    def report(self, message: str) -> None:
        """Show a message, with no alarm, until the next request."""
        self._health.report(message)
        self._poster.publish()

    def complain(self, what: str, reason: str) -> PutError:
        """Say why a put beyond the record was refused; with no reason, that none was."""
        return self._puts.complain(what, reason)
