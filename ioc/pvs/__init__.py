"""The PV groups."""

from functools import partial

from ioc.channels.door import Door
from ioc.channels.group import Group
from ioc.config.model import MOTOR_UTIL, AxisConfig
from ioc.motor.motor import Motor
from ioc.pvs.access import AccessPvs
from ioc.pvs.brake import serve_brake
from ioc.pvs.controller import ControllerPvs
from ioc.pvs.following import serve_following_error
from ioc.pvs.instrument import InstrumentPvs, PositionerPvs
from ioc.pvs.ioc import IocPvs
from ioc.pvs.motor import MotorPvs
from ioc.pvs.parameters import ParameterPvs
from ioc.pvs.rule import RulePvs
from ioc.pvs.simulator import serve_faults, serve_stage
from ioc.pvs.summary import axis_state, instrument_state, serve_counts
from ioc.runtime.beamline import LiveBeamline


def serve_beamline(beamline: LiveBeamline, door: Door) -> None:
    """Give every PV of a beamline to `door`. Raises ValueError if two have one name."""
    ioc = IocPvs(beamline, door)
    serve_counts(ioc, beamline)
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
            motor = _record(beamline, axis.config, axis.motor)
            parameters.add_axis(axis.motor, motor.update_speed)
            parameters.serve(motor, ":", axis.axis, axis, axis.motor)
            serve_following_error(motor, axis.axis, axis.motor)
            if axis.sequence and axis.sequence.brake:
                serve_brake(motor, axis.sequence.brake)
            if controller.device:
                serve_stage(motor, controller.device.stages[axis.config.channel], axis.motor)
            door.add(motor, axis.config.aliases)
    for soft in beamline.soft_axes:
        door.add(_record(beamline, soft.config, soft.motor), soft.config.aliases)
    for instrument in beamline.instruments.values():
        places, prefix = instrument.positioner, beamline.config.prefix
        own = (
            PositionerPvs(prefix, instrument, places)
            if places
            else InstrumentPvs(prefix, instrument)
        )
        own.serve("State", partial(instrument_state, beamline, instrument))
        door.add(own)
        for virtual in instrument.axes:
            door.add(_record(beamline, virtual.config, virtual.motor), virtual.config.aliases)
    for rule in beamline.config.rules:
        door.add(RulePvs(beamline.config.prefix, beamline.rules[rule.name], rule.asg))


def _record(beamline: LiveBeamline, config: AxisConfig, motor: Motor) -> MotorPvs:
    group = MotorPvs(config, motor)
    group.serve("-State", partial(axis_state, beamline, config.name))
    if config.controller is None:
        serve_following_error(group, None, motor)
    return group
