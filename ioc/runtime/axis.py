"""One axis at work: its motor record joined to its driver, its links and its saved state."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager, nullcontext
from dataclasses import replace

from drivers.contract import Access, AxisStatus, Controller, Parameter, Refused, Settings, Value
from drivers.links.link import Priority
from drivers.polling.supervisor import Supervisor
from ioc.channels.links import PvLinks
from ioc.config.model import AxisConfig
from ioc.motor import coordinates, settings
from ioc.motor.fields import FIELDS, SAVED
from ioc.motor.motor import Motor
from ioc.motor.position import Position
from ioc.motor.steps import Phase
from ioc.motor.values import Values
from ioc.runtime import gains
from ioc.runtime.links import RecordLinks
from ioc.runtime.memory import Memory
from ioc.runtime.power import Power
from ioc.runtime.sequence import Sequence
from ioc.runtime.waiting_drive import WaitingDrive
from ioc.state import merge
from ioc.state.keeper import Keeper
from ioc.state.store import Saved, Setting

# The gains are saved as the driver's parameters, and CNEN only if someone chose it.
_SAVED_AS_THEY_ARE = tuple(field for field in SAVED if field not in (*settings.GAINS, "CNEN"))


class LiveAxis:
    def __init__(
        self, config: AxisConfig, kind: str, supervisor: Supervisor, keeper: Keeper, simulated: bool
    ) -> None:
        self.config, self.name = config, config.name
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
        position = _saved_position(saved, values)
        position.imported |= rebound and position.steps is not None
        unit = _unit(supervisor.controller)
        position.counted_on = saved.unit if unit and saved.unit != unit else ""
        self._rescaled_from = saved.step_size if saved.step_size != values.step_size else None

        poller = self.poller = supervisor.add(self.axis)
        waiting = WaitingDrive(poller) if config.power else None
        motor = self.motor = Motor(values, waiting or poller, config.options, position)
        self.sequence: Sequence | None = None
        if waiting and config.power:
            self.sequence = waiting.sequence = Sequence(config.power, motor, poller, self.axis)
        self.memory = Memory(motor, self.axis, keeper, self._changed_settings, binding, unit)
        choice = kept.get("CNEN", config.fields.get("CNEN"))
        self._power = Power(motor, poller, self.axis, choice, self.memory.touch, self.sequence)
        self._gains = gains.Gains(motor, self.axis, self.set_parameter)
        self.complain = motor.complain
        poller.listener = motor.reports
        poller.before_motion += [self.memory.before_motion, motor.before_order]
        poller.on_contact.append(self._contacted)
        motor.on_put(["STUP", "PROC"], self._update_status)

    def connect_links(self, source: PvLinks) -> None:
        self.poller.before_end.append(RecordLinks(self.motor, source).read_encoder)
        if self.sequence:
            self.sequence.connect(source)

    async def set_parameter(self, name: str, value: Value) -> None:
        parameter = self.axis.parameter(name)

        async def write() -> None:
            self.require_free(parameter, value)
            await self.axis.set(name, value)

        async with self.safe_for(parameter, value):
            if parameter.drives:
                await self.memory.before_action()
            if self.motor.phase in (Phase.IDLE, Phase.DEFINING):
                await self.between_moves(parameter, write)
            elif parameter.at_rest:
                raise Refused("the axis is moving")
            else:
                await self.beside_move(parameter, write())
        self.memory.touch()
        self._gains.show(name, value)
        self.motor.drive_changed()

    def safe_for(self, parameter: Parameter, value: Value) -> AbstractAsyncContextManager[None]:
        """Keep a write, to this axis or its controller, from getting round its power and brake."""
        if not self.sequence:
            return nullcontext()
        if parameter.drives and value:
            raise Refused(f"it would get round the auto_power or the brake of {self.name}")
        is_action = parameter.access is Access.ACTION
        if parameter.cuts_power and (is_action or not value):
            return self.sequence.secured(parameter.pv_name)
        return nullcontext()

    def require_free(self, parameter: Parameter, value: Value) -> None:
        """An interlock also holds for what drives the motor past the record. Zero ends that."""
        if not (parameter.drives and value):
            return
        if self.motor.bar:
            raise Refused(self.motor.bar)
        if rule := self.motor.guarded_by:
            raise Refused(f"it would get round {rule}. Set its Override first")

    async def between_moves(
        self, parameter: Parameter, write: Callable[[], Awaitable[object]]
    ) -> None:
        """Write a parameter with no move in between, then look at what that did to the axis."""
        written = self.poller.errand(write)
        if self.poller.online and (parameter.drives or parameter.access is not Access.SETTING):
            self.motor.expect_action(written, parameter.drives)
        await written
        # An Override that has ended meanwhile found nothing to stop yet.
        rule = parameter.drives and self.motor.phase is Phase.EXTERNAL and self.motor.guarded_by
        if rule:
            self.motor.stop(f"{rule}, which is in force again")

    async def beside_move(self, parameter: Parameter, write: Awaitable[object]) -> None:
        """An action may well end the move, which the record must then not retry."""
        try:
            await write
        finally:
            commanded = self.motor.phase not in (Phase.IDLE, Phase.DEFINING, Phase.EXTERNAL)
            if parameter.access is Access.ACTION and commanded:
                self.motor.stop(parameter.pv_name)

    def _contacted(self, status: AxisStatus) -> None:
        if self._rescaled_from and status.position:
            self.motor.report(
                f"MRES has changed from {self._rescaled_from:g} to {self.motor.values.step_size:g}:"
                f" the count of {status.position} steps is kept, so check OFF and the limits"
            )
        self._rescaled_from = None
        self._gains.refresh()

    def _update_status(self, _: str) -> None:
        self.motor.show("STUP", FIELDS["STUP"].parse("BUSY" if self.poller.online else "OFF"))
        self.poller.poll(Priority.COMMAND)

    def _adopt_gains(self, fields: Settings) -> None:
        adopted, given = gains.as_parameters(self.axis, fields), self.config.parameters
        self.axis.settings |= {name: gain for name, gain in adopted.items() if name not in given}

    def _changed_settings(self) -> dict[str, Setting]:
        values, choice = self.motor.values, self._power.choice
        current = settings.chosen(values, _SAVED_AS_THEY_ARE) | self.axis.settings
        if choice is not None and choice != self.config.fields.get("CNEN"):
            current["CNEN"] = choice
        return merge.changed(current, self._baseline, self._given)


def _unit(controller: Controller) -> str:
    """Which of several like controllers it is, as far as the configuration tells."""
    url = controller.settings.get("url")
    return " ".join(filter(None, (str(url), *controller.addresses.values()))) if url else ""


def _saved_position(saved: Saved, values: Values) -> Position:
    if saved.imported_dial is not None:
        return Position(coordinates.to_steps(values, saved.imported_dial), imported=True)
    return replace(saved.position) if saved.position else Position()
