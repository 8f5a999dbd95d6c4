"""The PV groups."""

from functools import partial

from ioc.ca import Group, Server
from ioc.config.model import MOTOR_UTIL
from ioc.pvs.controller import ControllerPvs
from ioc.pvs.ioc import IocPvs
from ioc.pvs.motor import MotorPvs
from ioc.pvs.parameters import ParameterPvs
from ioc.pvs.simulator import serve_faults, serve_stage
from ioc.runtime.beamline import LiveBeamline


def serve_beamline(beamline: LiveBeamline, server: Server) -> None:
    """Give every PV of a beamline to `server`. Raises ValueError if two have one name."""
    ioc = IocPvs(beamline, server)
    server.add(ioc)
    for prefix in beamline.config.util_prefixes:
        util = Group(prefix)
        for suffix in MOTOR_UTIL:
            util.serve(suffix, partial(ioc.channel, suffix))
        server.add(util)
    for controller in beamline.controllers.values():
        parameters = ParameterPvs(controller.supervisor)
        group = ControllerPvs(beamline.config.prefix, controller, parameters)
        if controller.device:
            serve_faults(group, controller.device)
        server.add(group)
        for axis in controller.axes:
            motor = MotorPvs(axis, parameters)
            if controller.device:
                serve_stage(motor, controller.device.stages[axis.config.channel], axis.motor)
            server.add(motor, axis.config.aliases)
