"""One axis at work: its motor record joined to its driver, its links and its saved state."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace

from drivers.clock import now
from drivers.contract import Access, AxisStatus, DriverError, Parameter, Refused, Settings, Value
from drivers.links.link import Priority
from drivers.polling.supervisor import Supervisor
from ioc.config.model import AxisConfig
from ioc.motor import coordinates, settings, speeds
from ioc.motor.fields import FIELDS, SAVED
from ioc.motor.motor import Motor
from ioc.motor.outcomes import Completion
from ioc.motor.position import Position
from ioc.motor.puts import Puts
from ioc.motor.settings import GAINS
from ioc.motor.steps import Phase
from ioc.motor.trace import Trace
from ioc.motor.values import Values
from ioc.runtime.links import PvSource, RecordLinks
from ioc.runtime.memory import Memory
from ioc.runtime.tasks import spawn
from ioc.state import merge
from ioc.state.keeper import Keeper
from ioc.state.store import Saved, Setting

log = logging.getLogger("motorioc")

# The gains are saved as the driver's parameters, and CNEN only if someone chose it.
_SAVED_AS_THEY_ARE = tuple(field for field in SAVED if field not in (*GAINS, "CNEN"))


class LiveAxis:
    """This is the poller's `Listener`."""

    def __init__(
        self, config: AxisConfig, kind: str, supervisor: Supervisor, keeper: Keeper, simulated: bool
    ) -> None:
        self.config, self.name, self.supervisor = config, config.name, supervisor
        self.trace = Trace()
        self._links: RecordLinks | None = None
        self._given = {**config.fields, **config.parameters}
        saved = keeper.saved(self.name)
        kept = merge.still_valid(self.name, saved.settings, self._given)

        self.axis = supervisor.controller.add_axis(config.channel, config.parameters)
        binding = f"{kind} {config.channel}"
        rebound = saved.binding not in ("", binding)
        self.axis.memo = keeper.memo(self.name, {} if simulated or rebound else saved.memo)
        values = settings.configured(config.fields, self.axis.capabilities)
        values.name = self.name
        values["OUT"] = values["OUT"] or f"@asyn({config.controller},{config.channel})"
        self._adopt_gains(config.fields)
        self._baseline = settings.chosen(values, _SAVED_AS_THEY_ARE) | self.axis.settings
        self._adopt_gains(kept)
        self.axis.settings |= merge.usable_parameters(self.name, type(self.axis), kept)
        if kept_fields := {field: value for field, value in kept.items() if field in FIELDS}:
            settings.overlay(values, kept_fields, self.axis.capabilities)
        self._power_choice = kept.get("CNEN", config.fields.get("CNEN"))
        self._power_owed = self._power_choice is not None
        if self._power_owed:
            self.axis.power_choice = bool(self._power_choice)

        self.poller = supervisor.add(self.axis)
        self.poller.listener = self
        position = _saved_position(saved, values)
        position.imported |= rebound and position.steps is not None
        self.motor = Motor(values, self.axis, self.poller, config.options, position)
        self.puts = Puts(self.motor, self._act)
        self.memory = Memory(self.motor, keeper, self._changed_settings, binding)
        self.motor.observers.append(self._trace_move)
        self._rescaled_from = saved.step_size if saved.step_size != values.step_size else None
        self._tracing = False

    @property
    def sample_time(self) -> float:
        """When the readback was sampled, by the event loop's clock."""
        motor = self.motor
        if motor.health.offline or motor.values.uses_outside_encoder:
            return now()
        return motor.status.time

    @property
    def actual_speed(self) -> float:
        """VELO as the controller would run it."""
        values = self.motor.values
        if not values.speed:
            return 0.0
        profile = self.axis.quantise(speeds.ramped(values, values.speed, values.ramp_s))
        return profile.steps_per_s * abs(values.step_size)

    def connect_links(self, source: PvSource) -> None:
        self._links = RecordLinks(self.motor, self.puts, source)

    async def set_parameter(self, name: str, value: Value) -> None:
        parameter = self.axis.parameter(name)
        if parameter.drives:
            await self.memory.before_action()
        if self.motor.motion.phase in (Phase.IDLE, Phase.DEFINING):
            await self.between_moves(parameter, lambda: self.axis.set(name, value))
        elif parameter.at_rest:
            raise Refused("the axis is moving")
        else:
            await self.beside_move(parameter, self.axis.set(name, value))
        if self._power_choice is not None:  # a driver's parameter may switch the power too
            self._power_choice = int(bool(self.axis.power_choice))
        self._follow_tolerance()
        self.memory.touch()
        self._show_gain(name, value)
        self.motor.publish()

    def complain(self, what: str, reason: str) -> None:
        if reason:
            self.motor.refused(what, reason)
        else:
            self.motor.health.complaint = ""
            self.motor.publish()

    async def between_moves(
        self, parameter: Parameter, write: Callable[[], Awaitable[object]]
    ) -> None:
        """Write a parameter with no move in between, then look at what that did to the axis."""
        may_move = parameter.access is not Access.SETTING
        self.motor.actions_pending += may_move
        if parameter.drives and self.poller.online:
            self.motor.presume_moving()
        try:
            await self.poller.errand(write)
        finally:
            self.motor.actions_pending -= may_move

    async def beside_move(self, parameter: Parameter, write: Awaitable[object]) -> None:
        """An action may well end the move, which the record must then not retry."""
        try:
            await write
        finally:
            if parameter.access is Access.ACTION and self.motor.motion.is_commanded:
                self.puts.stop(parameter.pv_name)

    async def prepare(self) -> None:
        await self.memory.before_motion()

    def started(self) -> None:
        if not self._tracing:
            self._tracing = True
            self.trace.clear()
        self.trace.add(now(), self.motor.values.readback)
        self.motor.started()

    def sampled(self, status: AxisStatus) -> None:
        self.motor.sampled(status)
        if self._tracing:
            self.trace.add(self.sample_time, self.motor.values.readback)

    async def conclude(self) -> None:
        if self._links:
            await self._links.read_encoder()

    def ended(self, refusal: str) -> None:
        self.motor.ended(refusal)

    def lost(self, reason: str) -> None:
        self.motor.lost(reason)

    def recover(self, status: AxisStatus, kept: bool, objection: str) -> int | None:
        count = self.motor.recover(status, kept, objection)
        self.memory.touch()
        return count

    def regained(self, status: AxisStatus) -> None:
        motor, can = self.motor, self.axis.capabilities
        if self._rescaled_from and status.position:
            motor.report(
                f"MRES has changed from {self._rescaled_from:g} to {motor.values.step_size:g}: "
                f"the count of {status.position} steps is kept, so check OFF and the limits"
            )
        self._rescaled_from = None
        self._follow_tolerance()
        motor.regained(status)
        # For a driver that does not heed `power_choice`. One that is off for a fault stays off.
        tripped = status.fault and not status.enabled
        if self._power_owed and can.enable and status.enabled != self._power_choice and not tripped:
            motor.values.powered = bool(self._power_choice)
            self._act("CNEN")
        self._power_owed = False
        if can.gains:
            spawn(self._read_gains())

    def _follow_tolerance(self) -> None:
        """An RDBD that no one has chosen suits the window that the controller really has."""
        values, steps = self.motor.values, self.axis.capabilities.tolerance_steps + 1
        if not self.config.fields.get("RDBD") and values.retry_deadband == self._baseline["RDBD"]:
            values.retry_deadband = self._baseline["RDBD"] = abs(values.step_size) * steps

    def _trace_move(self, _: Iterable[str]) -> None:
        self._tracing &= not self.motor.values.done

    def _act(self, field: str) -> Completion:
        """Carry a put beyond the record."""
        motor, links, gains = self.motor, self._links, self.axis.capabilities.gains
        if field == "CNEN" and self.axis.capabilities.enable:
            motor.power_pending += 1
            on = bool(motor.values.powered)
            return spawn(self._switch_power(on, self.poller.errand(lambda: self.axis.enable(on))))
        if field in GAINS and gains:
            name = gains[GAINS.index(field)]
            gain = _gain_value(self.axis.parameter(name), motor.values[field])
            return spawn(self._set_gain(field, name, gain))
        if field in ("STUP", "PROC") and self.poller.online:
            motor.values.status_update = FIELDS["STUP"].choices.index("BUSY")
            self.poller.poll(Priority.COMMAND)
        elif field == "STUP":
            motor.values.status_update = 0
        if links and field == "PROC" and motor.values.done:
            links.forward()
        elif links and field == "SDIS":
            links.connect_interlock()
        elif links and field in ("RDBL", "URIP", "UEIP"):
            links.connect_encoder()
        return None

    async def _switch_power(self, on: bool, switched: "asyncio.Future[None]") -> None:
        motor = self.motor
        try:
            await switched
        except DriverError as error:
            raise motor.refused("CNEN", str(error)) from None
        else:
            self._power_choice, self.axis.power_choice = int(on), on
            self.memory.touch()
        finally:
            motor.power_pending -= 1
            motor.show_readback()
            motor.publish()

    async def _set_gain(self, field: str, name: str, gain: Value) -> None:
        try:
            await self.set_parameter(name, gain)
        except DriverError as error:
            spawn(self._read_gains())
            raise self.motor.refused(field, str(error)) from None

    async def _read_gains(self) -> None:
        for name in self.axis.capabilities.gains:
            self._show_gain(name, await self.axis.get(name))

    def _show_gain(self, name: str, value: Value) -> None:
        gains, values = self.axis.capabilities.gains, self.motor.values
        if name in gains:
            field, parameter = GAINS[gains.index(name)], self.axis.parameter(name)
            if _gain_value(parameter, values[field]) != value:
                low, high = parameter.low or 0, parameter.high or 1
                values[field] = (float(value) - low) / (high - low)
                self.motor.publish()

    def _adopt_gains(self, fields: Settings) -> None:
        for field, name in zip(GAINS, self.axis.capabilities.gains, strict=False):
            if fields.get(field) and name not in self.config.parameters:
                parameter = self.axis.parameter(name)
                self.axis.settings[name] = _gain_value(parameter, float(fields[field]))

    def _changed_settings(self) -> dict[str, Setting]:
        values = self.motor.values
        current = settings.chosen(values, _SAVED_AS_THEY_ARE) | self.axis.settings
        if values.interlock:
            del current["DISA"]
        if self._power_choice not in (None, self.config.fields.get("CNEN")):
            current["CNEN"] = self._power_choice
        return merge.changed(current, self._baseline, self._given)


def _gain_value(parameter: Parameter, fraction: float) -> Value:
    low, high = parameter.low or 0, parameter.high or 1
    gain = low + min(max(fraction, 0), 1) * (high - low)
    return round(gain) if parameter.type is int else gain


def _saved_position(saved: Saved, values: Values) -> Position:
    if saved.imported_dial is not None:
        return Position(coordinates.to_steps(values, saved.imported_dial), imported=True)
    return replace(saved.position) if saved.position else Position()
