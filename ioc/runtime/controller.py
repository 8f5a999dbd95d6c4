"""One controller at work, with its axes and, in simulation, its simulator."""

import asyncio
import logging
from contextlib import AsyncExitStack

from drivers.contract import Access, CommError, Parameter, PowerLost, Refused, Value
from drivers.links.link import Links
from drivers.polling.poller import PollRates
from drivers.polling.supervisor import Supervisor
from drivers.sim.device import Device
from ioc.config.model import AxisConfig, ControllerConfig
from ioc.motor import coordinates
from ioc.motor.steps import Phase
from ioc.runtime.axis import LiveAxis
from ioc.state import merge
from ioc.state.keeper import Keeper
from ioc.state.store import Saved

log = logging.getLogger("motorioc")

# A simulated switch lies beyond the soft limit, and at least this far from the centre.
SWITCH_STEPS, SWITCH_UNITS, SWITCH_MARGIN = 5000, 5.0, 1.25


class LiveController:
    def __init__(
        self, config: ControllerConfig, links: Links, keeper: Keeper, simulate: bool
    ) -> None:
        self.config, self.name, self._keeper = config, config.name, keeper
        self.axes: list[LiveAxis] = []
        self.device: Device | None = None
        if simulate:
            self.device = config.driver.simulate(config.settings, links)
        self.controller = config.driver(config.settings, links)
        self._owner = f"controller {self.name}"
        # What a driver has noted of one simulator, or of real hardware, is not true of the next.
        notes = {} if simulate else keeper.saved(self._owner).memo
        self.controller.memo = keeper.memo(self._owner, notes)
        self._baseline = dict(self.controller.settings)
        kept = merge.still_valid(self.name, keeper.saved(self._owner).settings, config.settings)
        self.controller.settings |= merge.usable_parameters(self.name, config.driver, kept)
        keeper.track(self._owner, self._snapshot)
        rates = PollRates(config.idle_poll_s, config.moving_poll_s, config.predict)
        self.supervisor = Supervisor(self.name, self.controller, rates, self._save_positions)

    def add_axis(self, config: AxisConfig) -> LiveAxis:
        axis = LiveAxis(config, self.config.kind, self.supervisor, self._keeper, bool(self.device))
        self.axes.append(axis)
        if self.device:
            _lay_out_stage(self.device, axis)
        return axis

    def start(self) -> None:
        self._keeper.touch(self._owner)
        self.supervisor.start()

    async def set_parameter(self, name: str, value: Value) -> None:
        parameter = self.controller.parameter(name)
        if parameter.cuts_power:  # before any axis is stopped for a write that is then refused
            self._require_rest(parameter)
        async with AsyncExitStack() as stack:
            for axis in self.axes:
                await stack.enter_async_context(axis.safe_for(parameter, value))
            await self._set_parameter(parameter, value)

    def _require_rest(self, parameter: Parameter) -> None:
        if parameter.at_rest and any(axis.motor.phase is not Phase.IDLE for axis in self.axes):
            raise Refused("an axis of this controller is moving")

    async def _set_parameter(self, parameter: Parameter, value: Value) -> None:
        if parameter.access is not Access.SETTING:
            await asyncio.gather(*(axis.memory.before_action() for axis in self.axes))
        if not self.supervisor.online:  # its counters may be waiting to be restored
            raise CommError("the controller is not connected")
        resting = [axis for axis in self.axes if axis.motor.phase is Phase.IDLE]
        self._require_rest(parameter)
        for axis in self.axes:
            axis.require_free(parameter, value)
        # The axes at rest are held there, and all are dealt with afterwards.
        written = asyncio.Event()
        holds = [
            axis.between_moves(parameter, written.wait)
            if axis in resting
            else axis.beside_move(parameter, written.wait())
            for axis in self.axes
        ]
        held = asyncio.gather(*holds, return_exceptions=True)
        try:
            await self.controller.set(parameter.name, value)
        except PowerLost as error:
            self.supervisor.fail(error)
            raise
        finally:
            written.set()
            await held
        self.supervisor.feed_watchdog()
        self._keeper.touch(self._owner)

    def complain(self, what: str, reason: str) -> None:
        if reason:
            log.warning("%s: %s refused: %s", self.name, what, reason)
        self.supervisor.remark(reason and f"{what} refused: {reason}")

    async def _save_positions(self) -> None:
        for axis in self.axes:
            axis.memory.touch()
        self._keeper.note_restart()
        await self._keeper.secure()

    def _snapshot(self) -> Saved:
        changed = merge.changed(self.controller.settings, self._baseline, self.config.settings)
        return Saved(changed, memo=self.controller.memo.notes)


def _lay_out_stage(device: Device, axis: LiveAxis) -> None:
    """Fit the switches to the axis's travel, and leave the stage where the last run left it."""
    stage, values = device.stages[axis.config.channel], axis.motor.values
    reach = max(SWITCH_STEPS, abs(coordinates.to_steps(values, SWITCH_UNITS)))
    position = axis.motor.position.steps or 0
    if position:
        stage.push_to(position)
    stage.high_switch = max(reach, round(values.raw_high_limit * SWITCH_MARGIN))
    stage.low_switch = min(-reach, round(values.raw_low_limit * SWITCH_MARGIN))
    if abs(position) > SWITCH_MARGIN * reach:  # saved by a real stage, with more travel
        stage.high_switch = max(stage.high_switch, position + reach)
        stage.low_switch = min(stage.low_switch, position - reach)
