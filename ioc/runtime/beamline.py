"""A whole beamline at work."""

import asyncio
from contextlib import suppress

from drivers.links.link import Links
from ioc.channels.links import PvLinks
from ioc.config.instrument_model import MotorRef
from ioc.config.model import Beamline
from ioc.instruments.members import Member
from ioc.runtime import own_brakes, rules
from ioc.runtime.axis import LiveAxis
from ioc.runtime.controller import LiveController
from ioc.runtime.instrument import LiveInstrument
from ioc.runtime.remote.motor import RemoteMotor, StartingLine
from ioc.runtime.soft import SoftAxis
from ioc.runtime.virtual import VirtualAxis
from ioc.state.keeper import Keeper


class LiveBeamline:
    """Make this in a running event loop."""

    def __init__(
        self, config: Beamline, keeper: Keeper, links: Links, simulate: bool = False
    ) -> None:
        self.config, self.keeper, self.simulated = config, keeper, simulate
        self.links = links
        self.controllers = {
            name: LiveController(controller, self.links, keeper, simulate)
            for name, controller in config.controllers.items()
        }
        self.axes: dict[str, LiveAxis] = {}
        for axis in config.axes:
            assert axis.controller is not None
            self.axes[axis.name] = self.controllers[axis.controller].add_axis(axis)
        own_brakes.adopt(config.prefix, self.controllers.values())
        self.records: dict[str, LiveAxis | VirtualAxis] = dict(self.axes)
        self.soft_axes = [SoftAxis(axis, keeper) for axis in config.soft_axes]
        self.records |= {axis.name: axis for axis in self.soft_axes}
        self.remotes: dict[str, RemoteMotor] = {}
        self._starting_line = StartingLine()
        self.instruments: dict[str, LiveInstrument] = {}
        for instrument in config.instruments:
            live = LiveInstrument(instrument, self.member, keeper)
            self.instruments[live.name] = live
            self.records |= {axis.name: axis for axis in live.axes}
        instruments, controllers = self.instruments.values(), self.controllers.values()
        self.rules = rules.enforce(config, self.member, instruments, controllers)

    def member(self, motor: MotorRef) -> Member:
        if not motor.remote:
            return self.records[motor.name].motor
        if motor.name not in self.remotes:
            self.remotes[motor.name] = RemoteMotor(motor.name, self.keeper, self._starting_line)
        return self.remotes[motor.name]

    def connect_links(self, links: PvLinks) -> None:
        for record in self.records.values():
            record.connect_links(links)
        for remote in self.remotes.values():
            remote.connect(links)

    def start(self) -> None:
        for controller in self.controllers.values():
            controller.start()

    async def first_contact(self, timeout_s: float) -> None:
        """Wait until every controller has answered or failed once, but not for long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                for controller in self.controllers.values():
                    await controller.supervisor.first_try_over.wait()

    def stop_all(self, why: str) -> None:
        for instrument in self.instruments.values():
            if instrument.positioner:
                instrument.stop(why)
        # Those in motion first: on a shared line the stops go out one by one.
        for axis in sorted(self.records.values(), key=lambda axis: axis.motor.values.done):
            axis.motor.stop(why)
        for remote in self.remotes.values():
            remote.recall_trip(why)

    async def shut_down(self) -> None:
        for remote in self.remotes.values():
            remote.close()
        for instrument in self.instruments.values():
            if instrument.positioner:
                instrument.positioner.give_up("the IOC shutting down")
        for record in reversed(self.records.values()):  # an instrument before its motors
            record.motor.close()
        sequences = (axis.sequence for axis in self.axes.values() if axis.sequence)
        await asyncio.gather(*(sequence.shut_down() for sequence in sequences))
        await asyncio.gather(
            *(controller.supervisor.shut_down() for controller in self.controllers.values()),
            *(axis.drive.shut_down() for axis in self.soft_axes),
            *(remote.shut_down() for remote in self.remotes.values()),
        )
        for remote in self.remotes.values():  # not earlier, or an instrument would lose a motor
            remote.disconnect()
        self.links.close()
        for axis in self.axes.values():
            axis.memory.rested()
        await self.keeper.flush()
