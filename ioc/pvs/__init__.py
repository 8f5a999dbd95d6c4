"""The PV groups."""

from functools import partial

from ioc.channels.door import Door
from ioc.channels.group import Group
from ioc.config.model import MOTOR_UTIL
from ioc.pvs.access import AccessPvs
from ioc.pvs.controller import ControllerPvs
from ioc.pvs.instrument import InstrumentPvs, PositionerPvs
from ioc.pvs.ioc import IocPvs
from ioc.pvs.motor import MotorPvs
from ioc.pvs.parameters import ParameterPvs
from ioc.pvs.rule import RulePvs
from ioc.pvs.simulator import serve_faults, serve_stage
from ioc.runtime.beamline import LiveBeamline


def serve_beamline(beamline: LiveBeamline, door: Door) -> None:
    """Give every PV of a beamline to `door`. Raises ValueError if two have one name."""
    ioc = IocPvs(beamline, door)
    door.add(ioc)
    if beamline.config.access_file and door.guard:
        door.add(AccessPvs(beamline.config.prefix, beamline.config.access_file, door.guard))
    for prefix in beamline.config.util_prefixes:
        util = Group(prefix)
        for suffix in MOTOR_UTIL:
            util.serve(suffix, partial(ioc.channel, suffix))
        door.add(util)
    for controller in beamline.controllers.values():
        parameters = ParameterPvs(controller.supervisor)
        group = ControllerPvs(beamline.config.prefix, controller, parameters)
        if controller.device:
            serve_faults(group, controller.device)
        door.add(group)
        for axis in controller.axes:
            motor = MotorPvs(axis.config, axis.motor)
            parameters.add_axis(axis.motor, motor.update_speed)
            parameters.serve(motor, ":", axis.axis, axis, axis.motor)
            if controller.device:
                serve_stage(motor, controller.device.stages[axis.config.channel], axis.motor)
            door.add(motor, axis.config.aliases)
    for soft in beamline.soft_axes:
        door.add(MotorPvs(soft.config, soft.motor), soft.config.aliases)
    for instrument in beamline.instruments.values():
        places, prefix = instrument.positioner, beamline.config.prefix
        door.add(
            PositionerPvs(prefix, instrument, places)
            if places
            else InstrumentPvs(prefix, instrument)
        )
        for virtual in instrument.axes:
            door.add(MotorPvs(virtual.config, virtual.motor), virtual.config.aliases)
    for rule in beamline.config.rules:
        door.add(RulePvs(beamline.config.prefix, beamline.rules[rule.name], rule.asg))
